"""The bundle model's side of the loop: one bundle for each sampled term."""

import sys
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hjprox.base.arrays import Array
from hjprox.base.storing import stored
from hjprox.models.bundle import convexity, drawing, learning, pricing, probing, resting
from hjprox.models.bundle.belief import Batch, Belief
from hjprox.models.bundle.cautions import cautions
from hjprox.models.bundle.descent import NEAR_END, descend
from hjprox.models.bundle.opening import begin
from hjprox.models.interface import Findings, Model, NoUsablePoint, Summary, Turn
from hjprox.planning.setup import Setup
from hjprox.sampling.curvature import scaled
from hjprox.sampling.rounds import Sampling, fresh_totals, together, values_at
from hjprox.splitting import evidence
from hjprox.splitting.evidence import Point
from hjprox.splitting.functions import objective
from hjprox.splitting.iteration import SplittingState, cold_pairs

# When the start fails, this many rounds of this many points look for one that works.
_SEARCH_ROUNDS = 3
_SEARCH_POINTS = 8
# A step is accepted unless it is worse by this many times the noise.
_NOISE_ALLOWANCE = 4.0
# Below this share of the goal, what the models promise is lost in one-sided differences' bias.
_FINE = 1e-3
# One cut is checked each time that the promise has fallen this far, and all at a claim.
_AUDIT_FALL = 0.1
# After a false cut, distant ones are lowered by this share of the curvature's term.
_DOUBT = 0.1
# Models that promise little and yet prove nothing are softened by this factor.
_SOFTEN = 0.5


@stored(
    "splitting",
    "beliefs",
    "anchor",
    "candidate",
    "promised",
    "gap",
    "slopes",
    "audited",
    "setbacks",
)
@dataclass(frozen=True)
class BundleState:
    splitting: SplittingState | None = None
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


