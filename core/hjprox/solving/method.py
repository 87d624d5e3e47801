"""What the driver asks of a method."""

import sys
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, Generic

import numpy as np

from hjprox.base.arrays import Array
from hjprox.models.interface import State, Summary, Turn
from hjprox.planning.costs import FEWEST_FRESH
from hjprox.planning.setup import Setup
from hjprox.sampling.gate import Gate
from hjprox.sampling.rounds import drive, fresh_totals
from hjprox.splitting.evidence import Point
from hjprox.splitting.functions import objective

# Under noise the error falls as the root of the batches, so a few hundred gain most of it.
_NOISY_ITERATIONS = 200
# A noisy result's fresh mean gets one in this many evaluations of the budget, up to a limit at
# which its standard error is known to an eighth.
_FRESH_SHARE = 25
_MOST_FRESH = 32


class Method(ABC, Generic[State]):
    state_type: type[State]
    """What it carries between iterations. With no arguments it gives the state before the first."""
    most_iterations: int
    """The budget when the user gives none."""
    patience: int
    """The fewest iterations with no progress that count as a stall."""

    def __init__(self, setup: Setup, gate: Gate) -> None:
        self.setup, self.gate = setup, gate

    @abstractmethod
    def advance(self, state: State, turn: Turn) -> tuple[State, Summary | None]:
        """Iterate. If an evaluation raises, `state` is as it was."""

    @abstractmethod
    def started(self, state: State) -> bool: ...

    def reopened(self, state: State) -> State:
        """The state without whatever would end the run again at once."""
        return state

    def is_random(self, state: State) -> bool:
        return self.setup.declared_noisy

    def default_iterations(self, state: State) -> int:
        """Under noise a run improves for ever, so with no budget at all it gets a short one."""
        options = self.setup.options
        if options.max_evaluations or options.max_seconds:
            return sys.maxsize
        return _NOISY_ITERATIONS if self.is_random(state) else self.most_iterations

    def reserved(self, state: State) -> int:
        """Evaluations to keep back for `conclude`."""
        if not self.is_random(state):
            return 0
        each = self.setup.calls_per_point
        share = (self.setup.options.max_evaluations or sys.maxsize) // (_FRESH_SHARE * each)
        return each * max(FEWEST_FRESH, min(_MOST_FRESH, share) * self.started(state))

    def totals(self, state: State, x: Array, count: int) -> Array:
        """`count` fresh totals of the costly terms at `x`, with NaN for those that fail."""
        return drive(self.gate, fresh_totals(self.setup, x, count))

    def conclude(self, state: State, best: Point, cut_short: bool) -> tuple[Point, float]:
        """The point to report, and the standard error of its value. Under noise, a fresh mean.

        `cut_short` says that `max_evaluations` ended the run, perhaps with a few to spare.
        """
        if not self.is_random(state):
            return best, 0.0
        count = min(self.reserved(state), self.gate.left) // self.setup.calls_per_point
        values = self.totals(state, best.x, count)
        values = values[~np.isnan(values)]
        if len(values) < FEWEST_FRESH:
            return best, np.nan
        error = float(values.std(ddof=1) / np.sqrt(len(values)))
        mean = objective(self.setup.pieces, best.x) + float(values.mean())
        return replace(best, objective=mean), error

    def jacobian(self, state: State) -> Array | None:
        return None

    def warnings(self, state: State, slight: float) -> list[str]:
        """`slight` is the least error in the objective's values that is worth a word."""
        return []

    def report(self, state: State, point: Point) -> dict[str, Any]:
        """Further fields of the result."""
        return {}
