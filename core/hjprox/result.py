"""What a run reports: its plan, its progress and its result."""

import math
from enum import StrEnum
from typing import Annotated, Any

from pydantic import BeforeValidator, ConfigDict, Field, PlainSerializer

from hjprox.base.arrays import MeasuredArray
from hjprox.base.reprs import draw, in_words
from hjprox.base.schema import Lasting


def _nan_for_null(value: Any) -> Any:
    return math.nan if value is None else value


def _null_unless_finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


Measure = Annotated[
    float, BeforeValidator(_nan_for_null), PlainSerializer(_null_unless_finite, when_used="json")
]
"""A number that may be unknown or infinite. JSON has `null` for both, which reads back as NaN."""


class Report(Lasting):
    """Reports ignore fields that they don't know, so that old clients read new servers."""

    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)


class Status(StrEnum):
    """Why a run stopped. Only `converged` is a success."""

    CONVERGED = "converged"
    BUDGET = "budget"
    STALLED = "stalled"
    DIVERGED = "diverged"
    INFEASIBLE = "infeasible"
    FAILED = "failed"
    CANCELLED = "cancelled"
    RUNNING = "running"


class PlannedTerm(Report):
    term: int
    """Its index in the problem's terms."""
    kind: str
    role: str
    """How the splitting uses it: `gradient`, `prox`, or `dual` (a prox behind its operator)."""
    sampled: bool
    blocks: int
    evaluations_per_batch: int


class Plan(Report):
    algorithm: str
    estimator: str | None
    """`None` when no term is sampled."""
    terms: list[PlannedTerm]
    evaluations_per_batch: int
    summary: str
    """The choice and its reason, in words."""

    def __repr__(self) -> str:
        return in_words(self)

    __str__ = __repr__


class Progress(Report):
    """One row of the history."""

    iteration: int
    evaluations: int
    objective: Measure
    """The objective at the best point so far."""
    residual: Measure
    """The estimated relative error that is compared with `tolerance`."""
    delta: Measure
    effective_samples: Measure


class Failure(Report):
    """One evaluation that gave no finite value."""

    term: int
    point: MeasuredArray
    message: str
    """The traceback, the program's standard error, or what was returned."""


class Result(Report):
    x: MeasuredArray
    """The best point found, in the problem's shape."""
    fun: Measure
    """The objective at `x`, constraints aside. For a noisy problem, a fresh mean."""
    standard_error: Measure = 0.0
    """The standard error of `fun`: zero with no noise, and unknown if a noisy run was cut off."""
    success: bool
    status: Status
    message: str
    nit: int
    nfev: int
    """Points at which a sampled term was evaluated, for whatever purpose."""
    violation: Measure
    """The most by which `x` breaks a constraint, in that constraint's units."""
    failed_evaluations: int = 0
    failures: list[Failure] = Field(default_factory=list)
    """The first few failed evaluations."""
    history: list[Progress]
    plan: Plan
    warnings: list[str]
    seed: int
    precision: Measure = math.nan
    """The relative error in `fun` that a success vouches for. Unknown with no success."""

    def plot(self) -> Any:
        """Draw the solution and the history, as a Matplotlib figure. Needs the `plot` extra."""
        return draw(self)

    def __repr__(self) -> str:
        return in_words(self)

    __str__ = __repr__