@dataclass(frozen=True)
class Trial:
    """An evaluated batch, for all the sampled terms."""

    climate: drawing.Climate
    audited: float
    batches: list[Batch]
    point: Point
    anchor: Point
    probes: list[Point]
    probe_values: list[Array]
    """For each term, its values at the probes."""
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
        self._blocks = sum(len(site.lower) for site in self._sites)
        # A minimum at a kink can need a cut for each unknown before any step succeeds.
        self.patience = max(self.patience, 2 * max(site.lower.shape[1] for site in self._sites))

    def started(self, state: BundleState) -> bool:
        return state.anchor is not None

    def is_random(self, state: BundleState) -> bool:
        return self.setup.declared_noisy or any(belief.random for belief in state.beliefs)

    def _point(self, state: BundleState, x: Array, values: list[Array]) -> Point:
        assert state.splitting is not None
        point = evidence.measure(self.setup.pieces, state.splitting.pairs.y, x, self.setup.scale)
        for site, value, belief in zip(self._sites, values, state.beliefs, strict=True):
            point = site.add_to(point, value, belief.price, self.setup.scale)
        return point

    def _values(self, points: list[Array]) -> Sampling[list[Array]]:
        parts = [values_at(s, np.array([s.locate(x) for x in points])) for s in self._sites]
        return together(*parts)

    def start(self, state: BundleState, turn: Turn) -> Sampling[tuple[BundleState, Findings]]:
        setup, beliefs = self.setup, []
        x = (yield from self._search(state.setbacks, turn.rng)) if state.setbacks else setup.start
        if x is not None:
            beliefs = yield from together(*(begin(s, s.locate(x), turn.rng) for s in self._sites))
        if x is None or not all(beliefs):
            if state.setbacks >= _SEARCH_ROUNDS:
                raise NoUsablePoint
            return replace(state, setbacks=state.setbacks + 1), Findings()
        spread = evidence.spread(setup.pieces, x, setup.scale)
        for site, belief in zip(self._sites, beliefs, strict=True):
            if not site.constrains:
                spread += float(np.linalg.norm(belief.surrogate.slope * site.scale))
        cold = cold_pairs(setup.pieces, x)
        state = BundleState(
            SplittingState(cold, cold), pricing.opening(self._sites, beliefs, spread)
        )
        point = self._point(state, x, [belief.surrogate.level for belief in state.beliefs])
        return replace(state, anchor=point), Findings(first=point.objective, spread=spread)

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
        assert state.anchor is not None and state.candidate is not None
        x, centre, beliefs = state.candidate, state.anchor.x, state.beliefs
        audited, climate = self._climate(state, turn)
        claimed = _claimed(state, turn) and not self.is_random(state)
        probes = probing.probes(self.setup, centre, state.slopes, turn) if claimed else []
        parts: list[Sampling[Any]] = []
        for site, belief in zip(self._sites, beliefs, strict=True):
            own = replace(climate, energy=climate.energy / belief.price)
            parts.append(drawing.sample(site, belief, site.locate(x), own, turn.rng))
        *batches, found = yield from together(*parts, self._values(probes))
        return Trial(
            climate,
            audited,
            batches,
            self._point(state, x, [batch.value for batch in batches]),
            self._point(state, centre, [belief.surrogate.level for belief in beliefs]),
            [self._point(state, p, values) for p, *values in zip(probes, *found, strict=True)],
            found,
            np.sqrt(sum(np.sum((belief.price * belief.error()) ** 2) for belief in beliefs)),
        )

    def _climate(self, state: BundleState, turn: Turn) -> tuple[float, drawing.Climate]:
        options, stake = self.setup.options, max(state.promised, turn.goal / 10, 1e-300)
        claimed, due = _claimed(state, turn), stake < _AUDIT_FALL * state.audited
        audit = sys.maxsize if claimed else int(due)
        fine = state.gap > turn.goal and state.promised < _FINE * turn.goal
        thorough = state.gap <= turn.goal or not state.promised > NEAR_END * turn.goal
        return stake if due or not state.audited else state.audited, drawing.Climate(
            stake / self._blocks, options.batch, options.delta, audit, fine, thorough
        )

    def accepts(self, state: BundleState, trial: Trial) -> bool:
        usable = all(batch.measured for batch in trial.batches)
        return usable and bool(trial.point.merit < trial.anchor.merit + trial.allowance)

    def update(
        self, state: BundleState, trial: Trial, accepted: bool, turn: Turn
    ) -> tuple[BundleState, Findings]:
        reconciled = list(map(resting.reconcile, state.beliefs, trial.batches))
        beliefs, batches = [pair[0] for pair in reconciled], [pair[1] for pair in reconciled]
        trial = replace(trial, batches=batches)
        beliefs, loosened = self._heed_probes(beliefs, trial, turn)
        beliefs, mended = self._drop_false_cuts(beliefs, trial, turn)
        beliefs = [
            learning.learn(belief, batch, accepted, slot.role == "gradient")
            for belief, batch, slot in zip(beliefs, batches, self.setup.layout.sampled, strict=True)
        ]
        if state.gap > turn.goal >= state.promised:
            # A curved constraint needs its curvature to come to hold.
            broken = trial.anchor.excess > self.setup.options.tolerance
            trios = zip(self._sites, beliefs, state.beliefs, strict=True)
            beliefs = [
                new if s.constrains and broken else _softened(new, old) for s, new, old in trios
            ]
        anchor = trial.point if accepted else trial.anchor
        findings = replace(_findings(state, trial, turn), refuted=loosened or mended)
        return replace(state, beliefs=beliefs, anchor=anchor, audited=trial.audited), findings

    def _heed_probes(
        self, beliefs: list[Belief], trial: Trial, turn: Turn
    ) -> tuple[list[Belief], bool]:
        refuted, slack = False, max(trial.anchor.excess, self.setup.options.tolerance)
        for probe in trial.probes:
            gain = trial.anchor.merit - probe.merit
            if gain > turn.strict + trial.allowance and probe.excess <= slack:
                beliefs, refuted = probing.loosened(self._sites, beliefs, probe.x, gain), True
        return beliefs, refuted

    def _drop_false_cuts(
        self, beliefs: list[Belief], trial: Trial, turn: Turn
    ) -> tuple[list[Belief], bool]:
        if not trial.climate.audit:
            return beliefs, False
        ceiling = trial.anchor.merit - trial.allowance
        lower = [(i, probe.x) for i, probe in enumerate(trial.probes) if probe.merit < ceiling]
        mended = []
        for site, belief, batch, rows in zip(
            self._sites, beliefs, trial.batches, trial.probe_values, strict=True
        ):
            probed = [(site.locate(x), rows[i]) for i, x in lower]
            mended.append(_mend(belief, batch, probed, turn.goal, trial.climate.thorough))
        return [new or old for new, old in zip(mended, beliefs, strict=True)], any(mended)

    def solve(
        self, state: BundleState, findings: Findings, turn: Turn
    ) -> tuple[BundleState, Summary]:
        anchor, last = state.anchor, state.splitting
        assert anchor is not None and last is not None
        found = descend(self.setup, state.beliefs, anchor, last, turn.goal)
        if not np.isfinite(found.candidate).all():
            found = replace(
                found, candidate=anchor.x, promised=0.0, gap=np.inf, splitting=last.afresh()
            )
        beliefs = found.beliefs
        if anchor.excess > self.setup.options.tolerance and not found.splitting.z.size:
            beliefs = pricing.steer(self._sites, beliefs, found.candidate)
        state = BundleState(
            found.splitting,
            beliefs,
            anchor,
            found.candidate,
            found.promised,
            found.gap,
            found.slopes,
            state.audited,
        )
        random = self.is_random(state)
        return state, Summary(
            anchor if random else findings.point or anchor,
            found.candidate,
            found.gap,
            anchor.merit,
            found.reach,
            findings=findings,
            random=random,
            guessed=any(resting.guessing(belief.surrogate) for belief in beliefs),
            infeasible=pricing.hopeless(beliefs),
        )

    def totals(self, state: BundleState, x: Array, count: int) -> Sampling[Array]:
        return fresh_totals(self.setup, x, count)

    def last_try(self, state: BundleState) -> Sampling[Point | None]:
        if state.candidate is None:
            return None
        values = yield from self._values([state.candidate])
        return self._point(state, state.candidate, [rows[0] for rows in values])

    def warnings(self, state: BundleState, slight: float) -> list[str]:
        pairs = zip(self._sites, state.beliefs, strict=False)
        return [text for site, belief in pairs for text in cautions(site, belief, slight)]


