"""The steps of an iteration, over all the sampled terms. Each term has a bundle of its own."""

import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjprox.base.arrays import Array
from hjprox.models import wide_look
from hjprox.models.bundle import (
    drawing,
    penalty,
    probing,
    starting,
    updates,
    warm_start,
    widening,
)
from hjprox.models.bundle.batch import Batch, BatchPlan
from hjprox.models.bundle.diagnostics import diagnose
from hjprox.models.bundle.state import BundleState, State, values_of
from hjprox.models.bundle.subproblem import NEAR_END, solve_subproblem
from hjprox.models.bundle.term import TermState
from hjprox.models.interface import Findings, Model, Summary, Turn
from hjprox.models.wide_look import Inert
from hjprox.planning.sampled import SampledTerm
from hjprox.planning.setup import Setup
from hjprox.sampling.rounds import Sampling, fresh_totals, together
from hjprox.splitting.evidence import Point

# A step is serious unless it is worse by this many times the noise: three standard deviations of
# the difference of two values.
_NOISE_ALLOWANCE = 4.0
# Below this share of the goal, the predicted decrease is lost in one-sided differences' bias.
_CENTRAL_BELOW = 1e-3
# One cut is audited for each digit that the predicted decrease falls by, and all at a claim.
_AUDIT_FALL = 0.1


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
    rungs: int
    """How many of the probes, from the first, look along unknowns that seem to have no effect."""
    inert: NDArray[np.bool] | None
    """Those unknowns, if this batch is the first to test a claim."""
    lengths: int
    """How many of the probes, from the last, try other lengths of the step."""

    @property
    def tests(self) -> list[Point]:
        """The probes that test a claim."""
        return self.probes[: len(self.probes) - self.lengths]

    @property
    def allowance(self) -> float:
        return _NOISE_ALLOWANCE * self.noise


