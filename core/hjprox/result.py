"""What a run reports: its plan, its progress and its result."""

import math
from enum import StrEnum
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, ConfigDict, Field, PlainSerializer

from hjprox.base.arrays import Array, MeasuredArray
from hjprox.base.reprs import draw, in_html, in_words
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
    workers: int = 0
    """The most workers that one batch can keep busy."""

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
    samples: int = 0
    """The size of the iteration's batch."""


class Failure(Report):
    """One evaluation that gave no finite value."""

    term: int
    point: MeasuredArray
    message: str
    """The traceback, the program's standard error, or what was returned."""


class Estimate(Report):
    """One named parameter, as a row of a table."""

    name: str
    start: float
    value: Measure
    standard_error: Measure = math.nan
    """Unknown with no error bars, and for a parameter that is at a bound or undetermined."""
    lower: float | None = None
    upper: float | None = None
    log: bool = False
    fixed: bool = False
    at_bound: bool = False
    undetermined: bool = False


class Comparison(Report):
    """An output beside its measurements, for one term that has a target."""

    term: int
    output: str
    measured: MeasuredArray
    """NaN where a measurement is missing."""
    simulated: MeasuredArray
    """The output after the term's operator, in the measurements' shape."""
    residuals: MeasuredArray
    """What the loss is applied to: the misfit, of the logarithms with `log`, over `sigma`."""
    sigma: MeasuredArray | None = None
    log: bool = False
    at: MeasuredArray | None = None
    """Where each row was measured, for a program's output that is read `at` given places."""


class Uncertainty(Report):
    """How well the measurements fix the unknowns, in the user's units."""

    standard_errors: MeasuredArray
    """Shaped as `x`. Zero for a fixed unknown, and not finite where there is no error bar."""
    covariance: MeasuredArray
    """Of the flattened unknowns."""
    undetermined: list[str] = Field(default_factory=list)
    """The combinations of unknowns that the measurements don't fix."""
    notes: list[str] = Field(default_factory=list)
    """Why an error bar is missing, or may mislead."""
    degrees_of_freedom: int = 0
    """The measurements, less the combinations of unknowns that they fix."""
    reduced_chi_square: Measure = math.nan
    """The squared residuals for each degree of freedom. Near 1 if `sigma` and the model hold."""
    draws: MeasuredArray | None = None
    """With the option `draws`: equally weighted draws from the posterior, one a row."""
    intervals: MeasuredArray | None = None
    """The 5% and 95% points of the draws, as two rows."""
    bands: dict[str, MeasuredArray] = Field(default_factory=dict)
    """The 5% and 95% points of each output over the draws, along a first axis."""
    effective_draws: Measure = math.nan
    """How many independent draws they are worth."""

    @property
    def correlation(self) -> Array:
        errors = self.standard_errors.ravel()
        with np.errstate(all="ignore"):
            return self.covariance / errors / errors[:, None]


class Minimum(Report):
    """A distinct minimum, from a run with several `starts`."""

    x: MeasuredArray
    fun: Measure
    starts: int = 1
    """How many starts led to it."""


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
    parameters: dict[str, Measure] = Field(default_factory=dict)
    """`x` by name, for a problem with named parameters."""
    estimates: list[Estimate] = Field(default_factory=list)
    """The same, with their starts, bounds and standard errors."""
    outputs: dict[str, MeasuredArray] = Field(default_factory=dict)
    """What the simulator returned at `x`."""
    comparisons: list[Comparison] = Field(default_factory=list)
    uncertainty: Uncertainty | None = None
    """For a fit of a simulator's outputs to measurements."""
    minima: list[Minimum] = Field(default_factory=list)
    """With `starts`: the distinct minima, best first."""
    learned: dict[str, MeasuredArray] = Field(default_factory=dict)
    """What the run's model knew at its end, for `warm_start`. Its keys are no public names."""

    def plot(self) -> Any:
        """Draw the solution and the history, as a Matplotlib figure. Needs the `plot` extra."""
        return draw(self)

    def _repr_html_(self) -> str | None:
        return in_html(self)

    def __repr__(self) -> str:
        return in_words(self)

    __str__ = __repr__
