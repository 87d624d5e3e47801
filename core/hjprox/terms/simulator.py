"""A costly function or program that returns curves, which terms then read."""

from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import Field, model_validator

from hjprox.base.schema import field_error
from hjprox.terms.black_box import BlackBox
from hjprox.terms.code import Function
from hjprox.terms.readout import Readout
from hjprox.terms.runnable import Runnable

BARE_OUTPUT = "y"
"""The name of the output of a simulator that returns one array."""

_Name = Annotated[str, Field(min_length=1, max_length=200)]


class Simulator(Runnable):
    """It runs once for a point, and returns an array or a dict of named arrays and numbers."""

    outputs: Annotated[dict[_Name, Readout], Field(min_length=1)] | None = None
    """Where the program leaves each output. By default `y` is the table that it prints."""
    jacobian: Function | None = None
    """Takes the same arguments, and returns each output's derivatives, with the unknowns last."""

    if TYPE_CHECKING:  # Else a type checker makes one up from the fields.

        def __init__(self, function: Any = None, /, **fields: Any) -> None: ...

    @model_validator(mode="after")
    def _check_outputs(self) -> Self:
        if self.outputs and not self.command:
            raise field_error(("outputs",), "outputs are for a command; a function returns a dict")
        if self.command and self.batched:
            raise field_error(("batched",), "a simulator's program is run for one point at a time")
        return self

    @property
    def gradient(self) -> Function | None:
        """With `block_size`, this lets an evaluator hold a simulator as it holds a black box."""
        return self.jacobian

    @property
    def block_size(self) -> None:
        return None


Costly = BlackBox | Simulator
"""What an evaluator runs."""
