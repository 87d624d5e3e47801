"""A problem: unknowns, and the terms whose sum is minimised."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from hjprox.base.arrays import FiniteArray, ShapeError, check_fits
from hjprox.base.schema import Model, field_error
from hjprox.terms import AnyTerm

_MOST_AXES = 8


def _as_shape(value: Any) -> Any:
    return (value,) if isinstance(value, int | float | np.number) else value


def _as_terms(value: Any) -> Any:
    if isinstance(value, Model):
        raise ValueError("expected a list of terms: put this one in brackets")
    return value


_Side = Annotated[int, Field(gt=0, lt=2**31)]
_Sides = Annotated[tuple[_Side, ...], Field(min_length=1, max_length=_MOST_AXES)]


class Problem(Model):
    """Minimise the sum of `terms`, each `weight * phi(operator @ x - target)`."""

    shape: Annotated[_Sides, BeforeValidator(_as_shape, json_schema_input_type=_Side | _Sides)]
    """The shape of the unknowns. Functions get, and results have, this shape."""
    terms: Annotated[list[AnyTerm], Field(min_length=1), BeforeValidator(_as_terms)]
    x0: FiniteArray | None = None
    """Where to start. Zeros if left out."""
    scale: FiniteArray | None = None
    """The size of a meaningful change: one number, or one for each unknown."""

    @model_validator(mode="after")
    def _check_shapes(self) -> Self:
        if self.scale is not None and not (self.scale > 0).all():
            raise field_error(("scale",), "scale must be positive")
        path: tuple[str | int, ...] = ()
        try:
            for name, array in (("x0", self.x0), ("scale", self.scale)):
                if array is not None:
                    check_fits(name, array, self.shape)
            for index, term in enumerate(self.terms):
                path = ("terms", index)
                term.check_argument(term.argument_shape(self.shape))
        except ShapeError as error:
            raise field_error((*path, error.field), str(error)) from None
        return self
