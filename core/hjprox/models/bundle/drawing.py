"""Draws the adaptive estimator's batches around the model's prox."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from hjprox.base.arrays import Array
from hjprox.models.bundle import convexity, resting
from hjprox.models.bundle.belief import Batch, Belief
from hjprox.models.bundle.convexity import Chords
from hjprox.planning.costs import REPEATS, stencil_count
from hjprox.planning.sampled import SampledTerm
from hjprox.sampling import stencils
from hjprox.sampling.curvature import diagonal, dots, inverse, times
from hjprox.sampling.rounds import Sampling, together, values_at
from hjprox.sampling.stencils import Measured

OFFSET = 1e-2
"""A cold batch is centred this share of the step away from the prox, which is often on a kink."""
SPACING = 1e-3
"""Its samples are closer again by this share, so that no kink falls between them."""
# Noise may spoil this share of the decrease that a slope promises.
_SLOPE_ERROR = 1e-3
# Differences stop paying once their noise, in units of that allowance, passes the first figure.
# They pay again below the second.
_WARM_ABOVE, _COLD_BELOW = 10.0, 0.1
# A warm batch rises by this many times the noise, and less as averaging makes up for it.
_WARMTH = 8.0
# Without noise it would rise by this share of the decrease that is at stake.
_WARM_SHARE = 0.1
# Pairs cancel the bias that close spacing is there to avoid, so they lie this much further apart.
_FINE_SPACING = 10.0
# While noise sets the spacing of cold batches, it is measured again this often.
_NOISE_INTERVAL = 4
# A measurement of noise that is this many times the last is repeated.
_NOISE_JUMP = 3.0


@dataclass(frozen=True)
class Climate:
    """What the rest of the run tells a batch."""

    energy: float
    """The decrease that is at stake, for each block."""
    samples: int | None
    delta: float | None
    audit: int
    """How many of the cuts that the model's minimum rests on are to be checked."""
    fine: bool
    """The slope is so small that cold samples must come in mirrored pairs to measure it."""
    thorough: bool
    """The end is near, so every slope is to be measured and none guessed."""


def gather(
    site: SampledTerm,
    point: Array,
    repeats: int,
    parts: list[Sampling[Measured | None]],
    line: Array | None = None,
    chords: Chords | None = None,
) -> Sampling[Batch]:
    """Evaluate, all at once: the point, the stencils, a line for roughness, and witnesses."""
    values, witnesses, noise, *measured = yield from together(
        values_at(site, np.repeat(point[None], repeats, axis=0)),
        values_at(site, chords.points if chords else point[:0]),
        values_at(site, point[:0]) if line is None else stencils.roughness(site, point, line),
        *parts,
    )
    measured = [part for part in measured if part]
    if not repeats and measured:
        values = measured[0].cut.value[None]
    values = values[~np.isnan(values).any(axis=1)]
    return Batch(point, values, measured, 0.0, None if line is None else noise, chords, witnesses)


def cold(
    site: SampledTerm,
    point: Array,
    offsets: list[Array],
    spacing: Array,
    rng: np.random.Generator,
    *,
    repeats: int = 1,
    probe: bool = False,
    chords: Chords | None = None,
    paired: bool = False,
    spared: NDArray[np.bool] | bool = False,
) -> Sampling[Batch]:
    """One-sided stencils at random `offsets` from the point. `probe` also measures the noise."""
    if site.box and site.box.gradient:
        return (
            yield from gather(site, point, 0, [stencils.given_gradient(site, point)], None, chords)
        )
    spacing = spacing * rng.choice([-1.0, 1.0], point.shape)
    stencil = stencils.two_sided if paired else partial(stencils.one_sided, spared=spared)
    moves = [offset * rng.standard_normal(point.shape) for offset in offsets]
    parts = [stencil(site, point + stencils.inward(site, point, move), spacing) for move in moves]
    batch = yield from gather(site, point, repeats, parts, spacing if probe else None, chords)
    if len(batch.values) and not batch.measured:
        # The point works and its neighbourhood doesn't: it may lie on an edge of what works.
        again = yield from stencils.one_sided(site, point, spacing)
        batch = replace(batch, measured=[again] if again else [])
    return batch


