"""What a batch with room for several stencils adds, so that a run waits less often.

step lengths   single points along the step, of which the lowest becomes the centre
further cuts   stencils drawn from the model's HJ density, as far off as the step is long, which
               meet the kinks that the next steps would otherwise find one at a time
curvature      each of those cuts, with the candidate's, is a secant where no kink lies between

A stencil that climbs a known kink's wall only finds a known cut again. At the temperature `delta`,
let `w` be the softmax of the cuts' heights. The smoothed model then has the curvature

    H + cov_w(slopes) / delta,

so moves that are conjugate under it stay on the floor, where the model may still be wrong.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from hjprox.base.arrays import Array
from hjprox.models.bundle.bundle import Bundle
from hjprox.models.bundle.secants import clean_pair
from hjprox.models.bundle.term import TermState
from hjprox.sampling import curvature as bend
from hjprox.sampling import stencils
from hjprox.sampling.curvature import Secant, dots, times
from hjprox.sampling.stencils import Cut

# Multiples of the step. Each is under twice the last, so one gains 90% of a parabola's decrease.
_LENGTHS = np.array([0.1, 0.2, 0.35, 0.6, 1.6, 2.5, 4, 7])
# Further stencils lie from the first to the second of these multiples of the step to one side,
_NEAREST, _FURTHEST = 0.3, 1.5
# and between these multiples of it ahead. Cuts lie below a term, so steps more often overshoot.
_AHEAD = -0.7, 0.5
# If under this share of the pairs is clean, the term is kinked here, and a clean pair shows only
# the curvature of one piece.
_MOSTLY = 0.9
# These secants span no step that was planned, so they may change the curvature tenfold either way.
_LIMITS = 0.1, 10.0


def along_step(centre: Array, candidate: Array, room: int) -> list[Array]:
    """As many other lengths of the step as there is room for."""
    lengths = _LENGTHS[np.argsort(np.abs(np.log(_LENGTHS)))[: max(room, 0)]]
    return [centre + length * (candidate - centre) for length in lengths]


def _smoothed(bundle: Bundle, step: Array, moving: NDArray[np.bool], delta: float) -> Array:
    if bundle.curvature.ndim == 2:
        return bundle.curvature
    heights = times(bundle.slopes, step) - bundle.linearisation_errors()
    weights = softmax((heights - heights.max(axis=1, keepdims=True)) / delta, axis=1)
    apart = (bundle.slopes - times(bundle.slopes.mT, weights)[:, None]) * moving[:, None]
    return np.asarray(bundle.curvature + (apart * weights[..., None]).mT @ apart / delta)


def scattered(
    bundle: Bundle, point: Array, scale: Array, count: int, rng: np.random.Generator
) -> list[Array]:
    """Moves from `point`, among the entries that no other term holds still."""
    if count < 1:
        return []
    step, sideways = point - bundle.centre, list[Array]()
    moving = (step != 0) | (bundle.slope == 0) | ~step.any(axis=1, keepdims=True)
    rise = max(float(dots(step, times(bundle.curvature, step)).mean()) / 2, 1e-300)
    curvature = _smoothed(bundle, step, moving, rise) if step.any() else bundle.curvature
    while len(sideways) < count:
        frame = stencils.frame(curvature, rise, np.maximum(scale, np.abs(step)), rng)
        if frame.ndim == 2:
            sideways.append(frame * rng.standard_normal(frame.shape) / np.sqrt(step.shape[1]))
        else:
            sideways += list(frame.transpose(2, 0, 1))
    shares = zip(np.geomspace(_FURTHEST, _NEAREST, count), rng.uniform(*_AHEAD, count), strict=True)
    return [aside * sideways[i] * moving + ahead * step for i, (aside, ahead) in enumerate(shares)]


def with_secants(curvature: Array, cuts: list[Cut]) -> Array:
    """The curvature after the secants from the first cut to each of the others."""
    first, *others = cuts
    if curvature.ndim == 2 or not others:
        return curvature
    clean = np.array([clean_pair(first, other) for other in others])
    clean &= clean.mean(axis=0) >= _MOSTLY
    secants: list[Secant] = [
        ((other.point - first.point) * kept[:, None], other.slope - first.slope, *_LIMITS)
        for other, kept in zip(others, clean, strict=True)
    ]
    return bend.learn_secants(curvature, secants)


def recentred(term: TermState, point: Array, value: Array, length: float) -> TermState:
    """The term at another `length` of the step. A longer one shows that it was too stiff."""
    curvature = term.bundle.curvature / max(length, 1.0)
    return replace(
        term, bundle=replace(term.bundle, centre=point, level=value, curvature=curvature)
    )
