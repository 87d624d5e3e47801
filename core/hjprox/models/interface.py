"""What the loop asks of a model, and what an iteration tells the stopping tests.

A model stands in for the costly terms, so that the objective can be minimised with no evaluation.
A new kind of model is one subclass of `Model`, chosen in `solving/choice.py`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np

from hjprox.base.arrays import Array
from hjprox.planning.setup import Setup
from hjprox.result import Status
from hjprox.sampling.rounds import Sampling
from hjprox.splitting.evidence import Point

State = TypeVar("State")
Trial = TypeVar("Trial")


class NoUsablePoint(Exception):
    """The start fails, and so does every point that was tried in its place."""


@dataclass(frozen=True)
class Turn:
    """What the driver tells a method about the iteration to come."""

    iteration: int
    most: int
    """How many iterations the budget still allows."""
    goal: float
    """The error in the objective that would count as converged."""
    strict: float
    """The same, with no allowance for an objective that tends to zero."""
    rng: np.random.Generator
    unit: float = np.nan
    """What errors in the objective are relative to."""


@dataclass(frozen=True)
class Verdict:
    """The outcome of a stopping test."""

    status: Status
    message: str = ""
    """It gives the figure that was tested, and its threshold."""
    precision: float = np.nan
    """The relative error in the objective that the test vouches for."""


@dataclass(frozen=True)
class Findings:
    """What an iteration's evaluations showed, beside what the model learned from them."""

    point: Point | None = None
    """The trial point, whether or not it was accepted."""
    first: float = np.nan
    """From the first iteration only: the objective at the start."""
    spread: float = 0.0
    """From the first iterations only: how much the objective changes over one `scale`."""
    nearby: float = np.inf
    """How much the objective changes over one `scale` from where the run now stands."""
    noise: float = 0.0
    """The error in the objective's values. A smaller change is no progress."""
    delta: float = np.nan
    effective_samples: float = np.nan
    samples: int | None = None
    """The size of one HJ-Prox call's batch, if that is not all that the iteration evaluated."""
    refuted: bool = False
    """Earlier evidence was found to be false."""
    resolution: float = 0.0
    """The least error that the noise lets the model prove. A default tolerance rises to it."""


@dataclass(frozen=True)
class Summary:
    """One iteration, as the stopping tests and the history see it."""

    point: Point
    iterate: Array
    """Where the method is heading, which need not be its best point."""
    gap: float
    """An estimate, from above, of how far the optimum lies below `level`."""
    level: float
    reach: Array
    """How far the optimum may still lie, in each unknown."""
    iterations: int = 1
    findings: Findings = field(default_factory=Findings)
    random: bool = False
    """Values are noisy, so the lowest one seen is luck, and `point` stands in its place."""
    guessed: bool = False
    """`gap` rests on slopes that have yet to be measured, so it is no evidence."""
    infeasible: bool = False
    """No penalty on a sampled constraint has made it hold."""
    partial: bool = False
    """A budget cut the iteration short, so it must leave no trace in a resumed run."""
    verdict: Verdict | None = None
    """From a model with stopping tests of its own. `point` is then the best so far."""
    verified: bool = False
    """The iteration's own batch tested `gap`, so a claim needs no further confirmation."""
    flaw: str = ""
    """Why the point is no success even if `gap` is small."""


class Model(ABC, Generic[State, Trial]):
    """The steps of an iteration. Each is a pure function of a frozen, stored `State`.

    A `Trial` is an evaluated batch. It lives for one iteration.
    """

    state_type: type[State]
    """With no arguments it gives the state before the first batch."""
    patience: int
    """The fewest iterations with no progress that count as a stall."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup

    @abstractmethod
    def started(self, state: State) -> bool: ...

    @abstractmethod
    def start(self, state: State, turn: Turn) -> Sampling[tuple[State, Findings]]:
        """Build the first model. If the point fails, the state is not yet `started`."""

    def has_step(self, state: State, turn: Turn) -> bool:
        """Whether the last `solve` found a point that is worth a batch."""
        return True

    @abstractmethod
    def draw(self, state: State, turn: Turn) -> Sampling[Trial]:
        """Ask for a batch around the model's minimum."""

    @abstractmethod
    def accepts(self, state: State, trial: Trial) -> bool:
        """Whether the step is serious, so that the model's centre moves, or null."""

    @abstractmethod
    def update(
        self, state: State, trial: Trial, accepted: bool, turn: Turn
    ) -> tuple[State, Findings]: ...

    @abstractmethod
    def solve(self, state: State, findings: Findings, turn: Turn) -> tuple[State, Summary]:
        """Minimise the model plus the known terms, with no evaluation."""

    @abstractmethod
    def is_random(self, state: State) -> bool:
        """Values at one point differ from call to call."""

    @abstractmethod
    def totals(self, state: State, x: Array, count: int) -> Sampling[Array]:
        """`count` fresh totals of the costly terms at `x`, with NaN for those that fail."""

    @abstractmethod
    def last_try(self, state: State) -> Sampling[Point | None]:
        """The model's minimum, evaluated alone, for a budget with no room for its batch."""

    def reopened(self, state: State) -> State:
        """The state without the model's own verdict, claim or count of idle iterations."""
        return state

    def jacobian(self, state: State) -> Array | None:
        """Of the residuals at the best point, if the model has one."""
        return None

    def warnings(self, state: State, slight: float) -> list[str]:
        """`slight` is the least error in the objective's values that is worth a word."""
        return []

    def report(self, state: State, point: Point) -> dict[str, Any]:
        """Further fields of the result."""
        return {}
