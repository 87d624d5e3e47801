"""Terms as the splittings see them: a convex function of a flat vector, behind a linear map."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hjprox.base.arrays import Array, Shape
from hjprox.base.linear import Identity, LinearMap, Matrix, chain
from hjprox.operators import bind
from hjprox.terms.base import Constraint, KnownTerm, SmoothTerm, Step, Term
from hjprox.terms.losses import LeastSquares, Quadratic


class Function(ABC):
    entrywise: bool = False
    """`prox` takes a step for each entry."""
    constrains: bool = False
    curved: bool = False
    """It has a curvature worth scaling the unknowns by."""
    quadratic: bool = False
    """`hessian` is exact."""
    smoothness: float = 0.0

    @abstractmethod
    def value(self, u: Array) -> float:
        """The value, leaving out any indicator."""

    @abstractmethod
    def prox(self, u: Array, t: Step) -> Array: ...

    def project(self, u: Array) -> Array:
        """The nearest point at which the function is finite."""
        return u

    def gradient(self, u: Array) -> Array:
        raise TypeError("this function has no gradient")

    def hessian(self, size: int) -> Matrix:
        """A bound on a smooth function's Hessian, exact if it is quadratic. 1-D if diagonal."""
        return np.full(size, self.smoothness)

    def bends(self, size: int) -> Array:
        """The diagonal of `hessian`."""
        hessian = self.hessian(size)
        result: Array = np.maximum(hessian if hessian.ndim == 1 else hessian.diagonal(), 0.0)
        return result

    def bend(self, u: Array) -> Array:
        """`hessian` times `u`."""
        hessian = self.hessian(len(u))
        result: Array = hessian * u if hessian.ndim == 1 else hessian @ u
        return result


@dataclass(frozen=True)
class Piece:
    map: LinearMap
    function: Function

    @property
    def direct(self) -> bool:
        """Its prox is a point in the space of the unknowns."""
        return isinstance(self.map, Identity)


class Zero(Function):
    entrywise = True

    def value(self, u: Array) -> float:
        return 0.0

    def prox(self, u: Array, t: Step) -> Array:
        return u


class Exact(Function):
    """`factor * phi(u - target)` for a term of the catalogue."""

    def __init__(self, term: KnownTerm, shape: Shape, factor: float, target: Array | None) -> None:
        self._term, self._shape, self._factor, self._target = term, shape, factor, target
        self.entrywise, self.constrains = term.entrywise, isinstance(term, Constraint)
        if isinstance(term, SmoothTerm):
            self.curved, self.smoothness = True, factor * term.smoothness()
            self.quadratic = isinstance(term, LeastSquares | Quadratic)

    def _argument(self, u: Array) -> Array:
        return (u if self._target is None else u - self._target).reshape(self._shape)

    def value(self, u: Array) -> float:
        if self.constrains:
            return 0.0
        return self._factor * float(self._term.values(self._argument(u)[None]).sum())

    def prox(self, u: Array, t: Step) -> Array:
        if isinstance(t, np.ndarray):
            t = t.reshape(self._shape) if self.entrywise else float(t[0])
        moved = self._term.proximal(self._argument(u), self._factor * t).ravel()
        return moved if self._target is None else moved + self._target

    def project(self, u: Array) -> Array:
        return self.prox(u, 1.0) if self.constrains else u

    def gradient(self, u: Array) -> Array:
        if not isinstance(self._term, SmoothTerm):
            return super().gradient(u)
        return self._factor * self._term.slope(self._argument(u)).ravel()

    def hessian(self, size: int) -> Matrix:
        if isinstance(self._term, Quadratic):
            return self._factor * self._term.hessian
        return super().hessian(size)


class Clipped(Function):
    """An entrywise function plus intervals. For each entry, their prox is prox then clip."""

    entrywise = constrains = True

    def __init__(self, first: Function, intervals: list[Function]) -> None:
        self._first, self._intervals = first, intervals

    def value(self, u: Array) -> float:
        return self._first.value(u)

    def prox(self, u: Array, t: Step) -> Array:
        return self._clip(self._first.prox(u, t))

    def project(self, u: Array) -> Array:
        return self._clip(self._first.project(u))

    def _clip(self, u: Array) -> Array:
        for interval in self._intervals:
            u = interval.project(u)
        return u


@dataclass(frozen=True)
class BoundTerm:
    """A term once the unknowns' shape is known: `factor * phi(map(x) - target)`."""

    phi: Term
    map: LinearMap
    shape: Shape
    factor: float
    target: Array | None

    @classmethod
    def of(cls, term: Term, unknowns: Shape) -> "BoundTerm":
        shape = term.argument_shape(unknowns)
        plain = term.operator is None
        linear = Identity(int(np.prod(shape))) if plain else bind(term.operator, unknowns)
        target = None if term.target is None else np.broadcast_to(term.target, shape).ravel()
        if isinstance(term, KnownTerm) and (lifted := term.lifted(shape)):
            phi, outer, shape = lifted
            target = None if target is None else outer.forward(target)
            return cls(phi, chain(outer, linear), shape, term.factor, target)
        return cls(term, linear, shape, term.factor, target)

    def exact(self, phi: KnownTerm) -> Piece:
        """The piece that applies `phi`, the term's own or its domain, to the term's argument."""
        return Piece(self.map, Exact(phi, self.shape, self.factor, self.target))


def objective(pieces: Sequence[Piece], x: Array) -> float:
    return sum(piece.function.value(piece.map.forward(x)) for piece in pieces)
