"""What the driver asks of a method."""

import sys
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace

import numpy as np

from hjprox.base.arrays import Array
from hjprox.models.bundle.belief import Belief
from hjprox.planning.costs import FEWEST_FRESH
from hjprox.planning.setup import Setup
from hjprox.sampling.gate import Gate, Order
from hjprox.solving.stopping import Reading
from hjprox.splitting.evidence import Point
from hjprox.splitting.functions import objective
from hjprox.splitting.iteration import SplittingState

_NOISY_ITERATIONS = 200
# A noisy result's fresh mean gets one in this many evaluations of the budget, up to a limit.
_FRESH_SHARE = 25
_MOST_FRESH = 32


@dataclass
class Memory:
    """What a method carries from one iteration to the next. It is part of the checkpoint."""

    orbit: SplittingState | None = None
    beliefs: list[Belief] = field(default_factory=list)
    anchor: Point | None = None
    """Where the models are centred."""
    candidate: Array | None = None
    """Where the models have their minimum, and the next batch is drawn."""
    promised: float = 0.0
    """The decrease that the models expect there."""
    gap: float = np.inf
    """The error that the models allow the anchor to have."""
    slopes: Array = field(default_factory=lambda: np.empty(0))
    """Each row is a slope that `gap` may have overlooked at the anchor."""
    audited: float = 0.0
    """What the models promised when their cuts were last checked, or else at the start."""
    setbacks: int = 0
    """Starts that gave nothing usable."""
    collapsed: list[int] = field(default_factory=list)
    """Terms whose weights have collapsed."""


@dataclass(frozen=True)
class Turn:
    """What the driver tells a method about the iteration to come."""

    iteration: int
    most: int
    """How many iterations the budget still allows."""
    goal: float
    """The error in the objective that would count as converged."""
    strict: float
    """The same, with no allowance for an objective that tends to zero."""
    rng: np.random.Generator


class Method(ABC):
    most_iterations: int
    """The budget when the user gives none."""
    patience: int
    """The fewest iterations with no progress that count as a stall."""

    def __init__(self, setup: Setup, gate: Gate) -> None:
        self.setup, self.gate = setup, gate

    @abstractmethod
    def advance(self, memory: Memory, turn: Turn) -> tuple[Memory, Reading | None]:
        """Iterate. If an evaluation raises, `memory` is as it was."""

    def is_random(self, memory: Memory) -> bool:
        declared = any(site.box and site.box.noisy for site in self.setup.sites.values())
        return declared or any(belief.random for belief in memory.beliefs)

    def default_iterations(self, memory: Memory) -> int:
        """Under noise a run improves for ever, so with no budget at all it gets a short one."""
        options = self.setup.options
        unlimited = not (options.max_evaluations or options.max_seconds)
        if not unlimited:
            return sys.maxsize
        return _NOISY_ITERATIONS if self.is_random(memory) else self.most_iterations

    def reserved(self, memory: Memory) -> int:
        """Evaluations to keep back for `conclude`."""
        if not self.is_random(memory):
            return 0
        share = (self.setup.options.max_evaluations or sys.maxsize) // (
            _FRESH_SHARE * len(self.setup.sites)
        )
        return len(self.setup.sites) * (
            max(FEWEST_FRESH, min(_MOST_FRESH, share)) if memory.orbit else FEWEST_FRESH
        )

    def conclude(self, memory: Memory, best: Point, cut_short: bool) -> tuple[Point, float]:
        """The point to report, and the standard error of its value. Under noise, a fresh mean.

        `cut_short` says that `max_evaluations` ended the run, perhaps with a few to spare.
        """
        if not self.is_random(memory):
            return best, 0.0
        sites = list(self.setup.sites.values())
        count = min(self.reserved(memory), self.gate.left) // len(sites)
        orders = [
            Order.of(site, np.repeat(site.locate(best.x)[None], count, axis=0)) for site in sites
        ]
        answers = self.gate.evaluate(orders)
        totals = sum(
            (a.values.sum(axis=1) for s, a in zip(sites, answers, strict=True) if not s.constrains),
            np.zeros(count),
        )
        totals = totals[~np.isnan(totals)]
        if len(totals) < FEWEST_FRESH:
            return best, np.nan
        mean = objective(self.setup.pieces, best.x) + float(totals.mean())
        return replace(best, objective=mean), float(totals.std(ddof=1) / np.sqrt(len(totals)))

    def warnings(self, memory: Memory, slight: float) -> list[str]:
        """`slight` is the least error in the objective's values that is worth a word."""
        return []
