"""A batch of samples of one term: what is asked of it, and what it found.

A batch is *cold* when the values are exact enough to be differenced over a tiny distance. It then
gives a cut. Otherwise it is *warm*: mirrored pairs at a temperature above the noise, whose odd part
corrects the slope and whose even part corrects the curvature.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from hjprox.base.arrays import Array
from hjprox.base.storing import stored
from hjprox.planning.interior import Interior
from hjprox.sampling.stencils import Differences


@dataclass(frozen=True)
class BatchPlan:
    """What the rest of the run asks of a batch."""

    decrease: float
    """The predicted decrease, for each block. Errors are weighed against it."""
    samples: int | None
    delta: float | None
    audit: int
    """How many of the cuts in the aggregate are to be checked against fresh values."""
    central: bool
    """The slope is so small that only central differences can measure it."""
    complete: bool
    """The end is near, so every slope is to be measured and none guessed."""
    interior: Interior | None = None
    """Where samples must keep to, since the term has failed and there are constraints."""


@stored("points", "ceilings")
@dataclass(frozen=True)
class Chords:
    """Points between two known ones, `(count, blocks, size)`, and the chords' heights there."""

    points: Array
    ceilings: Array


@dataclass(frozen=True)
class LateSamples:
    """Samples that earlier cuts deferred: each one's cut and entry, change of value, and move."""

    cuts: NDArray[np.intp]
    entries: NDArray[np.intp]
    rises: Array
    runs: Array


@dataclass(frozen=True)
class Batch:
    point: Array
    values: Array
    """The values at `point` that did not fail, one row each."""
    stencils: list[Differences]
    """Those that did not fail."""
    delta: float
    noise: Array | None = None
    """The roughness of the values, if it was measured."""
    chords: Chords | None = None
    chord_values: Array | None = None
    coarse: bool = False
    """Noise kept the cold samples so far apart that a kink may lie between them."""
    decrease: float = 0.0
    """The plan's predicted decrease."""
    least_slope: Array = field(default_factory=lambda: np.zeros(()))
    """The least slope that matters: it gives that decrease only over the scale, or the step."""
    failing_entries: Array | None = None
    """After a failure: 1 for each entry whose change alone brought it about."""
    late: LateSamples | None = None

    @property
    def usable(self) -> bool:
        return bool(self.stencils and len(self.values))

    @property
    def warm(self) -> bool:
        return self.stencils[0].even is not None

    @property
    def value(self) -> Array:
        return self.values.mean(axis=0) if len(self.values) else np.full(len(self.point), np.nan)

    @property
    def spread(self) -> Array:
        """The standard deviation of the values at `point`."""
        return self.values.std(axis=0, ddof=1) if len(self.values) > 1 else 0 * self.value