def sample(
    site: SampledTerm, belief: Belief, point: Array, climate: Climate, rng: np.random.Generator
) -> Sampling[Batch]:
    """One batch around `point`, the model's prox: cold or warm, as the noise allows."""
    crowding = point.shape[1] * belief.error().mean() / climate.energy / np.sqrt(_SLOPE_ERROR)
    differenced = site.box and not site.box.gradient
    too_noisy = differenced and crowding > (_COLD_BELOW if belief.warm else _WARM_ABOVE)
    draw = _warm_batch if belief.random or too_noisy else _cold_batch
    # Near a failing region, one evaluation finds out whether the batch is worth its cost.
    if belief.failing and not len((batch := (yield from gather(site, point, 1, []))).values):
        walls = yield from stencils.walls(site, belief.surrogate.anchor, point)
        batch = replace(batch, walls=walls)
    else:
        batch = yield from draw(site, belief, point, climate, rng)
    reach = np.maximum(site.scale, np.abs(point - belief.surrogate.anchor))
    return replace(batch, energy=climate.energy, slight=climate.energy / (reach * point.shape[1]))


def _warm_batch(
    site: SampledTerm, belief: Belief, point: Array, climate: Climate, rng: np.random.Generator
) -> Sampling[Batch]:
    model, size = belief.surrogate, point.shape[1]
    floor = _WARMTH * float(belief.error().mean()) / belief.averaged ** (1 / 3)
    delta = climate.delta or max(floor, _WARM_SHARE * climate.energy / size)
    farthest = np.maximum(site.scale, np.abs(model.anchor))
    parts = [
        stencils.mirrored(site, point, stencils.frame(model.curvature, delta, farthest, rng), 1)
        for _ in range(stencil_count(REPEATS, 2 * size + 1, climate.samples))
    ]
    if belief.random:
        batch = yield from gather(site, point, REPEATS, parts)
    else:
        width = np.minimum(np.sqrt(delta / diagonal(model.curvature)), farthest)
        batch = yield from gather(
            site, point, 1, parts, width * rng.choice([-1, 1], point.shape) / 3
        )
    return replace(batch, delta=delta)


def _cold_batch(
    site: SampledTerm, belief: Belief, point: Array, climate: Climate, rng: np.random.Generator
) -> Sampling[Batch]:
    model, error, size = belief.surrogate, belief.error(), point.shape[1]
    step, stiffness = point - model.anchor, diagonal(model.curvature)
    width = np.sqrt(dots(step, times(model.curvature, step))[:, None] / size / stiffness)
    wanted = np.maximum(OFFSET * SPACING * width, 1e-12 * (np.abs(point) + site.scale))
    # A slope's error costs its square times the inverse curvature, or its size times the reach.
    farthest = (site.scale + np.abs(step)) ** 2 / climate.energy
    looseness = np.minimum(diagonal(inverse(model.curvature)), farthest)
    needed = error[:, None] * np.sqrt(size * looseness / (_SLOPE_ERROR * climate.energy))
    spacing = np.maximum(wanted, needed * (_FINE_SPACING if climate.fine else 1))
    if climate.delta:
        offset = np.sqrt(climate.delta / stiffness)
    else:
        # Wider spacing calls for a wider offset, but one near the step's length would blur it.
        offset = np.maximum(
            OFFSET * width, np.minimum(100 * spacing, np.maximum(width / 10, 100 * wanted))
        )
    offsets = [offset] + [np.maximum(offset, width)] * (
        stencil_count(1, size + 1, climate.samples) - 1
    )
    limited = (belief.noise >= error).all() and (needed > 10 * wanted).any()
    due = belief.troubled or bool(limited and belief.lessons % _NOISE_INTERVAL == 0)
    chords = (
        convexity.audit(model, climate.audit if site.box or climate.audit > 1 else 0)
        or belief.suspect
    )
    sparing = bool(site.box) and len(offsets) == 1 and not (climate.thorough or due)
    stencil = cold(
        site,
        point,
        offsets,
        spacing,
        rng,
        probe=due and bool(site.box),
        chords=chords,
        paired=climate.fine,
        spared=sparing and resting.choose(belief, point, climate.energy),
    )
    debts = resting.settle(site, model, (step != 0) | climate.thorough)
    answers = yield from together(stencil, debts)
    batch: Batch = replace(answers[0], settled=answers[1])
    if batch.noise is not None and (batch.noise > _NOISE_JUMP * error).any():
        # A kink on the line looks like noise. Far from the kinks, only noise remains.
        away = np.minimum(spacing / SPACING, site.scale)
        start = point + stencils.inward(site, point, away * rng.standard_normal(point.shape))
        again = yield from stencils.roughness(site, start, spacing / 3)
        batch = replace(batch, noise=np.where(again > 0, again, batch.noise))
    coarse = bool(np.mean(spacing / offset) > 10 * SPACING)
    delta = climate.delta or float(np.mean(offset**2 * stiffness))
    return replace(batch, coarse=coarse, delta=delta)
