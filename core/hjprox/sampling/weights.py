"""Importance weights, and the estimator of HJ-Prox as it was published.

The density `exp(-(f(y) + |y - x|^2 / 2t) / delta)` is `N(x, delta t I)` times `exp(-f / delta)`, so

    HJ-Prox(x) = E[y w] / E[w],    w = exp(-f(y) / delta),    y ~ N(x, delta t I)

(Osher, Heaton and Wu Fung, 2023). A weighted mean is about as precise as a plain one of
`(sum w)^2 / sum w^2` samples (Kish, 1965). Where `f` has the slope `g`, `log w` has the variance
`t |g|^2 / delta`, which leaves `N exp(-t |g|^2 / delta)` of `N`. So the weights collapse as delta
falls: the estimate is the best draw, `sqrt(delta t)` from `x`, while the prox lies `t |g|` away.
"""

from dataclasses import dataclass

import numpy as np

from hjprox.base.arrays import Array
from hjprox.planning.sampled import SampledTerm
from hjprox.sampling.gate import Gate, Order, chunk_rows

COLLAPSED = 5.0
"""With fewer effective samples than this, a mean is little more than the best draw."""


def paper_delta(iteration: int) -> float:
    """The published schedule. A call errs by up to `sqrt(2 n t delta)`, which only just sums."""
    return float(iteration**-2.00001)


def effective_size(log_weights: Array) -> Array:
    """Kish's effective sample size, along the first axis."""
    weights = np.exp(log_weights - log_weights.max(axis=0))
    result: Array = weights.sum(axis=0) ** 2 / np.sum(weights**2, axis=0)
    return result


@dataclass
class WeightedMean:
    """A weighted mean that is fed in parts, and stays finite however small the weights are."""

    total: Array
    peak: float = -np.inf
    mass: float = 0.0
    squares: float = 0.0

    def add(self, points: Array, log_weights: Array) -> None:
        log_weights = np.where(np.isnan(log_weights), -np.inf, log_weights)
        peak = max(self.peak, float(log_weights.max()))
        if peak == -np.inf:
            return
        fade, weights = np.exp(self.peak - peak), np.exp(log_weights - peak)
        self.total = fade * self.total + np.tensordot(weights, points, 1)
        self.mass = fade * self.mass + float(weights.sum())
        self.peak, self.squares = peak, fade**2 * self.squares + float(weights @ weights)

    @property
    def effective_samples(self) -> float:
        return self.mass**2 / self.squares if self.mass else 0.0


def paper_prox(
    site: SampledTerm,
    gate: Gate,
    x: Array,
    t: Array | float,
    delta: float,
    samples: int,
    rng: np.random.Generator,
) -> tuple[Array, float]:
    """Draw from `N(x, delta t I)` and weight by `exp(-f / delta)` (Osher, Heaton and Wu Fung).

    Returns the mean, which is `x` if no sample has weight, and the effective sample size.
    """
    gate.reserve(samples)
    mean = WeightedMean(np.zeros_like(x))
    for start in range(0, samples, chunk_rows(site)):
        count = min(chunk_rows(site), samples - start)
        points = (
            x + np.sqrt(delta * t) * rng.standard_normal((count, *x.shape)) * site.index.present
        )
        # The term is infinite outside its domain, so those samples have no weight.
        points = points[((points >= site.lower) & (points <= site.upper)).all(axis=(1, 2))]
        if len(points):
            values = gate.evaluate([Order.of(site, points)])[0].values.sum(axis=1)
            mean.add(
                points, np.where(values > 0, -np.inf, 0.0) if site.constrains else -values / delta
            )
    return (mean.total / mean.mass if mean.mass else x), mean.effective_samples
