"""The noise level of the values, and lines that tell why a step failed.

Along a short line, the second differences of a smooth function vary slowly. Those of a kink are
near zero but for one spike. Those of noise, rounding or a ripple change sign again and again (More
and Wild, 2011), and the noise level is then what a cubic leaves of the values.

A run can also creep along a kink, with steps that succeed. Two mirrored pairs of different widths
then disagree on the curvature across it, where across a smooth valley they agree.
"""

from dataclasses import dataclass, replace

import numpy as np

from hjprox.base.arrays import Array
from hjprox.base.storing import stored

RESOLVED = 4.0
"""Two values differ if they do by this many times the noise: three deviations of a difference."""
# Nine places, in steps. They are uneven, since rounding errors can line up along even ones.
PLACES = np.arange(-4.0, 5) + np.sin(np.arange(-4.0, 5) ** 3) / 5
# A wide pair and a narrow one, in steps. A kink makes the narrow one's curvature 0, or 8 times
# more.
PAIRS = np.array([2, -2, 0.25, -0.25])
# They agree if they are within this share of the wide one's.
_EVEN = 0.6
# A quartic's second differences change sign twice. Those of noise do so about four times in six.
_SIGN_CHANGES = 3
# A kink lies within two neighbouring differences, which then hold this share of them all.
_SPIKE = 0.9
# A bend under this share of the largest adds nothing to what a cubic leaves.
_STRAIGHT = 1e-3
# Each repeat has one degree of freedom, and replaces this share of the variance.
_RATE = 0.25
# A value shows how far the objective has fallen only if it is this many times its noise.
_CLEAR = 30.0


@stored("level", "random", "tested", "failures", "ripple_due", "strikes", "wave")
@dataclass(frozen=True)
class Roughness:
    level: float
    random: bool
    tested: float = np.inf
    """The `s'Hs` of the last step whose failure was looked into."""
    failures: int = 0
    """Steps in a row that have failed."""
    ripple_due: bool = False
    """The next batch is to look for a ripple, on a long line."""
    strikes: int = 0
    """Batches in a row whose pairs disagreed on the curvature."""
    wave: Array | None = None
    """The step of the line that showed a ripple, which a shorter line would miss."""

    def after_fall(self, before: float, after: float) -> "Roughness":
        """Noise mostly falls with the values. If it does not, the next measurement says so."""
        if abs(before) <= max(_CLEAR * self.level, abs(after)):
            return self
        return replace(self, level=self.level * abs(after / before))

    def with_repeats(self, repeats: Array, level: float) -> "Roughness":
        """Take in two values at one point. `level` is the centre's, which may be far lower."""
        seen = replace(self, level=abs(repeats[1] - repeats[0])).after_fall(repeats[0], level)
        difference = seen.level
        variance = (1 - _RATE) * self.level**2 + _RATE * difference**2 / 2
        return self if np.isnan(variance) else replace(self, level=float(np.sqrt(variance)))


@dataclass(frozen=True)
class Line:
    """The values at `PLACES`."""

    values: Array
    step: Array

    @property
    def _bends(self) -> Array:
        return np.diff(np.diff(self.values) / np.diff(PLACES))

    @property
    def _signs(self) -> Array:
        """Of the bends, less those that are rounding on a straight stretch beside a kink."""
        sizes = np.abs(self._bends)
        return np.asarray(np.sign(self._bends[sizes > _STRAIGHT * sizes.max()]))

    @property
    def noise(self) -> float:
        basis = np.linalg.qr(np.vander(PLACES, 4), mode="complete")[0][:, 4:]
        return float(np.sqrt(np.mean((basis.T @ (self.values - self.values[0])) ** 2)))

    @property
    def oscillates(self) -> bool:
        signs = self._signs
        return bool(np.sum(signs[1:] != signs[:-1]) >= _SIGN_CHANGES) and not self.kinked

    @property
    def convex(self) -> bool:
        return bool(np.all(self._signs > 0))

    @property
    def kinked(self) -> bool:
        bends = self._bends
        return bool((bends[1:-2] + bends[2:-1]).max() > _SPIKE * np.abs(bends).sum())


def bends_evenly(rises: Array, noise: float) -> bool:
    """The rises at `PAIRS` are a parabola's, as far as the noise shows."""
    expected = (rises[0] + rises[1]) * (PAIRS[2] / PAIRS[0]) ** 2
    return bool(abs(rises[2] + rises[3] - expected) <= _EVEN * abs(expected) + 3 * RESOLVED * noise)
