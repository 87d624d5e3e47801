"""When a run is over, and what to tell its user."""

from dataclasses import dataclass, field, replace

import numpy as np

from hjprox.base.arrays import Array
from hjprox.result import Status
from hjprox.splitting.evidence import Point

# An objective that tends to zero has no size of its own. Once x has settled, the error is
# measured against this share of the objective's range nearby.
_ZERO_SHARE = 1e-4
# Evidence must stand for this share of the run so far, and the objective must stay put meanwhile.
_CONFIRMATION = 0.05
_RUNAWAY = 1e15

ADVICE = {
    Status.CONVERGED: "Converged: the point is stationary and feasible to within the tolerance.",
    Status.BUDGET: "Stopped by {limit} before convergence. Raise it, or loosen the tolerance.",
    Status.STALLED: (
        "Stalled: the objective stopped improving, with no evidence that this is the minimum. "
        "Check `scale`, mark a noisy black box as `noisy`, or loosen the tolerance."
    ),
    Status.DIVERGED: (
        "Diverged: the iterates grew without bound. The objective may have no minimum: add a "
        "constraint or a penalty."
    ),
    Status.INFEASIBLE: (
        "Infeasible: no point meets all the constraints. `violation` says by how much the "
        "nearest misses. Relax one of them."
    ),
    Status.FAILED: "Failed.",
    Status.CANCELLED: "Cancelled. `x` is the best point so far.",
    Status.RUNNING: "Still running. `x` is the best point so far.",
}


@dataclass(frozen=True)
class Reading:
    """What an iteration found."""

    point: Point
    iterate: Array
    """Where the method is heading, which need not be its best point."""
    gap: float
    """The evidence: an estimate, from above, of how far the optimum lies below `level`."""
    level: float
    reach: Array
    iterations: int
    first: float = np.nan
    """From the first iteration only: the objective at the start."""
    spread: float = 0.0
    """From the first iterations only: how much the objective changes over one `scale`."""
    nearby: float = np.inf
    """How much the objective changes over one `scale` from where the run now stands."""
    noise: float = 0.0
    """The error in the objective's values. A smaller change is no progress."""
    delta: float = np.nan
    effective_samples: float = np.nan
    random: bool = False
    """Values are noisy, so the lowest one seen is luck, and `point` stands in its place."""
    refuted: bool = False
    """Earlier evidence was found to be false."""
    guessed: bool = False
    """`gap` rests on slopes that have yet to be measured, so it is no evidence."""
    infeasible: bool = False
    """No price on a sampled constraint has made it hold."""
    partial: bool = False
    """A budget cut the iteration short, so it must leave no trace in a resumed run."""


@dataclass(frozen=True)
class Mark:
    iteration: int = 0
    merit: float = np.inf
    gap: float = np.inf
    excess: float = np.inf
    iterate: Array = field(default_factory=lambda: np.empty(0))


@dataclass(frozen=True)
class Judge:
    """Weighs the readings of a run. It is part of the checkpoint."""

    best: Point | None = None
    first: float = np.nan
    spread: float = 0.0
    nearby: float = np.inf
    gap: float = np.inf
    claim: Mark | None = None
    """Where the evidence first sufficed, while it awaits confirmation."""
    progress: Mark = field(default_factory=Mark)
    """Where the run last made progress."""
    verdict: str = Status.RUNNING.value

    def unit(self, settled: bool = False) -> float:
        """What errors are relative to: the objective's size, or its range if that is smaller.

        So neither a constant added to the objective nor a poor start loosens the tolerance.
        """
        if self.best is None or not np.isfinite(self.best.objective):
            return np.nan
        span = max(self.first - self.best.objective, self.spread)
        nearby = min(self.nearby or span, span)
        return max(min(abs(self.best.objective), span), settled * _ZERO_SHARE * nearby)

    @property
    def residual(self) -> float:
        if not self.gap:
            return 0.0
        unit = self.unit(settled=True)
        return self.gap / unit if unit else np.inf

    def weigh(
        self, reading: Reading, iteration: int, tolerance: float, patience: int, scale: Array
    ) -> "Judge":
        judge, point = self, reading.point
        if self.best is None:
            judge = replace(judge, first=reading.first)
        judge = replace(
            judge,
            spread=max(self.spread, reading.spread),
            nearby=self.nearby if np.isinf(reading.nearby) else reading.nearby,
        )
        keep = (
            self.best and not reading.random and self.best.rank(tolerance) <= point.rank(tolerance)
        )
        best = self.best if self.best and keep else point
        # The best point may lie above the one that the evidence is for, if only it is feasible.
        gap = reading.gap + max(best.objective - reading.level, 0.0)
        judge = replace(judge, best=best, gap=gap)
        if not np.all(reading.reach < _RUNAWAY * scale):
            return replace(judge, verdict=Status.DIVERGED.value)
        if reading.infeasible and best.excess > tolerance:
            return replace(judge, verdict=Status.INFEASIBLE.value)

        strict, lenient = tolerance * judge.unit(), tolerance * judge.unit(settled=True)
        if not lenient:  # Only constraints: any point that meets them will do.
            strict = lenient = np.inf
        now = Mark(iteration, best.merit, gap, best.excess, reading.iterate)
        sound = not (reading.refuted or reading.guessed)
        claim = self.claim if sound else None
        if claim and iteration >= (1 + _CONFIRMATION) * claim.iteration:
            settled = np.all(np.abs(now.iterate - claim.iterate) <= 10 * tolerance * reading.reach)
            goal = lenient if settled else strict
            gap = min(claim.gap, now.gap)
            if gap <= goal and (reading.random or claim.merit - now.merit <= goal):
                return replace(judge, gap=gap, verdict=Status.CONVERGED.value)
            claim = None
        supported = np.inf > now.gap <= lenient and best.excess <= tolerance and sound
        if claim is None and supported:
            claim = now

        last = self.progress
        lower = now.merit < last.merit - max(lenient, reading.noise)
        surer = max(reading.gap, reading.noise) < last.gap / 2
        if lower or surer or tolerance < now.excess < last.excess / 2:
            mark = replace(now, gap=min(reading.gap, last.gap), iterate=np.empty(0))
            return replace(judge, claim=claim, progress=mark)
        # Waiting longer would prove nothing from values that are rougher than the goal.
        rough = reading.noise > lenient
        waited = iteration - last.iteration > max(patience, 0 if rough else last.iteration)
        if waited and not reading.random and claim is not now:
            verdict = Status.CONVERGED if claim else Status.STALLED
            return replace(judge, verdict=verdict.value)
        return replace(judge, claim=claim)
