"""One HJ-Prox at a fixed temperature: a Gaussian is moved to where the mean lies, then weighted.

The density is proportional to `exp(-F / delta)`, with `F(y) = f(y) + |y - x|^2 / 2t`. A quadratic
model of `F` with curvature `P` gives the proposal `N(centre, delta P^-1)`.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from hjprox.base.arrays import Array
from hjprox.planning.sampled import SampledTerm
from hjprox.sampling import curvature as bend
from hjprox.sampling import stencils
from hjprox.sampling.curvature import diagonal, dots, inverse, times
from hjprox.sampling.gate import Gate, Order, OutOfBudget, chunk_rows
from hjprox.sampling.rounds import drive
from hjprox.sampling.weights import effective_size

# Finding the mean's neighbourhood may take this share of the samples. The rest are weighted.
_SEARCH_SHARE = 0.6
_FASTEST_COOLING = 8.0
# The search ends when a step gains less than this share of the temperature for each unknown.
_SETTLED = 0.02
# Secants teach the oblique curvature only where the curvature along each axis is this steady.
_QUADRATIC = 0.8
_MOST_ROUNDS = 24
# A tenth of the draws are this much wider, and a tenth are the paper's. They bound the weights,
# so the estimate reaches the true mean even where the model is wrong.
_WIDE = 3.0
_DEFENSIVE_SHARE = 0.1
# Weights are healthy when they leave this share of the samples, or this many for each unknown.
_HEALTHY_SHARE = 0.1
_HEALTHY_EACH = 10


@dataclass(frozen=True)
class Gibbs:
    """The density whose mean is sought. Points have the shape `(1, size)`."""

    site: SampledTerm
    gate: Gate
    x: Array
    t: float
    delta: float

    def pull(self, points: Array) -> Array:
        result: Array = np.sum((points - self.x) ** 2, axis=-1) / (2 * self.t)
        return result

    def log_density(self, points: Array) -> Array:
        """For rows of points, up to a constant. A point that fails has no density."""
        site, values = self.site, np.full(len(points), np.nan)
        inside = ((points >= site.lower) & (points <= site.upper)).all(axis=1)
        values[inside] = self.gate.evaluate([Order.of(site, points[inside, None])])[0].values[:, 0]
        return np.where(np.isnan(values), -np.inf, -(values + self.pull(points)) / self.delta)


def _search(gibbs: Gibbs, rng: np.random.Generator) -> tuple[Array, Array]:
    """Newton steps on mirrored pairs, which cool as the steps shrink. Returns a centre and `P`."""
    site, size = gibbs.site, gibbs.x.size
    P = bend.from_diagonal(np.full((1, size), 1 / gibbs.t))
    point = anchor = gibbs.x
    level, slope, heat = np.inf, np.zeros_like(point), gibbs.delta
    bends = diagonal(P)
    with suppress(OutOfBudget):
        while True:
            reach = np.sqrt(2 * heat / diagonal(P))
            seen = drive(gibbs.gate, stencils.mirrored(site, point, reach, 1))
            if seen is None or seen.even is None:
                return anchor, P
            point, step = seen.cut.point, seen.cut.point - anchor
            here = seen.cut.slope + (point - gibbs.x) / gibbs.t
            value = float(seen.cut.value[0] + gibbs.pull(point)[0])
            accepted = value < level + heat * size / 4
            before, bends = bends, 2 * np.maximum(seen.even, 0) / seen.directions**2 + 1 / gibbs.t
            steadiness = np.minimum(bends / before, before / bends)
            if np.isfinite(level) and steadiness.min() > _QUADRATIC and P.ndim == 3:
                P = bend.learn_secants(P, [(step, here - slope, 1e-3, 1e6)])
            elif accepted:
                P = bend.with_diagonal(P, bends, steadiness)
            if accepted:
                anchor, level, slope = point, value, here
            newton = -times(inverse(P), slope)
            if not accepted:
                newton *= min(1.0, 0.5 * float(np.linalg.norm(step) / np.linalg.norm(newton)))
            gain = -float(dots(newton, slope)[0]) / size
            point = np.clip(anchor + newton, site.lower, site.upper)
            if heat <= gibbs.delta and gain < _SETTLED * heat:
                return point, P
            heat = max(gibbs.delta, heat / _FASTEST_COOLING, gain / 2)
    return anchor, P


def _tempered(log_weights: Array, wanted: float) -> Array:
    """The weights, raised to the largest power up to 1 that leaves `wanted` effective samples."""
    power = 1.0
    while effective_size(power * log_weights) < wanted:
        power /= 2
    weights: Array = np.exp(power * log_weights - logsumexp(power * log_weights))
    return weights


class _Proposal:
    """A Gaussian, as its centre and a square root of its covariance, full or diagonal."""

    def __init__(self, centre: Array, covariance: Array) -> None:
        self.centre, self._size = centre, len(centre)
        self.root = np.linalg.cholesky(covariance) if covariance.ndim == 2 else np.sqrt(covariance)

    def colour(self, z: Array) -> Array:
        return z @ self.root.T if self.root.ndim == 2 else z * self.root

    def whiten(self, points: Array) -> Array:
        away = points - self.centre
        return np.linalg.solve(self.root, away.T).T if self.root.ndim == 2 else away / self.root

    def log_density(self, z: Array, width: float) -> Array:
        sides = np.diagonal(self.root) if self.root.ndim == 2 else self.root
        result: Array = -np.sum(z * z, axis=1) / (2 * width**2) - np.log(width * sides).sum()
        return result

    def match(self, z: Array, weights: Array) -> None:
        """Move towards the weighted draws' mean and spread, as far as their number warrants."""
        count, mean = 1 / float(weights @ weights), weights @ z
        self.centre = self.centre + self.colour(mean) * count / (count + self._size / 2)
        share = count / (count + 2 * self._size)
        if self.root.ndim == 2:
            # Spread about the old centre, so that a proposal on the move doesn't shrink too soon.
            spread = (z.T * weights) @ z
            oblique = count / (count + self._size * (self._size + 1))
            along = 1 - share + (share - oblique) * np.diag(spread)
            spread = np.diag(along) + oblique * spread
            self.root = self.root @ np.linalg.cholesky(spread)
        else:
            self.root = self.root * np.sqrt(1 - share + share * weights @ z**2)


