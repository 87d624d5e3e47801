"""Slices and outcomes as they travel between processes.

Pickling an array costs more than evaluating a cheap function, so numbers travel as bytes.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple, Self

import numpy as np

from hjprox.base.arrays import Array, Shape
from hjprox.evaluation.protocol import Outcome, OutputShapes


class Request(NamedTuple):
    """Slices of one black box, which all ask for the gradient or all don't."""

    points: bytes
    shape: Shape
    """That of one point."""
    counts: list[int]
    with_gradient: bool

    @classmethod
    def of(cls, slices: Sequence[Array], with_gradient: bool) -> Self:
        return cls(_joined(slices), slices[0].shape[1:], list(map(len, slices)), with_gradient)

    def slices(self) -> Iterator[Array]:
        points = np.frombuffer(self.points).reshape(-1, *self.shape)
        for start, stop in pairwise(accumulate(self.counts, initial=0)):
            yield points[start:stop]


class Reply(NamedTuple):
    """The outcomes of a request's first slices: at least one, and not always all."""

    numbers: bytes
    """Each slice's values, followed by its gradients."""
    details: list[tuple[Shape, float, dict[int, str], Shape | None, OutputShapes, bytes | None]]
    """The fields of each slice's outcome, with shapes in place of arrays."""

    @classmethod
    def of(cls, outcomes: Sequence[Outcome]) -> Self:
        arrays, details = [], []
        for each in outcomes:
            slopes = None if each.gradients is None else each.gradients.shape
            arrays += [each.values] if each.gradients is None else [each.values, each.gradients]
            rest = each.shapes, each.folder
            details.append((each.values.shape, each.seconds, each.errors, slopes, *rest))
        return cls(_joined(arrays), details)

    def outcomes(self) -> Iterator[Outcome]:
        numbers, start = np.frombuffer(bytearray(self.numbers)), 0

        def take(shape: Shape) -> Array:
            nonlocal start
            start += (size := math.prod(shape))
            return numbers[start - size : start].reshape(shape)

        for shape, seconds, errors, slopes, shapes, folder in self.details:
            values = take(shape)
            yield Outcome(values, seconds, errors, take(slopes) if slopes else None, shapes, folder)


def _joined(arrays: Sequence[Array]) -> bytes:
    return np.concatenate(arrays, axis=None, dtype=np.float64).tobytes() if arrays else b""
