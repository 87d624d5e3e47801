"""Finds a ripple in the outputs: roughness that is smooth on the short line that measures noise.

A solver with adaptive steps, or a table that is interpolated, leaves such waves. Their slope is not
the trend's, so steps fail until the radius is shorter than a wave, and the run ends in a dip.

Two rays leave the point, in opposite directions. On each, take what a cubic leaves of the
residuals, and what a quartic does, for each degree of freedom. If they are smooth, the second is
far less. If waves are shorter than the ray, the two are alike. A kink or a jump can do that as
well, but it lies on one ray only.

A faint tone or spectral line is such a wave too, and is what the user wants fitted. So only waves
that are too small for the measurements to show count as a ripple.
"""

import numpy as np

from hjprox.base.arrays import Array
from hjprox.models.outputs.local import Local
from hjprox.models.outputs.stencil import inside

PLACES = np.array([0.15, 0.34, 0.47, 0.68, 0.83, 1.0])
"""Where a ray's points lie. Uneven, so that they don't share a wave's phase."""
# The rays' lengths, in sizes. They differ, since a bound may turn both the same way.
_LENGTHS = np.array([0.1, -0.08])
# Noise leaves a quartic less than this share one time in 25, and a smooth stretch far less.
_ALIKE = 1 / 3
# Over all outputs, a feature of this many standard deviations of one measurement is significant.
_SIGNIFICANT = 2.0


def rays(local: Local, d: Array, rng: np.random.Generator) -> Array:
    """Moves in `z` from the point `d` away. Not along the step, which may follow a trough."""
    along = rng.standard_normal(len(d))
    ends = np.outer(_LENGTHS, along / np.linalg.norm(along))
    ends = inside(ends, *(side - d for side in local.limits))
    return np.vstack([np.outer(PLACES, end * local.size) for end in ends])


def _left(changes: Array, degree: int) -> Array:
    """Each residual's scatter about a polynomial, on each ray."""
    basis = np.linalg.qr(np.vander(np.r_[0.0, PLACES], degree + 1), mode="complete")[0]
    return np.asarray(np.sqrt(np.mean((basis[1:, degree + 1 :].T @ changes) ** 2, axis=1)))


def ceiling(residuals: Array, jacobian: Array) -> float:
    """The largest ripple. The measurements' scatter is what no linear step could remove."""
    rows, count = jacobian.shape
    if rows > 2 * count:
        lengths = np.linalg.norm(jacobian, axis=0)
        columns = jacobian / np.where(lengths > 0, lengths, 1.0)
        residuals = residuals - columns @ np.linalg.lstsq(columns, residuals)[0]
        rows -= count
    return _SIGNIFICANT * float(np.linalg.norm(residuals) / np.sqrt(rows))


def amplitudes(changes: Array, ceiling: float) -> Array | None:
    """Each residual's ripple, if its `changes` along the rays show one."""
    cubic, quartic = _left(changes, 3), _left(changes, 4)
    rough, rougher = (np.linalg.norm(left, axis=1) for left in (quartic, cubic))
    alike = np.all(rough > _ALIKE * rougher) and rough.min() > _ALIKE**2 * rough.max()
    found = np.sqrt(np.mean(cubic**2, axis=0))
    return found if alike and np.linalg.norm(found) < ceiling else None
