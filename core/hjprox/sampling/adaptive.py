"""The adaptive estimator: a batch around the model's prox, and what the model learns from it.

A batch is cold when the values are exact enough to be differenced over a tiny distance. It then
gives a cut. Otherwise it is warm: mirrored pairs at a temperature above the noise, whose odd part
corrects the slope and whose even part corrects the curvature.
"""

from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from hjprox.arrays import Array
from hjprox.sampling import curvature as bend
from hjprox.sampling import stencils
from hjprox.sampling.curvature import diagonal, dots, times
from hjprox.sampling.ledger import Answer, Order
from hjprox.sampling.site import Site
from hjprox.sampling.stencils import Measured, together, values_at
from hjprox.sampling.surrogate import Cut, Surrogate, cut_capacity
from hjprox.sampling.weights import effective_size

_EPSILON = float(np.finfo(float).eps)
# A cold batch is centred this share of the step away from the prox, which often lies on a kink,
# and its samples are closer again by this share, so that no kink falls between them.
_OFFSET = 1e-2
_SPACING = 1e-3
# Noise may spoil this share of the decrease that a slope promises.
_SLOPE_ERROR = 1e-3
# Differences stop paying once they must span this share of the model's own width.
_WARM_ABOVE = 0.1
# A warm batch rises by this many times the noise, and less as averaging makes up for it.
_WARMTH = 8.0
_REPEATS = 2
_FIRST_REPEATS = 6
_FIRST_WIDTH = 0.3
# How far towards a point that a cut overshot the test of convexity is made.
_WITNESS = 0.3


@dataclass(frozen=True)
class Belief:
    """All that is known of one sampled term."""

    surrogate: Surrogate
    noise: Array
    """The measured error of each block's values."""
    random: bool = False
    """The noise changes from call to call."""
    warm: bool = False
    troubled: bool = False
    """The last batch didn't add up, so the noise is to be measured again."""
    lessons: int = 0
    averaged: float = 1.0
    """Warm batches that the slope is a mean of."""
    drift: float = 0.0
    """How steadily the latest warm steps kept one direction."""
    last_step: Array | None = None
    suspect: Cut | None = None
    """One end of a chord, from the anchor, along which convexity is in doubt."""
    nonconvex: bool = False
    price: float = 1.0
    """For a constraint: what its violation is multiplied by."""

    def error(self) -> Array:
        """The noise, or the rounding of the values if that is larger."""
        model = self.surrogate
        rounding = _EPSILON * (
            np.abs(model.level) + dots(np.abs(model.slope), np.abs(model.anchor))
        )
        return np.maximum(self.noise, rounding)


@dataclass(frozen=True)
class Climate:
    """What the rest of the run tells a batch."""

    energy: float
    """The decrease that is at stake, for each block."""
    samples: int | None
    delta: float | None
    single_cut: bool = False


@dataclass(frozen=True)
class Batch:
    point: Array
    values: Array
    """The values at `point` that did not fail, one row each."""
    measured: list[Measured]
    delta: float
    noise: Array | None = None
    witness: Array | None = None

    @property
    def value(self) -> Array:
        return self.values.mean(axis=0) if len(self.values) else np.full(len(self.point), np.nan)


