"""How a black box's functions and parameters are written in JSON."""

import base64
import math
import re
import sys
from collections.abc import Callable, Sequence
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator, SerializationInfo, ValidationInfo

from hjprox.base.arrays import offer_upload, resolve_upload
from hjprox.base.schema import Model
from hjprox.base.shipping import dumps_with_digest, reached
from hjprox.base.written import from_marked, to_marked

_IMPORT_NAME = re.compile(r"[^\W\d]\w*(\.[^\W\d]\w*)*:[^\W\d]\w*(\.[^\W\d]\w*)*")
PYTHON_VERSION = f"{sys.version_info.major}.{sys.version_info.minor}"


class Pickled(Model):
    """A Python object in transit. Only the process that evaluates it ever unpickles it."""

    pickle: str
    """Base64 of what cloudpickle made."""
    python: str
    """The major and minor version of the Python that made it."""
    name: str = ""
    digest: Annotated[str, Field(max_length=64)] | None = None
    """The same for the same object in every run of a script, which the pickle is not."""
    part: Annotated[int, Field(ge=0)] | None = None
    """Its place among several objects of one `digest`. The first holds the pickle of them all."""

    @classmethod
    def of(cls, thing: Any) -> Self:
        payload, digest = dumps_with_digest(thing)
        text = base64.b64encode(payload).decode()
        return cls(pickle=text, python=PYTHON_VERSION, name=_name(thing), digest=digest)

    @classmethod
    def together(cls, things: Sequence[Any]) -> list[Self]:
        """In one pickle, so that what they share is still shared when they are loaded."""
        whole = cls.of(tuple(things))
        return [
            whole.model_copy(
                update={"name": _name(thing), "part": part, "pickle": "" if part else whole.pickle}
            )
            for part, thing in enumerate(things)
        ]


def _name(thing: Any) -> str:
    return str(getattr(thing, "__qualname__", type(thing).__qualname__))


def pickled_together(functions: dict[str, Any], params: dict[str, Any]) -> dict[str, Any]:
    """New values for these fields and `params`, if more than one object must be pickled."""
    functions = {name: value for name, value in functions.items() if callable(value)}
    objects = {name: value for name, value in params.items() if _needs_pickle(value)}
    mutable = {name: v for name, v in params.items() if isinstance(v, list | dict | np.ndarray)}
    if functions and mutable.keys() - objects.keys():
        shared = reached([*functions.values(), *objects.values()], mutable)
        objects |= {name: params[name] for name in shared}
    if len(functions) + len(objects) < 2:
        return {}
    parts = iter(Pickled.together([*functions.values(), *objects.values()]))
    update: dict[str, Any] = {name: next(parts) for name in functions}
    return update | {"params": params | {name: next(parts) for name in objects}}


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
    return (value if isinstance(value, Pickled) else Pickled.of(value)).model_dump(
        exclude_none=True
    )


Function = Annotated[
    str | Pickled | Callable[..., Any],
    PlainValidator(_validate_function, json_schema_input_type=str | Pickled),
    PlainSerializer(_serialise_function, when_used="json"),
]


def _is_json(value: Any) -> bool:
    """Whether JSON gives this value back exactly as it is."""
    if type(value) is list:
        return all(map(_is_json, value))
    if type(value) is dict:
        return all(type(key) is str and _is_json(item) for key, item in value.items())
    return (
        value is None
        or type(value) in (bool, int, str)
        or (type(value) is float and math.isfinite(value))
    )


def _is_numeric(value: Any) -> bool:
    return type(value) is np.ndarray and value.dtype.kind in "biuf"


def _validate_parameter(value: Any, info: ValidationInfo) -> Any:
    value = from_marked(value)
    if type(value) is np.ndarray:  # The order that it has after JSON, so that sums agree.
        return np.asarray(value, order="C")
    if not isinstance(value, dict):
        return value
    if {"pickle", "python"} <= set(value):
        return Pickled.model_validate(value)
    if set(value) != {"array", "dtype"}:
        return resolve_upload(value, info)
    if not (
        isinstance(value["dtype"], str) and re.fullmatch(r"bool|(u?int|float)\d\d?", value["dtype"])
    ):
        raise ValueError("dtype must name a NumPy type of real numbers, such as 'float64'")
    try:
        return np.array(resolve_upload(value["array"], info), dtype=value["dtype"])
    except (TypeError, OverflowError) as error:
        raise ValueError(f"the array can't be read as {value['dtype']}: {error}") from None


def _plain(value: Any) -> Any:
    return to_marked(
        value.item() if isinstance(value, np.float64 | np.integer | np.bool_) else value
    )


def _needs_pickle(value: Any) -> bool:
    """Arrays of numbers aside: even one that is pickled can hold no other object."""
    return not (_is_json(_plain(value)) or _is_numeric(value) or isinstance(value, Pickled))


def _serialise_parameter(value: Any, info: SerializationInfo) -> Any:
    if _is_json(plain := _plain(value)):
        return plain
    if _is_numeric(value) and value.size:
        pointer = offer_upload(value, info) if value.dtype == np.float64 else None
        if pointer or np.isfinite(value).all():
            return {"array": pointer or value.tolist(), "dtype": value.dtype.name}
    return (value if isinstance(value, Pickled) else Pickled.of(value)).model_dump(
        exclude_none=True
    )


Keyword = Annotated[
    Any,
    PlainValidator(_validate_parameter, json_schema_input_type=Any),
    PlainSerializer(_serialise_parameter, when_used="json"),
]
"""Plain JSON stays as it is, an array is `{"array": ..., "dtype": ...}`, the rest is pickled."""
