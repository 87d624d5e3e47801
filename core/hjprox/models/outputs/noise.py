"""The errors in the residuals: rounding that their digits show, and the rest measured on a line.

Values that were printed, or held in single precision, lie on a grid, and its spacing `q` gives an
error of `q / sqrt(12)` with no evaluation. Other noise is what a parabola leaves of five values on
a line, so short that the cubic term is lost (More and Wild, 2011). One of the five repeats the
centre, which tells random noise from repeatable roughness.
"""

from dataclasses import dataclass, field

import numpy as np

from hjprox.base.arrays import Array
from hjprox.base.storing import stored
from hjprox.models.outputs.frame import Frame
from hjprox.planning.readings import split

EPSILON = float(np.finfo(float).eps)
LINE = np.array([0.0, 0.29, 0.62, 1.0])
"""Where a line's points lie, beside its centre. Uneven, so that they don't share a grid's phase."""
# With more digits than this, a value lies near every grid to within its own rounding.
_MOST_DIGITS = 12
# A grid shows in this many values, and more would only take time.
_ENOUGH_VALUES = 200
_COARSER = 3.0
# Two measurements within this factor are taken to be of the same noise, and are pooled.
_SAME_NOISE = 10.0


@stored("rounding", "measured", "level", "random", "rippled")
@dataclass(frozen=True)
class Noise:
    rounding: Array = field(default_factory=lambda: np.empty(0))
    """Each residual's error from the grid of the values."""
    measured: Array = field(default_factory=lambda: np.empty(0))
    """Each residual's error on the latest lines."""
    level: float = 0.0
    """How large the outputs were there."""
    random: bool = False
    rippled: bool = False
    """`measured` is a ripple's, which only long rays show."""

    def errors(self, magnitudes: Array) -> Array:
        """Measured noise is taken to shrink with the outputs, until a line shows otherwise."""
        errors = np.maximum(EPSILON * magnitudes, self.rounding if self.rounding.size else 0.0)
        if not self.measured.size:
            return errors
        share = min(1.0, float(np.linalg.norm(magnitudes)) / self.level) if self.level else 1.0
        return np.maximum(errors, share * self.measured)

    def with_line(self, errors: Array, level: float, random: bool, waves: Array | None) -> "Noise":
        """`waves` is the ripple that rays showed beside the line, if any."""
        if self.rippled and waves is None and not random:
            return self
        rippled = False
        if waves is not None and np.linalg.norm(waves) > _SAME_NOISE * np.linalg.norm(errors):
            errors, rippled = waves, True
        now, before = np.linalg.norm(errors), np.linalg.norm(self.measured)
        if now / _SAME_NOISE < before < now * _SAME_NOISE and level > self.level / 2:
            errors = np.sqrt((errors**2 + self.measured**2) / 2)
        return Noise(self.rounding, errors, level, self.random or random, rippled)


def _on_grid(values: Array, spacings: Array) -> Array:
    """For each row of `spacings`, whether every value is a multiple of its own."""
    counts = values / spacings
    result: Array = np.all(np.abs(counts - np.round(counts)) <= 8 * EPSILON * np.abs(counts), 1)
    return result


def _spacing(centre: Array, others: Array) -> Array:
    """The grid of one output at each of the centre's values. Only values that moved count."""
    moved = others[(others != centre) & (np.abs(others) > 1e-290) & np.isfinite(others)]
    moved = moved[:: len(moved) // _ENOUGH_VALUES + 1]
    spacing = np.zeros_like(centre)
    if len(moved) < 2:
        return spacing
    sizes = np.nan_to_num(np.abs(centre), posinf=0.0)
    with np.errstate(all="ignore"):
        if np.all(moved.astype(np.float32) == moved):
            spacing = np.nan_to_num(np.spacing(sizes.astype(np.float32)).astype(float))
        decades, own = (10 ** np.floor(np.log10(v)) for v in (np.abs(moved), sizes))
    digits = 10.0 ** -np.arange(_MOST_DIGITS)[:, None]
    if (significant := _on_grid(moved, digits * decades)).any():
        spacing = np.maximum(spacing, own * digits[significant.argmax()])
    if (decimal := _on_grid(moved, digits * decades.max())).any():
        spacing = np.maximum(spacing, decades.max() * digits[decimal.argmax()])
    return spacing


def rounding(frame: Frame, centre: Array, others: Array) -> Array:
    """The residuals' errors from rounding, given the values at a centre and at points near it."""
    shapes = (*frame.shapes, *((f"terms[{index}]", ()) for index in frame.boxes))
    near = split(others[-3:], shapes)
    spacings = [
        _spacing(values.ravel(), near[name].reshape(-1, values.size))
        for name, values in split(centre, shapes).items()
    ]
    return frame.errors(centre, np.concatenate(spacings) / np.sqrt(12))


def scatter(places: Array, changes: Array, expected: Array) -> Array:
    """Each residual's noise, from its changes at these places along a line from the centre.

    A residual that stayed exactly as it was, where the slope `expected` should have moved it,
    lies on a grid that is likely some times coarser.
    """
    powers = np.vander(np.r_[0.0, places], 3)
    rows = np.vstack([np.zeros(changes.shape[1]), changes])
    left = rows - powers @ (np.linalg.pinv(powers) @ rows)
    errors = np.sqrt(np.sum(left**2, axis=0) / max(len(places) - 2, 1))
    return np.where(changes.any(axis=0), errors, _COARSER * np.abs(expected))
