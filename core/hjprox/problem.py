"""A problem: unknowns, perhaps a simulator, and the terms whose sum is minimised."""

import math
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from hjprox.base.arrays import Array, FiniteArray, ShapeError, check_fits, finite_array
from hjprox.base.labels import Axes, axes_of
from hjprox.base.schema import Model, field_error
from hjprox.terms import AnyTerm
from hjprox.terms.alignment import Order, align_arrays, align_term, order_of_matrix
from hjprox.terms.black_box import BlackBox
from hjprox.terms.simulator import BARE_OUTPUT, Costly, Simulator
from hjprox.terms.wiring import Range, check_programs

_MOST_AXES = 8


def _open_side(infinity: float) -> BeforeValidator:
    return BeforeValidator(lambda value: None if value == infinity else value)


class Parameter(Model):
    """One named unknown. Its start and bounds are in the user's units."""

    start: float
    lower: Annotated[float | None, _open_side(-math.inf)] = None
    upper: Annotated[float | None, _open_side(math.inf)] = None
    log: bool = False
    """It is positive, and its steps and samples are multiplicative."""
    fixed: bool = False
    """It stays at its start."""

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.lower is not None and self.upper is not None and self.lower > self.upper:
            raise field_error(("upper",), f"upper ({self.upper:g}) is below lower ({self.lower:g})")
        if self.lower is not None and self.start < self.lower:
            raise field_error(("start",), f"start ({self.start:g}) is below lower ({self.lower:g})")
        if self.upper is not None and self.start > self.upper:
            raise field_error(("start",), f"start ({self.start:g}) is above upper ({self.upper:g})")
        if self.log and (self.start <= 0 or (self.lower or 0) < 0):
            name = "start" if self.start <= 0 else "lower"
            raise field_error((name,), f"with log=True, {name} must be positive")
        return self

    def bounds(self) -> tuple[float, float]:
        if self.fixed:
            return self.start, self.start
        lower = -math.inf if self.lower is None else self.lower
        upper = math.inf if self.upper is None else self.upper
        return max(lower, float(np.finfo(float).tiny)) if self.log else lower, upper


def _as_parameter(value: Any) -> Any:
    return {"start": value} if isinstance(value, int | float | np.number) else value


def _as_simulator(value: Any) -> Any:
    if callable(value):
        raise ValueError("expected a simulator, and got a function: wrap it in hj.Simulator(...)")
    return value


def _as_shape(value: Any) -> Any:
    return (value,) if isinstance(value, int | float | np.number) else value


def _as_terms(value: Any) -> Any:
    if isinstance(value, Model):
        raise ValueError("expected a list of terms: put this one in brackets")
    return value


_Side = Annotated[int, Field(gt=0, lt=2**31)]
_Sides = Annotated[tuple[_Side, ...], Field(min_length=1, max_length=_MOST_AXES)]
_Name = Annotated[str, Field(min_length=1, max_length=200)]
_Parameter = Annotated[
    Parameter, BeforeValidator(_as_parameter, json_schema_input_type=Parameter | float)
]