class BundleModel(Model[State, Trial]):
    patience = 40

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._sites = list(setup.sites.values())
        self._smooth = [slot.role == "gradient" for slot in setup.layout.sampled]
        self._blocks = sum(len(site.lower) for site in self._sites)
        # A minimum at a kink can need a cut for each unknown before any step succeeds.
        self.patience = max(self.patience, 2 * max(site.lower.shape[1] for site in self._sites))

    def started(self, state: State) -> bool:
        return state.centre is not None and state.origin is None

    def is_random(self, state: State) -> bool:
        return self.setup.declared_noisy or any(term.noise.random for term in state.terms)

    def start(self, state: State, turn: Turn) -> Sampling[tuple[State, Findings]]:
        return starting.start(self.setup, state, turn.rng)

    def has_step(self, state: State, turn: Turn) -> bool:
        assert state.splitting is not None
        return not state.splitting.z.size or state.gap <= turn.goal

    def draw(self, state: State, turn: Turn) -> Sampling[Trial]:
        """Each term's batch around the candidate, and its values at the probes, in one wait."""
        assert state.centre is not None and state.candidate is not None
        x, centre, terms = state.candidate, state.centre.x, state.terms
        setup, (audited, plan) = state.scaled(self.setup), self._plan(state, turn)
        x = plan.interior.pulled(x) if plan.interior else x
        claimed = _claimed(state, turn) and not self.is_random(state)
        probes = probing.probes(setup, centre, state.slopes, turn) if claimed else []
        looking = claimed and not state.inert.looked
        inert = probing.inert(setup, terms, turn) & looking
        ladder = wide_look.ladders(setup, centre, inert, turn.rng)
        lengths = self._other_lengths(state, x)
        probes = [*ladder, *probes, *lengths]
        probes = [plan.interior.pulled(probe) for probe in probes] if plan.interior else probes
        parts: list[Sampling[Any]] = []
        for site, term in zip(setup.sites.values(), terms, strict=True):
            samples = plan.samples and max(plan.samples - len(probes), 1)
            own = replace(plan, decrease=plan.decrease / term.penalty.weight, samples=samples)
            parts.append(drawing.sample(site, term, site.locate(x), own, turn.rng))
        *batches, found = yield from together(*parts, values_of(self.setup, probes))
        return Trial(
            plan,
            audited,
            list(map(TermTrial, setup.sites.values(), self._smooth, terms, batches, found)),
            state.point(setup, x, [batch.value for batch in batches]),
            state.point(setup, centre, [term.bundle.level for term in terms]),
            [state.point(setup, p, values) for p, *values in zip(probes, *found, strict=True)],
            np.sqrt(sum(np.sum((term.penalty.weight * term.error) ** 2) for term in terms)),
            len(ladder),
            inert if looking else None,
            len(lengths),
        )

    def _other_lengths(self, state: State, x: Array) -> list[Array]:
        """In a wide batch, the points along the step that fit beside its stencils."""
        assert state.centre is not None
        each = max(site.lower.shape[1] for site in self._sites) + 1
        samples = self.setup.options.batch or 0
        if samples <= each + 1 or any(self._smooth) or any(term.warm for term in state.terms):
            return []
        # Cuts are worth more, so these take at most a sixteenth of the batch.
        points = widening.along_step(state.centre.x, x, min(samples - each - 1, samples // 16))
        return wide_look.distinct(self.setup, state.centre.x, points)

    def _plan(self, state: State, turn: Turn) -> tuple[float, BatchPlan]:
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
            interior=self.setup.interior if state.confined else None,
        )

    def accepts(self, state: State, trial: Trial) -> bool:
        usable = all(term.batch.stencils for term in trial.terms)
        return usable and bool(trial.point.merit < trial.centre.merit + trial.allowance)

    def update(
        self, state: State, trial: Trial, accepted: bool, turn: Turn
    ) -> tuple[State, Findings]:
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
        confined = state.confined or not all(own.batch.usable for own in trial.terms)
        state = replace(state, terms=terms, centre=centre, audited=trial.audited, confined=confined)
        state, findings = self._lowest_length(state, trial, findings)
        return self._looked_wide(state, trial, findings, turn)

    def _lowest_length(
        self, state: State, trial: Trial, findings: Findings
    ) -> tuple[State, Findings]:
        """Move the centre to another length of the step, if that is lower still."""
        assert state.centre is not None
        tolerance, places = self.setup.options.tolerance, range(len(trial.tests), len(trial.probes))
        place = min(places, key=lambda place: trial.probes[place].rank(tolerance), default=None)
        if place is None or any(term.warm for term in state.terms):
            return state, findings
        point = trial.probes[place]
        if point.excess > tolerance or not point.merit < state.centre.merit - trial.allowance:
            return state, findings
        taken, planned = (np.linalg.norm(end.x - trial.centre.x) for end in (point, trial.point))
        terms = [
            widening.recentred(
                term, own.site.locate(point.x), own.probe_values[place], float(taken / planned)
            )
            for term, own in zip(state.terms, trial.terms, strict=True)
        ]
        return replace(state, terms=terms, centre=point), replace(findings, point=point)

    def _looked_wide(
        self, state: State, trial: Trial, findings: Findings, turn: Turn
    ) -> tuple[State, Findings]:
        """No step would follow a slope of zero, so the bundles start afresh at a lower rung."""
        if trial.inert is None:
            looked = state.inert.looked and state.gap <= turn.goal
            return replace(state, inert=replace(state.inert, looked=looked)), findings
        most, level = max(trial.centre.excess, self.setup.options.tolerance), trial.centre.merit
        rungs = [point for point in trial.probes[: trial.rungs] if point.excess <= most]
        lower = [point for point in rungs if point.merit < level - turn.strict - trial.allowance]
        if lower:
            best = min(lower, key=lambda point: point.merit)
            return replace(state, origin=best.x, inert=Inert()), replace(
                findings, point=best, refuted=True
            )
        same = [
            abs(point.merit - level) <= probing.FLAT * turn.goal + trial.allowance
            for point in rungs
        ]
        # A slope may be zero just at a minimum, and a known term may fix what a black box ignores.
        ignored = trial.inert & probing.ignored(self.setup, state.terms)
        shown = ignored if ignored.any() else trial.inert
        evident = any(same) or (ignored.any() and self.setup.bounds_only)
        names = wide_look.named(self.setup, shown) if evident else []
        return replace(state, inert=Inert(names, not all(same), looked=True)), findings

    def flaw(self, state: State, turn: Turn) -> str:
        """Why a minimum of the models would be no minimum of the objective."""
        for site, term in zip(self._sites, state.terms, strict=True):
            # Zero is what a penalty gives where it is met, and any other constant is suspect.
            if site.box and not term.varied and term.bundle.level.any():
                value = f"{term.bundle.level.sum():g}"
                return (
                    f"terms[{site.term}] was {value} wherever it was sampled, so no minimum shows"
                )
        concave = any(term.convexity.disproved for term in state.terms)
        if concave and state.inert.names and state.inert.plateau and turn.goal <= turn.strict:
            names = wide_look.listed(state.inert.names)
            return f"the point is on a plateau, with no effect from {names}. Try another start"
        return ""

    def _corrected(self, own: TermTrial, trial: Trial, turn: Turn) -> tuple[TermState, bool]:
        """The term, less what the probes and the audit refuted, and whether they refuted any."""
        term, slack = own.state, max(trial.centre.excess, self.setup.options.tolerance)
        for probe in trial.tests:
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

    def solve(self, state: State, findings: Findings, turn: Turn) -> tuple[State, Summary]:
        centre, last = state.centre, state.splitting
        assert centre is not None and last is not None
        found = solve_subproblem(state.scaled(self.setup), state.terms, centre, last, turn.goal)
        if not np.isfinite(found.candidate).all():
            found = replace(
                found, candidate=centre.x, predicted=0.0, gap=np.inf, splitting=last.afresh()
            )
        terms = found.terms
        if centre.excess > self.setup.options.tolerance and not found.splitting.z.size:
            terms = [
                _steered(*pair, found.candidate) for pair in zip(self._sites, terms, strict=True)
            ]
        state = replace(
            state,
            splitting=found.splitting,
            terms=terms,
            candidate=found.candidate,
            predicted=found.predicted,
            gap=found.gap,
            slopes=found.slopes,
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
            flaw=self.flaw(state, turn),
        )

    def totals(self, state: State, x: Array, count: int) -> Sampling[Array]:
        return fresh_totals(self.setup, x, count)

    def last_try(self, state: State) -> Sampling[Point | None]:
        if state.candidate is None:
            return None
        values = yield from values_of(self.setup, [state.candidate])
        return state.point(state.scaled(self.setup), state.candidate, [rows[0] for rows in values])

    def warnings(self, state: State, slight: float) -> list[str]:
        pairs = zip(self._sites, state.terms, strict=False)
        texts = [text for site, term in pairs for text in diagnose(site, term, slight)]
        if state.inert.names and any(term.varied for term in state.terms):
            texts.append(
                f"Small changes of {wide_look.listed(state.inert.names)} had no effect at the "
                "answer, so other values may do as well or better. Check that the function uses "
                "each unknown and doesn't round it, or try another start."
            )
        return texts

    def report(self, state: State, point: Point) -> dict[str, Any]:
        return {"learned": warm_start.learned(state)}


def _steered(site: SampledTerm, term: TermState, candidate: Array) -> TermState:
    if not site.constrains:
        return term
    steered, bundle = penalty.steer(term.penalty, term.bundle, site.locate(candidate))
    return replace(term, penalty=steered, bundle=bundle)


def _findings(state: BundleState, trial: Trial, turn: Turn) -> Findings:
    level = trial.centre.objective
    # From a start near the minimum, only the first step shows how much the objective varies.
    rise = min(trial.point.objective - level, abs(level))
    changes = [
        abs(probe.objective - level)
        for probe in trial.tests[trial.rungs :]
        if turn.goal > turn.strict
    ]
    size = max(term.bundle.centre.shape[1] for term in state.terms)
    confirmed = min(term.noise.confirmed for term in state.terms)
    return Findings(
        trial.point,
        spread=rise if not state.terms[0].updates and np.isfinite(rise) else 0.0,
        nearby=min((change for change in changes if change > trial.allowance), default=np.inf),
        noise=trial.noise,
        # Each unknown's slope leaves an error of about the noise.
        resolution=max(_NOISE_ALLOWANCE, size) * max(trial.noise * confirmed, 1e-300),
        delta=max(own.batch.delta for own in trial.terms),
        effective_samples=min(
            updates.effective_samples(own.state.bundle, own.batch) for own in trial.terms
        ),
    )


def _claimed(state: BundleState, turn: Turn) -> bool:
    """An objective that has never varied has no goal, and the stopping tests ask for no gap."""
    return (state.gap <= turn.goal or not turn.goal) and not state.guessed
