"""One HJ-Prox at a fixed temperature: a Gaussian is moved to where the mean lies, then weighted.

The density is proportional to `exp(-F / delta)`, with `F(y) = f(y) + |y - x|^2 / 2t`. For any
proposal `q` that is positive wherever the density is,

    HJ-Prox(x) = E[y w] / E[w],    w = exp(-F(y) / delta) / q(y),    y ~ q,

and the estimate is good when `q` is close to the density. A quadratic model of `F` with curvature
`P` gives `N(centre, delta P^-1)`. With no earlier call to learn that from, there are two stages:

1. **Search.** Newton's method on `F`, with slopes and curvatures from mirrored pairs. The pairs are
   as wide as the density at a temperature that falls to delta as the steps shrink, so that a kink
   is seen before it is crossed.
2. **Rounds** of draws from a mixture of that Gaussian, a wider one, and the published
   `N(x, delta t I)`. The last bounds the weights if `f` is bounded below (Hesterberg, 1995), so the
   estimate reaches the true mean even where the model is wrong. A round with healthy weights adds
   its mean to the answer, in proportion to its effective size, and the Gaussian moves to its
   moments. Any other round only moves the Gaussian: by the regression of `gaussian.py`, or by
   tempered weights in few dimensions. If no round is healthy, the answer is the Gaussian's centre.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from hjprox.base.arrays import Array
from hjprox.planning.sampled import SampledTerm
from hjprox.sampling import curvature as bend
from hjprox.sampling import stencils
from hjprox.sampling.curvature import diagonal, dots, inverse, times
from hjprox.sampling.gate import Gate, Order, OutOfBudget, chunk_rows
from hjprox.sampling.gaussian import Gaussian, first_order, mean_shift
from hjprox.sampling.rounds import drive
from hjprox.sampling.weights import effective_size

# The search may take this share of the samples. The rest still give the weights over half of the
# precision that all would.
_SEARCH_SHARE = 0.6
# A step narrows the pairs at most about threefold, so the last step's error still lies among them.
_FASTEST_COOLING = 8.0
# Each step is a wait. At the fastest cooling they span 36 decades of temperature.
_MOST_STEPS = 40
# The search ends when a step gains less than this share of the temperature for each unknown. The
# centre is then within a seventh of a width, which costs the weights little.
_SETTLED = 0.02
# Secants teach the oblique curvature only where the curvature along each axis is this steady.
_QUADRATIC = 0.8
# Such a secant is exact, so its limits only keep `P` definite through rounding.
_SECANT_LIMITS = 1e-3, 1e6
# Each round is a wait too. The first few, drawn before the Gaussian fits, are then a small share.
_MOST_ROUNDS = 24
# A tenth of the draws are this much wider, for tails that are heavier than a Gaussian's, and a
# tenth are the published ones. If the model is right they cost a fifth of the effective size.
_WIDE = 3.0
_DEFENSIVE_SHARE = 0.1
# Weights are healthy when they leave this share of the samples, or this many for each unknown and
# twice as many besides. The mean is then within a third of a width.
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


def _search(gibbs: Gibbs) -> tuple[Array, Array]:
    """Newton steps on mirrored pairs, which cool as the steps shrink. Returns a centre and `P`."""
    site, size = gibbs.site, gibbs.x.size
    P = bend.from_diagonal(np.full((1, size), 1 / gibbs.t))
    point = anchor = gibbs.x
    level, slope, heat = np.inf, np.zeros_like(point), gibbs.delta
    bends = diagonal(P)
    with suppress(OutOfBudget):
        for _ in range(_MOST_STEPS):
            reach = np.sqrt(2 * heat / diagonal(P))
            seen = drive(gibbs.gate, stencils.mirrored(site, point, reach, 1))
            if seen is None or seen.even is None:
                return anchor, P
            point, step = seen.cut.point, seen.cut.point - anchor
            here = seen.cut.slope + (point - gibbs.x) / gibbs.t
            value = float(seen.cut.value[0] + gibbs.pull(point)[0])
            # The density's own mean lies about `heat * size / 2` above the minimum.
            accepted = value < level + heat * size / 4
            before, bends = bends, 2 * np.maximum(seen.even, 0) / seen.directions**2 + 1 / gibbs.t
            steadiness = np.minimum(bends / before, before / bends)
            if np.isfinite(level) and steadiness.min() > _QUADRATIC and P.ndim == 3:
                P = bend.learn_secants(P, [(step, here - slope, *_SECANT_LIMITS)])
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


def _log_density(gaussian: Gaussian, points: Array, width: float = 1.0) -> Array:
    """Of the Gaussian when it is `width` times as wide, up to a constant that all share."""
    z = gaussian.whiten((points - gaussian.centre)[None])[0]
    sides = diagonal(gaussian.root)  # A full root is triangular here.
    result: Array = -np.sum(z * z, axis=1) / (2 * width**2) - np.log(width * sides).sum()
    return result


def _moved(gaussian: Gaussian, step: Array) -> Gaussian:
    return replace(gaussian, centre=gaussian.centre + times(gaussian.root, step[None]))


def _matched(gaussian: Gaussian, points: Array, weights: Array) -> Gaussian:
    """Move towards the weighted points' mean and spread, as far as their number warrants.

    From `count` effective samples, `k` numbers are best taken in the share `count / (count + k)`,
    within a factor of two that depends on their variance.
    """
    z, root = gaussian.whiten((points - gaussian.centre)[None])[0], gaussian.root
    count, size = 1 / float(weights @ weights), z.shape[1]
    share = count / (count + 2 * size)
    if root.ndim == 3:
        # Spread about the old centre, so that a proposal on the move doesn't shrink too soon.
        spread, oblique = (z.T * weights) @ z, count / (count + size * (size + 1))
        along = 1 - share + (share - oblique) * np.diag(spread)
        root = root @ np.linalg.cholesky(np.diag(along) + oblique * spread)
    else:
        root = root * np.sqrt(1 - share + share * weights @ z**2)
    return replace(_moved(gaussian, weights @ z * count / (count + size / 2)), root=root)


def _regressed(gaussian: Gaussian, z: Array, log_density: Array, rounds: int) -> Gaussian:
    """Move by the regression on mirrored draws. Falling steps average out the rounds' noise."""
    size = z.shape[1]
    residuals = -log_density - np.tile(dots(z, z), 2) / 2
    step = mean_shift(z, first_order(residuals[None], size)[0])[0]
    step /= max(1.0, float(np.linalg.norm(step)) / np.sqrt(size))  # As far as the draws reach.
    return _moved(gaussian, step * 2 / (rounds + 1))


