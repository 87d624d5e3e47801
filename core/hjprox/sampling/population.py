"""Draws from a density that is known only by its values, in wide batches.

This is adaptive multiple importance sampling (Cornuet, Marin, Mira and Robert, 2012). Round `t`
tries `N_t` points from a proposal `q_t`. Every point so far is then weighted against them all,

    w = p / sum_t N_t q_t

and the next proposal is fitted to the points as a warmer `p` weights them, so that it reaches into
the tails. Where those weights collapse they are tempered to `w^beta`, which moves the proposal
only part of the way.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import logsumexp, softmax

from hjprox.base.arrays import Array
from hjprox.base.storing import stored
from hjprox.sampling.mixture import Mixture, fit

LEVELS = (0.05, 0.95)
# With this many effective points, the 5% point's error is 2% of the interval.
LEAST_WORTH = 1500
# The interval has settled when its ends have moved by less than this share of it over the later
# half of the rounds. A tail that is still being found moves them steadily.
_SETTLED = 0.04
_ROUNDS_EACH, MOST_ROUNDS = 3, 60


def _empty() -> Array:
    return np.empty(0)


@stored("proposals", "tries", "points", "densities", "cover", "ends")
@dataclass(frozen=True)
class Population:
    proposals: list[Mixture]
    """Those of the rounds so far, and the next."""
    tries: list[int] = field(default_factory=list)
    """The points that each round drew, with those that lay outside the support."""
    points: Array = field(default_factory=_empty)
    densities: Array = field(default_factory=_empty)
    """`log p` at each point, up to a constant."""
    cover: Array = field(default_factory=_empty)
    """`log sum N_t q_t` at each point."""
    ends: list[Array] = field(default_factory=list)
    """The intervals after each round."""

    @property
    def weights(self) -> Array:
        result: Array = softmax(self.densities - self.cover)
        return result

    @property
    def worth(self) -> float:
        """The effective number of points."""
        return float(1 / np.sum(self.weights**2)) if self.densities.size else 0.0

    @property
    def _least_rounds(self) -> int:
        """Each dimension may have a tail of its own, and finding one takes a few rounds."""
        return min(_ROUNDS_EACH * self.proposals[0].means.shape[1], MOST_ROUNDS // 2)

    def settled(self, wanted: int) -> bool:
        if len(self.ends) < self._least_rounds or self.worth < max(wanted, LEAST_WORTH):
            return False
        now, before = self.ends[-1], self.ends[len(self.ends) // 2 - 1]
        return bool(np.all(np.abs(now - before) <= _SETTLED * (now[1] - now[0])))

    def grown(
        self, points: Array, densities: Array, tries: int, rng: np.random.Generator
    ) -> "Population":
        """After a round. `densities` is minus infinity where a point failed, or broke a limit."""
        counts, usable = [*self.tries, tries], np.isfinite(densities)
        points, densities = points[usable], densities[usable]
        parts = [
            np.log(n) + q.log_density(points) for n, q in zip(counts, self.proposals, strict=True)
        ]
        cover = logsumexp(parts, axis=0) if len(points) else _empty()
        if self.densities.size:
            latest = np.log(tries) + self.proposals[-1].log_density(self.points)
            cover = np.r_[np.logaddexp(self.cover, latest), cover]
            points, densities = np.vstack([self.points, points]), np.r_[self.densities, densities]
        grown = Population(self.proposals, counts, points, densities, cover, self.ends)
        fewest = 4 * (points.shape[1] + 2)
        if len(points) <= fewest:  # Nearly all failed, so the next round keeps nearer.
            narrower = replace(self.proposals[-1], roots=self.proposals[-1].roots / 3)
            return replace(grown, proposals=[*self.proposals, narrower])
        ends = np.quantile(points, LEVELS, axis=0, weights=grown.weights, method="inverted_cdf")
        wanted = max(fewest, min(len(points) / 10, 25 * fewest))
        # A Gaussian that is warmed so keeps about two thirds of its points, in any dimension.
        warmth = 1 - (points.shape[1] + 2) ** -0.5
        proposal = fit(points, _tempered(warmth * densities - cover, wanted), rng)
        return replace(grown, proposals=[*self.proposals, proposal], ends=[*self.ends, ends])


def _tempered(log_weights: Array, worth: float) -> Array:
    """The weights to the highest power, up to one, that leaves this many effective points."""
    power = 1.0
    while np.sum((weights := softmax(power * log_weights)) ** 2) * worth > 1 and power > 1e-300:
        power *= 0.8
    return np.asarray(weights)
