"""The wider look that a claim must survive.

A model with a fresh Jacobian that has nothing left to gain may still stand on a saddle, on a
plateau, or on a wrong `jacobian`. Each shows along the axes that the model knows least about. Along
a weak axis, one probe goes as far as should raise the objective by a hundredth. Along a flat one,
where the model foresees no change over a whole size, probes go both ways at several distances.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hjprox.base.arrays import Array
from hjprox.models.outputs.local import Linearisation, Local
from hjprox.models.outputs.stencil import inside
from hjprox.splitting import evidence
from hjprox.splitting.ball import singular_axes

# This many of the weakest axes are looked at, and of those that aren't flat this many probed.
_MOST_AXES, _MOST_WEAK = 4, 2
_RISE = 1e-2
# An axis is flat if a whole size changes the model by no more than this many thresholds.
_FLAT = 10.0
# In sizes. Towards zero, 0.9 and its like leave a tenth and a thousandth of an unknown.
_LADDER = np.array([0.1, 0.3, 0.9, 0.999, 3.0])
# An axis is one unknown's own from this share on. Its ladder goes on by this factor, to this many
# sizes or else to one in the user's units. A logarithm's goes on to 35 decades.
_ALONE, _RUNG, _FURTHEST, _MOST_RUNGS = 0.9999, 20.0, 1e7, 24
# A change in the residuals is heard from this many times their noise on.
_HEARD = 30.0
_LOG_RUNGS = np.r_[np.arange(3.0, 42, 3), 50, 60, 80]


@dataclass(frozen=True)
class Probes:
    moves: Array
    ladders: NDArray[np.intp]
    """For each move: which flat axis it follows, from 1 and with the sign of its side, or 0."""
    axes: Array
    """The flat axes."""


def _rise(local: Local, d: Array, move: Array) -> float:
    there = d + move
    return local.modelled(there, local.predict(there, 0.0)[0])


def _weak_axes(local: Local, y: Array) -> tuple[Array, Array]:
    """Axes as rows, weakest first, and the curvature along each that `J` doesn't show."""
    count = len(local.size)
    bends = local.curvature.weighted(y) if local.curvature else np.zeros((count, count))
    rows = local.jacobian
    if not local.frame.fitted:
        lengths = np.linalg.norm(rows, axis=1, keepdims=True)
        rows = rows / np.where(lengths > 0, lengths, 1.0)
    axes = singular_axes(rows)[1][::-1][:_MOST_AXES]
    return axes, np.maximum(np.sum(axes @ bends * axes, axis=1), 0) * (not local.frame.fitted)


def _faint(local: Local) -> list[int]:
    """The unknowns that a whole size hardly lifts above the noise, faintest first."""
    effects = np.linalg.norm(local.jacobian, axis=0)
    order = np.argsort(effects)[: _MOST_AXES * local.frame.fitted]
    return [
        int(place) for place in order if effects[place] <= _HEARD * np.linalg.norm(local.errors)
    ]


def heard_sizes(local: Local, probed: list[Linearisation | None], probes: Probes) -> Array:
    """For each unknown with a ladder of its own: the shortest move that was heard, if any was."""
    sizes, noise = np.zeros(len(local.size)), _HEARD * np.linalg.norm(local.errors)
    for probe, ladder in zip(probed, probes.ladders, strict=True):
        axis = probes.axes[abs(ladder) - 1] if ladder else sizes[:0]
        if probe and np.count_nonzero(axis) == 1:
            place = int(np.argmax(np.abs(axis)))
            if np.linalg.norm(probe.residuals - local.centre.residuals) > noise:
                move = abs(probe.z[place] - local.centre.z[place])
                sizes[place] = min(sizes[place] or np.inf, move)
    return np.where(local.observer.unknowns.logged, 0.0, sizes)