class Problem(Model):
    """Minimise the sum of `terms`, each `weight * phi(operator @ x - target)`.

    A term with `output` acts on that output of the simulator, in place of `x`.
    """

    shape: Annotated[_Sides, BeforeValidator(_as_shape, json_schema_input_type=_Side | _Sides)] = (
        Field(default_factory=tuple)
    )
    """The shape of the unknowns. Functions get, and results have, this shape."""
    terms: Annotated[list[AnyTerm], Field(min_length=1), BeforeValidator(_as_terms)]
    x0: FiniteArray | None = None
    """Where to start. Zeros if left out."""
    scale: FiniteArray | None = None
    """The size of a meaningful change: one number, or one for each unknown."""
    parameters: Annotated[dict[_Name, _Parameter], Field(min_length=1)] | None = None
    """Named unknowns, in place of `shape` and `x0`. Functions then get a dict of numbers."""
    simulator: Annotated[Simulator | None, BeforeValidator(_as_simulator)] = None
    """What gives the outputs that terms read."""

    @model_validator(mode="before")
    @classmethod
    def _count_parameters(cls, data: Any) -> Any:
        named = data.get("parameters") if isinstance(data, dict) else None
        return {"shape": len(named)} | data if isinstance(named, dict) and named else data

    @model_validator(mode="after")
    def _check_unknowns(self) -> Self:
        if not self.shape:
            raise field_error(("shape",), "give the unknowns' shape, or name them in parameters")
        if self.scale is not None and not (self.scale > 0).all():
            raise field_error(("scale",), "scale must be positive")
        if self.parameters and self.shape != (len(self.parameters),):
            raise field_error(("shape",), "give either shape or parameters")
        if self.parameters and self.x0 is not None:
            raise field_error(("x0",), "parameters have their own starts, so leave x0 out")
        return self

    @model_validator(mode="after")
    def _check_readers(self) -> Self:
        readers = [index for index, term in enumerate(self.terms) if term.output is not None]
        if readers and not self.simulator:
            raise field_error(("terms", readers[0], "output"), "the problem has no simulator")
        if self.simulator and not readers:
            advice = f"give one an output, which is {BARE_OUTPUT!r} for a bare array"
            raise field_error(("terms",), f"no term reads the simulator: {advice}")
        return self

    @model_validator(mode="after")
    def _check_shapes(self) -> Self:
        """An output's shape is not known before the simulator has run, and is checked then."""
        path: tuple[str | int, ...] = ()
        try:
            for name, array in (("x0", self.x0), ("scale", self.scale)):
                if array is not None:
                    check_fits(name, array, self.shape)
            for index, term in enumerate(self.terms):
                path = ("terms", index)
                if term.output is None:
                    term.check_argument(term.argument_shape(self.shape))
            if self.simulator and self.simulator.domain:
                path = ("simulator", "domain")
                self.simulator.domain.check_argument(self.shape)
        except ShapeError as error:
            raise field_error((*path, error.field), str(error)) from None
        return self

    @model_validator(mode="after")
    def _check_programs(self) -> Self:
        ranges = {name: Range(p.start, *p.bounds()) for name, p in (self.parameters or {}).items()}
        check_programs(ranges, self.simulator, self.terms)
        return self

    @model_validator(mode="wrap")
    @classmethod
    def _align_labels(cls, data: Any, handler: Any) -> Any:
        problem = handler(data)
        if isinstance(data, dict):
            labels = (axes_of(data.get(name)) for name in ("x0", "scale"))
            vars(problem).update(_in_one_order(problem, *labels))
        return problem


def _in_one_order(problem: Problem, x0: Axes, scale: Axes) -> dict[str, Any]:
    """The fields that came with pandas' labels, or hold something that did, aligned by them."""
    shape, simulator = problem.shape, problem.simulator
    unknowns = (
        Order((tuple(problem.parameters),), "parameters") if problem.parameters else Order(x0, "x0")
    )
    has_code = simulator or any(isinstance(term, BlackBox) for term in problem.terms)
    if not (unknowns.has_names or has_code):
        unknowns = order_of_matrix(problem.terms, shape) or unknowns
    fields: dict[str, Any] = {}
    if scale:
        fields["scale"] = finite_array(unknowns.take(problem.scale, scale, ("scale",))[0])
    if simulator and simulator.domain:
        domain = align_arrays(simulator.domain, unknowns, ("simulator", "domain"))
        fields["simulator"] = simulator.model_copy(update={"domain": domain})
    terms = enumerate(problem.terms)
    return fields | {"terms": [align_term(t, unknowns, shape, ("terms", n)) for n, t in terms]}


def given_start(problem: Problem) -> Array:
    """The start as the problem states it, which broadcasts to its shape."""
    if problem.parameters:
        return np.array([parameter.start for parameter in problem.parameters.values()])
    return np.zeros(()) if problem.x0 is None else problem.x0


def costly_parts(problem: Problem) -> dict[int, Costly]:
    """What evaluators run for a problem, each under the number that its slices carry.

    A black box has its own index in `terms`, and the simulator that of the first term to read it.
    """
    names = tuple(problem.parameters) if problem.parameters else None
    parts: dict[int, Costly] = {
        index: term.taking(names) if term.operator is None else term
        for index, term in enumerate(problem.terms)
        if isinstance(term, BlackBox)
    }
    if problem.simulator:
        first = next(index for index, term in enumerate(problem.terms) if term.output is not None)
        parts[first] = problem.simulator.taking(names)
    return dict(sorted(parts.items()))
