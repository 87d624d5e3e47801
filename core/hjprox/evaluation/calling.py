"""Calling a loaded black box, and reading what it returns. The same in process and on Ray."""

import math
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from hjprox.base.arrays import Array, Shape
from hjprox.evaluation.forks import in_this_process
from hjprox.evaluation.loading import Loaded, describe_exception
from hjprox.evaluation.outputs import read_jacobian, read_outputs
from hjprox.evaluation.protocol import Outcome, OutputShapes
from hjprox.evaluation.returned import CallFailed, alike, by_name, labelled, real
from hjprox.terms.simulator import Costly, Simulator

_BATCH_ADVICE = (
    "\nAll {count} points of this batched call count as failed. "
    "To keep the good ones, return NaN for the bad ones."
)


class Caller:
    def __init__(self, box: Costly, loaded: Loaded) -> None:
        assert loaded.function is not None
        self._function = partial(in_this_process, loaded.function)
        self._gradient = loaded.gradient and partial(in_this_process, loaded.gradient)
        self._batched = box.batched
        self._block_size = box.block_size
        self._names = box.names
        self._simulates = isinstance(box, Simulator)

    def call(self, points: Array, with_gradient: bool) -> Outcome:
        """Evaluate one slice. Whatever goes wrong, short of Ctrl-C, is part of the outcome."""
        started = perf_counter()
        try:
            if self._simulates:
                values, shapes = self._outputs(points)
                gradients = self._jacobians(points, values, shapes) if with_gradient else None
            else:
                values, shapes = self._values(points), ()
                gradients = self._gradients(points, values) if with_gradient else None
        except CallFailed as error:
            report = str(error)
        except (Exception, SystemExit) as error:
            report = describe_exception(error)
            if len(points) > 1:
                report += _BATCH_ADVICE.format(count=len(points))
        else:
            return Outcome(values, perf_counter() - started, {}, gradients, shapes)
        seconds = perf_counter() - started
        return failed_outcome(points, self._block_size, with_gradient, seconds, report)

    def _shape(self, points: Array) -> Shape:
        return points.shape if self._batched else points.shape[1:]

    def _argument(self, points: Array) -> Any:
        if self._names is None:
            return points.copy() if self._batched else points[0, ...].copy()
        entries = points.T.copy() if self._batched else points[0].tolist()
        return dict(zip(self._names, entries, strict=True))

    def _outputs(self, points: Array) -> tuple[Array, OutputShapes]:
        return read_outputs(self._function(self._argument(points)), len(points), self._batched)

    def _jacobians(self, points: Array, values: Array, shapes: OutputShapes) -> Array:
        if self._gradient is None:
            raise CallFailed("a jacobian was asked for, but the simulator has none")
        if not np.isfinite(values).any():
            return np.full((*values.shape, points[0].size), np.nan)
        returned, lead = self._gradient(self._argument(points)), points.shape[: self._batched]
        return read_jacobian(returned, shapes, lead, points.shape[1:], self._names)

    def _values(self, points: Array) -> Array:
        returned = self._function(self._argument(points))
        count, blocks = len(points), count_blocks(points, self._block_size)
        if isinstance(returned, float) and count == blocks == 1:
            return np.array(returned, ndmin=2)
        values = real(returned, "function")
        expected = ((count,) if self._batched else ()) + ((blocks,) if self._block_size else ())
        entrywise = self._block_size == 1 and alike(values.shape, points.shape)
        if not (entrywise or alike(values.shape, expected)):
            raise CallFailed(
                f"the function returned shape {values.shape} for an argument of shape "
                f"{self._shape(points)}; expected shape {expected}"
                + ("" if expected else ", a single number")
            )
        return values.reshape(count, blocks)

    def _gradients(self, points: Array, values: Array) -> Array:
        if self._gradient is None:
            raise CallFailed("a gradient was asked for, but the black box has none")
        if not np.isfinite(values).all(axis=1).any():
            return np.full(points.shape, np.nan)
        returned, expected = self._gradient(self._argument(points)), self._shape(points)
        if self._names and (slopes := labelled(returned)) is not None:
            returned = by_name(slopes, self._names, expected[:-1], "gradient")
        gradients = real(returned, "gradient")
        if not alike(gradients.shape, expected):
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
