"""The moves around a point from which its Jacobian is measured.

The model's HJ density is Gaussian, with axes that are the right singular vectors of `J`. A stencil
has one move along each. If the residuals have the error `e`, and change by `s` over a unit move
along an axis, a difference of width `h` has the relative error `e / (s h)` from noise, and about
`h` from curvature, or `h^2` if it is mirrored. These balance at

    h = (e / s)^(1/2),    or    h = (e / s)^(1/3) when mirrored

So weak directions get long moves and strong ones short, and all clear the noise. The curvature
that a long move meets lies mostly in the span of the strong directions, where it shifts no
minimum. That holds only for losses, so beside a limit or a plain value all moves are alike.

Far from the answer, moves are also a fixed share of the step. They then add no more error than the
step's own curvature does, and clear noise that has yet to be measured.
"""

from dataclasses import replace

import numpy as np

from hjprox.base.arrays import Array
from hjprox.models.outputs.local import Linearisation, Local
from hjprox.splitting.ball import singular_axes

_STEP_SHARE, _UNFITTED_SHARE = 0.1, 0.01
# Beyond this share of an unknown's size, a difference is no longer a slope.
_WIDEST = 0.05, 0.1
# No axis counts as weaker than this share of the strongest, which a wide move would leak into it.
_WEAKEST = 1e-6
# A stencil is drawn again if noise is this share of its largest change.
_DROWNED = 0.03
# A move is this many times what rounding its point can do to it.
_OVER_RESOLUTION = 4.0


def sampled(local: Local) -> tuple[Array, Array]:
    """The Jacobian's rows that stencils measure, and their errors, in comparable units."""
    rows = ~local.frame.derived
    jacobian, errors = (local.jacobian, local.errors)
    if not rows.all():
        jacobian, errors = jacobian[rows], errors[rows]
    if local.frame.fitted:
        return jacobian, errors
    # A value at its own minimum has no slope, but about as much curvature as it has size.
    sizes = np.maximum(np.linalg.norm(jacobian, axis=1), local.magnitudes[rows])
    sizes = np.where(sizes > 0, sizes, 1.0)
    return jacobian / sizes[:, None], errors / sizes


def _axes(local: Local, room: Array) -> tuple[Array, Array, float]:
    """Axes as rows, the residuals' change along each, and their error along one."""
    jacobian, errors = sampled(local)
    count = jacobian.shape[1]
    axes, strengths = np.eye(count), np.ones(count)
    if not local.frame.fitted:
        return axes, strengths, float(errors.max())
    # An unknown near a bound keeps its own axis, so that every move can stay inside.
    strengths, inner = np.linalg.norm(jacobian, axis=0), np.flatnonzero(room > _WIDEST[1])
    if len(inner) > 1:
        part = jacobian if len(inner) == count else jacobian[:, inner]
        strengths[inner], axes[np.ix_(inner, inner)] = singular_axes(part)
    # Along an axis where `J` vanishes at a minimum, the residuals' own curvature is what is seen.
    if local.curvature and (size := np.linalg.norm(local.centre.residuals)):
        bends = local.curvature.weighted(local.centre.residuals / size)
        strengths = np.maximum(strengths, np.abs(np.sum(axes @ bends * axes, axis=1)))
    floor = _WEAKEST * strengths.max() or 1.0
    return axes, np.maximum(strengths, floor), float(np.linalg.norm(errors))


