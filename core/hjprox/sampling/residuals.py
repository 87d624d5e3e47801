"""One batch of a tracked HJ-Prox call: mirrored pairs, and how far each misses the model.

The proposal is the density of a quadratic model of `F(y) = f(y) + |y - x|^2 / 2t`, which has its
minimum at the centre `c` and the curvature `P`. A sample `y = c + u` has the residual

    r = (F(y) - F(c) - u' P u / 2) / delta.

A sample outside the term's bounds is clipped to them, and has the residual of the clipped point.
That continues `f` beyond its bounds by the model, which adds no kink, and another piece of the
splitting holds the bounds. A sample that fails gets a residual that leaves it no weight.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hjprox.base.arrays import Array
from hjprox.planning.costs import REPEATS
from hjprox.planning.sampled import SampledTerm
from hjprox.sampling.curvature import dots
from hjprox.sampling.gate import Gate, Order
from hjprox.sampling.gaussian import Gaussian, halves

# A failed sample's residual is this far above the worst, so its weight is under 1e-4 of any other.
_BARRIER = 10.0


@dataclass(frozen=True)
class Proposal(Gaussian):
    """The model's density at one call's `x` and `t`."""

    delta: Array
    """The temperature of each block."""
    stiffness: Array
    """Times its transpose, it is `P`."""
    x: Array
    t: Array

    def energies(self, offsets: Array) -> Array:
        """`u' P u` for offsets of shape `(blocks, count, size)`."""
        full = self.stiffness.ndim == 3
        pushed = offsets @ self.stiffness if full else offsets * self.stiffness[:, None]
        return _row_dots(pushed, pushed)


@dataclass(frozen=True)
class Batch:
    """Arrays lead with the block axis. The pairs come first, and the centre's repeats last."""

    z: Array
    """One whitened draw for each pair. The blocks share them, as each has its own values."""
    offsets: Array
    values: Array
    """NaN where a sample failed."""
    clipped: NDArray[np.bool]
    residuals: Array
    """Of the pairs."""

    @property
    def middle(self) -> Array:
        """The value at the centre."""
        result: Array = np.fmin.reduce(self.values[:, 2 * len(self.z) :], axis=1)
        return result

    @property
    def noise(self) -> Array:
        """How far the repeats at the centre differ."""
        highest = np.fmax.reduce(self.values[:, 2 * len(self.z) :], axis=1)
        return np.asarray(np.nan_to_num(highest - self.middle))

    @property
    def failed(self) -> NDArray[np.bool]:
        return np.isnan(self.values)

    def _rises(self) -> Array:
        paired = np.where(self.clipped, np.nan, self.values)[:, : 2 * len(self.z)]
        return paired - self.middle[:, None]

    def dips(self) -> Array:
        """How far the centre lies above a pair's chord, at most. A convex term has none."""
        return np.asarray(-np.fmin.reduce(halves(self._rises())[1], axis=1, initial=0.0))

    def ties(self) -> Array:
        """The share of the samples whose value is exactly the centre's."""
        return np.asarray(np.mean(self._rises() == 0, axis=1))

    def tilted_minimum(self, slope: Array) -> Array:
        """The least of `f(c + u) - slope . u` over the batch."""
        tilted = self.values - np.einsum("bki,bi->bk", self.offsets, slope)
        result: Array = np.fmin.reduce(tilted, axis=1)
        return result


def _row_dots(a: Array, b: Array) -> Array:
    result: Array = np.einsum("bki,bki->bk", a, b)
    return result


def draw(
    site: SampledTerm,
    gate: Gate,
    proposal: Proposal,
    count: int,
    weight: float,
    rng: np.random.Generator,
) -> Batch:
    """Evaluate `weight * f` at exactly `count` points, in one batch."""
    blocks, size = proposal.centre.shape
    pairs, centre = (count - REPEATS) // 2, proposal.centre[:, None]
    z, repeats = rng.standard_normal((pairs, size)), count - 2 * pairs
    half = proposal.colour(z)
    points = centre + np.concatenate([half, -half, np.zeros((blocks, repeats, size))], axis=1)
    clipped = np.zeros((blocks, count), bool)
    if np.isfinite(site.lower).any() or np.isfinite(site.upper).any():
        inside = np.clip(points, site.lower[:, None], site.upper[:, None])
        inside = np.where(site.index.present[:, None], inside, points)
        points, clipped = inside, np.asarray((inside != points).any(axis=2))
    values = weight * gate.evaluate([Order.of(site, points.swapaxes(0, 1))])[0].values.T

    offsets, delta, t = points - centre, proposal.delta[:, None], proposal.t[:, None]
    energies = (
        proposal.energies(offsets)
        if clipped.any()
        else delta * np.concatenate([dots(z, z), dots(z, z), np.zeros(repeats)])
    )
    pulls = _row_dots(offsets, (centre - proposal.x[:, None] + offsets / 2) / t)
    residuals = (values + pulls - energies / 2)[:, : 2 * pairs]
    residuals = (residuals - np.fmin.reduce(residuals, axis=1, keepdims=True)) / delta
    worst = np.fmax.reduce(residuals, axis=1, keepdims=True, initial=0.0)
    residuals = np.where(np.isnan(residuals), worst + _BARRIER, residuals)
    return Batch(z, offsets, values, clipped, residuals)
