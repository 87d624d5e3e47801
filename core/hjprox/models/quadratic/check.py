"""The batch that tests a claimed minimum: it measures the whole quadratic afresh.

The samples lie along the model's principal axes `d_i`, each so long that the model rises by
`delta`:

    c +- d_i           the slope and curvature along each axis
    c + d_i + d_j      the curvature across them, mirrored too on a second try
    c +- u / 3         for `u` the mean axis. A quadratic rises a ninth as far, and a kink a third
    c +- d_n / 3       for the weakest axis. A curved valley's wall rises far less than a ninth

A model that overstates the curvature in some direction hides a valley. In this frame that shows as
an eigenvalue near -1 of the measured Hessian less the model's, however narrow the valley is.
"""

from dataclasses import dataclass

import numpy as np

from hjprox.base.arrays import Array
from hjprox.models.quadratic.regression import Quadratic

# The short pairs' share of the length.
_SHORT = 1 / 3
# A short pair that rises by over this share of `delta` more than a quadratic would has met a kink,
# which adds 2/9 of its own rise.
_KINK = 0.08
# The model agrees with the samples if no curvature is under a quarter of its own,
_OVERSTATED = 0.75
# and none is so far above it that the samples lay too far out to measure a slope.
_UNDERSTATED = 100.0


@dataclass(frozen=True)
class Measured:
    fit: Quadratic
    """About the stencil's base."""
    agrees: bool
    kinked: bool


@dataclass(frozen=True)
class Stencil:
    base: Array
    frame: Array
    """The axes, as columns."""
    delta: float
    mirrored: bool

    @classmethod
    def within(
        cls, centre: Array, frame: Array, bounds: tuple[Array, Array], delta: float, mirrored: bool
    ) -> "Stencil":
        """The base moves inward by the stencil's extent, where a bound is nearer than that."""
        extent = np.abs(cls(centre, frame, delta, mirrored)._moves @ frame.T).max(axis=0)
        return cls(np.clip(centre, bounds[0] + extent, bounds[1] - extent), frame, delta, mirrored)

    @property
    def _moves(self) -> Array:
        axes = np.eye(len(self.base))
        first, second = np.triu_indices(len(axes), 1)
        across, short = axes[first] + axes[second], _SHORT * np.array([self._mean, axes[-1]])
        parts = [0 * axes[:1], axes, -axes, short, -short, across]
        return np.vstack([*parts, -across] if self.mirrored else parts)

    @property
    def _mean(self) -> Array:
        return np.full(len(self.base), len(self.base) ** -0.5)

    @property
    def points(self) -> Array:
        return self.base + self._moves @ self.frame.T

    def bends(self, values: Array) -> Array:
        """The second difference along each axis."""
        pairs = values[1 : 1 + 2 * len(self.base)].reshape(2, -1)
        return np.asarray(pairs.sum(axis=0) - 2 * values[0])

    def measure(self, values: Array, hessian: Array) -> Measured:
        """`hessian` is the model's."""
        size, rises = len(self.base), (values[1:] - values[0]) / self.delta
        up, down, short, across = np.split(rises, [size, 2 * size, 2 * size + 4])
        slope, bends = (up - down) / 2, up + down
        first, second = np.triu_indices(size, 1)
        if self.mirrored:
            both = across.reshape(2, -1).mean(axis=0)
        else:
            both = across - slope[first] - slope[second]
        measured = np.diag(bends)
        measured[first, second] = measured[second, first] = (
            both - (bends[first] + bends[second]) / 2
        )

        mean, weakest = (short[:2] + short[2:]) / _SHORT**2
        expected = self._mean @ measured @ self._mean
        kinked = max(mean - expected, weakest - bends[-1]) * _SHORT**2 / 2 > _KINK
        measured[-1, -1] = min(bends[-1], weakest) if self.mirrored else bends[-1]
        errors = np.linalg.eigvalsh(measured - self.frame.T @ hessian @ self.frame / self.delta) / 2
        walled = not self.mirrored and bends[-1] - weakest > 2 * _OVERSTATED
        agrees = errors[0] > -_OVERSTATED and errors[-1] < _UNDERSTATED and not (walled or kinked)
        whiten = np.linalg.inv(self.frame)
        fit = Quadratic(
            values[0], self.delta * slope @ whiten, self.delta * whiten.T @ measured @ whiten
        )
        return Measured(fit, bool(agrees), bool(kinked))
