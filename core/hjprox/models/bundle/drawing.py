"""Where a batch lies: around the models' minimum, cold or warm as the noise allows.

Let `D` be the predicted decrease, `H` the curvature, `s` the step, `e` the error of a value and `n`
the size of a block. The step's *width* in entry `i` is `sqrt(s'Hs / (n H_ii))`.

A cold batch lies a hundredth of that width from the minimum, which is often on a kink. Its spacing
`h` is as small as the noise allows. An error `e / h_i` in slope `i` costs `(e / h_i)^2 (H^-1)_ii`
of the decrease. For all `n` of those to cost the share `a` of it,

    h_i = e sqrt(n (H^-1)_ii / (a D)).

That spacing passes the width itself once `n e / (D sqrt(a))`, the *noise ratio*, is large. The
batch is then warm: mirrored pairs along which the model rises by the temperature `delta`.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from hjprox.base.arrays import Array
from hjprox.base.linear import Identity
from hjprox.models.bundle import active_set, convexity, widening
from hjprox.models.bundle.batch import Batch, BatchPlan, Chords
from hjprox.models.bundle.term import TermState
from hjprox.planning.costs import LINE_POINTS, REPEATS, stencil_count
from hjprox.planning.interior import Interior
from hjprox.planning.sampled import SampledTerm
from hjprox.sampling import stencils
from hjprox.sampling.curvature import diagonal, dots, inverse, times
from hjprox.sampling.rounds import Sampling, together, values_at
from hjprox.sampling.stencils import Differences

OFFSET = 1e-2
"""A cold batch's distance from the minimum, as a share of the width."""
SPACING = 1e-3
"""Its samples are closer again by this share, which is the chance of a kink between two."""
# The share `a` above.
_SLOPE_ERROR = 1e-3
# Batches turn warm above the first noise ratio, and cold again below the second. The gap between
# them keeps the bundle from being dropped over and over.
_WARM_ABOVE, _COLD_BELOW = 10.0, 0.1
# A warm pair rises by this many times the noise, which measures its curvature to about a sixth.
# After `k` batches the squared bias, `delta^2`, meets the variance, `1 / (delta k)`, at k^(-1/3).
_WARMTH = 8.0
# Far above the noise, the pairs together rise by this share of the predicted decrease.
_WARM_SHARE = 0.1
# Central differences cancel the bias that close spacing is there to avoid, so they lie this much
# further apart.
_CENTRAL_SPACING = 10.0
# While noise sets the spacing it is measured again this often, at about one evaluation a batch.
_NOISE_INTERVAL = 4
# Noise alone seldom measures this many times its level, so such a measurement is repeated.
_NOISE_JUMP = 3.0


def gather(
    site: SampledTerm,
    point: Array,
    repeats: int,
    parts: list[Sampling[Differences | None]],
    line: Array | None = None,
    chords: Chords | None = None,
) -> Sampling[Batch]:
    """Evaluate, all at once: the point, the stencils, a line for roughness, and the chords."""
    values, on_chords, noise, *found = yield from together(
        values_at(site, np.repeat(point[None], repeats, axis=0)),
        values_at(site, chords.points if chords else point[:0]),
        values_at(site, point[:0]) if line is None else stencils.roughness(site, point, line),
        *parts,
    )
    found = [part for part in found if part]
    if not repeats and found:
        values = found[0].cut.value[None]
    values = values[~np.isnan(values).any(axis=1)]
    return Batch(point, values, found, 0.0, None if line is None else noise, chords, on_chords)


def cold(
    site: SampledTerm,
    point: Array,
    offset: Array,
    spacing: Array,
    rng: np.random.Generator,
    *,
    repeats: int = 1,
    measure_noise: bool = False,
    chords: Chords | None = None,
    central: bool = False,
    skipped: NDArray[np.bool] | bool = False,
    further: Sequence[Array] = (),
    interior: Interior | None = None,
) -> Sampling[Batch]:
    """Differences along the axes, at a random `offset` from the point and at `further` moves."""
    if site.box and site.box.gradient:
        given = stencils.given_gradient(site, point)
        return (yield from gather(site, point, 0, [given], None, chords))
    spacing = spacing * rng.choice([-1.0, 1.0], point.shape)
    stencil = stencils.two_sided if central else partial(stencils.one_sided, skipped=skipped)
    moves = [offset * rng.standard_normal(point.shape), *further]
    bases = [point + stencils.inward(site, point, move) for move in moves]
    line = spacing if measure_noise else None
    if interior:
        x, wide, flat = (site.index.scatter(each) for each in (point, offset, spacing))
        bases = [site.locate(interior.base(x, wide, flat, rng))]
        line = None if line is None else (bases[0] - point) * np.abs(spacing / offset).min()
    parts = [stencil(site, base, spacing) for base in bases]
    batch = yield from gather(site, point, repeats, parts, line, chords)
    if len(batch.values) and not batch.stencils:
        # The point works and its neighbourhood doesn't: it may lie on an edge of what works.
        again = yield from stencils.one_sided(site, point, spacing)
        batch = replace(batch, stencils=[again] if again else [])
    return batch


