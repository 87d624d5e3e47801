"""The trust region's three kinds of batch.

The *opening* is a mirrored stencil about the centre. A *step* is the model's minimum and `n`
samples around it. A *check* follows once the model predicts under a goal: it measures the quadratic
afresh, and looks far along whatever seems to have no effect.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from hjprox.base.arrays import Array
from hjprox.models import wide_look
from hjprox.models.interface import Turn
from hjprox.models.quadratic import dips, region
from hjprox.models.quadratic.check import Stencil
from hjprox.models.quadratic.region import FIRST_RADIUS, Axes
from hjprox.models.quadratic.roughness import PAIRS, PLACES, RESOLVED, Line, bends_evenly
from hjprox.models.quadratic.state import Local, Offer
from hjprox.models.wide_look import Inert
from hjprox.sampling.rounds import Sampling, values_at

# Samples lie this share of the step from the candidate: near enough to give its slope, and far
# enough to teach the curvature too.
_SPREAD = 0.15
# Each rises by at least this many times the noise, as the bundle's warm pairs do.
_WARMTH = 8.0
# Those of a check rise by this many, so that the noise is an eighth of what shows a kink.
CHECK_WARMTH = 100.0
# A minimum is claimed once the model predicts under this share of the goal, which leaves room for
# the check to find a little more.
_CLAIM = 0.5
# A wide batch tries steps from the first to the second of these multiples of the model's own.
_SHORTEST, _LONGEST = 0.3, 4.0
# An unknown whose whole size is worth under this share of the objective may be near a plateau's
# edge.
_FAINT = 1e-3
# A move of this many sizes changes the last digits of a smooth minimum, and seldom leaves a stair.
_TREAD = 1e-5
# While the radius is under a long line's spacing, one batch in this many holds two pairs.
_PAIR_INTERVAL = 4
LONG = 0.01
"""A long line's spacing, in sizes. The line stays within the first radius."""


@dataclass(frozen=True)
class Trial:
    points: Array
    values: Array
    """Those of a check's stencil, or of an opening's pairs, come last."""
    offers: list[Offer]
    """A step's own point is the first."""
    whiten: Array
    square: float
    """The `s'Hs` of a move that `whiten` gives the length 1."""
    delta: float
    line: Line | None = None
    repeats: Array | None = None
    """Two values at one point, under random noise."""
    stencil: Stencil | None = None
    inert: Inert = field(default_factory=Inert)
    long_lines: list[Line] = field(default_factory=list)
    """Lines whose spacing owes nothing to the model."""
    across: Array | None = None
    """A step along the stiffest axis, if two pairs along it disagreed on the curvature."""
    paired: bool = False
    """Such pairs were taken."""


def draw(local: Local, turn: Turn) -> Sampling[Trial]:
    claimed = not local.state.opening and local.state.predicted <= _CLAIM * turn.goal
    return _check(local, turn) if claimed else _step(local, turn)


def _evaluate(local: Local, *parts: Array) -> Sampling[list[Array]]:
    points = local.whole(np.clip(np.vstack(parts), local.lower, local.upper))
    values = yield from values_at(local.site, points[:, None])
    return np.split(values[:, 0], np.cumsum([len(part) for part in parts])[:-1])


def _lowest(local: Local, points: Array, values: Array) -> list[Offer]:
    """The lowest sample, unless moving there could undo a known term's zeros or constraints."""
    if not local.setup.bounds_only or np.isnan(values).all():
        return []
    return [local.offer(points[np.nanargmin(values)], float(np.nanmin(values)))]


def _along(local: Local, step: Array | None) -> Array:
    """Points at `PLACES` along the step, about the centre or as near as the bounds allow."""
    if step is None:
        return np.empty((0, len(local.x)))
    extent = np.minimum(PLACES[-1] * np.abs(step), (local.upper - local.lower) / 2)
    middle = np.clip(local.x, local.lower + extent, local.upper - extent)
    return np.asarray(middle + np.outer(PLACES / PLACES[-1], np.copysign(extent, step)))


def _line(values: Array, step: Array | None) -> Line | None:
    return None if step is None or np.isnan(values).any() else Line(values, step)


def _lines(values: Iterable[Array], steps: Iterable[Array | None]) -> list[Line]:
    return [line for line in map(_line, values, steps) if line]