def _regress(z: Array, log_density: Array) -> Array:
    """The whitened step to the mean, to first order in the model's error, from mirrored draws."""
    pairs, size = len(z) // 2, z.shape[1]
    odd = (log_density[:pairs] - log_density[pairs:]) / 2
    step: Array = (
        np.linalg.solve(z[:pairs].T @ z[:pairs] + size * np.eye(size), z[:pairs].T @ odd)
        if pairs > size
        else odd @ z[:pairs] / (pairs + size)
    )
    return step * min(1.0, np.sqrt(size) / max(float(np.linalg.norm(step)), 1e-300))


def adaptive_prox(gibbs: Gibbs, samples: int, rng: np.random.Generator) -> tuple[Array, float]:
    """The mean, and the effective sample size. That is zero if no sample had a finite value."""
    gate, size = gibbs.gate, gibbs.x.size
    gate.limit = int(_SEARCH_SHARE * samples)
    centre, P = _search(gibbs, rng)
    gate.limit = samples
    proposal = _Proposal(centre[0], gibbs.delta * inverse(P)[0])
    paper = _Proposal(gibbs.x[0], np.full(size, gibbs.delta * gibbs.t))

    rounds = int(np.clip(gate.left // (40 + 10 * size), 1, _MOST_ROUNDS))
    rounds = max(rounds, -(-gate.left // chunk_rows(gibbs.site)))
    count = gate.left // rounds
    extra = int(_DEFENSIVE_SHARE * count)
    pairs = count // 2 - extra
    shares = np.array([2 * pairs, extra, extra]) / max(2 * (pairs + extra), 1)
    total, mass, best, regressions = np.zeros(size), 0.0, 0.0, 0
    for _ in range(rounds if pairs else 0):
        half, wide, plain = np.split(
            rng.standard_normal((pairs + 2 * extra, size)), [pairs, pairs + extra]
        )
        points = proposal.centre + proposal.colour(np.vstack([half, -half, _WIDE * wide]))
        points = np.vstack([points, paper.centre + paper.colour(plain)])
        log_density, z = gibbs.log_density(points), proposal.whiten(points)
        finite = np.isfinite(log_density)
        if not finite.any():
            proposal.root = proposal.root * 2
            continue
        parts = [
            proposal.log_density(z, 1),
            proposal.log_density(z, _WIDE),
            paper.log_density(paper.whiten(points), 1),
        ]
        log_weights = (log_density - logsumexp(parts, axis=0, b=shares[:, None]))[finite]
        effective = float(effective_size(log_weights))
        best = max(best, effective)
        if effective >= min(_HEALTHY_SHARE * count + 1, _HEALTHY_EACH * size + 20):
            weights = _tempered(log_weights, 0)
            total, mass = total + effective * weights @ points[finite], mass + effective
            proposal.match(z[finite], weights)
        elif finite[: 2 * pairs].all() and size > np.log2(count):
            regressions += 1
            step = _regress(z[: 2 * pairs], log_density[: 2 * pairs])
            proposal.centre = proposal.centre + proposal.colour(step) * 2 / (regressions + 1)
        else:
            proposal.match(z[finite], _tempered(log_weights, finite.sum() / 4))
    return (total / mass, mass) if mass else (proposal.centre, best)
