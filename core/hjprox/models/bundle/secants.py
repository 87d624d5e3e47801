"""Learns curvature from a new cut, and tells a smooth stretch from a kink.

Kinks are the cuts' business. A curvature that chased them would soon allow only tiny steps, so
what a step across one teaches is held within narrow limits.
"""

import numpy as np

from hjprox.base.arrays import Array
from hjprox.models.bundle.surrogate import Surrogate
from hjprox.sampling import curvature as bend
from hjprox.sampling.curvature import Secant, dots, energies, times
from hjprox.sampling.stencils import Cut

# On a quadratic, two cuts pass equally far below each other's values. Two that agree to this
# share count as having no kink between them.
_SYMMETRY = 0.1
# Where the term is smooth, this many of the nearest cuts teach the curvature afresh.
_REPLAYED = 10
# One secant changes the curvature, in any direction, by a factor within these limits.
_SMOOTH_LIMITS = 0.25, 10.0
_KINKED_LIMITS = 0.5, 3.0
# The whole curvature also changes, since most directions have not been tried. A good step softens
# it by at most the first factor. A bad one stiffens it by at most the second.
_SOFTEST, _STIFFEST = 0.2, 3.0
# It stiffens only if the step met this many times the curvature that it was planned with.
_OVERSHOOT = 6.0
# Curvature is not softened further once its pull is this share of a slope that matters.
_NEGLIGIBLE = 0.03


def learn_curvature(
    model: Surrogate, cut: Cut, point: Array, slight: Array, *, accepted: bool, first: bool
) -> Array:
    """The curvature after a step to `point`, near which `cut` was taken.

    `slight` is the least slope that matters. The `first` step sets the curvature's size freely.
    """
    curvature, step, offset = model.curvature, point - model.anchor, cut.point - point
    push, change = times(curvature, step), cut.slope - model.slope
    # A block whose step is lost in the cut's offset learns nothing.
    moved = dots(step, push) > np.maximum(4 * dots(offset, times(curvature, offset)), 1e-300)
    planned = np.where(moved, dots(step, push), 1)
    met = dots(step, change) / planned
    # The part of that which the new cut leaves unexplained at the anchor. A quadratic leaves all.
    below = model.level - cut.value + dots(cut.slope, cut.point - model.anchor)
    unexplained = 2 * np.maximum(below, -planned) / planned
    softest = (
        1.0 * (np.abs(push) < _NEGLIGIBLE * slight).all(axis=1) if accepted else np.ones_like(met)
    )
    if first:
        overall = np.clip(met, _SOFTEST if accepted else 1, 1e6)
    elif step.shape[1] == 1:
        overall = np.ones_like(met)
    elif accepted:
        overall = np.clip(met, np.maximum(_SOFTEST, softest), 1)
    else:
        overall = np.clip(unexplained / _OVERSHOOT, 1, _STIFFEST)
    # A cut that passes far above the anchor, as from a plateau, won't turn the next step aside.
    overall = np.where((unexplained < -1) & (not accepted), np.maximum(overall, _STIFFEST), overall)
    curvature = bend.scaled(curvature, np.where(moved, overall, 1))

    away, turn = cut.point[:, None] - model.points, cut.slope[:, None] - model.slopes
    both = np.einsum("bki,bki->bk", away, turn)
    below = cut.value[:, None] - model.values - np.einsum("bki,bki->bk", model.slopes, away)
    clean = np.abs(below - both / 2) <= _SYMMETRY * both / 2
    smooth = moved & (curvature.ndim == 3) & (np.sum(model.weights * clean, axis=1) > 0.9)

    share = np.clip(unexplained / np.where(met > 0, met, 1), 0, 1)[:, None]
    least, most = _KINKED_LIMITS
    secants: list[Secant] = [
        (step * (moved & ~smooth)[:, None], share * change, np.maximum(least, softest), most)
    ]
    if smooth.any():
        distances, rows = energies(curvature, away), np.arange(len(step))
        usable = clean & smooth[:, None] & (distances > planned[:, None] / 100)
        nearest = np.argsort(np.where(usable, distances, np.inf), axis=1)[:, :_REPLAYED]
        least, most = _SMOOTH_LIMITS
        lowest = np.maximum(least, softest * accepted)
        for which in nearest.T[::-1]:
            secants.append(
                (away[rows, which] * usable[rows, which, None], turn[rows, which], lowest, most)
            )
        secants.append((step * smooth[:, None], change, lowest, most))
    return bend.learn_secants(curvature, secants)
