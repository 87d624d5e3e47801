"""A Gaussian proposal for each block, and what mirrored draws from it show of the density.

The draws are `centre + root z`, with `z` standard normal. In those *whitened* coordinates the
density is `exp(-|z|^2 / 2 - r(z))`, where the *residual* `r` is what the proposal misses. With the
weights `w = exp(-r) / E[exp(-r)]` and the *scores* `s = 1 - w`, its moments are exactly

    E[w z] = -E[s z],    E[w z z'] = I - E[s (z z' - I)].

Weights leave about `N exp(-var r)` effective samples out of `N`, and `var r` grows with the
dimension. Where they collapse, the scores are taken to first order, `s = r - E[r]`. By Stein's
lemma the two expectations are then the mean gradient and the mean Hessian of `r`: a regression,
which does not collapse. A mirrored pair `+z, -z` parts the scores into an odd half, which carries
all of the first expectation, and an even half, which carries all of the second.

Arrays lead with the block axis. A matrix has the shape `(blocks, size, size)`, or `(blocks, size)`
if only its diagonal is kept.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hjprox.base.arrays import Array

# A quadratic residual's even half spreads by about the root of the size while the proposal is
# roughly right. A pair that lies this many times further out has met a wall.
_OUTLIER = 3.0
# The standard deviation of a normal law, in median absolute deviations.
_MAD = 1.4826


@dataclass(frozen=True)
class Gaussian:
    centre: Array
    root: Array
    """Times its transpose, it is the covariance."""

    def colour(self, z: Array) -> Array:
        """The offsets from the centre, `(blocks, count, size)`, for rows of whitened draws."""
        return z @ self.root.mT if self.root.ndim == 3 else z * self.root[:, None]

    def whiten(self, offsets: Array) -> Array:
        if self.root.ndim == 2:
            return offsets / self.root[:, None]
        return np.asarray(np.linalg.solve(self.root, offsets.mT).mT, float)

    @property
    def widths(self) -> Array:
        """The standard deviation of each entry."""
        return self.root if self.root.ndim == 2 else np.sqrt(np.sum(self.root**2, axis=2))


@dataclass(frozen=True)
class Scores:
    odd: Array
    even: Array
    """Both are `(blocks, pairs)`."""
    shrunk: Array
    """The factor by which each block's were divided, since its proposal was far too wide."""
    healthy: NDArray[np.bool]
    """For each block: they come from the weights."""
    effective_samples: Array


def enough_weight(count: int, size: int) -> float:
    """The effective samples at which weights are healthy.

    Ten for each unknown put the mean within a third of a width, and twenty more show the tails. A
    small batch passes with a quarter of its samples, if that leaves three for each unknown.
    """
    return max(3 * size, min(count / 4, 10 * size + 20))


def halves(values: Array) -> tuple[Array, Array]:
    """The odd and even halves of `(blocks, count)` values, whose second half mirrors the first."""
    plus, minus = np.split(values, 2, axis=1)
    return (plus - minus) / 2, (plus + minus) / 2


def first_order(residuals: Array, size: int) -> tuple[Array, Array, Array]:
    """The odd and even scores of the regression, and the factor by which they were shrunk.

    Beyond a kink that few samples reach, `r` is far larger than its effect on the density, which
    is only to cut it off. Such a pair shows in its even half, and is scaled down as in Huber's
    regression. A wrong slope has no even half, so it is measured in full.
    """
    odd, even = halves(residuals)
    even = (even - np.median(even, axis=1, keepdims=True)) / np.sqrt(size)
    shrunk = np.maximum(1, _MAD * np.median(np.abs(even), axis=1, keepdims=True))
    factors = np.maximum(shrunk, np.abs(even) / _OUTLIER)
    return odd / factors, np.sqrt(size) * even / factors, shrunk[:, 0]


def score(residuals: Array, size: int) -> Scores:
    """Weights for the blocks where they are healthy, and the regression for the others."""
    count = residuals.shape[1]
    weights = np.exp(residuals.min(axis=1, keepdims=True) - residuals)
    weights /= weights.mean(axis=1, keepdims=True)
    effective = count / np.mean(weights**2, axis=1)
    healthy, shrunk = effective >= enough_weight(count, size), np.ones(len(weights))
    odd, even = halves(1 - weights)
    if not healthy.all():
        odd[~healthy], even[~healthy], shrunk[~healthy] = first_order(residuals[~healthy], size)
    return Scores(odd, even, shrunk, healthy, effective)


def mean_shift(z: Array, odd: Array) -> Array:
    """The whitened step to the mean, `-E[s z]`, by ridge regression of the odd scores on `z`.

    With few pairs for the size, each entry is mostly noise from the others, and the factor that
    leaves the least error is `pairs / (pairs + size)`. The ridge fades from that as pairs grow.
    """
    pairs, size = z.shape
    if pairs <= size:
        return np.asarray(-odd @ z / (pairs + size))
    gram = z.T @ z + size**2 / pairs * np.eye(size)
    return np.asarray(-np.linalg.solve(gram, (odd @ z).T).T, float)


def excess_curvature(z: Array, even: Array, full: bool) -> Array:
    """The whitened curvature that the proposal lacks, `E[s (z z' - I)]`, from the even scores."""
    even = (even - even.mean(axis=1, keepdims=True)) / len(z)
    return np.asarray((even[:, None] * z.T) @ z if full else even @ z**2)
