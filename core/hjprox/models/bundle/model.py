"""The steps of an iteration, over all the sampled terms. Each term has a bundle of its own."""

import sys
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hjprox.base.arrays import Array
from hjprox.base.storing import stored
from hjprox.models.bundle import active_set, drawing, penalty, probing, updates
from hjprox.models.bundle.batch import Batch, BatchPlan
from hjprox.models.bundle.diagnostics import diagnose
from hjprox.models.bundle.first_batch import begin
from hjprox.models.bundle.subproblem import NEAR_END, solve_subproblem
from hjprox.models.bundle.term import TermState
from hjprox.models.interface import Findings, Model, NoUsablePoint, Summary, Turn
from hjprox.planning.sampled import SampledTerm
from hjprox.planning.setup import Setup
from hjprox.sampling.rounds import Sampling, fresh_totals, together, values_at
from hjprox.splitting import evidence
from hjprox.splitting.evidence import Point
from hjprox.splitting.functions import objective
from hjprox.splitting.iteration import SplittingState, cold_pairs

# When the start fails, this many rounds of this many points look for one that works. They find a
# region that holds a tenth of the points nine times in ten.
_SEARCH_ROUNDS = 3
_SEARCH_POINTS = 8
# A step is serious unless it is worse by this many times the noise: three standard deviations of
# the difference of two values.
_NOISE_ALLOWANCE = 4.0
# Below this share of the goal, the predicted decrease is lost in one-sided differences' bias.
_CENTRAL_BELOW = 1e-3
# One cut is audited for each digit that the predicted decrease falls by, and all at a claim.
_AUDIT_FALL = 0.1


@stored(
    "splitting",
    "terms",
    "centre",
    "candidate",
    "predicted",
    "gap",
    "slopes",
    "audited",
    "failed_starts",
)
@dataclass(frozen=True)
class BundleState:
    splitting: SplittingState | None = None
    terms: list[TermState] = field(default_factory=list)
    centre: Point | None = None
    candidate: Array | None = None
    """Where the models have their minimum, and the next batch is drawn."""
    predicted: float = 0.0
    """The decrease that the models predict there."""
    gap: float = np.inf
    """The error that the models allow the centre to have."""
    slopes: Array = field(default_factory=lambda: np.empty(0))
    """Each row is a slope that `gap` may have overlooked at the centre."""
    audited: float = 0.0
    """The predicted decrease when the cuts were last audited, or else at the start."""
    failed_starts: int = 0

    @property
    def guessed(self) -> bool:
        return any(active_set.guessing(term.bundle) for term in self.terms)


@dataclass(frozen=True)
class TermTrial:
    """One term's part in a trial."""

    site: SampledTerm
    smooth: bool
    """The splitting takes its gradient."""
    state: TermState
    batch: Batch
    probe_values: Array


@dataclass(frozen=True)
class Trial:
    """An evaluated batch."""

    plan: BatchPlan
    audited: float
    terms: list[TermTrial]
    point: Point
    centre: Point
    probes: list[Point]
    noise: float

    @property
    def allowance(self) -> float:
        return _NOISE_ALLOWANCE * self.noise


