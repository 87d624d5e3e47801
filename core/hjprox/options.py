"""The options of a run: the same for `solve`, `submit` and JSON."""

import math
import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, TypeAdapter, model_validator

from hjprox.base.arrays import FiniteArray, MeasuredArray
from hjprox.base.schema import Model, field_error
from hjprox.result import Result

Algorithm = Literal["auto", "pgd", "drs", "dys", "pdhg"]
Estimator = Literal["adaptive", "tracking", "paper"]
_Count = Annotated[int, Field(gt=0, lt=2**63)]
Positive = Annotated[float, Field(gt=0)]
Seed = Annotated[int, Field(ge=0, lt=2**63)]
TOLERANCE = 1e-6
_CALL_SAMPLES = 1000  # The paper's.
# A function of the iteration is tabulated this far, unless `max_iterations` is given.
_TABULATED, _MOST_TABULATED = 1000, 100_000
# A schedule stops falling here, so that a width, its square root, still has a square.
_COLDEST = 1e-150
_NUMBER = r"(\d+\.?\d*|\.\d+)(e[+-]?\d+)?"
_POWER_LAW = re.compile(rf"((?P<start>{_NUMBER})\*)?k(\^|\*\*)-(?P<power>{_NUMBER})")


class Schedule(Model):
    """The temperature `max(start * k^-power * ratio^(k - 1), floor)` at iteration `k`, from 1."""

    start: Positive = 1.0
    power: Annotated[float, Field(ge=0)] = 0.0
    ratio: Annotated[float, Field(gt=0, le=1)] = 1.0
    floor: Annotated[float, Field(ge=0)] = 0.0

    def at(self, k: int) -> float:
        return float(max(self.start * k**-self.power * self.ratio ** (k - 1), self.floor, _COLDEST))


_Temperature = Annotated[float, Field(gt=0, allow_inf_nan=False)]
_Temperatures = Annotated[list[_Temperature], Field(min_length=1, max_length=_MOST_TABULATED)]
_ONE, _SEVERAL = TypeAdapter[float](_Temperature), TypeAdapter[list[float]](_Temperatures)


def _read_delta(value: Any) -> float | Schedule | list[float]:
    """Each form by its own type, so that an error speaks of the form that was meant."""
    if isinstance(value, str) and "k" in value:
        if not (law := _POWER_LAW.fullmatch("".join(value.lower().split()))):
            raise ValueError("expected a schedule such as 'k^-2.00001' or '0.1 * k^-3'")
        value = {"start": law["start"] or 1.0, "power": law["power"]}
    if isinstance(value, dict | Schedule):
        return Schedule.model_validate(value)
    several = isinstance(value, list | tuple) or getattr(value, "ndim", None)
    return _SEVERAL.validate_python(value) if several else _ONE.validate_python(value)


_Forms = _Temperature | Schedule | _Temperatures | str
Delta = Annotated[
    float | Schedule | list[float], BeforeValidator(_read_delta, json_schema_input_type=_Forms)
]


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
    """How HJ-Prox is estimated. `adaptive` takes the fewest evaluations. `tracking` makes one call
    for each prox of each step, as the paper does. `paper` is the published one, for comparison."""
    samples: _Count | Literal["auto"] | None = None
    """Evaluations of each sampled term in one batch. Chosen batch by batch if left out.

    `auto` is replaced, when the run starts, by the number of workers. With `tracking` or `paper`
    it is the least multiple of that from 1,000 up.
    """
    starts: Annotated[int, Field(gt=0, le=10_000)] = 1
    """Searches from different points, which share the batches and the budget."""
    draws: Annotated[int, Field(gt=1, le=1_000_000)] | None = None
    """How many draws from the posterior to make, once the fit has converged."""
    step: Positive | None = None
    """A fixed step size. Chosen and balanced during the run if left out."""
    relaxation: Annotated[float, Field(gt=0, lt=2)] | None = None
    """A fixed relaxation of the splitting's step, in place of acceleration."""
    delta: Delta | None = None
    """The temperature of HJ-Prox. Cooled by evidence if left out.

    `tracking` and `paper` take a schedule too: a power law such as `"k^-2.00001"`, an object, or a
    list whose last entry holds from then on. In Python, a function of `k` becomes such a list.
    """
    tolerance: Annotated[float, Field(gt=0, lt=1)] = TOLERANCE
    """The relative error in the objective, and in the constraints, that counts as converged.

    If it is left out, it rises to the noise in the values.
    """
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

    @model_validator(mode="before")
    @classmethod
    def _tabulate_delta(cls, data: Any) -> Any:
        """A function would not survive JSON, and the service runs no user's code."""
        if not (isinstance(data, dict) and callable(data.get("delta"))):
            return data
        most = data.get("max_iterations")
        count = min(most, _MOST_TABULATED) if isinstance(most, int) and most > 0 else _TABULATED
        return data | {"delta": [data["delta"](k) for k in range(1, count + 1)]}

    @model_validator(mode="after")
    def _check_schedule(self) -> Self:
        if self.estimator == "adaptive" and not isinstance(self.delta, float | None):
            raise field_error(("delta",), "a schedule needs the estimator 'tracking' or 'paper'")
        return self

    def delta_at(self, k: int) -> float | None:
        """The given temperature at iteration `k`, counted from 1."""
        if isinstance(self.delta, list):
            return float(self.delta[min(k, len(self.delta)) - 1])
        return self.delta.at(k) if isinstance(self.delta, Schedule) else self.fixed_delta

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
        if self.samples != "auto":
            return self
        # A batch of a small pool's size would be too few for one HJ-Prox call.
        rounds = 1 if self.estimator == "adaptive" else math.ceil(_CALL_SAMPLES / workers)
        return self.model_copy(update={"samples": rounds * workers})
