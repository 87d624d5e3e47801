"""Calling a loaded black box, and reading what it returns. The same in process and on Ray."""

import math
import reprlib
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from hjprox.base.arrays import Array, Shape
from hjprox.evaluation.loading import describe_exception
from hjprox.evaluation.protocol import Outcome
from hjprox.terms.black_box import BlackBox

_BATCH_ADVICE = (
    "\nAll {count} points of this batched call count as failed. "
    "To keep the good ones, return NaN for the bad ones."
)


class CallFailed(Exception):
    """A call gave no usable value. The message says it all, so no traceback is shown."""


class Caller:
    def __init__(
        self,
        box: BlackBox,
        function: Callable[..., Any],
        gradient: Callable[..., Any] | None,
    ) -> None:
        self._function = function
        self._gradient = gradient
        self._batched = box.batched
        self._block_size = box.block_size

    def call(self, points: Array, with_gradient: bool) -> Outcome:
        """Evaluate one slice. Whatever goes wrong, short of Ctrl-C, is part of the outcome."""
        started = perf_counter()
        try:
            values = self._values(points)
            gradients = self._gradients(points, values) if with_gradient else None
        except CallFailed as error:
            report = str(error)
        except (Exception, SystemExit) as error:
            report = describe_exception(error)
            if len(points) > 1:
                report += _BATCH_ADVICE.format(count=len(points))
        else:
            return Outcome(values, perf_counter() - started, {}, gradients)
        seconds = perf_counter() - started
        return failed_outcome(points, self._block_size, with_gradient, seconds, report)

    def _argument(self, points: Array) -> Array:
        copy: Array = points.copy() if self._batched else points[0, ...].copy()
        return copy

    def _values(self, points: Array) -> Array:
        returned = self._function(self._argument(points))
        count, blocks = len(points), count_blocks(points, self._block_size)
        if isinstance(returned, float) and count == blocks == 1:
            return np.array(returned, ndmin=2)
        values = _real(returned, "function")
        expected = ((count,) if self._batched else ()) + ((blocks,) if self._block_size else ())
        entrywise = self._block_size == 1 and _alike(values.shape, points.shape)
        if not (entrywise or _alike(values.shape, expected)):
            raise CallFailed(
                f"the function returned shape {values.shape} for an argument of shape "
                f"{self._argument(points).shape}; expected shape {expected}"
                + ("" if expected else ", a single number")
            )
        return values.reshape(count, blocks)

    def _gradients(self, points: Array, values: Array) -> Array:
        if self._gradient is None:
            raise CallFailed("a gradient was asked for, but the black box has none")
        if not np.isfinite(values).all(axis=1).any():
            return np.full(points.shape, np.nan)
        argument = self._argument(points)
        expected = argument.shape
        gradients = _real(self._gradient(argument), "gradient")
        if not _alike(gradients.shape, expected):
            raise CallFailed(
                f"the gradient returned shape {gradients.shape}; expected shape {expected}"
            )
        return gradients.reshape(points.shape)


def count_blocks(points: Array, block_size: int | None) -> int:
    return math.prod(points.shape[1:]) // block_size if block_size else 1


def failed_outcome(
    points: Array, block_size: int | None, with_gradient: bool, seconds: float, report: str
) -> Outcome:
    """The outcome of a call in which every point failed for one reason."""
    return Outcome(
        values=np.full((len(points), count_blocks(points, block_size)), np.nan),
        seconds=seconds,
        errors=dict.fromkeys(range(len(points)), report),
        gradients=np.full(points.shape, np.nan) if with_gradient else None,
    )


def _alike(have: Shape, want: Shape) -> bool:
    return have == want or [n for n in have if n != 1] == [n for n in want if n != 1]


def _real(returned: Any, what: str) -> Array:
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