def _long_step(local: Local, turn: Turn) -> Array:
    return np.asarray(LONG * local.sizes * turn.rng.choice([-1.0, 1.0], len(local.x)))


def _step(local: Local, turn: Turn) -> Sampling[Trial]:
    state, axes = local.state, local.axes
    if state.opening:
        reach = 2 * state.radius
        square = reach**2 * float(np.median(axes.bends))
    else:
        reach, square = state.radius, float(local.step @ axes.matrix(state.shift) @ local.step)
    # However flat the model, a move of length 1 in the frame stays within reach.
    shift, least = (
        max(state.shift * (not state.opening), square / reach**2),
        2 * _WARMTH * local.error / _SPREAD**2,
    )
    if square < least:  # The term itself must rise above the noise, however small the radius.
        shift, square = max(shift * (square / least) ** 2, least / max(reach, 1.0) ** 2), least
    frame, whiten = axes.frame(shift, square)
    points = region.reflected(_stencils(local, _SPREAD * frame, turn), local.lower, local.upper)
    along, again = _along(local, state.failed_step), points[: int(state.roughness.random)]
    long = _long_step(local, turn) if state.roughness.ripple_due else None
    parts = points, along, again, _along(local, long), _pairs(local, frame[:, 0], turn)
    values, on_line, repeat, on_long, on_pairs = yield from _evaluate(local, *parts)
    paired = len(on_pairs) > 0 and not np.isnan(on_pairs).any()
    uneven = paired and not bends_evenly(on_pairs - state.fit.level, local.error)
    own = [] if state.opening else [local.offer(points[0], values[0])]
    return Trial(
        np.vstack([along, again, points]),
        np.concatenate([on_line, repeat, values]),
        own + _lowest(local, points, values),
        whiten,
        square,
        _SPREAD**2 * square / 2,
        _line(on_line, state.failed_step),
        np.append(repeat, values[0]) if len(repeat) else None,
        long_lines=_lines([on_long], [long]),
        across=frame[:, 0] if uneven else None,
        paired=paired,
    )


def _pairs(local: Local, axis: Array, turn: Turn) -> Array:
    """Points at `PAIRS` along the stiffest axis, if they are due and within the bounds."""
    state, points = local.state, local.x + np.outer(PAIRS, axis)
    due = state.roughness.strikes or (state.radius < LONG and not turn.iteration % _PAIR_INTERVAL)
    inside = np.all((local.lower <= points) & (points <= local.upper))
    return np.asarray(points if due and inside and not state.opening else points[:0])


