"""A term known only by its values."""

import math
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from hjprox.base.arrays import Shape, ShapeError
from hjprox.base.schema import field_error
from hjprox.terms.base import Blocks, Term
from hjprox.terms.code import Function
from hjprox.terms.runnable import Runnable


class BlackBox(Runnable, Term):
    """A function or a program whose values are all that the solver sees."""

    kind: Literal["black_box"] = "black_box"
    block_size: Annotated[int, Field(gt=0)] | None = None
    """The function returns one value for each block of this many consecutive entries."""
    gradient: Function | None = None
    """A function that takes the same arguments and returns the gradient."""

    if TYPE_CHECKING:  # Else a type checker makes one up from the fields.

        def __init__(self, function: Any = None, /, **fields: Any) -> None: ...

    @model_validator(mode="after")
    def _refuse_output(self) -> Self:
        if self.output is not None:
            advice = "have the simulator return its value, and read that with hj.Linear"
            raise field_error(("output",), f"a black box can't read an output: {advice}")
        return self

    def check_argument(self, shape: Shape) -> None:
        super().check_argument(shape)
        size = math.prod(shape)
        if self.block_size and size % self.block_size:
            raise ShapeError("block_size", f"{self.block_size} doesn't divide {size} entries")
        if self.domain:
            try:
                self.domain.check_argument(shape)
            except ShapeError as error:
                raise ShapeError("domain", f"is a box whose {error}") from None

    def blocks(self, shape: Shape) -> Blocks:
        whole = super().blocks(shape)
        return whole.reshape(-1, self.block_size) if self.block_size else whole
