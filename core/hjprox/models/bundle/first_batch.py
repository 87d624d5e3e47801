"""The first batch, which also finds out how exact a term's values are.

It is cold, with a repeat of the start and a line for roughness. If the repeat differs, or the
roughness is not small beside the differences, a warm batch follows.

With the slope `g` and the scale `d`, the first curvature is `H_ii = rms(g d) / d_i^2`, so that the
first step moves the unknowns by one scale in the mean.
"""

from dataclasses import replace

import numpy as np

from hjprox.base.arrays import Array
from hjprox.models.bundle import drawing
from hjprox.models.bundle.averaging import Averaging
from hjprox.models.bundle.batch import Batch
from hjprox.models.bundle.bundle import Bundle
from hjprox.models.bundle.convexity import Convexity
from hjprox.models.bundle.noise import EPSILON, Noise
from hjprox.models.bundle.term import TermState
from hjprox.planning.costs import FIRST_REPEATS
from hjprox.planning.sampled import SampledTerm
from hjprox.sampling import stencils
from hjprox.sampling.curvature import from_diagonal, times
from hjprox.sampling.rounds import Sampling
from hjprox.sampling.stencils import Cut

# A cold batch is drawn as for a step of this share of the scale, which puts its spacing at 1e-6.
_COLD_WIDTH = 0.1
# Warm pairs span over half the scale, so that any change that matters shows above the noise.
_WARM_WIDTH = 0.3
# Roughness is measured in steps of this share of that width, over which a parabola fits well.
_LINE = 0.03
# Differences are no use if the noise is over this share of them.
_COARSE = 1e-2
# Rounding to a grid has a standard deviation of 12^-0.5 of its spacing.
_ROUNDING = 0.3
# Repeats that differ by under this many roundings are put down to the order of a parallel sum.
_REORDERED = 1e3


def begin(site: SampledTerm, point: Array, rng: np.random.Generator) -> Sampling[TermState | None]:
    """`None` if the term fails at the point."""
    if site.box and site.box.noisy:
        return (yield from _begin_warm(site, point, True, None, rng))
    offset, box = drawing.OFFSET * _COLD_WIDTH * site.scale, bool(site.box)
    spacing = np.maximum(drawing.SPACING * offset, 1e-9 * np.abs(point))
    batch = yield from drawing.cold(
        site, point, offset, spacing, rng, repeats=1 + box, measure_noise=box
    )
    if not batch.usable:
        return None
    noise = np.maximum(batch.spread, 0.0 if batch.noise is None else batch.noise)
    term = _first_state(site, batch, Noise(noise))
    random = bool((batch.spread > _REORDERED * EPSILON * np.abs(batch.value)).any())
    if batch.noise is None:
        return term
    # Values with no roughness at all did not change along the line: they are rounded, or flat.
    change = np.abs(batch.stencils[0].odd).max(axis=1).sum()
    if random or not noise.any() or noise.sum() >= _COARSE * change:
        return (yield from _begin_warm(site, point, random, term, rng))
    return term


def _begin_warm(
    site: SampledTerm, point: Array, random: bool, cold: TermState | None, rng: np.random.Generator
) -> Sampling[TermState | None]:
    reach = _WARM_WIDTH * site.scale
    line = None if random else _LINE * reach * rng.choice([-1.0, 1.0], point.shape)
    part = stencils.mirrored(site, point, reach, 1)
    batch = yield from drawing.gather(site, point, FIRST_REPEATS if random else 1, [part], line)
    if not batch.usable:
        return None if random else cold
    odd, even = batch.stencils[0].odd, batch.stencils[0].even
    assert even is not None
    noise = batch.spread if batch.noise is None else batch.noise
    if cold and not (random or cold.varied or noise.any()) and (even >= np.abs(odd)).all():
        return cold  # Truly flat here, as a convex term is at its least.
    noise = np.maximum(noise, cold.noise.level if cold else 0.0)
    if not (random or noise.any()):
        levels = np.unique(np.concatenate([even + odd, even - odd, 0 * odd]))
        noise = noise + _ROUNDING * np.diff(levels).min(initial=np.ptp(levels))
    least = float(cold.noise.level.sum()) if cold else 0.0
    term = _first_state(site, batch, Noise(noise, random, least=least or np.inf))
    return replace(term, warm=True, averaging=Averaging(error=np.inf))


def _first_state(site: SampledTerm, batch: Batch, noise: Noise) -> TermState:
    stencil = batch.stencils[0]
    cut, varied = stencil.cut, bool(stencil.cut.slope.any())
    pull = np.sqrt(np.mean((cut.slope * site.scale) ** 2, axis=1))
    # A flat term gets next to no curvature, so that it doesn't hold the others back.
    flat = site.scale.mean() / 10 if site.constrains else 1e-6 * np.abs(batch.value).max()
    pull = np.where(pull > 0, pull, pull.max() or flat or 1e-12)
    entries = pull[:, None] / site.scale**2
    if stencil.even is None:
        curvature = from_diagonal(entries)
        cut = stencil.cut_with_error(np.maximum(noise.level, EPSILON * np.abs(batch.value)))
    else:
        visible = np.maximum(stencil.even, noise.level[:, None])
        curvature = from_diagonal(
            np.maximum(2 * visible / stencil.directions**2, _WARM_WIDTH * entries)
        )
        cut = Cut(batch.point, batch.value, cut.slope + times(curvature, batch.point - cut.point))
    bundle = Bundle.first(batch.point, batch.value, curvature, cut)
    return TermState(bundle, noise, Convexity(known=not site.box), varied=varied)
