"""When a run is over, and what to tell its user.

Each iteration offers a `gap`: an estimate, from above, of how far the optimum lies below the best
point. With `unit` the objective's size, the goal is

    tolerance * unit,   or the values' resolution if that is larger and no tolerance was given.

The first time that `gap <= goal` is a *claim*. It is confirmed, and the run has converged, if it
holds for another twentieth of the run and the objective falls by no more than the goal meanwhile.
A claim that its own batch has verified is confirmed at once.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from hjprox.base.arrays import Array
from hjprox.base.storing import stored
from hjprox.models.interface import Summary, Verdict
from hjprox.result import Status
from hjprox.splitting.evidence import Point

# An objective that tends to zero has no size of its own. Once x has settled, and the objective is
# within the tolerance of zero by that measure, its size is this share of its range nearby.
_ZERO_SHARE = 1e-4
# A claim must stand for this share of the run so far, which is what confirming it adds to the cost.
_CONFIRMATION = 0.05
# This many scales away, a move of one scale is lost in the rounding of x.
_RUNAWAY = 1e15
# Noise above this share of all that the objective is known to vary by leaves nothing to vouch for.
_COARSEST = 0.1
# A gap within this many resolutions, that no further batch narrows, is put down to the noise.
_NEAR_NOISE = 100.0

ADVICE = {
    Status.CONVERGED: "",
    Status.BUDGET: "Raise it, or loosen the tolerance.",
    Status.STALLED: "Check `scale`, mark a noisy black box as `noisy`, or loosen the tolerance.",
    Status.DIVERGED: "The objective may have no minimum: add a constraint or a penalty.",
    Status.INFEASIBLE: "`violation` says by how much the nearest point misses. Relax one of them.",
    Status.FAILED: "",
    Status.CANCELLED: "`x` is the best point so far.",
    Status.RUNNING: "`x` is the best point so far.",
}


def worded(status: Status, finding: str = "") -> str:
    """A result's message: the status, what was found, and what to do about it."""
    word = "Still running" if status == Status.RUNNING else status.value.capitalize()
    return f"{word}{': ' if finding else ''}{finding}. {ADVICE[status]}".rstrip()


@stored("iteration", "merit", "gap", "excess", "iterate")
@dataclass(frozen=True)
class Mark:
    """Where the run stood at one iteration."""

    iteration: int = 0
    merit: float = np.inf
    gap: float = np.inf
    excess: float = np.inf
    iterate: Array = field(default_factory=lambda: np.empty(0))


@stored(
    "best",
    "first",
    "spread",
    "nearby",
    "gap",
    "claim",
    "progress",
    "status",
    "finding",
    "precision",
    "tolerance",
    "resolution",
    "reached",
)
@dataclass(frozen=True)
class StoppingState:
    best: Point | None = None
    first: float = np.nan
    """The objective at the start."""
    spread: float = 0.0
    """How much the objective changed over one `scale` there."""
    nearby: float = np.inf
    """The same, where the run now stands."""
    gap: float = np.inf
    claim: Mark | None = None
    """Where the evidence first sufficed, while it awaits confirmation."""
    progress: Mark = field(default_factory=Mark)
    """Where the run last made progress."""
    status: str = Status.RUNNING.value
    finding: str = ""
    """What the test that ended the run found."""
    precision: float = np.nan
    """The relative error that the latest verdict vouches for."""
    tolerance: float = 1.0
    """The latest iteration's. Format 1 has none."""
    resolution: float = 0.0
    """The least error that the noise lets a run prove, if the tolerance may rise to that."""
    reached: float = np.nan
    """The merit at which a noisy run converged, if it went on to spend its budget."""

    @property
    def span(self) -> float:
        """How much the objective is known to vary."""
        return max(self.first - self.best.objective, self.spread) if self.best else np.nan

    def goal(self, tolerance: float, settled: bool) -> float:
        return max(tolerance * self.unit(settled), self.resolution)

    def unit(self, settled: bool = False) -> float:
        """What errors are relative to: the objective's size, or its range if that is smaller.

        So neither a constant added to the objective nor a poor start loosens the tolerance.
        """
        if self.best is None or not np.isfinite(self.best.objective):
            return np.nan
        size, fall = abs(self.best.objective), self.first - self.best.objective
        # An oversized scale inflates the spread, so that counts only if the start was near zero
        # too.
        floor = _ZERO_SHARE * min(self.nearby or np.inf, fall if fall > size else self.span)
        vanishes = settled and size <= self.tolerance * floor
        return floor if vanishes else min(size, self.span)

    @property
    def residual(self) -> float:
        """The gap, relative to the unit."""
        if not self.gap:
            return 0.0
        unit = self.unit(settled=True)
        return self.gap / unit if unit else np.inf

    def reopened(self) -> "StoppingState":
        """With no verdict and no claim. The next iteration counts as progress."""
        kept = StoppingState(self.best, self.first, self.spread, self.nearby, self.gap)
        return replace(kept, progress=Mark(self.progress.iteration), tolerance=self.tolerance)

    def ended(self, verdict: Verdict) -> "StoppingState":
        status, precision = verdict.status.value, verdict.precision
        return replace(self, status=status, finding=verdict.message, precision=precision)


