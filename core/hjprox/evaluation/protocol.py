"""What the driver asks of an evaluator, and what it gets back."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from hjprox.base.arrays import Array, Shape
from hjprox.terms.simulator import Costly

OutputShapes = tuple[tuple[str, Shape], ...]
"""A simulator's outputs, in the order in which they lie in a row of values."""


@dataclass(frozen=True, slots=True)
class Slice:
    """The points of one call: a single point, or several for a batched function.

    The driver cuts slices from the batch's size alone. An evaluator may pack them into messages
    as it likes, but never splits or joins them.
    """

    term: int
    """The black box's index in the problem's terms, or that of the simulator's first reader."""
    box: Costly
    """The same object for the whole run, so that it can be loaded once."""
    serial: int
    """Evaluations made before this slice's first. A replayed run repeats serials and points."""
    points: Array
    """Shape `(count, *argument shape)`. The function gets a private, writable copy."""
    with_gradient: bool = False


@dataclass(slots=True)
class Outcome:
    """What became of one slice."""

    values: Array
    """Shape `(count, blocks)`, as returned, with no weight. NaN where there was no value.

    A simulator's row holds its outputs end to end, or one NaN if the call failed.
    """
    seconds: float
    """The duration of the whole call."""
    errors: dict[int, str] = field(default_factory=dict)
    """For each row that raised, crashed, timed out or had the wrong shape: what happened."""
    gradients: Array | None = None
    """If the slice asked: the shape of the points, or `(count, outputs, unknowns)`."""
    shapes: OutputShapes = ()
    """From a simulator whose call worked."""
    folder: bytes | None = None
    """From a program that is `keeping_folders`: a zip archive of its scratch folder."""


class Evaluator(Protocol):
    def evaluate(self, slices: Sequence[Slice]) -> Iterator[tuple[int, Outcome]]:
        """Yield each slice's index in `slices` with its outcome, in the order that they finish.

        A point that fails is an outcome, not an exception. `BlackBoxError` says that no point
        can be evaluated, and ends the run as failed. Any other exception passes through the
        driver, which keeps the state of its last whole iteration.
        """
