"""The adaptive estimator's first batch, which also finds out how exact a term's values are."""

from dataclasses import replace

import numpy as np

from hjprox.base.arrays import Array
from hjprox.models.bundle import drawing
from hjprox.models.bundle.belief import EPSILON, Batch, Belief
from hjprox.models.bundle.surrogate import Surrogate
from hjprox.planning.costs import FIRST_REPEATS
from hjprox.planning.sampled import SampledTerm
from hjprox.sampling import stencils
from hjprox.sampling.curvature import from_diagonal, times
from hjprox.sampling.rounds import Sampling
from hjprox.sampling.stencils import Cut

# The widths of a first cold and a first warm batch, as shares of the scale.
_COLD_WIDTH = 0.1
_WARM_WIDTH = 0.3
# Roughness is measured in steps of this share of a warm batch's width.
_LINE = 0.03
# Differences are no use if the noise is over this share of them.
_COARSE = 1e-2
# Rounding to a grid has a standard deviation of about this share of its spacing.
_ROUNDING = 0.3


def begin(site: SampledTerm, point: Array, rng: np.random.Generator) -> Sampling[Belief | None]:
    """`None` if the term fails at the point."""
    if site.box and site.box.noisy:
        return (yield from _begin_warm(site, point, True, None, rng))
    offset, box = drawing.OFFSET * _COLD_WIDTH * site.scale, bool(site.box)
    spacing = np.maximum(drawing.SPACING * offset, 1e-9 * np.abs(point))
    batch = yield from drawing.cold(site, point, [offset], spacing, rng, repeats=1 + box, probe=box)
    if not (len(batch.values) and batch.measured):
        return None
    noise = np.maximum(batch.spread, 0.0 if batch.noise is None else batch.noise)
    belief = _first_belief(site, batch, noise)
    random = bool((batch.spread > 1e3 * EPSILON * np.abs(batch.value)).any())
    if batch.noise is None:
        return belief
    # Values with no roughness at all did not change along the line: they are rounded, or flat.
    change = np.abs(batch.measured[0].odd).max(axis=1).sum()
    if random or not noise.any() or noise.sum() >= _COARSE * change:
        return (yield from _begin_warm(site, point, random, belief, rng))
    return belief


def _begin_warm(
    site: SampledTerm, point: Array, random: bool, cold: Belief | None, rng: np.random.Generator
) -> Sampling[Belief | None]:
    reach = _WARM_WIDTH * site.scale
    line = None if random else _LINE * reach * rng.choice([-1.0, 1.0], point.shape)
    part = stencils.mirrored(site, point, reach, 1)
    batch = yield from drawing.gather(site, point, FIRST_REPEATS if random else 1, [part], line)
    if not (len(batch.values) and batch.measured):
        return None if random else cold
    odd, even = batch.measured[0].odd, batch.measured[0].even
    assert even is not None
    noise = batch.spread if batch.noise is None else batch.noise
    if cold and not (random or cold.varied or noise.any()) and (even >= np.abs(odd)).all():
        return cold  # Truly flat here, as a convex term is at its least.
    noise = np.maximum(noise, cold.noise if cold else 0.0)
    if not (random or noise.any()):
        levels = np.unique(np.concatenate([even + odd, even - odd, 0 * odd]))
        noise = noise + _ROUNDING * np.diff(levels).min(initial=np.ptp(levels))
    return replace(_first_belief(site, batch, noise), random=random, warm=True, blur=np.inf)


def _first_belief(site: SampledTerm, batch: Batch, noise: Array) -> Belief:
    """A model whose first step moves each unknown by about its scale."""
    measured = batch.measured[0]
    cut, varied = measured.cut, bool(measured.cut.slope.any())
    pull = np.sqrt(np.mean((cut.slope * site.scale) ** 2, axis=1))
    # A flat term gets next to no curvature, so that it doesn't hold the others back.
    flat = site.scale.mean() / 10 if site.constrains else 1e-6 * np.abs(batch.value).max()
    pull = np.where(pull > 0, pull, pull.max() or flat or 1e-12)
    entries = pull[:, None] / site.scale**2
    if measured.even is None:
        curvature = from_diagonal(entries)
        cut = measured.fuzzy(np.maximum(noise, EPSILON * np.abs(batch.value)))
    else:
        visible = np.maximum(measured.even, noise[:, None])
        curvature = from_diagonal(
            np.maximum(2 * visible / measured.directions**2, _WARM_WIDTH * entries)
        )
        cut = Cut(batch.point, batch.value, cut.slope + times(curvature, batch.point - cut.point))
    return Belief(
        Surrogate.first(batch.point, batch.value, curvature, cut),
        noise,
        convex=not site.box,
        varied=varied,
    )
