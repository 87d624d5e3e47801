"""The passage between the user's unknowns `x` and the coordinates `z` in which a run moves.

Fixed unknowns have no coordinate. One with `log` has `z = 1 + log(x / start)`, so that it starts
at one and has the size one. The rest are their own coordinates.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from hjprox.base.arrays import Array, Shape
from hjprox.errors import ProblemError
from hjprox.problem import Problem, given_start
from hjprox.terms.base import KnownTerm, Term
from hjprox.terms.black_box import BlackBox
from hjprox.terms.sets import Interval


def is_bound(term: Term) -> bool:
    """Whether a term only bounds each unknown on its own."""
    plain = term.operator is None and term.output is None
    return plain and isinstance(term, Interval) and term.prox == "exact"


def is_known_on_x(term: Term) -> bool:
    """Whether it is a catalogue term on the unknowns that does more than bound them."""
    known = isinstance(term, KnownTerm) and term.output is None
    return known and bool(term.factor) and not is_bound(term)


def bounds_of(problem: Problem) -> tuple[Array, Array]:
    """The tightest of all that parameters, plain boxes and domains say, flattened."""
    lower, upper = np.full(problem.shape, -np.inf), np.full(problem.shape, np.inf)
    if problem.parameters:
        lower, upper = np.array([each.bounds() for each in problem.parameters.values()]).T
    boxes = [(term, term.target) for term in problem.terms if is_bound(term)]
    for term in problem.terms:
        if isinstance(term, BlackBox) and term.domain and term.operator is None:
            boxes.append((term.domain, term.target))
    if problem.simulator and problem.simulator.domain:
        boxes.append((problem.simulator.domain, None))
    for box, target in boxes:
        assert isinstance(box, Interval)
        low, high = (side + (0.0 if target is None else target) for side in box.bounds())
        lower, upper = np.maximum(lower, low), np.minimum(upper, high)
    return lower.ravel(), upper.ravel()


@dataclass(frozen=True)
class Unknowns:
    shape: Shape
    names: tuple[str, ...] | None
    origin: Array
    """The stated start, within the bounds. Like them it is flat, and in the user's units."""
    lower: Array
    upper: Array
    free: NDArray[np.intp]
    """The unknown that each coordinate stands for."""
    logged: NDArray[np.bool_]
    """For each coordinate, whether it is a logarithm."""

    @classmethod
    def of(cls, problem: Problem) -> Self:
        lower, upper = bounds_of(problem)
        origin = np.clip(np.broadcast_to(given_start(problem), problem.shape).ravel(), lower, upper)
        free = np.flatnonzero(lower != upper)
        if not free.size:
            raise ProblemError("every unknown is fixed", ("problem", "parameters"))
        named = problem.parameters or {}
        logs = np.array([each.log for each in named.values()] or [False] * math.prod(problem.shape))
        return cls(problem.shape, tuple(named) or None, origin, lower, upper, free, logs[free])

    def unlogged(self, which: NDArray[np.bool_]) -> Self:
        """With these coordinates in the user's units."""
        return replace(self, logged=self.logged & ~which)

    def to_z(self, x: Array) -> Array:
        """Leading axes pass through, here and in `to_x`."""
        z: Array = x[..., self.free]
        origin = self.origin[self.free][self.logged]
        with np.errstate(divide="ignore", over="ignore"):
            z[..., self.logged] = 1 + np.log(np.maximum(z[..., self.logged], 0) / origin)
        return z

    def to_x(self, z: Array) -> Array:
        x = np.broadcast_to(self.origin, (*z.shape[:-1], len(self.origin))).copy()
        x[..., self.free] = z
        if self.logged.any():
            at, logs = self.free[self.logged], z[..., self.logged]
            low, high = (side[self.logged] for side in self.bounds())
            with np.errstate(over="ignore"):
                inside = np.minimum(self.origin[at] * np.exp(logs - 1), np.finfo(float).max)
            # A logarithm at its bound gives the bound itself, with no rounding.
            inside = np.where(logs <= low, self.lower[at], inside)
            x[..., at] = np.where(np.isfinite(high) & (logs >= high), self.upper[at], inside)
        return np.clip(x, self.lower, self.upper)

    def slopes(self, x: Array) -> Array:
        """The derivative of each free unknown by its coordinate."""
        return np.where(self.logged, x[..., self.free], 1.0)

    def bounds(self) -> tuple[Array, Array]:
        """Of the coordinates."""
        return self._bounds

    @cached_property
    def _bounds(self) -> tuple[Array, Array]:
        return self.to_z(self.lower), self.to_z(self.upper)

    def name(self, index: int) -> str:
        """What messages call the unknown with this flat index."""
        if self.names:
            return self.names[index]
        return f"x[{', '.join(str(int(i)) for i in np.unravel_index(index, self.shape))}]"