@dataclass(frozen=True)
class Criteria:
    tolerance: float
    patience: int
    """The fewest iterations with no progress that count as a stall."""
    scale: Array
    adaptive: bool = False
    """The tolerance rises to the noise."""
    budgeted: bool = False
    """The user set a limit, which a run under random noise spends, as averaging goes on helping."""

    def goal(self, state: StoppingState, settled: bool) -> float:
        """The gap that suffices. With only constraints, any point that meets them will do."""
        return state.goal(self.tolerance, settled) if state.span or state.unit() else np.inf


def assess(
    state: StoppingState, summary: Summary, iteration: int, criteria: Criteria
) -> StoppingState:
    """Take in one iteration, and apply each test in turn."""
    state = _observe(state, summary, criteria)
    assert state.best is not None
    verdict = (
        summary.verdict or _diverged(summary, criteria) or _infeasible(state, summary, criteria)
    )
    if verdict:
        return state.ended(verdict)

    now = Mark(iteration, state.best.merit, state.gap, state.best.excess, summary.iterate)
    sound = not (summary.findings.refuted or summary.guessed)
    supported = np.inf > now.gap <= criteria.goal(state, settled=True)
    fresh = now if sound and supported and now.excess <= criteria.tolerance else None
    claim = fresh if summary.verified else state.claim if sound else None
    if claim and (summary.verified or iteration >= (1 + _CONFIRMATION) * claim.iteration):
        confirmed = replace(state, gap=min(claim.gap, now.gap))
        verdict = _converged(confirmed, summary, claim, now, criteria)
        spends = summary.random and criteria.budgeted and not summary.flaw
        if verdict and not (spends and verdict.precision > criteria.tolerance):
            return confirmed.ended(verdict)
        state, claim = replace(state, reached=now.merit) if verdict else state, None
    claim = claim or fresh

    if _progressed(state, summary, now, criteria):
        mark = replace(now, gap=min(summary.gap, state.progress.gap), iterate=np.empty(0))
        return replace(state, claim=claim, progress=mark)
    if claim is not now and (verdict := _stalled(state, summary, now, criteria)):
        # At a kink, noise keeps the gap further above its own level. That gap is then the
        # precision.
        if not claim and sound and now.excess <= criteria.tolerance and _near_noise(state):
            state, claim = replace(state, resolution=max(state.gap, state.resolution)), now
        # A claim that nothing has refuted for so long needs no further confirmation.
        return state.ended(_success(state, criteria, summary.flaw) if claim else verdict)
    return replace(state, claim=claim)