def sample(
    site: SampledTerm, term: TermState, point: Array, plan: BatchPlan, rng: np.random.Generator
) -> Sampling[Batch]:
    """One batch around `point`."""
    ratio = point.shape[1] * term.error.mean() / plan.decrease / np.sqrt(_SLOPE_ERROR)
    differenced = site.box and not site.box.gradient
    too_noisy = differenced and ratio > (_COLD_BELOW if term.warm else _WARM_ABOVE)
    draw = _warm_batch if term.noise.random or too_noisy else _cold_batch
    # Near a failing region, one evaluation finds out whether the batch is worth its cost.
    if term.failing and not len((batch := (yield from gather(site, point, 1, []))).values):
        blamed = yield from stencils.failing_entries(site, term.bundle.centre, point)
        batch = replace(batch, failing_entries=blamed)
    else:
        batch = yield from draw(site, term, point, plan, rng)
    reach = np.maximum(site.scale, np.abs(point - term.bundle.centre))
    least_slope = plan.decrease / (reach * point.shape[1])
    return replace(batch, decrease=plan.decrease, least_slope=least_slope)


def _warm_batch(
    site: SampledTerm, term: TermState, point: Array, plan: BatchPlan, rng: np.random.Generator
) -> Sampling[Batch]:
    bundle, size = term.bundle, point.shape[1]
    floor = _WARMTH * float(term.error.mean()) / term.averaging.count ** (1 / 3)
    delta = plan.delta or max(floor, _WARM_SHARE * plan.decrease / size)
    farthest = np.maximum(site.scale, np.abs(bundle.centre))
    parts = [
        stencils.mirrored(site, point, stencils.frame(bundle.curvature, delta, farthest, rng), 1)
        for _ in range(stencil_count(REPEATS, 2 * size + 1, plan.samples))
    ]
    if term.noise.random:
        batch = yield from gather(site, point, REPEATS, parts)
    else:
        width = np.minimum(np.sqrt(delta / diagonal(bundle.curvature)), farthest)
        line = width * rng.choice([-1, 1], point.shape) / 3
        batch = yield from gather(site, point, 1, parts, line)
    return replace(batch, delta=delta)


def _spacings(
    site: SampledTerm, term: TermState, point: Array, decrease: float
) -> tuple[Array, Array, Array]:
    """The step's width, the spacing that kinks call for, and the one that the noise calls for."""
    H, step, size = term.bundle.curvature, point - term.bundle.centre, point.shape[1]
    width = np.sqrt(dots(step, times(H, step))[:, None] / size / diagonal(H))
    # Any closer, and the rounding of the point itself would spoil the fourth digit of a slope.
    for_kinks = np.maximum(OFFSET * SPACING * width, 1e-12 * (np.abs(point) + site.scale))
    # However flat the model, a slope's error costs at most its size times the reach.
    farthest = (site.scale + np.abs(step)) ** 2 / decrease
    flatness = np.minimum(diagonal(inverse(H)), farthest)
    for_noise = term.error[:, None] * np.sqrt(size * flatness / (_SLOPE_ERROR * decrease))
    return width, for_kinks, for_noise


def _cold_batch(
    site: SampledTerm, term: TermState, point: Array, plan: BatchPlan, rng: np.random.Generator
) -> Sampling[Batch]:
    bundle, stiffness = term.bundle, diagonal(term.bundle.curvature)
    width, for_kinks, for_noise = _spacings(site, term, point, plan.decrease)
    spacing = np.maximum(for_kinks, for_noise * (_CENTRAL_SPACING if plan.central else 1))
    # Wider spacing calls for a wider offset, but one near the step's length would blur it.
    widest = np.maximum(width / 10, 100 * for_kinks)
    offset = np.maximum(OFFSET * width, np.minimum(100 * spacing, widest))
    offset = np.sqrt(plan.delta / stiffness) if plan.delta else offset
    limited = (term.noise.level >= term.error).all() and (for_noise > 10 * for_kinks).any()
    due = term.noise.stale or bool(
        limited and (term.updates % _NOISE_INTERVAL == 0 or plan.audit > 1)
    )
    audit = convexity.audit(bundle, plan.audit if site.box or plan.audit > 1 else 0)
    fixed = 1 + due * LINE_POINTS + (len(audit.points) if audit else bool(term.convexity.suspect))
    count = stencil_count(fixed, (point.shape[1] + 1) * (1 + plan.central), plan.samples)
    skipping = bool(site.box) and count == 1 and not (plan.complete or due)
    stencil = cold(
        site,
        point,
        offset,
        spacing,
        rng,
        measure_noise=due and bool(site.box),
        chords=audit or term.convexity.suspect,
        central=plan.central,
        skipped=skipping and term.active_set.skipped(bundle, point, plan.decrease),
        further=widening.scattered(bundle, point, site.scale, count - 1, rng),
        interior=plan.interior if site.box and isinstance(site.bound.map, Identity) else None,
    )
    late = active_set.late_samples(site, bundle, (point != bundle.centre) | plan.complete)
    answers = yield from together(stencil, late)
    batch: Batch = replace(answers[0], late=answers[1])
    if batch.noise is not None and (batch.noise > _NOISE_JUMP * term.error).any():
        batch = yield from _noise_elsewhere(site, batch, spacing, rng)
    coarse = bool(np.mean(spacing / offset) > 10 * SPACING)
    return replace(batch, coarse=coarse, delta=plan.delta or float(np.mean(offset**2 * stiffness)))


def _noise_elsewhere(
    site: SampledTerm, batch: Batch, spacing: Array, rng: np.random.Generator
) -> Sampling[Batch]:
    """A kink on the line looks like noise. Far from the kinks, only noise remains."""
    assert batch.noise is not None
    away = np.minimum(spacing / SPACING, site.scale) * rng.standard_normal(spacing.shape)
    start = batch.point + stencils.inward(site, batch.point, away)
    again = yield from stencils.roughness(site, start, spacing / 3)
    return replace(batch, noise=np.where(again > 0, again, batch.noise))