class Design:
    """The stencils that suit a point `d` away from the centre."""

    def __init__(self, local: Local, d: Array) -> None:
        self._local, self._d = local, d
        self._lower, self._upper = (side - d for side in local.limits)
        self.axes, self.strengths, self.error = _axes(local, np.minimum(-self._lower, self._upper))

    def clear_widths(self, mirrored: bool) -> Array:
        """The widths at which noise and curvature balance."""
        widths = (self.error / self.strengths) ** (1 / (2 + mirrored))
        least = _OVER_RESOLUTION * np.linalg.norm(self._local.resolution * (self.axes != 0), axis=1)
        return np.asarray(np.maximum(np.minimum(widths, _WIDEST[mirrored]), least))

    def step_widths(self) -> Array:
        """Each move changes the residuals by a share of what the step does, at most."""
        change = np.linalg.norm(self.strengths * (self.axes @ self._d)) / np.sqrt(len(self._d))
        # With no loss, the curvature is all from secants, which a wide stencil's bias would spoil.
        share = _STEP_SHARE if self._local.frame.fitted else _UNFITTED_SHARE
        widths = share * np.minimum(change / self.strengths, np.linalg.norm(self._d))
        return np.asarray(np.minimum(widths, _WIDEST[False]))

    def moves(self, widths: Array, mirrored: bool, rng: np.random.Generator) -> Array:
        """One a row. A mirror image that would cross a bound is left out."""
        moves = inside(jittered(widths, rng)[:, None] * self.axes, self._lower, self._upper)
        if not mirrored:
            return moves
        fits = np.all((-moves >= self._lower) & (-moves <= self._upper), axis=1)
        moves[~fits] *= np.minimum(1, self.clear_widths(False) / widths)[~fits, None]
        return np.vstack([moves, -moves[fits]])


def jittered(widths: Array, rng: np.random.Generator) -> Array:
    """With random signs, and no round numbers, whose outputs could pass for rounded ones."""
    signs: Array = rng.choice([-1.0, 1.0], len(widths))
    return signs * widths * rng.uniform(0.9, 1.0, len(widths))


def inside(moves: Array, lower: Array, upper: Array) -> Array:
    """Each move or its opposite, whichever the bounds cut less, as they cut it."""
    ahead, back = np.clip(moves, lower, upper), np.clip(-moves, lower, upper)
    longer = np.sum(back**2, axis=1) > np.sum(ahead**2, axis=1)
    return np.where(longer[:, None], back, ahead)


def regress(guess: Linearisation, moves: Array, residuals: Array, size: Array) -> Linearisation:
    """The Jacobian that fits the residuals after these moves in `z`, and is nearest the guess."""
    lengths = np.linalg.norm(moves / size, axis=1)
    if not lengths.all():
        moves, residuals, lengths = (part[lengths > 0] for part in (moves, residuals, lengths))
    if not len(moves):
        return replace(guess, age=1)
    units = moves / size / lengths[:, None]
    squares, axes = np.linalg.eigh(units.T @ units)
    # Moves are orthogonal as drawn, so a small eigenvalue means that two were rounded alike.
    seen = squares > 1e-6
    inverse = units @ (axes[:, seen] / squares[seen]) @ axes[:, seen].T / lengths[:, None] / size
    complete = seen.sum() == len(size)
    changes = residuals - guess.residuals
    if complete:
        return replace(guess, jacobian=changes.T @ inverse, moves=moves, age=0)
    correction = (changes - moves @ guess.jacobian.T).T @ inverse
    return replace(guess, jacobian=guess.jacobian + correction, moves=moves, age=1)


def denoised(local: Local) -> Linearisation | None:
    """The centre with what noise may have put into its Jacobian taken out, if that is much.

    Each move's change is shrunk by Wiener's factor. The next stencil is then wide enough.
    """
    centre, rows = local.centre, ~local.frame.derived
    if not centre.moves.size:
        return None
    changes = centre.moves @ centre.jacobian.T
    squares = np.sum(changes[:, rows] ** 2, axis=1)
    noise = 2 * float(np.sum(local.errors[rows] ** 2))
    if noise < _DROWNED**2 * squares.max():
        return None
    shares = np.clip(1 - 2 * noise / np.maximum(squares, noise), _DROWNED, 1)
    changes[:, rows] *= shares[:, None]
    return replace(regress(centre, centre.moves, centre.residuals + changes, local.size), age=1)