def _observe(state: StoppingState, summary: Summary, criteria: Criteria) -> StoppingState:
    found, best, tolerance = summary.findings, state.best, criteria.tolerance
    replaced = summary.random or summary.verdict
    if not best or replaced or not best.rank(tolerance) <= summary.point.rank(tolerance):
        best = summary.point
    state = replace(
        state,
        tolerance=tolerance,
        best=best,
        first=state.first if state.best else found.first,
        spread=max(state.spread, found.spread),
        nearby=state.nearby if np.isinf(found.nearby) else found.nearby,
        # The best point may lie above the one that the evidence is for, if only it is feasible.
        gap=summary.gap + max(best.objective - summary.level, 0.0),
    )
    resolution = (found.resolution or state.resolution) * criteria.adaptive
    return replace(state, resolution=resolution if resolution <= _COARSEST * state.span else 0.0)


def _diverged(summary: Summary, criteria: Criteria) -> Verdict | None:
    if np.all(summary.reach < _RUNAWAY * criteria.scale):
        return None
    far = float(np.max(summary.reach / criteria.scale))
    finding = f"the iterates went {far:.1e} times `scale` from the start, past {_RUNAWAY:.0e}"
    return Verdict(Status.DIVERGED, finding)


def _infeasible(state: StoppingState, summary: Summary, criteria: Criteria) -> Verdict | None:
    if not (summary.infeasible and state.best and state.best.excess > criteria.tolerance):
        return None
    return Verdict(
        Status.INFEASIBLE,
        f"at any penalty the constraints are missed by a relative {state.best.excess:.1e}, "
        f"above the tolerance of {criteria.tolerance:g}",
    )


def _converged(
    state: StoppingState, summary: Summary, claim: Mark, now: Mark, criteria: Criteria
) -> Verdict | None:
    moved = np.abs(now.iterate - claim.iterate)
    goal = criteria.goal(state, bool(np.all(moved <= 10 * criteria.tolerance * summary.reach)))
    stayed = summary.random or claim.merit - now.merit <= goal
    return _success(state, criteria, summary.flaw) if state.gap <= goal and stayed else None


def standing_success(state: StoppingState, criteria: Criteria) -> Verdict | None:
    """For a noisy run whose budget ends: the success that it reached, if nothing has refuted it."""
    if not (state.best and abs(state.best.merit - state.reached) <= 2 * state.resolution):
        return None
    return _success(state, criteria) if state.best.excess <= criteria.tolerance else None


def _success(state: StoppingState, criteria: Criteria, flaw: str = "") -> Verdict:
    if flaw:
        return Verdict(Status.STALLED, flaw)
    unit = state.unit(settled=True)
    if state.resolution > criteria.tolerance * unit:
        precision = state.resolution / max(unit, state.resolution)
        finding = f"the objective's relative error is put at under {precision:.1e}"
        return Verdict(Status.CONVERGED, f"{finding}, the least that its noise allows", precision)
    error = min(state.residual, criteria.tolerance)
    finding = f"the objective's relative error is put at {error:.1e}"
    within = f"within the tolerance of {criteria.tolerance:g}"
    return Verdict(Status.CONVERGED, f"{finding}, {within}", criteria.tolerance)


def _near_noise(state: StoppingState) -> bool:
    return state.gap <= min(_NEAR_NOISE * state.resolution, _COARSEST * state.unit(settled=True))


def _progressed(state: StoppingState, summary: Summary, now: Mark, criteria: Criteria) -> bool:
    last, noise = state.progress, summary.findings.noise
    lower = now.merit < last.merit - max(criteria.goal(state, settled=True), noise)
    surer = max(summary.gap, noise) < last.gap / 2
    return lower or surer or criteria.tolerance < now.excess < last.excess / 2


def _stalled(
    state: StoppingState, summary: Summary, now: Mark, criteria: Criteria
) -> Verdict | None:
    # Waiting longer would prove nothing from values that are rougher than the goal.
    rough = max(summary.findings.noise, state.resolution) > criteria.tolerance * state.unit(True)
    idle = now.iteration - state.progress.iteration
    allowed = max(criteria.patience, 0 if rough else state.progress.iteration)
    if summary.random or idle <= allowed:
        return None
    return Verdict(
        Status.STALLED,
        f"no progress in {idle} iterations, where {allowed} are allowed, and the relative error "
        f"may still be {state.residual:.1e}, against a tolerance of {criteria.tolerance:g}",
    )
