"""The noise level of a term's values, and how it follows the batches.

Random noise is the standard deviation of repeats at one point. Repeatable noise (rounding, or a
simulator's own tolerances) is what a parabola leaves of the values along a short line. Each
measurement has only one or two degrees of freedom, so the level moves part of the way to it.
"""

from dataclasses import dataclass, replace

import numpy as np

from hjprox.base.arrays import Array
from hjprox.base.storing import stored
from hjprox.models.bundle.batch import Batch
from hjprox.models.bundle.bundle import Bundle
from hjprox.sampling.curvature import dots

EPSILON = float(np.finfo(float).eps)
# Each batch's repeats replace this share of the variance. That is a mean over about 12 batches,
# which fixes the level to a fifth.
_RATE = 0.15
# With two degrees of freedom, a measurement falls below this share of the truth 1 time in 100.
_FALL = 0.1
# A warm line is as wide as the noise makes it, so kinks on it would feed back. One measurement
# counts as at most this many times the level.
_WARM_RISE = 1.5
# Noise often grows with the values, so repeats this many levels above the centre's don't count.
_FAR_ABOVE = 100.0
# The least of this many lines' measurements is seldom under a fifth of the truth.
_LINES, _SCATTER = 3, 5.0


@stored("level", "random", "stale", "least", "lines")
@dataclass(frozen=True)
class Noise:
    level: Array
    """The measured error of each block's values."""
    random: bool = False
    """It changes from call to call."""
    stale: bool = False
    """The next batch is to measure it again."""
    least: float = np.inf
    """The least roughness that a line has shown, summed over the blocks."""
    lines: int = 0

    @property
    def confirmed(self) -> float:
        """The share of the level that is surely noise. Kinks on a line look like more."""
        if self.random or not self.level.any():
            return 1.0
        return min(1.0, _SCATTER * self.least / self.level.sum()) if self.lines >= _LINES else 0.0

    def error(self, bundle: Bundle) -> Array:
        """The level, or what the rounding of the centre and its value causes, if that is larger."""
        size = np.abs(bundle.level) + dots(np.abs(bundle.slope), np.abs(bundle.centre))
        return np.maximum(self.level, EPSILON * size)


def measured(noise: Noise, batch: Batch, centre: Array, warm: bool) -> Noise:
    """Take in what the batch measured. `centre` is the value there. `warm`: the last batch was."""
    level = noise.level
    if noise.random and len(batch.values) > 1:
        mixed = np.sqrt((1 - _RATE) * level**2 + _RATE * batch.spread**2)
        level = np.where(batch.value - centre > _FAR_ABOVE * level, level, mixed)
    elif batch.noise is not None:
        seen = np.where(batch.noise > 0, batch.noise, level)
        mixed = np.sqrt((level**2 + np.minimum(seen, level * _WARM_RISE) ** 2) / 2)
        level = np.where(seen < _FALL * level, _FALL * level, mixed if warm else seen)
        least = min(noise.least, float(seen.sum()))
        noise = replace(noise, least=least, lines=noise.lines + 1)
    return replace(noise, level=level, stale=False)
