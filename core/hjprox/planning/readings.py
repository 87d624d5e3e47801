"""How terms read a simulator's outputs: each gives the residuals that its `phi` is applied to.

residuals = (T(operator @ output) - T(target)) / sigma,    T = log or the identity
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from hjprox.base.arrays import Array, Shape, ShapeError
from hjprox.base.linear import Identity, LinearMap
from hjprox.base.schema import unknown
from hjprox.errors import BlackBoxError
from hjprox.evaluation.protocol import OutputShapes
from hjprox.operators import bind
from hjprox.problem import Problem
from hjprox.result import Comparison
from hjprox.splitting.functions import Exact, Function
from hjprox.terms.base import KnownTerm


def apply(linear: LinearMap, columns: Array) -> Array:
    """A linear map on each column of a matrix."""
    if isinstance(linear, Identity):
        return columns
    if linear.matrix is not None:
        return np.asarray(linear.matrix @ columns)
    return np.column_stack([linear.forward(column) for column in columns.T])


def split(values: Array, shapes: OutputShapes) -> dict[str, Array]:
    """A simulator's outputs by name, from their rows end to end. Leading axes pass through."""
    ends = np.cumsum([math.prod(shape) for _, shape in shapes])
    parts = np.split(values, ends[:-1], axis=-1)
    return {n: p.reshape(p.shape[:-1] + s) for (n, s), p in zip(shapes, parts, strict=True)}