def _stencils(local: Local, frame: Array, turn: Turn) -> Array:
    """As many as there is room for: around the candidate, then at other lengths of its step."""
    size, room = len(local.x), local.setup.options.batch or 0
    if local.state.opening:
        turned = [region.orthogonal(frame, turn.rng) for _ in range(min(room // size - 2, size))]
        return np.asarray(local.x + np.vstack([*turned, frame.T, -frame.T]))
    room -= len(PLACES) * ((local.state.failed_step is not None) + local.state.roughness.ripple_due)
    room -= local.state.roughness.random
    shares = np.geomspace(_LONGEST, _SHORTEST, max(room // (size + 1) - 1, 0))
    bases = [local.state.candidate[local.free], *(local.x + share * local.step for share in shares)]
    bases = [np.clip(base, local.lower, local.upper) for base in bases]
    return np.vstack(
        [np.vstack([base, base + region.orthogonal(frame, turn.rng)]) for base in bases]
    )


def longest_axis(local: Local, turn: Turn) -> float:
    """That of a check, in sizes. Each retry shortens it, as far as the noise allows."""
    noise = np.sqrt(CHECK_WARMTH * local.error / turn.goal)
    return float(max(FIRST_RADIUS * 0.1**local.state.checks.count, min(noise, 3 * FIRST_RADIUS)))


def _check(local: Local, turn: Turn) -> Sampling[Trial]:
    state, delta = local.state, max(turn.goal, CHECK_WARMTH * local.error)
    shift = 2 * delta / longest_axis(local, turn) ** 2
    frame, whiten = _check_axes(local, shift, delta).frame(shift, 2 * delta)
    bounds = local.lower, local.upper
    stencil = Stencil.within(local.x, frame, bounds, delta, mirrored=state.checks.count > 0)
    spacing = _noise_step(local, frame, delta, turn)
    names, ladder, weak = _wide_look(local, turn)
    stairs = np.flatnonzero(state.stairs * ~local.inert(turn))
    treads = local.x + _TREAD * np.diag(local.sizes)[stairs]
    parts = ladder, weak, _along(local, spacing), stencil.points
    pairs = dips.WarmPairs.along(local, frame, delta, turn.unit)
    *found, on_pairs, on_treads = yield from _evaluate(local, *parts, pairs.points, treads)
    on_ladder, on_weak, on_line, near = found

    steps = pairs.suspect_steps(on_pairs - state.fit.level, stencil.bends(near))
    lines = [_along(local, step) for step in steps]
    on_lines = (yield from _evaluate(local, *lines)) if lines else []

    around = np.vstack([stencil.points, pairs.points, *lines])
    offers = list(map(local.offer, [*ladder, *weak], [*on_ladder, *on_weak]))
    offers += _lowest(local, around, np.concatenate([near, on_pairs, *on_lines]))
    level = np.abs(on_ladder - state.fit.level) <= RESOLVED * local.negligible(turn)
    inert = Inert(names + _on_stairs(local, stairs, treads, on_treads), not level.all())
    trial = Trial(np.vstack(parts), np.concatenate(found), offers, whiten, 2 * delta, delta)
    trial = replace(trial, line=_line(on_line, spacing), long_lines=_lines(on_lines, steps))
    return replace(trial, stencil=stencil, inert=inert)


def _noise_step(local: Local, frame: Array, delta: float, turn: Turn) -> Array | None:
    """Noise that limits the goal, or may have spoilt the last check, is measured again."""
    state, short = local.state, region.orthogonal(frame, turn.rng)[0] / np.sqrt(CHECK_WARMTH)
    if state.roughness.random or not (delta > turn.goal or state.checks.count):
        return None
    return short if state.roughness.wave is None else state.roughness.wave


def _on_stairs(local: Local, entries: NDArray[np.intp], points: Array, values: Array) -> list[str]:
    """The names of the entries whose small moves changed nothing at all."""
    centre, places = local.state.centre, np.flatnonzero(local.free)[entries].tolist()
    moved = (offer.point for offer in map(local.offer, points, values))
    return [
        local.setup.name(place)
        for place, point in zip(places, moved, strict=True)
        if point.objective == centre.objective and (point.x != centre.x).any()
    ]


def _check_axes(local: Local, shift: float, delta: float) -> Axes:
    """An entry that the stencil would take past a bound gets a short axis of its own."""
    fit, extent = local.state.fit, 2 * np.abs(local.axes.frame(shift, 2 * delta)[0]).max(axis=1)
    near = (local.x - extent < local.lower) | (local.x + extent > local.upper)
    # So short that its slope, too, changes the value by no more than delta.
    own = np.abs(np.diag(fit.hessian)) - np.diag(fit.hessian) + fit.slope**2 / delta
    return Axes.of(fit.hessian + np.diag(near * own), local.state.units, local.sizes, near)


def _wide_look(local: Local, turn: Turn) -> tuple[list[str], Array, Array]:
    """What seems to have no effect, its ladders, and pairs along the weakest axes."""
    x, axes, setup = local.state.centre.x, local.axes, local.setup
    inert, shares = np.zeros(len(x), bool), np.zeros((len(x), len(local.x)))
    inert[local.free], shares[local.free] = local.inert(turn), axes.vectors
    apart = np.sum(axes.vectors[inert[local.free] | local.held] ** 2, axis=0) < 1 / 2
    flat = apart & (axes.bends / 2 <= local.negligible(turn))
    names = wide_look.named(setup, inert)
    names += [wide_look.named_direction(setup, column) for column in shares.T[flat]]
    # Each pair goes as far as the model takes to rise by the objective's unit, or one size.
    flat[-1], rise = True, max(turn.unit, turn.goal)
    moves = (axes.frame(2 * rise, 2 * rise)[0]).T[flat]
    weak = wide_look.distinct(setup, x, list(local.whole(local.x + np.vstack([moves, -moves]))))
    inert[local.free] |= local.effects <= _FAINT * turn.unit
    ladder = wide_look.ladders(setup, x, inert, turn.rng)
    rows = [np.reshape(points, (-1, len(x)))[:, local.free] for points in (ladder, weak)]
    # Beside known terms, what the black box ignores may still be well determined.
    return names if setup.bounds_only else [], rows[0], rows[1]
