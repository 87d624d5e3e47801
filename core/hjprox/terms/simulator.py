"""A costly function or program that returns curves, which terms then read."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from hjprox.base.schema import field_error
from hjprox.terms.black_box import BlackBox, Named, check_domain
from hjprox.terms.code import Function, Keyword
from hjprox.terms.sets import Box

BARE_OUTPUT = "y"
"""The name of the output of a simulator that returns one array."""


class Simulator(Named):
    """It runs once for a point, and returns an array or a dict of named arrays and numbers."""

    function: Function | None = None
    """A callable, a class whose instances are callable, or the name `module:function`."""
    command: Annotated[list[str], Field(min_length=1)] | None = None
    """A program and its arguments, run with no shell, in place of a function."""
    params: dict[str, Keyword] = Field(default_factory=dict)
    """Keyword arguments for the function, or for the class's constructor."""
    batched: bool = False
    """The function takes many points at once. The first axis counts them, in each output too."""
    domain: Box | None = None
    """Bounds on the unknowns, outside which it is never run."""
    noisy: bool = False
    """Its outputs at one point vary from call to call."""
    timeout: Annotated[float, Field(gt=0)] | None = None
    """Seconds after which a call is killed and counts as failed."""
    resources: dict[str, Annotated[float, Field(ge=0)]] = Field(default_factory=dict)
    """What one call needs of Ray: `CPU`, `GPU`, `memory` or a custom resource."""
    jacobian: Function | None = None
    """Takes the same arguments, and returns each output's derivatives, with the unknowns last."""

    def __init__(self, function: Any = None, /, **fields: Any) -> None:
        super().__init__(**fields if function is None else {"function": function, **fields})

    # Without this pydantic would call __init__ to validate, and drop the context on the way.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @model_validator(mode="after")
    def _check_fields(self) -> Self:
        if (self.function is None) == (self.command is None):
            raise field_error(("function",), "give either a function or a command")
        check_domain(self.domain)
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