def _findings(state: BundleState, trial: Trial, turn: Turn) -> Findings:
    level = trial.anchor.objective
    # From a start near the minimum, only the first step shows how much the objective varies.
    rise = min(trial.point.objective - level, abs(level))
    changes = [abs(probe.objective - level) for probe in trial.probes if turn.goal > turn.strict]
    return Findings(
        trial.point,
        spread=rise if not state.beliefs[0].lessons and np.isfinite(rise) else 0.0,
        nearby=min((change for change in changes if change > trial.allowance), default=np.inf),
        noise=trial.noise,
        delta=max(batch.delta for batch in trial.batches),
        effective_samples=min(map(learning.effective_samples, state.beliefs, trial.batches)),
    )


def _claimed(state: BundleState, turn: Turn) -> bool:
    guessed = any(resting.guessing(belief.surrogate) for belief in state.beliefs)
    return state.gap <= turn.goal and not guessed


def _softened(belief: Belief, before: Belief) -> Belief:
    """At a kink, only longer steps bring the cuts that prove a minimum.

    What the last step taught there is dropped, since a step across a kink only stiffens the model.
    """
    model = belief.surrogate
    kinked = (model.weights > 0).sum(axis=1) > 1
    soft = scaled(before.surrogate.curvature, np.where(kinked, _SOFTEN, 1.0))
    curvature = np.where(kinked.reshape(-1, *[1] * (soft.ndim - 1)), soft, model.curvature)
    return replace(belief, surrogate=replace(model, curvature=curvature))


def _mend(
    belief: Belief, batch: Batch, probed: list[tuple[Array, Array]], allowance: float, late: bool
) -> Belief | None:
    """The belief without the cuts that the audit or a probe found false, if there were any."""
    if not (batch.chords and batch.measured and batch.witnesses is not None):
        return None
    model = belief.surrogate
    witnesses = [*zip(batch.chords.points, batch.witnesses, strict=True), *probed]
    false = convexity.refuted(model, witnesses, allowance / belief.price, belief.error())
    if not false.any():
        return None
    # Near the end, samples are so close that a kink can fall between them. A cut that is false
    # for that reason discredits no other.
    bent = belief.nonconvex or batch.chords.broken(batch.witnesses, belief.error())
    doubt = _DOUBT if (bent or not late) and not belief.convex else 0.0
    cut = batch.measured[0].fuzzy(belief.error())
    return replace(belief, surrogate=model.replacing(false, cut, doubt))
