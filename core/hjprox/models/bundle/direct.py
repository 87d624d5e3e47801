"""The subproblem of one bundle within bounds, solved exactly.

A splitting slows as the curvature's condition number grows, and in a narrow valley that passes
1e10. With no other term there is no need for one. Hold a set of entries at their bounds, and the
rest solve the bundle's own dual problem. An entry that then leaves its bounds joins the set, and
one whose slope points inward leaves it (Hintermueller, Ito and Kunisch, 2002).
"""

from dataclasses import replace

import numpy as np

from hjprox.base.arrays import Array
from hjprox.models.bundle.aggregation import SimplexProgram
from hjprox.models.bundle.bundle import Bundle
from hjprox.sampling.curvature import diagonal

# The set usually settles in three or four rounds. It can cycle, and the splitting then takes over.
_ROUNDS = 25


def minimum(bundle: Bundle, lower: Array, upper: Array) -> tuple[Array, Bundle] | None:
    """The minimum of a one-block bundle with a full curvature, and the bundle with its weights."""
    H, G, errors = bundle.curvature[0], bundle.slopes[0], bundle.linearisation_errors()[0]
    centre, weights = bundle.centre[0], bundle.weights
    H = H if H.ndim == 2 else np.diag(H)
    least, most, slope = lower[0] - centre, upper[0] - centre, bundle.slope[0]
    low, high = (least >= 0) & (slope > 0) | (least >= most), (most <= 0) & (slope < 0)
    for _ in range(_ROUNDS):
        free, step = ~(low | high), np.where(low, least, np.where(high, most, 0.0))
        # In units in which the free entries' curvature is the identity.
        unit = np.sqrt(diagonal(H[None])[0, free])
        root = np.linalg.cholesky(H[np.ix_(free, free)] / unit / unit[:, None])
        base = weights[0] @ G
        rows = np.vstack([G - base, base + H @ step])[:, free] / unit
        whitened = np.linalg.solve(root, rows.T).T
        deviations, pull = whitened[:-1], whitened[-1]
        if len(G) > 1:
            heights = (G - base) @ step - errors - deviations @ pull
            weights = SimplexProgram((deviations @ deviations.T)[None], weights).solve(
                heights[None]
            )
        step[free] = -np.linalg.solve(root.T, pull + weights[0] @ deviations) / unit
        slope = weights[0] @ G + H @ step
        new_low = np.where(free, step < least, low & ((slope >= 0) | (least >= most)))
        new_high = np.where(free, step > most, high & (slope <= 0))
        if (new_low == low).all() and (new_high == high).all():
            point = np.where(low, lower[0], np.where(high, upper[0], centre + step))
            return np.clip(point, lower, upper), replace(bundle, weights=weights)
        low, high = new_low, new_high
    return None
