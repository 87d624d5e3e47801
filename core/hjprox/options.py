"""The options of a run: the same for `solve`, `submit` and JSON."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from hjprox.base.arrays import FiniteArray, MeasuredArray
from hjprox.base.schema import Model
from hjprox.result import Result

Algorithm = Literal["auto", "pgd", "drs", "dys", "pdhg"]
Estimator = Literal["adaptive", "paper"]
_Count = Annotated[int, Field(gt=0, lt=2**63)]
Positive = Annotated[float, Field(gt=0)]
Seed = Annotated[int, Field(ge=0, lt=2**63)]
TOLERANCE = 1e-6


class WarmStart(Model):
    """What an earlier result hands on. A `Result` is accepted in its place."""

    x: FiniteArray
    learned: dict[str, MeasuredArray] = Field(default_factory=dict)
    """The result's field of that name. What doesn't fit the new problem is passed over."""

    @model_validator(mode="wrap")
    @classmethod
    def _from_result(cls, data: Any, handler: Any) -> Any:
        return handler({"x": data.x, "learned": data.learned} if isinstance(data, Result) else data)


class Options(Model):
    algorithm: Algorithm = "auto"
    """The splitting. `auto` fits any number of terms."""
    estimator: Estimator = "adaptive"
    """How HJ-Prox is estimated. `paper` is the published estimator, kept for comparison."""
    samples: _Count | Literal["auto"] | None = None
    """Evaluations of each sampled term in one batch. Chosen batch by batch if left out.

    `auto` is replaced, when the run starts, by the number of workers.
    """
    starts: Annotated[int, Field(gt=0, le=10_000)] = 1
    """Searches from different points, which share the batches and the budget."""
    draws: Annotated[int, Field(gt=1, le=1_000_000)] | None = None
    """How many draws from the posterior to make, once the fit has converged."""
    step: Positive | None = None
    """A fixed step size. Chosen and balanced during the run if left out."""
    relaxation: Annotated[float, Field(gt=0, lt=2)] | None = None
    """A fixed relaxation of the splitting's step, in place of acceleration."""
    delta: Positive | None = None
    """A fixed temperature for HJ-Prox. Cooled by evidence if left out."""
    tolerance: Annotated[float, Field(gt=0, lt=1)] = TOLERANCE
    """The relative error in the objective, and in the constraints, that counts as converged."""
    adapt_tolerance: bool = False
    """The tolerance rises to the noise in the values. True unless `tolerance` is given."""
    max_evaluations: _Count | None = None
    """The most evaluations of sampled terms, for whatever purpose."""
    max_iterations: _Count | None = None
    """The most iterations. With sampled terms, an iteration is one batch."""
    max_seconds: Positive | None = None
    """Wall time after which no further iteration starts."""
    seed: Seed | None = None
    """Fixes every bit of the run. Drawn, and reported in the result, if left out."""
    warm_start: WarmStart | None = None
    """An earlier result to start from, in place of `x0`."""

    @model_validator(mode="before")
    @classmethod
    def _note_default_tolerance(cls, data: Any) -> Any:
        """The choice is a field of its own, so that it survives JSON, which spells out defaults."""
        if not isinstance(data, dict):
            return data
        if "tolerance" not in data:
            return {"adapt_tolerance": True} | data
        return data if data["tolerance"] == TOLERANCE else data | {"adapt_tolerance": False}

    @property
    def batch(self) -> int | None:
        """`samples` as a count, if it is one yet."""
        return None if self.samples == "auto" else self.samples

    @property
    def fixed_delta(self) -> float | None:
        """`delta`, if it is one number."""
        return self.delta if isinstance(self.delta, float) else None

    def sized_for(self, workers: int) -> Self:
        """These options, with `samples="auto"` settled for a pool of this size."""
        return self.model_copy(update={"samples": workers}) if self.samples == "auto" else self
