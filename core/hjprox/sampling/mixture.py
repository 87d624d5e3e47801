"""A mixture of Student's distributions, fitted to weighted points, as a proposal for sampling."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln, logsumexp

from hjprox.base.arrays import Array
from hjprox.base.storing import stored

# Tails this heavy keep the weights bounded for any density that falls exponentially, and reach
# into what earlier rounds have missed. Each axis has its own, so one can be explored at a time.
_FREEDOM = 4.0
_EM_STEPS = 12
_MOST_COMPONENTS = 16
# A component gets at least this many effective points for each dimension, and two more.
_POINTS_EACH = 12
# Fitting takes only this many points, resampled by their weights.
_MOST_POINTS = 4000


@stored("shares", "means", "roots")
@dataclass(frozen=True)
class Mixture:
    shares: Array
    means: Array
    roots: Array
    """Each component's principal axes, as columns, times their widths."""

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        which = rng.choice(len(self.shares), count, p=self.shares)
        moves = rng.standard_t(_FREEDOM, (count, self.means.shape[1]))
        for k, (mean, root) in enumerate(zip(self.means, self.roots, strict=True)):
            moves[which == k] = mean + moves[which == k] @ root.T
        return moves

    def parts(self, points: Array) -> Array:
        """The log of each component's share of the density, one row a component."""
        pairs = zip(self.means, np.linalg.inv(self.roots), strict=True)
        falls = [np.log1p(((points - mean) @ w.T) ** 2 / _FREEDOM).sum(axis=1) for mean, w in pairs]
        constant = (
            gammaln((_FREEDOM + 1) / 2) - gammaln(_FREEDOM / 2) - np.log(np.pi * _FREEDOM) / 2
        )
        levels = np.log(self.shares) - np.linalg.slogdet(self.roots)[1] + points.shape[1] * constant
        result: Array = levels[:, None] - (_FREEDOM + 1) / 2 * np.array(falls)
        return result

    def log_density(self, points: Array) -> Array:
        result: Array = logsumexp(self.parts(points), axis=0)
        return result


def _roots(scales: Array) -> Array:
    squares, axes = np.linalg.eigh(scales)
    least = 1e-15 * squares[..., -1:]  # Below this an eigenvalue is rounding, and may be negative.
    return np.asarray(axes * np.sqrt(np.maximum(squares, least))[..., None, :])


def resample(weights: Array, count: int, rng: np.random.Generator) -> NDArray[np.intp]:
    """Indices by systematic resampling, which repeats a point only if its weight calls for it."""
    marks = (rng.uniform() + np.arange(count)) / count
    return np.minimum(np.searchsorted(np.cumsum(weights), marks), len(weights) - 1)


def fit(points: Array, weights: Array, rng: np.random.Generator) -> Mixture:
    """By expectation-maximisation from random centres, with as many as the points can bear."""
    size, worth = points.shape[1], 1 / np.sum(weights**2)
    chosen, counts = np.unique(resample(weights, _MOST_POINTS, rng), return_counts=True)
    points, weights = points[chosen], counts / _MOST_POINTS
    away = points - weights @ points
    whole = away.T * weights @ away
    whole += np.diag(1e-10 * whole.diagonal() + 1e-300)
    count = int(np.clip(worth / (_POINTS_EACH * (size + 2)), 1, _MOST_COMPONENTS))
    roots = np.tile(_roots(whole) / count ** (1 / size), (count, 1, 1))
    mixture = Mixture(np.full(count, 1 / count), rng.choice(points, count, False, weights), roots)
    for _ in range(_EM_STEPS if count > 1 else 1):
        parts = mixture.parts(points)
        owned = weights * np.exp(parts - logsumexp(parts, axis=0))
        # A component with fewer points than dimensions has no shape of its own.
        owned = owned[owned.sum(axis=1) * worth >= min(size + 2, worth / count)]
        shares = owned.sum(axis=1)
        means = owned @ points / shares[:, None]
        scatters = [(points - m).T * w @ (points - m) for m, w in zip(means, owned, strict=True)]
        # Each is drawn towards the components' mean shape, as by this many more points.
        prior = (size + 2) / worth
        typical = np.sum(scatters, axis=0) / shares.sum() + 1e-10 * whole
        scales = (np.array(scatters) + prior * typical) / (shares + prior)[:, None, None]
        mixture = Mixture(shares / shares.sum(), means, _roots(scales))
    # Sparse components get more than their share, since they hold the tails.
    even = (mixture.shares + 1 / len(mixture.shares)) / 2
    return Mixture(even, mixture.means, mixture.roots)
