"""The columns of a job's evaluations, which both exports share.

There is a row for each evaluation, in the order that they finished. A term's points and values
never change their sizes, so the columns are known as soon as each term has been seen to work.
"""

import functools
import itertools
import math
from typing import Any

import numpy as np

from hjprox.base.arrays import Array, Shape
from hjprox.evaluation.protocol import OutputShapes
from hjprox_service.store.journal import JournalReader, Record

CHUNK_BYTES = 2**18


@functools.lru_cache(maxsize=64)
def _spans(shapes: OutputShapes) -> dict[tuple[str, Shape], slice]:
    ends = itertools.accumulate(math.prod(shape) for _, shape in shapes)
    return {
        output: slice(end - math.prod(output[1]), end)
        for output, end in zip(shapes, ends, strict=True)
    }


class Table:
    def __init__(self, journal: JournalReader, request: Any) -> None:
        """`request` is the job's own, which was valid when it was submitted."""
        self.journal = journal
        problem = request.get("problem", {"terms": [{"kind": "black_box"}]})
        terms = dict(enumerate(problem["terms"]))
        self.parameters: list[str] = list(problem.get("parameters") or ())
        self._simulator = next((i for i, t in terms.items() if t.get("output") is not None), None)
        boxes = {
            i: t for i, t in terms.items() if t["kind"] == "black_box" and t.get("weight") != 0
        }
        direct = {i for i, box in boxes.items() if box.get("operator") is None}
        self._named = {*direct, self._simulator} if self.parameters else set()
        self.entries = self.unnamed_entries = self.blocks = 0
        self.outputs: OutputShapes = ()
        unseen = {*boxes, self._simulator} - {None}
        for record in journal:
            self._widen(record)
            if record.term != self._simulator or self.outputs:
                unseen.discard(record.term)
            if not unseen:
                break

    def _widen(self, record: Record) -> None:
        entries, values = record.points.shape[1], record.outcome.values.shape[1]
        self.entries = max(self.entries, entries)
        if not self.is_named(record):
            self.unnamed_entries = max(self.unnamed_entries, entries)
        if self.is_simulated(record):
            self.outputs = self.outputs or record.outcome.shapes
        elif values > 1:
            self.blocks = max(self.blocks, values)

    def is_named(self, record: Record) -> bool:
        """Whether its points hold the parameters, and not what an operator made of them."""
        return record.term in self._named

    def is_simulated(self, record: Record) -> bool:
        return record.term == self._simulator

    def output(self, record: Record, output: tuple[str, Shape]) -> Array | None:
        """Flat, with a row for each point, if the call gave this output in this shape."""
        span = _spans(record.outcome.shapes).get(output)
        return None if span is None else record.outcome.values[:, span]

    def errors(self, record: Record) -> list[str]:
        outcome, misfit = record.outcome, ""
        if outcome.shapes and outcome.shapes != self.outputs:
            odd = [output for output in outcome.shapes if output not in self.outputs]
            misfit = "; ".join(f"no column fits {name!r} of shape {shape}" for name, shape in odd)
        return [outcome.errors.get(row, misfit) for row in range(len(record.points))]

    def totals(self, record: Record) -> list[float]:
        """A black box's values, summed over blocks. A simulator has none."""
        if self.is_simulated(record):
            return [np.nan] * len(record.points)
        return [sum(row) for row in record.outcome.values.tolist()]


def seconds_each(record: Record) -> float:
    return record.outcome.seconds / len(record.points)
