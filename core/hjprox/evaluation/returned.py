"""Turning what a user's function returned into real arrays, or saying why it can't be."""

import dataclasses
import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from hjprox.base.arrays import Array, Shape
from hjprox.base.schema import unknown


class CallFailed(Exception):
    """A call gave no usable value. The message says it all, so no traceback is shown."""


def alike(have: Shape, want: Shape) -> bool:
    return have == want or [n for n in have if n != 1] == [n for n in want if n != 1]


def real(returned: Any, what: str) -> Array:
    """A float64 copy, since the function may use its own buffer again."""
    try:
        if isinstance(returned, np.ma.MaskedArray):
            returned = np.ma.filled(returned.astype(np.float64), np.nan)
        raw = np.asarray(returned)
        if raw.dtype.kind in "biuf":
            return raw.astype(np.float64, order="C")
        if raw.dtype == object and all(hasattr(entry, "__float__") for entry in raw.flat):
            return np.array([float(entry) for entry in raw.flat]).reshape(raw.shape)
    except (TypeError, ValueError, OverflowError):
        pass
    raise CallFailed(f"the {what} returned {reprlib.repr(returned)}; expected real numbers")


def labelled(returned: Any) -> dict[str, Any] | None:
    """Its parts by name, if it is a dict, a record of some kind, or pandas with text labels."""
    if hasattr(returned, "_asdict"):  # A named tuple.
        returned = returned._asdict()
    elif dataclasses.is_dataclass(returned):
        returned = {f.name: getattr(returned, f.name) for f in dataclasses.fields(returned)}
    elif isinstance(returned, np.ndarray | np.void) and returned.dtype.names:
        returned = {name: returned[name] for name in returned.dtype.names}
    if not hasattr(returned, "keys"):
        return None
    labels = list(returned.keys())
    if not (isinstance(returned, Mapping) or all(isinstance(label, str) for label in labels)):
        return None
    return {str(label): returned[label] for label in labels}


def by_name(slopes: Mapping[str, Any], names: tuple[str, ...], shape: Shape, what: str) -> Array:
    """Derivatives of this shape, one for each name, along a last axis. NaN for one left out."""
    if strangers := [name for name in slopes if name not in names]:
        raise CallFailed(f"the {what} has an {unknown('parameter', strangers[0], names)}")
    columns = []
    for name in names:
        column = real(slopes.get(name, np.nan), what)
        if alike(column.shape, shape):
            column = column.reshape(shape)
        try:
            columns.append(np.broadcast_to(column, shape))
        except ValueError:
            complaint = f"has shape {column.shape} for {name!r}; expected shape {shape}"
            raise CallFailed(f"the {what} {complaint}") from None
    return np.stack(columns, axis=-1)
