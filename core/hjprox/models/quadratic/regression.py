"""Fits a quadratic to the samples near its centre, starting from the last one.

Samples are placed at `z`, in a frame in which the last step has length 1 and the curvature is the
identity, and values are divided by that step's `s'Hs`. What the last quadratic leaves of them is
taken to be

    a + b . z + z'Cz + cubic(z) + quartic(z) + error,

with independent normal coefficients: vague for `a` and `b`, and smaller with each order. The
posterior mean is a kernel regression, with `t = z . z'` and

    k(z, z') = v_1^2 (1 + t) + v_2^2 t^2 + v_3^2 t^3 + v_4^2 t^4.

So a few samples change the curvature as little as they can, as in Powell's NEWUOA, and many fix it.
The cubic and quartic parts are fitted and dropped. They keep distant samples from biasing the
slope.
"""

from dataclasses import dataclass

import numpy as np

from hjprox.base.arrays import Array
from hjprox.base.storing import stored

# The `v` above. A step is as long as the quadratic can be trusted for, so at that distance the
# curvature may be half wrong, and each further order is a few times smaller than the last.
_LINEAR, _QUADRATIC, _CUBIC, _QUARTIC = 10.0, 0.5, 0.3, 0.1
# All higher orders count as an error of this share of `|z|^5`, and of the sample's own rise.
_REMAINDER = 3e-3
# Past this rise the error grows as its square, so that a cliff or an overflow teaches nothing.
_STEEP = 10.0
# No sample counts as more exact than this, which keeps the kernel's matrix definite.
_NUGGET = 3e-5
# Larger rises and distances would overflow, and have no weight long before.
_FAR = 1e12


@stored("level", "slope", "hessian")
@dataclass(frozen=True)
class Quadratic:
    level: float
    slope: Array
    hessian: Array
    """It need not be definite."""

    def rises(self, steps: Array) -> Array:
        return np.asarray(steps @ self.slope + np.sum(steps @ self.hessian * steps, axis=-1) / 2)

    def moved(self, step: Array, level: float) -> "Quadratic":
        return Quadratic(level, self.slope + self.hessian @ step, self.hessian)


@stored("points", "values", "errors")
@dataclass(frozen=True)
class Samples:
    """The latest evaluations that did not fail, oldest first."""

    points: Array
    values: Array
    errors: Array
    """The noise level when each was taken."""

    def plus(self, points: Array, values: Array, error: float) -> "Samples":
        good = ~np.isnan(values)
        kept = slice(-max(2 * fitted_count(points.shape[1]), len(points)), None)
        return Samples(
            np.vstack([self.points, points[good]])[kept],
            np.concatenate([self.values, values[good]])[kept],
            np.concatenate([self.errors, np.full(good.sum(), error)])[kept],
        )


def fitted_count(size: int) -> int:
    """Twice as many samples as the quadratic has coefficients, and a mirrored stencil more."""
    return (size + 1) * (size + 2) + 2 * size


def refitted(
    fit: Quadratic, samples: Samples, centre: Array, whiten: Array, unit: float, pull: Array
) -> Quadratic:
    """`z = whiten @ step`, and `unit` is `s'Hs`. `pull` is the slope of the known terms."""
    steps = samples.points - centre
    z = steps @ whiten.T
    squares = np.sum(z * z, axis=1)
    near = np.argsort(squares, kind="stable")[: fitted_count(len(centre))]
    near = near[squares[near] < _FAR]
    steps, z, squares, values = steps[near], z[near], squares[near], samples.values[near]
    left = np.clip((values - fit.level - fit.rises(steps)) / unit, -_FAR, _FAR)
    rises = np.minimum(np.abs(values - fit.level + steps @ pull) / unit, _FAR)
    variances = _REMAINDER**2 * ((rises * (1 + rises / _STEEP)) ** 2 + squares**5)
    variances += (samples.errors[near] / unit) ** 2 + _NUGGET**2

    t = z @ z.T
    kernel = _LINEAR**2 * (1 + t) + t * t * (_QUADRATIC**2 + t * (_CUBIC**2 + t * _QUARTIC**2))
    kernel[np.diag_indices(len(z))] += variances
    sizes = np.sqrt(np.diag(kernel))
    weights = np.linalg.solve(kernel / sizes / sizes[:, None], left / sizes) / sizes * unit
    change = whiten.T @ (2 * _QUADRATIC**2 * (z.T * weights) @ z) @ whiten
    return Quadratic(
        fit.level + _LINEAR**2 * float(weights.sum()),
        fit.slope + _LINEAR**2 * (weights @ z) @ whiten,
        fit.hessian + (change + change.T) / 2,
    )
