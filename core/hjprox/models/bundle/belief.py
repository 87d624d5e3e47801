"""What the adaptive estimator knows of a sampled term, and what one batch adds to that.

A batch is cold when the values are exact enough to be differenced over a tiny distance. It then
gives a cut. Otherwise it is warm: mirrored pairs at a temperature above the noise, whose odd part
corrects the slope and whose even part corrects the curvature.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from hjprox.base.arrays import Array
from hjprox.base.storing import stored
from hjprox.models.bundle.convexity import Chords
from hjprox.models.bundle.surrogate import Surrogate
from hjprox.sampling.curvature import dots
from hjprox.sampling.stencils import Measured

EPSILON = float(np.finfo(float).eps)


@stored(
    "surrogate",
    "noise",
    "random",
    "warm",
    "blur",
    "troubled",
    "failing",
    "lessons",
    "quiet_until",
    "averaged",
    "drift",
    "last_step",
    "suspect",
    "convex",
    "nonconvex",
    "varied",
    "spent",
    "stake",
    "price",
    "rises",
)
@dataclass(frozen=True)
class Belief:
    """It is part of the checkpoint."""

    surrogate: Surrogate
    noise: Array
    """The measured error of each block's values."""
    random: bool = False
    """The noise changes from call to call."""
    warm: bool = False
    blur: float = 0.0
    """How far warm samples and their noise may leave the model's minimum from the term's."""
    troubled: bool = False
    """The last batch didn't add up, so the noise is to be measured again."""
    failing: bool = False
    """The last batch's centre failed."""
    lessons: int = 0
    """Batches that the model has learned from."""
    quiet_until: int = 0
    """The lesson before which no further trouble is followed up."""
    averaged: float = 1.0
    """Warm batches that the slope is a mean of."""
    drift: float = 0.0
    """How steadily the latest warm steps kept one direction."""
    last_step: Array | None = None
    suspect: Chords | None = None
    """A chord along which convexity is in doubt."""
    convex: bool = False
    """It is known to be, as a term of the catalogue."""
    nonconvex: bool = False
    """It was proved not to be."""
    varied: bool = False
    """Some sample has differed from its neighbours."""
    spent: int = 0
    """Samples taken since the last batch that spared none."""
    stake: float = 0.0
    """The decrease that was at stake in that batch."""
    price: float = 1.0
    """For a constraint: what its violation is multiplied by."""
    rises: int = 0
    """How often that price has been raised."""

    def error(self) -> Array:
        """The noise, or the rounding of the values if that is larger."""
        model = self.surrogate
        size = np.abs(model.level) + dots(np.abs(model.slope), np.abs(model.anchor))
        return np.maximum(self.noise, EPSILON * size)


@dataclass(frozen=True)
class Settled:
    """Samples that earlier cuts owed: each one's cut and entry, its change of value, its move."""

    cuts: NDArray[np.intp]
    entries: NDArray[np.intp]
    rises: Array
    runs: Array


@dataclass(frozen=True)
class Batch:
    point: Array
    values: Array
    """The values at `point` that did not fail, one row each."""
    measured: list[Measured]
    delta: float
    noise: Array | None = None
    """The roughness of the values, if it was measured."""
    chords: Chords | None = None
    witnesses: Array | None = None
    """The values found on `chords`."""
    coarse: bool = False
    """Noise kept the cold samples so far apart that a kink may lie between them."""
    energy: float = 0.0
    """The decrease that is at stake, for each block."""
    slight: Array = field(default_factory=lambda: np.zeros(()))
    """A slope that would use that up only over the scale, or the step."""
    walls: Array | None = None
    """After a failure: 1 for each entry whose change alone brought it about."""
    settled: Settled | None = None

    @property
    def value(self) -> Array:
        return self.values.mean(axis=0) if len(self.values) else np.full(len(self.point), np.nan)

    @property
    def spread(self) -> Array:
        """The standard deviation of the values at `point`."""
        return self.values.std(axis=0, ddof=1) if len(self.values) > 1 else 0 * self.value
