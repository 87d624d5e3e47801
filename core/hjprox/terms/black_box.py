"""A term known only by its values."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PrivateAttr, model_validator

from hjprox.base.arrays import Shape, ShapeError
from hjprox.base.schema import Model, field_error
from hjprox.terms.base import Blocks, Term
from hjprox.terms.code import Function, Keyword
from hjprox.terms.sets import Box


class Named(Model):
    """User's code that may take its argument as a dict."""

    _names: tuple[str, ...] | None = PrivateAttr(default=None)

    @property
    def names(self) -> tuple[str, ...] | None:
        """The keys under which it gets the entries of a point, if it gets a dict."""
        return self._names

    def taking(self, names: tuple[str, ...] | None) -> Self:
        if names is None:
            return self
        copy = self.model_copy()
        copy._names = names
        return copy


def check_domain(domain: Box | None) -> None:
    if domain and any(part is not None for part in (domain.operator, domain.target, domain.output)):
        raise field_error(("domain",), "a domain is a plain box, with no operator or target")


class BlackBox(Term, Named):
    """A function or a program whose values are all that the solver sees."""

    kind: Literal["black_box"] = "black_box"
    function: Function | None = None
    """A callable, a class whose instances are callable, or the name `module:function`."""
    command: Annotated[list[str], Field(min_length=1)] | None = None
    """A program and its arguments, run with no shell, in place of a function."""
    params: dict[str, Keyword] = Field(default_factory=dict)
    """Keyword arguments for the function, or for the class's constructor."""
    batched: bool = False
    """The function takes many points at once, counted by the first axis."""
    block_size: Annotated[int, Field(gt=0)] | None = None
    """The function returns one value for each block of this many consecutive entries."""
    domain: Box | None = None
    """Bounds on its argument, outside which it is never evaluated."""
    noisy: bool = False
    """Its value at one point varies from call to call."""
    timeout: Annotated[float, Field(gt=0)] | None = None
    """Seconds after which a call is killed and counts as failed."""
    resources: dict[str, Annotated[float, Field(ge=0)]] = Field(default_factory=dict)
    """What one call needs of Ray: `CPU`, `GPU`, `memory` or a custom resource."""
    gradient: Function | None = None
    """A function that takes the same arguments and returns the gradient."""

    def __init__(self, function: Any = None, /, **fields: Any) -> None:
        super().__init__(**fields if function is None else {"function": function, **fields})

    # Without this pydantic would call __init__ to validate, and drop the context on the way.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @model_validator(mode="after")
    def _check_fields(self) -> Self:
        if (self.function is None) == (self.command is None):
            raise field_error(("function",), "give either a function or a command")
        if self.output is not None:
            advice = "have the simulator return its value, and read that with hj.Linear"
            raise field_error(("output",), f"a black box can't read an output: {advice}")
        check_domain(self.domain)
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