def _mixture(
    gaussian: Gaussian, paper: Gaussian, count: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """About `count` points, the mixture's log density there, and the draws of the leading pairs."""
    extra = int(_DEFENSIVE_SHARE * count)
    pairs = count // 2 - extra
    normals = rng.standard_normal((pairs + 2 * extra, gaussian.centre.size))
    z, wide, plain = np.split(normals, [pairs, pairs + extra])
    own = gaussian.centre + gaussian.colour(np.vstack([z, -z, _WIDE * wide]))[0]
    points = np.vstack([own, paper.centre + paper.colour(plain)[0]])
    parts = [_log_density(g, points, w) for g, w in ((gaussian, 1), (gaussian, _WIDE), (paper, 1))]
    shares = np.array([[2 * pairs], [extra], [extra]]) / len(points)
    return points, logsumexp(parts, axis=0, b=shares), z


def adaptive_prox(gibbs: Gibbs, samples: int, rng: np.random.Generator) -> tuple[Array, float]:
    """The mean, and the effective sample size. That is zero if no sample had a finite value."""
    gate, size = gibbs.gate, gibbs.x.size
    gate.limit = int(_SEARCH_SHARE * samples)
    centre, P = _search(gibbs)
    gate.limit, covariance = samples, gibbs.delta * inverse(P)
    root = np.linalg.cholesky(covariance) if P.ndim == 3 else np.sqrt(covariance)
    gaussian = Gaussian(centre, np.asarray(root, float))
    paper = Gaussian(gibbs.x, np.full((1, size), np.sqrt(gibbs.delta * gibbs.t)))

    healthy = _HEALTHY_EACH * (size + 2)
    # A round has room for healthy weights, with its defensive draws besides.
    rounds = int(np.clip(gate.left // (healthy + 2 * _HEALTHY_EACH), 1, _MOST_ROUNDS))
    rounds = max(rounds, -(-gate.left // chunk_rows(gibbs.site)))
    count = gate.left // rounds
    total, mass, best, regressions = np.zeros(size), 0.0, 0.0, 0
    for _ in range(rounds if count > 1 else 0):
        points, log_mixture, z = _mixture(gaussian, paper, count, rng)
        log_density = gibbs.log_density(points)
        finite = np.isfinite(log_density)
        if not finite.any():
            gaussian = replace(gaussian, root=2 * gaussian.root)
            continue
        points, log_weights = points[finite], (log_density - log_mixture)[finite]
        effective = float(effective_size(log_weights))
        best = max(best, effective)
        if effective >= min(_HEALTHY_SHARE * count + 1, healthy):
            weights = _tempered(log_weights, 0)
            total, mass = total + effective * weights @ points, mass + effective
            gaussian = _matched(gaussian, points, weights)
        elif finite[: 2 * len(z)].all() and size > np.log2(count):  # Too few to fill the orthants.
            regressions += 1
            gaussian = _regressed(gaussian, z, log_density[: 2 * len(z)], regressions)
        else:
            gaussian = _matched(gaussian, points, _tempered(log_weights, len(points) / 4))
    return (total / mass, mass) if mass else (gaussian.centre[0], best)
