"""Finds a start that meets the constraints, or proof that there is none, with no evaluation."""

from collections.abc import Sequence

import numpy as np

from hjprox.base.arrays import Array
from hjprox.splitting.functions import Piece
from hjprox.splitting.scaling import output_metric

# The constraints count as contradictory once no point this many times the problem's size away
# can meet them.
_HORIZON = 1e6
_MOST_STEPS = 1000


def approach(sets: Sequence[Piece], x: Array, scale: Array) -> tuple[Array, bool]:
    """The point that comes nearest to all the sets, and whether they were shown to be disjoint.

    It minimises half the summed squared distances, `D`. That is convex, so any point where it is
    zero lies at least `D / |gradient|` away.
    """
    if len(sets) == 1 and sets[0].direct:
        return sets[0].function.project(x), False
    units = [output_metric(piece, scale**2) for piece in sets]

    def distance(w: Array) -> tuple[float, Array]:
        total, gradient = 0.0, np.zeros_like(w)
        for piece, unit in zip(sets, units, strict=True):
            u = piece.map.forward(x + scale * w)
            outside = u - piece.function.project(u)
            total += 0.5 * float(outside @ (outside / unit))
            gradient += scale * piece.map.adjoint(outside / unit)
        return total, gradient

    w = np.zeros_like(x)
    if not distance(w)[0]:
        return x, False
    from scipy.optimize import minimize  # Slow to import, and most problems never come here.

    settings = {"maxiter": _MOST_STEPS, "ftol": 0.0, "gtol": 1e-14}
    w = minimize(distance, w, jac=True, method="L-BFGS-B", options=settings).x
    total, gradient = distance(w)
    size = 1 + float(np.linalg.norm(w))
    visible = np.sqrt(total) > 1e-9 * (size + np.linalg.norm(x / scale))
    # A line search can't see a gradient below the square root of rounding, but plain steps can.
    for _ in range(_MOST_STEPS if visible else 0):
        if total > _HORIZON * size * np.linalg.norm(gradient):
            return x + scale * w, True
        change = gradient - distance(w - gradient)[1]
        bend = float(gradient @ change)
        w = w - gradient * (bend / float(change @ change) if bend > 0 else 1.0)
        total, gradient = distance(w)
        if np.sqrt(total) < 1e-9 * size:
            break
    return x + scale * w, False
