"""A term known only by its values."""

import base64
import math
import re
import sys
from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

import cloudpickle
from pydantic import Field, PlainSerializer, PlainValidator, model_validator

from hjprox.arrays import Shape, ShapeError
from hjprox.model import Model, field_error
from hjprox.terms.base import Blocks, Term
from hjprox.terms.sets import Box

_IMPORT_NAME = re.compile(r"[^\W\d]\w*(\.[^\W\d]\w*)*:[^\W\d]\w*(\.[^\W\d]\w*)*")
PYTHON_VERSION = f"{sys.version_info.major}.{sys.version_info.minor}"


class Pickled(Model):
    """A Python object in transit. Only the process that evaluates it ever unpickles it."""

    pickle: str
    """Base64 of what cloudpickle made."""
    python: str
    """The major and minor version of the Python that made it."""
    name: str = ""

    @classmethod
    def of(cls, thing: Any) -> Self:
        name = getattr(thing, "__qualname__", type(thing).__qualname__)
        payload = base64.b64encode(cloudpickle.dumps(thing)).decode()
        return cls(pickle=payload, python=PYTHON_VERSION, name=name)


def _validate_function(value: Any) -> Any:
    if isinstance(value, dict):
        return Pickled.model_validate(value)
    named = isinstance(value, str) and _IMPORT_NAME.fullmatch(value)
    if not (named or callable(value) or isinstance(value, Pickled)):
        raise ValueError("expected a callable or a name of the form 'module:function'")
    return value


def _serialise_function(value: Any) -> Any:
    if isinstance(value, str):
        return value
    return (value if isinstance(value, Pickled) else Pickled.of(value)).model_dump()


Function = Annotated[
    str | Pickled | Callable[..., Any],
    PlainValidator(_validate_function, json_schema_input_type=str | Pickled),
    PlainSerializer(_serialise_function, when_used="json"),
]


class BlackBox(Term):
    """A function or a program whose values are all that the solver sees."""

    kind: Literal["black_box"] = "black_box"
    function: Function | None = None
    """A callable, a class whose instances are callable, or the name `module:function`."""
    command: Annotated[list[str], Field(min_length=1)] | None = None
    """A program and its arguments, run with no shell, in place of a function."""
    params: dict[str, Any] = {}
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
    resources: dict[str, Annotated[float, Field(ge=0)]] = {}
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
        if self.domain and (self.domain.operator is not None or self.domain.target is not None):
            raise field_error(("domain",), "a domain is a plain box, with no operator or target")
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
