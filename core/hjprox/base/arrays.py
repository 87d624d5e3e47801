"""NumPy and SciPy arrays as fields of pydantic models.

In JSON an array is a number, nested lists, or `{"sha256": ...}`, which points to an upload.
Whoever holds the uploads passes a hook in pydantic's context:

- validation: `context={"load_array": load}`, where `load(sha256)` returns the dense or sparse
  array, or raises `ValueError`;
- serialisation: `context={"store_array": store}`, where `store(array)` returns the digest under
  which it keeps the array, or `None` to have it written inline.
"""

import re
from typing import Annotated, Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from pydantic import (
    PlainSerializer,
    PlainValidator,
    SerializationInfo,
    ValidationInfo,
    WithJsonSchema,
)

Array = NDArray[np.float64]
Shape = tuple[int, ...]

_DIGEST = "^[0-9a-f]{64}$"
_UPLOAD_SCHEMA = {
    "type": "object",
    "properties": {"sha256": {"type": "string", "pattern": _DIGEST}},
    "required": ["sha256"],
    "additionalProperties": False,
}


def array_schema(*entry: str) -> dict[str, Any]:
    """The JSON schema of an array whose entries have the given JSON types."""
    entries = [{"type": name} for name in entry]
    nested = {"type": "array", "items": {"anyOf": [*entries, {"type": "array", "items": {}}]}}
    return {"anyOf": [*entries, nested, _UPLOAD_SCHEMA]}


def resolve_upload(value: Any, info: ValidationInfo) -> Any:
    """The array that `{"sha256": ...}` points to. Any other value comes back as it is."""
    if not (isinstance(value, dict) and set(value) == {"sha256"}):
        return value
    if not (isinstance(value["sha256"], str) and re.fullmatch(_DIGEST, value["sha256"])):
        raise ValueError("sha256 must be 64 lower-case hexadecimal digits")
    load = (info.context or {}).get("load_array")
    if load is None:
        raise ValueError("an uploaded array can be read only by the service that holds it")
    return load(value["sha256"])


def offer_upload(array: Any, info: SerializationInfo) -> dict[str, str] | None:
    """The pointer to `array`, if the serialisation's context chooses to keep it."""
    store = (info.context or {}).get("store_array")
    digest = store(array) if store else None
    return {"sha256": digest} if digest else None


def real_array(value: Any, *, null: float = np.nan) -> Array:
    """A read-only float64 copy of `value`, with `null` in place of each `None`."""
    if sp.issparse(value):
        raise ValueError("expected a dense array; only an operator may be sparse")
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        raw = np.asarray(value) if not _holds_text(value) else np.array("")
    except ValueError:
        raise ValueError("the array is ragged: its rows differ in length") from None
    if raw.dtype == object and all(v is None or isinstance(v, int | float) for v in raw.flat):
        try:
            raw = np.array([null if v is None else float(v) for v in raw.flat]).reshape(raw.shape)
        except OverflowError:
            raise ValueError("the array holds a number too large for a float") from None
    if raw.dtype.kind not in "biuf":
        raise ValueError("expected a real number or an array of real numbers")
    if raw.size == 0:
        raise ValueError("the array is empty")
    array = np.array(raw, dtype=np.float64, order="C")
    array.flags.writeable = False
    return array


def _holds_text(value: Any) -> bool:
    # NumPy would pad every entry to the longest string, which a short request can make huge.
    if isinstance(value, list | tuple):
        kinds = set(map(type, value))
        return str in kinds or (bool(kinds & {list, tuple}) and any(map(_holds_text, value)))
    return isinstance(value, str)


def finite_array(value: Any) -> Array:
    array = real_array(value)
    refuse_entries(~np.isfinite(array), "is NaN, infinite or missing")
    return array


def refuse_entries(bad: NDArray[np.bool_], complaint: str) -> None:
    if bad.any():
        index = [int(i) for i in np.unravel_index(bad.argmax(), bad.shape)]
        raise ValueError(f"entry {index} {complaint}" if index else f"the value {complaint}")


def _validate_finite(value: Any, info: ValidationInfo) -> Array:
    return finite_array(resolve_upload(value, info))


def _validate_measured(value: Any, info: ValidationInfo) -> Array:
    return real_array(resolve_upload(value, info))


def _bound_validator(unbounded: float) -> PlainValidator:
    def validate(value: Any, info: ValidationInfo) -> Array:
        array = real_array(resolve_upload(value, info), null=unbounded)
        refuse_entries(np.isnan(array), "is NaN")
        refuse_entries(array == -unbounded, f"is {-unbounded}, which nothing can satisfy")
        return array

    return PlainValidator(validate)


def serialise_array(array: Array, info: SerializationInfo) -> Any:
    if not info.mode_is_json() or isinstance(array, float):
        return array
    if pointer := offer_upload(array, info):
        return pointer
    finite = np.isfinite(array)
    return (
        array if finite.all() else np.where(finite, array.astype(object), np.array(None))
    ).tolist()


_SERIALISER = PlainSerializer(serialise_array)
_NULLABLE = WithJsonSchema(array_schema("number", "null"))

FiniteArray = Annotated[
    Array, PlainValidator(_validate_finite), _SERIALISER, WithJsonSchema(array_schema("number"))
]
MeasuredArray = Annotated[Array, PlainValidator(_validate_measured), _SERIALISER, _NULLABLE]
"""An array that a run produced. JSON has `null` for what is not finite."""
LowerBound = Annotated[Array, _bound_validator(-np.inf), _SERIALISER, _NULLABLE]
UpperBound = Annotated[Array, _bound_validator(np.inf), _SERIALISER, _NULLABLE]


def check_fits(name: str, array: Array, shape: Shape) -> None:
    """Raise unless `array` broadcasts to `shape`."""
    sides = zip(reversed(array.shape), reversed(shape), strict=False)
    if array.ndim > len(shape) or any(have not in (1, want) for have, want in sides):
        raise ShapeError(name, f"has shape {array.shape}, which doesn't fit shape {shape}")


class ShapeError(ValueError):
    """A field of a term doesn't fit the shape that the term acts on."""

    def __init__(self, field: str, complaint: str) -> None:
        super().__init__(f"{field} {complaint}")
        self.field = field