class BundleModel(Model[BundleState, Trial]):
    state_type = BundleState
    patience = 40

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._sites = list(setup.sites.values())
        self._smooth = [slot.role == "gradient" for slot in setup.layout.sampled]
        self._blocks = sum(len(site.lower) for site in self._sites)
        # A minimum at a kink can need a cut for each unknown before any step succeeds.
        self.patience = max(self.patience, 2 * max(site.lower.shape[1] for site in self._sites))

    def started(self, state: BundleState) -> bool:
        return state.centre is not None

    def is_random(self, state: BundleState) -> bool:
        return self.setup.declared_noisy or any(term.noise.random for term in state.terms)

    def _point(self, state: BundleState, x: Array, values: list[Array]) -> Point:
        assert state.splitting is not None
        point = evidence.measure(self.setup.pieces, state.splitting.pairs.y, x, self.setup.scale)
        for site, value, term in zip(self._sites, values, state.terms, strict=True):
            point = site.add_to(point, value, term.penalty.weight, self.setup.scale)
        return point

    def _values(self, points: list[Array]) -> Sampling[list[Array]]:
        parts = [values_at(s, np.array([s.locate(x) for x in points])) for s in self._sites]
        return together(*parts)

    def start(self, state: BundleState, turn: Turn) -> Sampling[tuple[BundleState, Findings]]:
        setup, terms, failed = self.setup, [], state.failed_starts
        x = (yield from self._search(failed, turn.rng)) if failed else setup.start
        if x is not None:
            terms = yield from together(*(begin(s, s.locate(x), turn.rng) for s in self._sites))
        if x is None or not all(terms):
            if failed >= _SEARCH_ROUNDS:
                raise NoUsablePoint
            return replace(state, failed_starts=failed + 1), Findings()
        pairs = list(zip(self._sites, terms, strict=True))
        spread = evidence.spread(setup.pieces, x, setup.scale)
        for site, term in pairs:
            if not site.constrains:
                spread += float(np.linalg.norm(term.bundle.slope * site.scale))
        terms = [replace(term, penalty=penalty.first_penalty(site, spread)) for site, term in pairs]
        cold = cold_pairs(setup.pieces, x)
        state = BundleState(SplittingState(cold, cold), terms)
        point = self._point(state, x, [term.bundle.level for term in terms])
        return replace(state, centre=point), Findings(first=point.objective, spread=spread)

    def _search(self, attempt: int, rng: np.random.Generator) -> Sampling[Array | None]:
        """The start has failed: try points ever further around it, and take the best that works."""
        setup = self.setup
        widths = np.geomspace(0.1, 1, _SEARCH_POINTS)[:, None] * 3.0 ** (attempt - 1) * setup.scale
        moves = widths * rng.standard_normal(widths.shape)
        # Simulators often need positive parameters, which few random points would all have.
        moves[1::4] = np.abs(moves[1::4])
        trials = [evidence.inside(setup.pieces, setup.start + move) for move in moves]
        found = yield from self._values(trials)
        totals = np.sum([values.sum(axis=1) for values in found], axis=0)
        totals += [objective(setup.pieces, x) for x in trials]
        return None if np.isnan(totals).all() else trials[np.nanargmin(totals)]

    def has_step(self, state: BundleState, turn: Turn) -> bool:
        assert state.splitting is not None
        return not state.splitting.z.size or state.gap <= turn.goal

    def draw(self, state: BundleState, turn: Turn) -> Sampling[Trial]:
        """Each term's batch around the candidate, and its values at the probes, in one wait."""
        assert state.centre is not None and state.candidate is not None
        x, centre, terms = state.candidate, state.centre.x, state.terms
        audited, plan = self._plan(state, turn)
        claimed = _claimed(state, turn) and not self.is_random(state)
        probes = probing.probes(self.setup, centre, state.slopes, turn) if claimed else []
        parts: list[Sampling[Any]] = []
        for site, term in zip(self._sites, terms, strict=True):
            own = replace(plan, decrease=plan.decrease / term.penalty.weight)
            parts.append(drawing.sample(site, term, site.locate(x), own, turn.rng))
        *batches, found = yield from together(*parts, self._values(probes))
        return Trial(
            plan,
            audited,
            list(map(TermTrial, self._sites, self._smooth, terms, batches, found)),
            self._point(state, x, [batch.value for batch in batches]),
            self._point(state, centre, [term.bundle.level for term in terms]),
            [self._point(state, p, values) for p, *values in zip(probes, *found, strict=True)],
            np.sqrt(sum(np.sum((term.penalty.weight * term.error) ** 2) for term in terms)),
        )

    def _plan(self, state: BundleState, turn: Turn) -> tuple[float, BatchPlan]:
        """The new `audited`, and what is asked of the batch."""
        options, decrease = self.setup.options, max(state.predicted, turn.goal / 10, 1e-300)
        due = decrease < _AUDIT_FALL * state.audited
        return decrease if due or not state.audited else state.audited, BatchPlan(
            decrease / self._blocks,
            options.batch,
            options.fixed_delta,
            audit=sys.maxsize if _claimed(state, turn) else int(due),
            central=state.gap > turn.goal and state.predicted < _CENTRAL_BELOW * turn.goal,
            complete=state.gap <= turn.goal or not state.predicted > NEAR_END * turn.goal,
        )

    def accepts(self, state: BundleState, trial: Trial) -> bool:
        usable = all(term.batch.stencils for term in trial.terms)
        return usable and bool(trial.point.merit < trial.centre.merit + trial.allowance)

    def update(
        self, state: BundleState, trial: Trial, accepted: bool, turn: Turn
    ) -> tuple[BundleState, Findings]:
        unproved = state.gap > turn.goal >= state.predicted
        violated = trial.centre.excess > self.setup.options.tolerance
        terms, refuted = [], False
        for own in trial.terms:
            term, batch = updates.reconciled(own.state, own.batch)
            term, corrected = self._corrected(replace(own, state=term, batch=batch), trial, turn)
            term = updates.learn(term, batch, accepted, own.smooth)
            # A curved constraint needs its curvature to come to hold.
            if unproved and not (own.site.constrains and violated):
                term = updates.softened(term, own.state)
            terms.append(term)
            refuted |= corrected
        centre = trial.point if accepted else trial.centre
        findings = replace(_findings(state, trial, turn), refuted=refuted)
        return replace(state, terms=terms, centre=centre, audited=trial.audited), findings

    def _corrected(self, own: TermTrial, trial: Trial, turn: Turn) -> tuple[TermState, bool]:
        """The term, less what the probes and the audit refuted, and whether they refuted any."""
        term, slack = own.state, max(trial.centre.excess, self.setup.options.tolerance)
        for probe in trial.probes:
            gain = trial.centre.merit - probe.merit
            if gain > turn.strict + trial.allowance and probe.excess <= slack:
                term = probing.loosened(own.site, term, probe.x, gain)
        if trial.plan.audit:
            lower = [
                (own.site.locate(probe.x), values)
                for probe, values in zip(trial.probes, own.probe_values, strict=True)
                if probe.merit < trial.centre.merit - trial.allowance
            ]
            late = trial.plan.complete
            term = updates.without_false_cuts(term, own.batch, lower, turn.goal, late) or term
        return term, term is not own.state

    def solve(
        self, state: BundleState, findings: Findings, turn: Turn
    ) -> tuple[BundleState, Summary]:
        centre, last = state.centre, state.splitting
        assert centre is not None and last is not None
        found = solve_subproblem(self.setup, state.terms, centre, last, turn.goal)
        if not np.isfinite(found.candidate).all():
            found = replace(
                found, candidate=centre.x, predicted=0.0, gap=np.inf, splitting=last.afresh()
            )
        terms = found.terms
        if centre.excess > self.setup.options.tolerance and not found.splitting.z.size:
            terms = [
                _steered(*pair, found.candidate) for pair in zip(self._sites, terms, strict=True)
            ]
        state = BundleState(
            found.splitting,
            terms,
            centre,
            found.candidate,
            found.predicted,
            found.gap,
            found.slopes,
            state.audited,
        )
        random = self.is_random(state)
        return state, Summary(
            centre if random else findings.point or centre,
            found.candidate,
            found.gap,
            centre.merit,
            found.reach,
            findings=findings,
            random=random,
            guessed=state.guessed,
            infeasible=any(term.penalty.exhausted for term in terms),
        )

    def totals(self, state: BundleState, x: Array, count: int) -> Sampling[Array]:
        return fresh_totals(self.setup, x, count)

    def last_try(self, state: BundleState) -> Sampling[Point | None]:
        if state.candidate is None:
            return None
        values = yield from self._values([state.candidate])
        return self._point(state, state.candidate, [rows[0] for rows in values])

    def warnings(self, state: BundleState, slight: float) -> list[str]:
        pairs = zip(self._sites, state.terms, strict=False)
        return [text for site, term in pairs for text in diagnose(site, term, slight)]


def _steered(site: SampledTerm, term: TermState, candidate: Array) -> TermState:
    if not site.constrains:
        return term
    steered, bundle = penalty.steer(term.penalty, term.bundle, site.locate(candidate))
    return replace(term, penalty=steered, bundle=bundle)


def _findings(state: BundleState, trial: Trial, turn: Turn) -> Findings:
    level = trial.centre.objective
    # From a start near the minimum, only the first step shows how much the objective varies.
    rise = min(trial.point.objective - level, abs(level))
    changes = [abs(probe.objective - level) for probe in trial.probes if turn.goal > turn.strict]
    return Findings(
        trial.point,
        spread=rise if not state.terms[0].updates and np.isfinite(rise) else 0.0,
        nearby=min((change for change in changes if change > trial.allowance), default=np.inf),
        noise=trial.noise,
        delta=max(own.batch.delta for own in trial.terms),
        effective_samples=min(
            updates.effective_samples(own.state.bundle, own.batch) for own in trial.terms
        ),
    )


def _claimed(state: BundleState, turn: Turn) -> bool:
    return state.gap <= turn.goal and not state.guessed
