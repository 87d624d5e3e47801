"""The minimum of a convex quadratic over a ball (More and Sorensen, 1983).

With curvatures `c` along orthonormal axes, and the slope `g` in those axes,

    minimise  g . d + sum(c d^2) / 2   over |d| <= radius

has the answer `d = -g / (c + damping)`, where the damping is zero or makes `|d|` the radius. It
is the quadratic's prox with the step `1 / damping`. `1 / |d|` is concave and nearly linear in the
damping, so Newton's method rises to that root from below.
"""

import numpy as np
from scipy.linalg import svd

from hjprox.base.arrays import Array

# Newton's method takes about five steps to put the length within this share of the radius.
_CLOSENESS = 1e-10
_MOST_STEPS = 60
# A Gram matrix loses the digits of its condition number. Up to this one, six are left.
_GRAM_CONDITION = 1e10


def ball_minimum(slope: Array, curvatures: Array, radius: float) -> Array:
    if not (largest := float(np.abs(slope).max())):
        return np.zeros_like(slope)
    # In these units the slope is at most one and the radius is one, so nothing overflows.
    g, c = slope / largest, np.minimum(curvatures * (radius / largest), 1e150)
    damping = max(float(np.max(np.abs(g) - c)), 1e-150)
    for _ in range(_MOST_STEPS):
        d = g / (c + damping)
        length = float(np.linalg.norm(d))
        if length <= 1 + _CLOSENESS:
            break
        damping += (length - 1) * length**2 / float(d @ (d / (c + damping)))
    result: Array = -radius * d / max(length, 1.0)
    return result


def singular_axes(matrix: Array) -> tuple[Array, Array]:
    """A singular value for each column, largest first, and the right singular vectors as rows."""
    rows, columns = matrix.shape
    if rows > 4 * columns > 32:  # Tall and not small: the Gram matrix is several times cheaper.
        squares, axes = np.linalg.eigh(matrix.T @ matrix)
        if squares[0] * _GRAM_CONDITION > squares[-1]:
            return np.sqrt(squares[::-1]), axes.T[::-1]
        matrix = np.asarray(np.linalg.qr(matrix, mode="r"))
    elif rows < columns:
        matrix = np.vstack([matrix, np.zeros((columns - rows, columns))])
    try:
        _, values, axes = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # Divide and conquer can fail on clusters, and QR steps don't.
        _, values, axes = svd(matrix, False, check_finite=False, lapack_driver="gesvd")
    return values, axes
