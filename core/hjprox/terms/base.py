"""What every term shares: the rule `weight * phi(operator @ x - target)`."""

import math
from abc import abstractmethod
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from hjprox.base.arrays import Array, MeasuredArray, Shape, check_fits, refuse_entries
from hjprox.base.labels import Labelled
from hjprox.base.linear import LinearMap
from hjprox.base.schema import field_error
from hjprox.operators import AnyOperator, output_shape

Blocks = NDArray[np.intp]
"""Flat indices, one row a block. Rows shorter than the longest are padded with -1."""
Step = float | Array
"""One step size, or one for each entry."""


class Term(Labelled):
    kind: str
    weight: Annotated[float, Field(ge=0)] = 1.0
    operator: AnyOperator | None = None
    """Applied to the unknowns first: a matrix, a sparse matrix or a structured operator."""
    target: MeasuredArray | None = None
    """Subtracted from the operator's output. For an `output`, NaN is a missing measurement."""
    output: str | None = None
    """The simulator's output that it acts on, in place of the unknowns."""
    sigma: MeasuredArray | None = None
    """For an `output`: the measurements' standard deviation, by which the misfit is divided."""
    log: bool = False
    """For an `output`: compare logarithms, so that `sigma` is a relative error."""

    @model_validator(mode="after")
    def _check_measurements(self) -> Self:
        name = "target"
        try:
            missing = self._missing()
            name = "sigma" if self.sigma is not None else "log"
            if self.output is None and (self.sigma is not None or self.log):
                raise ValueError(f"{name} is for a term that reads an output of the simulator")
            if self.sigma is not None:
                bad = ~((self.sigma > 0) & (self.sigma < np.inf))
                bad = bad & ~missing if bad.shape == missing.shape else bad
                refuse_entries(bad, f"of sigma for the output {self.output!r} is not positive")
        except ValueError as error:
            raise field_error((name,), str(error)) from None
        return self

    def _missing(self) -> NDArray[np.bool_]:
        """Where the target has no measurement. Raises `ValueError` for one that can't be used."""
        target = np.ones(()) if self.target is None else self.target
        if self.output is None:
            refuse_entries(~np.isfinite(target), "is NaN, infinite or missing")
        whose = f"of the target for the output {self.output!r}"
        refuse_entries(np.isinf(target), f"{whose} is infinite")
        if self.log and self.output is not None:
            refuse_entries(target <= 0, f"{whose} is not positive, so it has no logarithm")
        if np.isnan(target).all():
            raise ValueError(f"every entry {whose} is missing")
        return np.isnan(target)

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
