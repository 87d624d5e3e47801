"""What a fit carries from one iteration to the next."""

from dataclasses import dataclass, field, fields, replace
from typing import cast

import numpy as np

from hjprox.base.arrays import Array
from hjprox.base.storing import stored
from hjprox.evaluation.protocol import OutputShapes
from hjprox.models.outputs.curvature import History
from hjprox.models.outputs.local import Linearisation, Local
from hjprox.models.outputs.noise import Noise
from hjprox.models.outputs.observing import Observer
from hjprox.sampling.population import Population

LONE, FULL, CHECK = "lone", "full", "check"
"""The kinds of batch: the trial point alone, with its stencil, or with a claim's probes too."""


def _empty() -> Array:
    return np.empty(0)


@stored("name", "shape")
@dataclass(frozen=True)
class Output:
    name: str
    shape: list[int]


@stored(
    "kind", "candidate", "decrease", "listen", "mirrored", "stencil", "others", "repeats", "far"
)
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
    stencil: bool = True
    repeats: int = 0
    """Of the stencil, to average random noise."""
    others: Array = field(default_factory=_empty)
    """Further candidates of a wide batch, one a row."""
    far: bool = False
    """It listens for a ripple too."""


@stored("radius", "multipliers", "prices", "rejections", "lone", "rest", "pause")
@dataclass(frozen=True)
class Trust:
    radius: float = 1.0
    """A move of one changes an unknown by its own size."""
    multipliers: Array = field(default_factory=_empty)
    prices: Array = field(default_factory=_empty)
    rejections: int = 0
    """Null steps since the noise was last measured."""
    lone: int = 0
    """Trial points in a row that had no stencil."""
    rest: int = 0
    """Stencils to go before the next lone point."""
    pause: int = 0
    """The latest such rest. It doubles while steps on a carried Jacobian keep failing."""


@stored("first", "checked", "objection", "strikes", "level", "gap", "converged", "idle", "lowest")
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
    idle: int = 0
    """Iterations since the merit last fell by more than its error."""
    lowest: float = np.inf
    """The merit then."""


@stored("centre", "measured", "history", "radius", "length", "decrease", "steps")
@dataclass(frozen=True)
class Retreat:
    """The best centre, while the run goes on from a worse one that promises more."""

    centre: Linearisation
    measured: Linearisation | None
    history: History
    radius: float
    """What the null step made of the radius."""
    length: float
    decrease: float
    """That step's length, and what it was to gain."""
    steps: int = 1
    """Centres since."""


@stored("population", "root", "temperatures", "message", "precision", "bands", "finished")
@dataclass(frozen=True)
class Posterior:
    """The draws so far, after the fit has converged."""

    population: Population
    root: Array
    """Takes a point of the population to a move in `z`."""
    temperatures: Array
    """Of each costly term, and lastly of the known ones."""
    message: str
    """With `precision`, the fit's verdict, which waits for the draws."""
    precision: float
    bands: Array | None = None
    finished: bool = False


@stored(
    "posterior",
    "retreat",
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
    retreat: Retreat | None = None
    posterior: Posterior | None = None

    def best(self) -> "OutputState":
        """The state at the best centre."""
        if (back := self.retreat) is None:
            return self
        trust = replace(self.trust, radius=back.radius)
        kept = replace(self, centre=back.centre, measured=back.measured, history=back.history)
        return replace(kept, trust=trust, retreat=None)

    @property
    def shapes(self) -> OutputShapes:
        return tuple((output.name, tuple(output.shape)) for output in self.outputs)

    def local(self, observer: Observer) -> Local:
        """The model at the centre. The latest is kept, with all that it has worked out."""
        assert self.centre is not None
        start = observer, observer.frame(self.shapes), self.centre, self.typical, self.reference
        local = Local(*start, self.history, self.noise, self.trust.prices)
        last = observer.latest
        if not (
            last and all(getattr(last, f.name) is getattr(local, f.name) for f in fields(local))
        ):
            observer.latest = local
        return cast(Local, observer.latest)