def usual_size(size: int, gradient: bool, noisy: bool, samples: int | None) -> int:
    """Evaluations in an ordinary batch for blocks of this size."""
    if gradient and not noisy:
        return 1
    fixed, each = (_REPEATS, 2 * size + 1) if noisy else (1, size + 1)
    return fixed + each * max(1, ((samples or 0) - fixed) // each)


def first_size(size: int, box: bool, gradient: bool, noisy: bool) -> int:
    if noisy:
        return _FIRST_REPEATS + 2 * size + 1
    return 1 if gradient else size + 2 + box * stencils._LINE_POINTS


def _gather(
    site: Site,
    point: Array,
    repeats: int,
    delta: float,
    parts: list[stencils.Sampling],
    line: Array | None = None,
    witness: Array | None = None,
) -> Generator[list[Order], list[Answer], Batch]:
    extras = np.empty((0, *point.shape)) if witness is None else witness[None]
    rough = [] if line is None else [stencils.roughness(site, point, line)]
    values, seen, *rest = yield from together(
        values_at(site, np.repeat(point[None], repeats, axis=0)),
        values_at(site, extras),
        *rough,
        *parts,
    )
    measured = [part for part in rest[len(rough) :] if part]
    if not repeats and measured:
        values = measured[0].cut.value[None]
    values = values[~np.isnan(values).any(axis=1)]
    return Batch(
        point, values, measured, delta, rest[0] if rough else None, seen[0] if len(seen) else None
    )


def _cold(
    site: Site,
    point: Array,
    offsets: list[Array],
    spacing: Array,
    repeats: int,
    delta: float,
    probe: bool,
    rng: np.random.Generator,
    witness: Array | None = None,
) -> Generator[list[Order], list[Answer], Batch]:
    if site.box and site.box.gradient:
        return (
            yield from _gather(
                site, point, 0, 0.0, [stencils.given_gradient(site, point)], None, witness
            )
        )
    signs = rng.choice([-1.0, 1.0], point.shape)
    bases = [
        point + stencils.inward(site, point, o * rng.standard_normal(point.shape)) for o in offsets
    ]
    parts = [stencils.one_sided(site, base, signs * spacing) for base in bases]
    batch = yield from _gather(
        site, point, repeats, delta, parts, signs * spacing if probe else None, witness
    )
    if len(batch.values) and not batch.measured:
        # The point works and its neighbourhood doesn't: it may lie on an edge of what works.
        again = yield from stencils.one_sided(site, point, signs * spacing)
        batch = replace(batch, measured=[again] if again else [])
    return batch


def _spread(values: Array) -> Array:
    return values.std(axis=0, ddof=1) if len(values) > 1 else np.zeros(values.shape[1])


def begin(
    site: Site, point: Array, rng: np.random.Generator
) -> Generator[list[Order], list[Answer], Belief | None]:
    """The first batch, which also finds out how exact the values are. `None` if it failed."""
    box, width = site.box, 0.1 * site.scale
    random, noise, cold = bool(box and box.noisy), np.zeros(len(point)), None
    if not random:
        spacing = np.maximum(_OFFSET * _SPACING * width, 1e-9 * np.abs(point))
        cold = yield from _cold(
            site, point, [_OFFSET * width], spacing, 1 + bool(box), 0.0, bool(box), rng
        )
        if not (len(cold.values) and cold.measured):
            return None
        noise = np.maximum(_spread(cold.values), 0.0 if cold.noise is None else cold.noise)
        change = np.abs(cold.measured[0].odd).max(axis=1)
        random = bool((_spread(cold.values) > 1e3 * _EPSILON * np.abs(cold.value)).any())
        coarse = cold.noise is not None and (
            not change.any()
            or noise.sum() > 1e-2 * change.sum()
            or (not cold.noise.any() and _is_rounded(cold))
        )
        if not (random or coarse):
            return _first_belief(site, cold, noise)
    reach = _FIRST_WIDTH * site.scale
    line = None if random else 0.03 * reach * rng.choice([-1.0, 1.0], point.shape)
    part = stencils.mirrored(site, point, reach, 1)
    wide = yield from _gather(site, point, _FIRST_REPEATS if random else 1, 0.0, [part], line)
    if not (len(wide.values) and wide.measured):
        return None
    odd, even = wide.measured[0].odd, wide.measured[0].even
    if cold and not random and not cold.measured[0].odd.any() and (even >= np.abs(odd)).all():
        return _first_belief(site, cold, noise)  # Truly flat: a convex term at its least.
    noise = np.maximum(noise, _spread(wide.values) if wide.noise is None else wide.noise)
    if not (random or noise.any()):
        levels = np.unique(np.concatenate([even + odd, even - odd, 0 * odd]))
        noise = noise + 0.3 * np.diff(levels).min(initial=np.ptp(levels))
    return replace(_first_belief(site, wide, noise), random=random, warm=True)


def _is_rounded(batch: Batch) -> bool:
    """Values that differ, but take so few levels that they were rounded for printing."""
    odd = batch.measured[0].odd
    return bool(odd.any()) and len(odd) == 1


def _first_belief(site: Site, batch: Batch, noise: Array) -> Belief:
    """A model whose first step moves each unknown by about its scale."""
    measured = batch.measured[0]
    pull = np.sqrt(np.mean((measured.cut.slope * site.scale) ** 2, axis=1))
    pull = np.where(pull > 0, pull, pull.max() or 1e-6 * np.abs(batch.value).max() or 1e-12)
    entries = pull[:, None] / site.scale**2
    if measured.even is not None:
        visible = np.maximum(measured.even, noise[:, None])
        entries = np.maximum(2 * visible / measured.directions**2, 0.3 * entries)
    curvature = bend.from_diagonal(entries)
    cut = measured.cut
    if measured.even is not None:
        cut = Cut(batch.point, batch.value, cut.slope + times(curvature, batch.point - cut.point))
    return Belief(Surrogate.first(batch.point, batch.value, curvature, cut), noise)


def sample(
    site: Site, belief: Belief, point: Array, climate: Climate, rng: np.random.Generator
) -> Generator[list[Order], list[Answer], Batch]:
    """One batch around `point`, the model's prox: cold or warm, as the noise allows."""
    model, error, size = belief.surrogate, belief.error(), point.shape[1]
    step, stiffness = point - model.anchor, diagonal(model.curvature)
    gradient = bool(site.box and site.box.gradient) and not belief.random
    crowding = float(size * error.mean() / climate.energy / np.sqrt(_SLOPE_ERROR))
    too_noisy = site.box and not gradient and crowding > (0.01 if belief.warm else 1) / _WARM_ABOVE
    if belief.random or too_noisy:
        floor = _WARMTH * float(error.mean()) / belief.averaged ** (1 / 3)
        delta = climate.delta or max(floor, 0.1 * climate.energy / size)
        count = (usual_size(size, False, True, climate.samples) - _REPEATS) // (2 * size + 1)
        parts = [
            stencils.mirrored(
                site, point, _within(stencils.frame(model.curvature, delta, rng), site, model), 1
            )
            for _ in range(count)
        ]
        line = (
            None
            if belief.random
            else 0.03 * np.sqrt(delta / stiffness) * rng.choice([-1, 1], point.shape)
        )
        return (
            yield from _gather(site, point, _REPEATS if belief.random else 1, delta, parts, line)
        )

    energy = dots(step, times(model.curvature, step))[:, None] / size
    width = np.sqrt(energy / stiffness)
    farthest = (site.scale + np.abs(step)) ** 2 / climate.energy
    looseness = np.minimum(diagonal(bend.inverse(model.curvature)), farthest)
    needed = error[:, None] * np.sqrt(size * looseness / (_SLOPE_ERROR * climate.energy))
    wanted = np.maximum(_OFFSET * _SPACING * width, 1e-12 * (np.abs(point) + site.scale))
    spacing = np.maximum(wanted, needed)
    offset = (
        np.sqrt(climate.delta / stiffness)
        if climate.delta
        else np.maximum(
            _OFFSET * width, np.minimum(100 * spacing, np.maximum(0.1 * width, 100 * wanted))
        )
    )
    count = (usual_size(size, False, False, climate.samples) - 1) // (size + 1)
    offsets = [offset] + [np.maximum(offset, width)] * (count - 1)
    limited = (
        (belief.noise >= error).all() and (needed > 10 * wanted).any() and belief.lessons % 4 == 0
    )
    witness = None
    if belief.suspect:
        witness = belief.suspect.point + _WITNESS * (model.anchor - belief.suspect.point)
    delta = climate.delta or float(np.mean(offset**2 * stiffness))
    probe = bool(site.box) and (belief.troubled or bool(limited))
    return (yield from _cold(site, point, offsets, spacing, 1, delta, probe, rng, witness))


def _within(directions: Array, site: Site, model: Surrogate) -> Array:
    """Shorten directions that reach further than the scale, or than the anchor is large."""
    limit = np.maximum(site.scale, np.abs(model.anchor))
    if directions.ndim == 2:
        return np.minimum(directions, limit)
    result: Array = directions / np.maximum(
        np.abs(directions / limit[:, :, None]).max(axis=1, keepdims=True), 1
    )
    return result


def effective_samples(belief: Belief, batch: Batch) -> float:
    """The effective size of the batch's weights, `exp(-(term - model) / delta)`."""
    if not (batch.measured and batch.delta):
        return np.nan
    model, measured = belief.surrogate, batch.measured[0]
    slope = model.slope + times(model.curvature, measured.cut.point - model.anchor)
    across = (
        measured.directions if measured.directions.ndim == 2 else measured.directions.swapaxes(1, 2)
    )
    missed = measured.odd - times(across, slope)
    others = 0 * missed[:, :1] if measured.even is None else -missed
    shift = 0.0 if measured.even is None else np.tile(measured.even, 2)
    return float(np.mean(effective_size(-(np.hstack([missed, others]) + shift).T / batch.delta)))


def learn(belief: Belief, batch: Batch, accepted: bool, single_cut: bool) -> Belief:
    """Correct the model by the batch, and move its anchor there if the step was accepted."""
    model = belief.surrogate
    if belief.random and len(batch.values) > 1:
        belief = replace(
            belief, noise=np.sqrt(0.85 * belief.noise**2 + 0.15 * _spread(batch.values) ** 2)
        )
    elif batch.noise is not None:
        belief = replace(
            belief,
            noise=np.where(
                batch.noise > 0, np.maximum(batch.noise, 0.1 * belief.noise), belief.noise
            ),
        )
    if belief.suspect and batch.witness is not None:
        chord = (1 - _WITNESS) * belief.suspect.value + _WITNESS * model.level
        margin = 20 * belief.error() + 1e-9 * (np.abs(belief.suspect.value) + np.abs(model.level))
        belief = replace(belief, nonconvex=bool((batch.witness > chord + margin).any()))
    belief = replace(belief, suspect=None, troubled=False)
    if not batch.measured:
        # Nothing to learn but that the step was too long. A point with no slope is no anchor.
        step = batch.point - model.anchor
        moved = np.where(step.any(axis=1), 3.0, 1.0)
        return replace(
            belief, surrogate=replace(model, curvature=bend.scaled(model.curvature, moved))
        )
    warm = batch.measured[0].even is not None
    updated = (_learn_warm if warm else _learn_cold)(belief, batch, accepted, single_cut)
    return replace(updated, warm=warm, lessons=belief.lessons + 1)


def _learn_cold(belief: Belief, batch: Batch, accepted: bool, single_cut: bool) -> Belief:
    model, cut = belief.surrogate, batch.measured[0].cut
    step, offset = batch.point - model.anchor, cut.point - batch.point
    clear = dots(step, times(model.curvature, step)) > 4 * dots(
        offset, times(model.curvature, offset)
    )
    curvature = bend.learn_step(
        model.curvature,
        step * clear[:, None],
        cut.slope - model.slope,
        accepted,
        not belief.lessons,
    )
    model = replace(model, curvature=curvature)
    if accepted:
        model = replace(model, anchor=batch.point, level=batch.value)
    if belief.warm or (single_cut and accepted):
        model = Surrogate.first(model.anchor, model.level, curvature, cut)
    elif not single_cut:
        for measured in batch.measured:
            model = model.with_cut(measured.cut, cut_capacity(*step.shape))
    belief = replace(belief, surrogate=model, averaged=1.0)

    # A cut that passes above the anchor shows noise, a kink between samples, or a concave stretch.
    away = model.anchor[:, None] - model.points
    over = model.heights(model.anchor) - model.level[:, None]
    run = np.einsum("bki,bki->bk", np.abs(model.slopes), np.abs(away))
    over = over - 10 * belief.error()[:, None] - 1e-3 * run
    if not (over > 0).any():
        return replace(belief, surrogate=replace(model, doubt=0.25 * belief.nonconvex))
    rows, worst = np.arange(len(over)), over.argmax(axis=1)
    suspect = Cut(model.points[rows, worst], model.values[rows, worst], model.slopes[rows, worst])
    return replace(
        belief,
        surrogate=replace(model, doubt=0.25 * belief.nonconvex),
        suspect=None if belief.nonconvex or belief.lessons % 3 else suspect,
        troubled=bool((over[rows, model.idle.argmin(axis=1)] > 0).any())
        and belief.lessons % 3 == 0,
    )


def _learn_warm(belief: Belief, batch: Batch, accepted: bool, single_cut: bool) -> Belief:
    model, error = belief.surrogate, belief.error()
    curvature, step = model.curvature, batch.point - model.anchor
    nonconvex = belief.nonconvex
    for measured in batch.measured:
        even = measured.even if measured.even is not None else measured.odd
        nonconvex |= bool(
            (even < -10 * error[:, None] - 1e-9 * np.abs(measured.cut.value)[:, None]).any()
        )
        curvature = bend.learn_pairs(
            curvature, measured.directions, even, 0.5 / belief.averaged**0.5
        )
    slope = np.mean(
        [m.cut.slope + times(curvature, batch.point - m.cut.point) for m in batch.measured], axis=0
    )
    foreseen = model.slope + times(model.curvature, step)
    surprise = float(dots(slope - foreseen, times(bend.inverse(curvature), slope - foreseen)).sum())
    pushed = times(model.curvature, step)
    length = float(dots(step, pushed).sum())
    if length > 10 * batch.delta * len(step):
        curvature = bend.learn_step(curvature, step, slope - model.slope, False, False)
    if not accepted:
        stiffer = bend.scaled(curvature, np.full(len(step), 1.5))
        return replace(belief, surrogate=replace(model, curvature=stiffer), nonconvex=nonconvex)

    # Steps that keep their direction are progress. Steps that don't are noise, to be averaged.
    drift = 0.0
    if belief.last_step is not None and length > 0:
        before = float(dots(belief.last_step, times(model.curvature, belief.last_step)).sum())
        cosine = float(dots(belief.last_step, pushed).sum()) / np.sqrt(max(before * length, 1e-300))
        drift = 0.8 * belief.drift + 0.2 * cosine * np.sqrt(step.size)
    averaged = max(0.7 * belief.averaged, 1.0) if drift > 0.7 else belief.averaged + 1
    averaged = 1.0 if surprise < length or not belief.warm else averaged
    gain = 2 / (averaged + 1)
    cut = Cut(batch.point, batch.value, foreseen + gain * (slope - foreseen))
    surrogate = Surrogate.first(batch.point, batch.value, curvature, cut)
    return replace(
        belief,
        surrogate=surrogate,
        averaged=averaged,
        drift=drift,
        last_step=step,
        nonconvex=nonconvex,
    )