@dataclass(frozen=True)
class Reading:
    """One term, bound to the output that it reads. Its arrays have a column for each point."""

    index: int
    term: KnownTerm
    entries: slice
    """Where the output lies in a row of the simulator's values."""
    map: LinearMap
    shape: Shape
    """That of `operator @ output`."""

    @classmethod
    def of(cls, index: int, term: KnownTerm, shapes: OutputShapes) -> Self:
        """Raises `BlackBoxError` if the term doesn't fit what the simulator returns."""
        names = [name for name, _ in shapes]
        if term.output not in names:
            raise BlackBoxError(f"terms[{index}] reads an {unknown('output', term.output, names)}")
        place = names.index(term.output)
        start = sum(math.prod(shape) for _, shape in shapes[:place])
        own = shapes[place][1] or (1,)
        try:
            shape = term.argument_shape(own)
            term.check_argument(shape)
        except ShapeError as error:
            raise BlackBoxError(
                f"the output {term.output!r} has shape {shapes[place][1]}, and terms[{index}] "
                f"can't read it: its {error}"
            ) from None
        size = math.prod(own)
        linear = Identity(size) if term.operator is None else bind(term.operator, own)
        return cls(index, term, slice(start, start + size), linear, shape)

    def _column(self, array: Array | None, default: float) -> Array:
        return np.broadcast_to(default if array is None else array, self.shape).reshape(-1, 1)

    @cached_property
    def missing(self) -> NDArray[np.bool_]:
        return np.isnan(self._column(self.term.target, 0.0))[:, 0]

    @cached_property
    def _target(self) -> Array:
        target = self._column(self.term.target, float(self.term.log))
        return np.log(target) if self.term.log else target

    @cached_property
    def _sigma(self) -> Array:
        return self._column(self.term.sigma, 1.0)

    @cached_property
    def _lifted(self) -> tuple[KnownTerm, LinearMap, Shape]:
        return self.term.lifted(self.shape) or (self.term, Identity(self.map.rows), self.shape)

    @cached_property
    def function(self) -> Function:
        phi, _, shape = self._lifted
        return Exact(phi, shape, self.term.factor, None)

    @property
    def size(self) -> int:
        return self._lifted[1].rows

    @cached_property
    def _idle(self) -> Array:
        """What stands in for a missing residual: zero, or the nearest point of a set."""
        zeros = np.zeros(self.map.rows)
        return self.function.project(zeros) if self.term.entrywise else zeros

    @cached_property
    def idle_value(self) -> float:
        """What those stand-ins add to the function's value."""
        if self.function.constrains or not self.term.entrywise:
            return 0.0
        values = self.term.values(self._idle.reshape(1, *self.shape))[0]
        return self.term.factor * float(values[self.missing].sum())

    @property
    def is_measured(self) -> bool:
        return self.term.target is not None and bool(np.nan_to_num(self.term.target).any())

    def measured_sizes(self) -> Array:
        """The measurements' own sizes, in the units of the residuals."""
        sizes = np.where(
            self.missing, 0.0, ((1.0 if self.term.log else self._target) / self._sigma)[:, 0]
        )
        return np.sqrt(self._lifted[1].row_squares(sizes**2))

    def simulated(self, values: Array) -> Array:
        return apply(self.map, values[self.entries])

    def _misfit(self, simulated: Array) -> Array:
        with np.errstate(all="ignore"):
            return (
                (np.log(simulated) if self.term.log else simulated) - self._target
            ) / self._sigma

    def residuals(self, values: Array) -> Array:
        misfit = self._misfit(self.simulated(values))
        misfit[self.missing] = self._idle[self.missing, None]
        return apply(self._lifted[1], misfit)

    def _scaled(self, values: Array, changes: Array) -> Array:
        with np.errstate(all="ignore"):
            scaled = changes / self._sigma / (self.simulated(values) if self.term.log else 1.0)
        scaled[self.missing] = 0.0
        return scaled

    def changes(self, values: Array, changes: Array) -> Array:
        """To first order, what changes of the values at one point do to the residuals."""
        return apply(self._lifted[1], self._scaled(values, self.simulated(changes)))

    def errors(self, values: Array, errors: Array) -> Array:
        """The residuals' standard deviations, for independent errors in the values at one point."""
        spread = np.sqrt(self.map.row_squares(np.nan_to_num(errors[self.entries]) ** 2))
        scaled = self._scaled(values, spread[:, None])[:, 0]
        return np.sqrt(self._lifted[1].row_squares(scaled**2))

    def complaint(self, values: Array) -> str:
        """Why the residuals at one point are not all usable."""
        simulated = self.simulated(values)[~self.missing]
        what = f"the output {self.term.output!r}"
        if np.isnan(simulated).any():
            return f"{what} holds NaN"
        if self.term.log and (simulated <= 0).any():
            return f"{what} holds {simulated.min():.3g}, which has no logarithm"
        return f"{what} holds an infinite value, or one too large to square"

    def comparison(self, values: Array, at: Array | None) -> Comparison | None:
        """The output at one point beside its measurements, if the term has any."""
        if self.term.target is None or self.function.constrains:
            return None
        simulated = self.simulated(values)
        return Comparison(
            term=self.index,
            output=self.term.output or "",
            measured=np.broadcast_to(self.term.target, self.shape),
            simulated=simulated.reshape(self.shape),
            residuals=self._misfit(simulated).reshape(self.shape),
            sigma=None if self.term.sigma is None else self._sigma.reshape(self.shape),
            log=self.term.log,
            at=at,
        )


def bind_readings(problem: Problem, shapes: OutputShapes) -> list[Reading]:
    """Raises `BlackBoxError` if a term doesn't fit outputs of these shapes."""
    return [
        Reading.of(index, term, shapes)
        for index, term in enumerate(problem.terms)
        if term.output is not None and isinstance(term, KnownTerm)
    ]


def compare(problem: Problem, values: Array, shapes: OutputShapes) -> list[Comparison]:
    """One row of a simulator's values, beside each term's measurements."""
    readouts = (problem.simulator and problem.simulator.outputs) or {}
    comparisons = []
    for reading in bind_readings(problem, shapes):
        readout, plain = readouts.get(reading.term.output or ""), reading.term.operator is None
        comparisons.append(
            reading.comparison(values[:, None], readout.at if readout and plain else None)
        )
    return [comparison for comparison in comparisons if comparison]
