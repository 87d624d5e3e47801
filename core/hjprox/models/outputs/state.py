"""What a fit carries from one iteration to the next."""

from dataclasses import dataclass, field

import numpy as np

from hjprox.base.arrays import Array
from hjprox.base.storing import stored
from hjprox.evaluation.protocol import OutputShapes
from hjprox.models.outputs.curvature import History
from hjprox.models.outputs.local import Linearisation, Local
from hjprox.models.outputs.noise import Noise
from hjprox.models.outputs.observing import Observer

LONE, FULL, CHECK = "lone", "full", "check"
"""The kinds of batch: the trial point alone, with its stencil, or with a claim's probes too."""


def _empty() -> Array:
    return np.empty(0)


@stored("name", "shape")
@dataclass(frozen=True)
class Output:
    name: str
    shape: list[int]


@stored("kind", "candidate", "decrease", "listen", "mirrored")
@dataclass(frozen=True)
class BatchPlan:
    """The next batch."""

    kind: str = FULL
    candidate: Array = field(default_factory=_empty)
    """The model's minimum."""
    decrease: float = np.inf
    """What the model predicts there."""
    listen: bool = False
    """It also measures the noise."""
    mirrored: bool = False


@stored("radius", "bend", "multipliers", "prices", "rejections", "lone")
@dataclass(frozen=True)
class Trust:
    radius: float = 1.0
    """A move of one changes an unknown by its own size."""
    bend: float = 1.0
    """The share of the curvature that the latest step bore out."""
    multipliers: Array = field(default_factory=_empty)
    prices: Array = field(default_factory=_empty)
    rejections: int = 0
    """Null steps since the noise was last measured."""
    lone: int = 0
    """Trial points in a row that had no stencil."""


@stored("first", "checked", "objection", "strikes", "level", "gap", "converged")
@dataclass(frozen=True)
class Evidence:
    first: float = np.nan
    """The objective at the start."""
    checked: bool = False
    """The centre's own batch was a check, and none of its probes was lower."""
    objection: str = ""
    """What else those probes found that rules out success."""
    strikes: int = 0
    """Checks in a row that proved nothing and gained nothing."""
    level: float = np.inf
    """The merit at the latest of them."""
    gap: float = np.inf
    """What the latest model with a fresh Jacobian had left to gain."""
    converged: bool = False


@stored(
    "outputs",
    "centre",
    "measured",
    "typical",
    "reference",
    "history",
    "noise",
    "trust",
    "plan",
    "evidence",
    "setbacks",
    "origin",
)
@dataclass(frozen=True)
class OutputState:
    outputs: list[Output] = field(default_factory=list)
    centre: Linearisation | None = None
    measured: Linearisation | None = None
    """The latest centre whose Jacobian was measured, if this one's was only carried here."""
    typical: Array = field(default_factory=_empty)
    reference: float = 0.0
    history: History = field(default_factory=History)
    noise: Noise = field(default_factory=Noise)
    trust: Trust = field(default_factory=Trust)
    plan: BatchPlan = field(default_factory=BatchPlan)
    evidence: Evidence = field(default_factory=Evidence)
    setbacks: int = 0
    """Starts that gave nothing usable."""
    origin: Array | None = None
    """Where this search began, in `z`."""

    @property
    def shapes(self) -> OutputShapes:
        return tuple((output.name, tuple(output.shape)) for output in self.outputs)

    def local(self, observer: Observer) -> Local:
        assert self.centre is not None
        start = observer, observer.frame(self.shapes), self.centre, self.typical, self.reference
        return Local(*start, self.history, self.noise, self.trust.prices)
