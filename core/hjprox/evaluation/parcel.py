"""Slices and outcomes as they travel between processes.

Pickling an array costs more than evaluating a cheap function, so many slices share one.
"""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple, Self

import numpy as np

from hjprox.arrays import Array
from hjprox.evaluation.protocol import Outcome, Slice


class Request(NamedTuple):
    """Slices of one black box, which all ask for the gradient or all don't."""

    points: Array
    counts: list[int]
    with_gradient: bool

    @classmethod
    def of(cls, slices: Sequence[Slice]) -> Self:
        points = [piece.points for piece in slices]
        return cls(np.concatenate(points), list(map(len, points)), slices[0].with_gradient)

    def slices(self) -> Iterator[Array]:
        for start, stop in pairwise(accumulate(self.counts, initial=0)):
            yield self.points[start:stop]


class Reply(NamedTuple):
    """The outcomes of a request's first slices: at least one, and not always all."""

    values: Array
    gradients: Array | None
    details: list[tuple[int, float, dict[int, str]]]
    """The count, the seconds and the errors of each slice."""

    @classmethod
    def of(cls, outcomes: Sequence[Outcome]) -> Self:
        gradients = [each.gradients for each in outcomes if each.gradients is not None]
        return cls(
            np.concatenate([each.values for each in outcomes]),
            np.concatenate(gradients) if gradients else None,
            [(len(each.values), each.seconds, each.errors) for each in outcomes],
        )

    def outcomes(self) -> Iterator[Outcome]:
        start = 0
        for count, seconds, errors in self.details:
            rows = slice(start, start + count)
            gradients = None if self.gradients is None else self.gradients[rows]
            yield Outcome(self.values[rows], seconds, errors, gradients)
            start += count
