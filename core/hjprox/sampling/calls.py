"""Calls whose outcomes a model reads whole, since it learns their shapes from them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from hjprox.base.arrays import Array
from hjprox.evaluation.protocol import Outcome, Slice
from hjprox.terms.simulator import Costly


@dataclass(frozen=True)
class Call:
    term: int
    box: Costly
    points: Array
    with_gradient: bool
    take: Callable[[int, Outcome], dict[int, str]]
    """Is given each slice's first row and its outcome, in order. Says why any row failed."""

    @property
    def count(self) -> int:
        return len(self.points)


def cut(calls: Sequence[Call], serial: int) -> list[tuple[Slice, Call, int]]:
    """The slices of these calls, each with its call and its first row there."""
    slices = []
    for call in calls:
        width = math.ceil(math.sqrt(call.count)) if call.box.batched else 1
        for at in range(0, call.count, width or 1):
            points = call.points[at : at + width]
            piece = Slice(call.term, call.box, serial + at, points, call.with_gradient)
            slices.append((piece, call, at))
        serial += call.count
    return slices
