"""The one gate through which sampled terms are evaluated: it counts, and enforces the budget."""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from hjprox.base.arrays import Array
from hjprox.base.storing import stored
from hjprox.evaluation.protocol import Evaluator, Slice
from hjprox.planning.sampled import SampledTerm
from hjprox.sampling.calls import Call, cut
from hjprox.terms.base import KnownTerm

# Points are made and sent this many numbers at a time, so memory doesn't grow with the batch.
_CHUNK = 2**21
_FAILURES_KEPT = 5
# A larger value has no square in double precision. It is how some functions say that they failed.
_LARGEST = 1e150


class OutOfBudget(Exception):
    """The batch would pass `max_evaluations`, so none of it was evaluated."""


@dataclass(frozen=True)
class Order:
    """Points to evaluate. `make(start, stop)` gives those rows, as `(count, blocks, size)`."""

    site: SampledTerm
    count: int
    make: Callable[[int, int], Array]
    with_gradient: bool = False

    @classmethod
    def of(cls, site: SampledTerm, points: Array, with_gradient: bool = False) -> "Order":
        return cls(site, len(points), lambda start, stop: points[start:stop], with_gradient)


@dataclass(frozen=True)
class Answer:
    values: Array
    """`(count, blocks)`, weighted. NaN where a point failed."""
    gradients: Array | None


@stored("term", "point", "message")
@dataclass(frozen=True)
class Failed:
    term: int
    point: Array
    message: str


@stored("evaluations", "failed", "failures")
@dataclass
class Tally:
    evaluations: int = 0
    failed: int = 0
    failures: list[Failed] = field(default_factory=list)

    def all_failed(self) -> str:
        first = f" The first: {self.failures[0].message}" if self.failures else ""
        count = f"{self.failed} of {self.evaluations}"
        return f"no usable point was found, as {count} evaluations failed.{first}"


def chunk_rows(site: SampledTerm) -> int:
    return max(1, _CHUNK // max(site.index.size, site.lower.size))


class Gate:
    def __init__(self, evaluator: Evaluator, tally: Tally, limit: int | None) -> None:
        self._evaluator, self.tally, self.limit = evaluator, tally, limit

    @property
    def left(self) -> int:
        return sys.maxsize if self.limit is None else self.limit - self.tally.evaluations

    def reserve(self, count: int) -> None:
        if count > self.left:
            raise OutOfBudget

    def evaluate(self, orders: Sequence[Order]) -> list[Answer]:
        """Evaluate the orders together, so that workers wait once for all of them."""
        self.reserve(sum(order.count for order in orders))
        answers, waiting, held = [], [], 0
        serial = self.tally.evaluations
        for order in orders:
            site, box = order.site, order.site.box
            gradients = np.empty((order.count, site.index.size)) if order.with_gradient else None
            answers.append(Answer(np.empty((order.count, len(site.lower))), gradients))
            # A batched function gets about as many slices as points in each: that keeps its
            # calls long, and still leaves several to share out.
            width = math.ceil(math.sqrt(order.count)) if box and box.batched else 1
            for start in range(0, order.count, chunk_rows(site)):
                points = site.arguments(
                    order.make(start, min(start + chunk_rows(site), order.count))
                )
                if not np.isfinite(points).all():
                    raise FloatingPointError("a sample is not finite")
                if isinstance(site.bound.phi, KnownTerm):
                    values = site.bound.factor * site.bound.phi.values(points)
                    answers[-1].values[start : start + len(points)] = values
                    self.tally.evaluations += len(points)
                elif box:
                    for at in range(0, len(points), width):
                        some = points[at : at + width]
                        piece = Slice(site.term, box, serial + at, some, order.with_gradient)
                        waiting.append((piece, site.bound.factor, answers[-1], start + at))
                    held += points.size
                serial += len(points)
                if held >= _CHUNK:
                    self._send(waiting)
                    waiting, held = [], 0
        self._send(waiting)
        return answers

    def call(self, calls: Sequence[Call]) -> None:
        """Evaluate the calls together, and hand each its outcomes in the order of its points."""
        self.reserve(sum(call.count for call in calls))
        slices, early, due = cut(calls, self.tally.evaluations), {}, 0
        if not all(np.isfinite(call.points).all() for call in calls):
            raise FloatingPointError("a sample is not finite")
        for place, arrived in self._evaluator.evaluate([piece for piece, *_ in slices]):
            early[place] = arrived
            while due in early:
                (piece, call, first), outcome = slices[due], early.pop(due)
                self.tally.evaluations += len(piece.points)
                for row, message in sorted(call.take(first, outcome).items()):
                    self._record(piece, row, message, outcome.values[row])
                due += 1

    def _send(self, waiting: list[tuple[Slice, float, Answer, int]]) -> None:
        if not waiting:
            return
        outcomes = {}
        for place, outcome in self._evaluator.evaluate([piece for piece, *_ in waiting]):
            outcomes[place] = outcome
            self.tally.evaluations += len(outcome.values)
        # In the order of the slices, so that the order of finishing changes nothing.
        for place, (piece, factor, answer, start) in enumerate(waiting):
            outcome = outcomes[place]
            rows = slice(start, start + len(outcome.values))
            answer.values[rows] = outcome.values if factor == 1 else factor * outcome.values
            finite = np.abs(outcome.values) < _LARGEST
            if answer.gradients is not None:
                given = np.nan if outcome.gradients is None else outcome.gradients
                answer.gradients[rows] = factor * np.reshape(given, (len(finite), -1))
                finite &= np.isfinite(answer.gradients[rows]).all(axis=1, keepdims=True)
            if not finite.all():
                answer.values[rows][~finite] = np.nan
                for row in np.flatnonzero(~finite.all(axis=1)).tolist():
                    self._record(piece, row, outcome.errors.get(row), outcome.values[row])

    def _record(self, piece: Slice, row: int, error: str | None, values: Array) -> None:
        self.tally.failed += 1
        if len(self.tally.failures) < _FAILURES_KEPT:
            bad = values[~(np.abs(values) < _LARGEST)]
            returned = (
                "NaN" if np.isnan(bad).any() else f"an infinite value, or one past {_LARGEST:g}"
            )
            what = returned if bad.size else "a gradient that is not finite"
            message = error or f"the function returned {what}"
            self.tally.failures.append(Failed(piece.term, piece.points[row].copy(), message))
