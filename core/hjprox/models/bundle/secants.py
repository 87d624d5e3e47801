"""Learns curvature from a new cut, and tells a smooth stretch from a kink.

A step `s` was planned with the curvature `H`, and changed the slope by `y`. Two ratios describe it:

    met = s'y / s'Hs,      unexplained = 2 e / s'Hs,

where `e` is how far the new cut passes below the centre. On a quadratic `e = s'y / 2`, so the two
are equal, and BFGS applies. Across a kink `e` is anything from 0 to `s'y`, and the cut itself
accounts for the rest of `y`. So there only the share `unexplained / met` of `y` is learned, and
within narrow limits: a curvature that chased kinks would soon allow only tiny steps.

Before the update all of `H` is scaled by `met` (Oren and Luenberger, 1974), which stands in for
the directions that no step has tried.
"""

import numpy as np
from numpy.typing import NDArray

from hjprox.base.arrays import Array
from hjprox.models.bundle.bundle import Bundle
from hjprox.sampling import curvature as bend
from hjprox.sampling.curvature import Secant, dots, squared_norms, times
from hjprox.sampling.stencils import Cut

# On a quadratic, two cuts pass equally far below each other's values. Two that agree to this
# share count as having no kink between them.
_SYMMETRY = 0.1
# Where the term is smooth, this many of the nearest cuts teach the curvature afresh.
_REPLAYED = 10
# One secant changes the curvature, in any direction, by a factor within these limits.
_SMOOTH_LIMITS = 0.25, 10.0
_KINKED_LIMITS = 0.5, 3.0
# The whole curvature also changes, as most directions are untried. A serious step softens
# it by at most the first factor. A null one stiffens it by at most the second.
_SOFTEST, _STIFFEST = 0.2, 3.0
# It stiffens only if the step met this many times the curvature that it was planned with.
_OVERSHOOT = 6.0
# Curvature is not softened further once its pull is this share of a slope that matters.
_NEGLIGIBLE = 0.03
# The last step before a minimum gains some tens of goals, and its cut may be the nearest.
_ALIKE = 30.0
# A stretch with under this share of the model's curvature is straight.
_STRAIGHT = 0.03


def learn_curvature(
    bundle: Bundle, cut: Cut, point: Array, least_slope: Array, *, serious: bool, first: bool
) -> Array:
    """The curvature after a step to `point`, near which `cut` was taken.

    The `first` step sets the curvature's size freely.
    """
    curvature, step, offset = bundle.curvature, point - bundle.centre, cut.point - point
    push, change = times(curvature, step), cut.slope - bundle.slope
    # A block whose step is lost in the cut's offset learns nothing.
    moved = dots(step, push) > np.maximum(4 * dots(offset, times(curvature, offset)), 1e-300)
    planned = np.where(moved, dots(step, push), 1)
    met = dots(step, change) / planned
    # The part of that which the new cut leaves unexplained at the centre. A quadratic leaves all.
    below = bundle.level - cut.value + dots(cut.slope, cut.point - bundle.centre)
    unexplained = 2 * np.maximum(below, -planned) / planned
    softest = (
        1.0 * (np.abs(push) < _NEGLIGIBLE * least_slope).all(axis=1)
        if serious
        else np.ones_like(met)
    )
    if first:
        overall = np.clip(met, _SOFTEST if serious else 1, 1e6)
    elif step.shape[1] == 1:
        overall = np.ones_like(met)
    elif serious:
        overall = np.clip(met, np.maximum(_SOFTEST, softest), 1)
    else:
        overall = np.clip(unexplained / _OVERSHOOT, 1, _STIFFEST)
    # A cut that passes far above the centre, as from a plateau, won't turn the next step aside.
    overall = np.where((unexplained < -1) & (not serious), np.maximum(overall, _STIFFEST), overall)
    curvature = bend.scaled(curvature, np.where(moved, overall, 1))

    away, turn = cut.point[:, None] - bundle.points, cut.slope[:, None] - bundle.slopes
    both = np.einsum("bki,bki->bk", away, turn)
    below = cut.value[:, None] - bundle.values - np.einsum("bki,bki->bk", bundle.slopes, away)
    clean = np.abs(below - both / 2) <= _SYMMETRY * both / 2
    smooth = moved & (curvature.ndim == 3) & (np.sum(bundle.weights * clean, axis=1) > 0.9)

    share = np.clip(unexplained / np.where(met > 0, met, 1), 0, 1)[:, None]
    least, most = _KINKED_LIMITS
    secants: list[Secant] = [
        (step * (moved & ~smooth)[:, None], share * change, np.maximum(least, softest), most)
    ]
    if smooth.any():
        distances, rows = squared_norms(curvature, away), np.arange(len(step))
        usable = clean & smooth[:, None] & (distances > planned[:, None] / 100)
        nearest = np.argsort(np.where(usable, distances, np.inf), axis=1)[:, :_REPLAYED]
        least, most = _SMOOTH_LIMITS
        lowest = np.maximum(least, softest * serious)
        for which in nearest.T[::-1]:
            secants.append(
                (away[rows, which] * usable[rows, which, None], turn[rows, which], lowest, most)
            )
        secants.append((step * smooth[:, None], change, lowest, most))
    return bend.learn_secants(curvature, secants)


def looks_smooth(bundle: Bundle, goal: float) -> bool:
    """The nearest cut alone would predict within a few goals of what the aggregate does.

    At a kink each cut is steep, and only an aggregate of several is level.
    """
    apart = bundle.nearest_slope() - bundle.slope
    alike = dots(apart, times(bend.inverse(bundle.curvature), apart)).sum() <= _ALIKE * goal
    return bool(alike and bundle.weights.max() > 1 / 2)


def smooth_step(bundle: Bundle, cut: Cut, point: Array, value: Array) -> bool:
    """The step to `point` met a quadratic, both along its length and over the cut's tiny offset.

    Many kinks add up to a curve, but between two of them a piecewise linear term is straight.
    """
    step, offset = cut.point - bundle.centre, point - cut.point
    met = dots(step, cut.slope - bundle.nearest_slope())
    below = bundle.level - cut.value + dots(cut.slope, step)
    bent = np.abs(value - cut.value - dots(cut.slope, offset))
    curved = 2 * bent > _STRAIGHT * dots(offset, times(bundle.curvature, offset))
    return bool(np.all((np.abs(2 * below - met) <= _SYMMETRY * met) & curved))


def clean_pair(first: Cut, second: Cut) -> NDArray[np.bool]:
    """For each block: the two cuts pass about equally far below each other's values."""
    step = second.point - first.point
    met = dots(step, second.slope - first.slope)
    below = first.value - second.value + dots(second.slope, step)
    return np.asarray(np.abs(2 * below - met) < _SYMMETRY * met)
