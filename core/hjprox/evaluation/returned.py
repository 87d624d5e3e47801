"""Turning what a user's function returned into real arrays, or saying why it can't be."""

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


def by_name(slopes: Mapping[str, Any], names: tuple[str, ...], shape: Shape, what: str) -> Array:
    """Derivatives of this shape, one for each name, along a last axis. NaN for one left out."""
    if strangers := [name for name in slopes if name not in names]:
        raise CallFailed(f"the {what} has an {unknown('parameter', strangers[0], names)}")
    columns = [real(slopes.get(name, np.nan), what) for name in names]
    try:
        return np.stack([np.broadcast_to(column, shape) for column in columns], axis=-1)
    except ValueError:
        raise CallFailed(f"the {what} has an entry that doesn't fit shape {shape}") from None
