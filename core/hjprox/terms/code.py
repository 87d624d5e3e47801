"""How a black box's functions and parameters are written in JSON."""

import base64
import math
import re
import sys
from collections.abc import Callable
from typing import Annotated, Any, Self

import numpy as np
from pydantic import PlainSerializer, PlainValidator, SerializationInfo, ValidationInfo

from hjprox.base.arrays import offer_upload, resolve_upload
from hjprox.base.schema import Model
from hjprox.base.shipping import dumps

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
        return cls(pickle=base64.b64encode(dumps(thing)).decode(), python=PYTHON_VERSION, name=name)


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


def _serialise_parameter(value: Any, info: SerializationInfo) -> Any:
    value = value.item() if isinstance(value, np.float64 | np.integer | np.bool_) else value
    if _is_json(value):
        return value
    if _is_numeric(value) and value.size:
        pointer = offer_upload(value, info) if value.dtype == np.float64 else None
        if pointer or np.isfinite(value).all():
            return {"array": pointer or value.tolist(), "dtype": value.dtype.name}
    return (value if isinstance(value, Pickled) else Pickled.of(value)).model_dump()


Keyword = Annotated[
    Any,
    PlainValidator(_validate_parameter, json_schema_input_type=Any),
    PlainSerializer(_serialise_parameter, when_used="json"),
]
"""Plain JSON stays as it is, an array is `{"array": ..., "dtype": ...}`, the rest is pickled."""
