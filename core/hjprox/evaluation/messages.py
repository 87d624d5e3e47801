"""Slices and outcomes as they travel between processes.

Pickling an array costs more than evaluating a cheap function, so numbers travel as bytes.
"""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple, Self

import numpy as np

from hjprox.base.arrays import Array, Shape
from hjprox.evaluation.protocol import Outcome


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

    values: bytes
    blocks: int
    gradients: bytes
    shape: Shape
    """That of one gradient."""
    details: list[tuple[int, float, dict[int, str]]]
    """The count, the seconds and the errors of each slice."""

    @classmethod
    def of(cls, outcomes: Sequence[Outcome]) -> Self:
        gradients = [each.gradients for each in outcomes if each.gradients is not None]
        return cls(
            _joined([each.values for each in outcomes]),
            outcomes[0].values.shape[1],
            _joined(gradients),
            gradients[0].shape[1:] if gradients else (),
            [(len(each.values), each.seconds, each.errors) for each in outcomes],
        )

    def outcomes(self) -> Iterator[Outcome]:
        values = np.frombuffer(bytearray(self.values)).reshape(-1, self.blocks)
        slopes = np.frombuffer(bytearray(self.gradients)).reshape(-1, *self.shape)
        start = 0
        for count, seconds, errors in self.details:
            rows = slice(start, start + count)
            yield Outcome(values[rows], seconds, errors, slopes[rows] if self.gradients else None)
            start += count


def _joined(arrays: Sequence[Array]) -> bytes:
    return np.concatenate(arrays, dtype=np.float64).tobytes() if arrays else b""
