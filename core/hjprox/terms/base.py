"""What every term shares: the rule `weight * phi(operator @ x - target)`."""

import math
from abc import abstractmethod
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from hjprox.base.arrays import Array, FiniteArray, Shape, check_fits
from hjprox.base.linear import LinearMap
from hjprox.base.schema import Model
from hjprox.operators import AnyOperator, output_shape

Blocks = NDArray[np.intp]
"""Flat indices, one row a block. Rows shorter than the longest are padded with -1."""
Step = float | Array
"""One step size, or one for each entry."""


class Term(Model):
    kind: str
    weight: Annotated[float, Field(ge=0)] = 1.0
    operator: AnyOperator | None = None
    """Applied to the unknowns first: a matrix, a sparse matrix or a structured operator."""
    target: FiniteArray | None = None
    """Subtracted from the operator's output."""

    if not TYPE_CHECKING:

        def __init__(self, *unnamed: object, **fields: object) -> None:
            if unnamed:
                raise TypeError(f"name the fields, as in {type(self).__name__}(weight=0.5)")
            super().__init__(**fields)

        # Without this pydantic would call __init__ to validate, and drop the context on the way.
        __init__.__pydantic_base_init__ = True

    def argument_shape(self, shape: Shape) -> Shape:
        """The shape of `operator @ x` for unknowns of this shape."""
        return shape if self.operator is None else output_shape(self.operator, shape)

    def check_argument(self, shape: Shape) -> None:
        """Raise `ShapeError` unless the term's own arrays fit an argument of this shape."""
        for name in type(self).model_fields:
            value = getattr(self, name)
            if name != "operator" and isinstance(value, np.ndarray):
                check_fits(name, value, shape)

    def blocks(self, shape: Shape) -> Blocks:
        """Disjoint sets of entries, over which `phi` is a sum."""
        return np.arange(math.prod(shape)).reshape(1, -1)

    @property
    def factor(self) -> float:
        """The number that multiplies `phi`."""
        return self.weight


class KnownTerm(Term):
    """A convex term of the catalogue. A new one gives `values` and `proximal`."""

    prox: Literal["exact", "hj"] = "exact"
    """With `hj` the solver uses only this term's values."""

    entrywise: ClassVar[bool] = False
    """`phi` is a sum over entries, so `proximal` takes a step for each."""

    @abstractmethod
    def values(self, u: Array) -> Array:
        """`phi` of each block, for points counted by the first axis of `u`."""

    @abstractmethod
    def proximal(self, u: Array, t: Step) -> Array:
        """The minimiser of `phi(v) + |v - u|^2 / 2t`."""

    def blocks(self, shape: Shape) -> Blocks:
        whole = super().blocks(shape)
        return whole.T if self.entrywise else whole

    def lifted(self, shape: Shape) -> "tuple[KnownTerm, LinearMap, Shape] | None":
        """For a term with no direct prox: a simpler one, the map before it and that map's shape."""
        return None


class SmoothTerm(KnownTerm):
    """A term with a Lipschitz gradient."""

    @abstractmethod
    def slope(self, u: Array) -> Array:
        """The gradient of `phi`."""

    @abstractmethod
    def smoothness(self) -> float:
        """A Lipschitz constant of that gradient."""


class Constraint(KnownTerm):
    """The indicator of a convex set. Its weight has no effect.

    `values` measures how far outside the set each block lies, so it is zero on the set and
    finite beyond it. `proximal` is the projection.
    """

    @property
    def factor(self) -> float:
        return 1.0


def rows(u: Array) -> Array:
    """Points counted by the first axis, each flattened."""
    return u.reshape(len(u), -1)