def _rungs(local: Local, axis: Array) -> Array:
    """An unknown that is flat on its own may just have been started decades too small."""
    place = int(np.argmax(np.abs(axis)))
    if abs(axis[place]) < _ALONE:
        return _LADDER
    if local.observer.unknowns.logged[place]:
        return np.asarray(np.r_[_LADDER[:3], _LOG_RUNGS / local.size[place]])
    furthest = max(_FURTHEST, 1 / local.size[place])
    count = min(int(np.log(furthest) / np.log(_RUNG)) + 1, _MOST_RUNGS)
    return np.asarray(np.r_[_LADDER, _LADDER[-1] * _RUNG ** np.arange(1, count + 1)])


def place(
    local: Local, d: Array, y: Array, unit: float, threshold: float, rng: np.random.Generator
) -> Probes:
    """Probes around the point `d`. A change in the objective below `threshold` doesn't count."""
    lower, upper = (side - d for side in local.limits)
    level, zero = _rise(local, d, 0 * d), np.zeros((0, len(d)))
    weak, flat = [zero], []
    for axis, bend in zip(*_weak_axes(local, y), strict=True):
        move = inside(rng.choice([-1.0, 1.0]) * axis[None], lower, upper)[0]
        if abs(_rise(local, d, move) - level) + bend / 2 <= _FLAT * threshold:
            # Over a long ladder, even a trace of the other unknowns would swamp one that is alone.
            flat.append(np.round(axis) if np.abs(axis).max() >= _ALONE else axis)
            continue
        if len(weak) > _MOST_WEAK:
            continue
        wanted, share = max(_RISE * unit, _FLAT * threshold), 0.5
        while share > 1e-12 and _rise(local, d, share * move) - level + bend * share**2 > wanted:
            share /= 3
        weak.append(share * move[None])
    if len(flat) > 1:
        # A product of two unknowns that are both zero changes only when both move.
        flat += [np.sum(flat, axis=0), np.sum(flat, axis=0) - 2 * flat[0]]
    for place in _faint(local):
        flat = [axis for axis in flat if abs(axis[place]) < _ALONE] + [np.eye(len(d))[place]]
    ladders, sides = [zero], [0] * (len(weak) - 1)
    for number, axis in enumerate(flat, 1):
        for side in (number, -number):
            moves = np.clip(np.sign(side) * _rungs(local, axis)[:, None] * axis, lower, upper)
            moves = np.unique(moves[np.abs(moves @ axis) > _LADDER[0] / 2], axis=0)
            ladders.append(moves)
            sides += [side] * len(moves)
    moves = np.vstack([*weak, *ladders])
    return Probes(moves, np.array(sides, int), np.reshape(flat, (-1, len(d))))


def within_sets(local: Local, z: Array) -> Array:
    """Points moved onto the known constraints that act directly on the unknowns."""
    setup = local.observer.setup
    if not any(piece.direct and piece.function.constrains for piece in setup.known):
        return z
    x = [evidence.inside(setup.pieces, row) for row in setup.unknowns.to_x(z)]
    return setup.unknowns.to_z(np.reshape(x, (len(z), len(setup.start))))


def plateau(local: Local, probes: Probes, rises: Array, threshold: float) -> str:
    """Names an unknown that has no effect on one side of here, and has on the other.

    Such a point is where a run comes to rest after it has run off. `rises` is NaN for a failure.
    """
    unknowns = local.observer.unknowns
    for number, axis in enumerate(probes.axes, 1):
        sides = [np.abs(rises[probes.ladders == side]) for side in (number, -number)]
        sides = [side[~np.isnan(side)] for side in sides]
        if all(map(len, sides)):
            calm, steep = sorted(side.max() for side in sides)
            place = int(np.argmax(np.abs(axis)))
            # A logarithm that is calm downwards stands for a value whose minimum is at its bound.
            downwards = sides[int(axis[place] > 0)].max() == calm and unknowns.logged[place]
            if calm <= _FLAT * threshold < steep / _FLAT and not downwards:
                name = unknowns.name(unknowns.free[place])
                return (
                    f"{name} has run onto a plateau, where it no longer changes the objective. "
                    "Start it elsewhere, bound it or fix it"
                )
    return ""
