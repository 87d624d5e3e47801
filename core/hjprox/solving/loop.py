"""Iterations of the adaptive estimator: sample, correct the models, split on the models."""

import sys
from dataclasses import replace
from typing import Any

import numpy as np

from hjprox.base.arrays import Array
from hjprox.errors import BlackBoxError
from hjprox.models.bundle import convexity, drawing, learning, pricing, probing, resting
from hjprox.models.bundle.belief import Batch, Belief
from hjprox.models.bundle.cautions import cautions
from hjprox.models.bundle.descent import NEAR_END, descend
from hjprox.models.bundle.opening import begin
from hjprox.planning.setup import Setup
from hjprox.sampling.curvature import scaled
from hjprox.sampling.gate import Gate
from hjprox.sampling.stencils import Sampling, drive, together, values_at
from hjprox.solving.method import Memory, Method, Turn
from hjprox.solving.stopping import Reading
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


class ModelledMethod(Method):
    most_iterations = 5000
    patience = 40

    def __init__(self, setup: Setup, gate: Gate) -> None:
        super().__init__(setup, gate)
        self._sites = list(setup.sites.values())
        self._blocks = sum(len(site.lower) for site in self._sites)
        # A minimum at a kink can need a cut for each unknown before any step succeeds.
        self.patience = max(self.patience, 2 * max(site.lower.shape[1] for site in self._sites))

    def _evaluate(self, parts: list[Sampling[Any]]) -> list[Any]:
        return drive(self.gate, together(*parts))

    def _point(
        self, x: Array, values: list[Array], beliefs: list[Belief], orbit: SplittingState
    ) -> Point:
        point = evidence.measure(self.setup.pieces, orbit.pairs.y, x, self.setup.scale)
        for site, value, belief in zip(self._sites, values, beliefs, strict=True):
            point = site.add_to(point, value, belief.price, self.setup.scale)
        return point

    def advance(self, memory: Memory, turn: Turn) -> tuple[Memory, Reading | None]:
        if memory.anchor is None or memory.candidate is None or memory.orbit is None:
            return self._begin(memory, turn)
        if memory.orbit.z.size and not memory.gap <= turn.goal:
            # The splitting has not yet found a step that is worth a batch.
            return self._plan(memory, memory.anchor, turn.goal)
        x, centre, orbit, before = memory.candidate, memory.anchor.x, memory.orbit, memory.beliefs
        memory, climate = self._climate(memory, turn)
        claimed = _claimed(memory, turn) and not self.is_random(memory)
        probes = probing.probes(self.setup, centre, memory.slopes, turn) if claimed else []
        batches, found = self._sample(before, x, climate, probes, turn.rng)
        point = self._point(x, [batch.value for batch in batches], before, orbit)
        anchor = self._point(centre, [belief.surrogate.level for belief in before], before, orbit)
        probed = [self._point(p, v, before, orbit) for p, *v in zip(probes, *found, strict=True)]
        noise = np.sqrt(sum(np.sum((belief.price * belief.error()) ** 2) for belief in before))
        allowance, usable = _NOISE_ALLOWANCE * noise, all(batch.measured for batch in batches)
        accepted = usable and bool(point.merit < anchor.merit + allowance)

        reconciled = list(map(resting.reconcile, before, batches))
        beliefs, batches = [pair[0] for pair in reconciled], [pair[1] for pair in reconciled]
        refuted = False
        for probe in probed:
            gain, tolerance = anchor.merit - probe.merit, self.setup.options.tolerance
            if gain > turn.strict + allowance and probe.excess <= max(anchor.excess, tolerance):
                beliefs, refuted = probing.loosened(self._sites, beliefs, probe.x, gain), True
        if climate.audit:
            lower = [i for i, probe in enumerate(probed) if probe.merit < anchor.merit - allowance]
            mended = [
                _mend(
                    belief,
                    batch,
                    [(site.locate(probes[i]), rows[i]) for i in lower],
                    turn.goal,
                    climate.thorough,
                )
                for site, belief, batch, rows in zip(
                    self._sites, beliefs, batches, found, strict=True
                )
            ]
            beliefs = [new or old for new, old in zip(mended, beliefs, strict=True)]
            refuted |= any(mended)
        beliefs = [
            learning.learn(belief, batch, accepted, slot.role == "gradient")
            for belief, batch, slot in zip(beliefs, batches, self.setup.layout.sampled, strict=True)
        ]
        if memory.gap > turn.goal >= memory.promised:
            # A curved constraint needs its curvature to come to hold.
            keep = [
                s.constrains and anchor.excess > self.setup.options.tolerance for s in self._sites
            ]
            trios = zip(beliefs, before, keep, strict=True)
            beliefs = [new if kept else _softened(new, old) for new, old, kept in trios]
        memory = replace(memory, beliefs=beliefs)
        memory, reading = self._plan(memory, point if accepted else anchor, turn.goal)

        # From a start near the minimum, only the first step shows how much the objective varies.
        rise = min(point.objective - anchor.objective, abs(anchor.objective))
        changes = [abs(p.objective - anchor.objective) for p in probed if turn.goal > turn.strict]
        return memory, replace(
            reading,
            point=reading.point if reading.random else point,
            spread=rise if not before[0].lessons and np.isfinite(rise) else 0.0,
            nearby=min((change for change in changes if change > allowance), default=np.inf),
            refuted=refuted,
            noise=noise,
            delta=max(batch.delta for batch in batches),
            effective_samples=min(map(learning.effective_samples, before, batches)),
        )

    def _sample(
        self,
        beliefs: list[Belief],
        x: Array,
        climate: drawing.Climate,
        probes: list[Array],
        rng: np.random.Generator,
    ) -> tuple[list[Batch], list[Array]]:
        """Each term's batch around `x`, and its values at the probes, all in one wait."""
        parts: list[Sampling[Any]] = []
        for site, belief in zip(self._sites, beliefs, strict=True):
            own = replace(climate, energy=climate.energy / belief.price)
            parts.append(drawing.sample(site, belief, site.locate(x), own, rng))
        parts += [values_at(s, np.array([s.locate(p) for p in probes])) for s in self._sites]
        answers = self._evaluate(parts)
        return answers[: len(beliefs)], answers[len(beliefs) :]

    def _climate(self, memory: Memory, turn: Turn) -> tuple[Memory, drawing.Climate]:
        options, stake = self.setup.options, max(memory.promised, turn.goal / 10, 1e-300)
        claimed, due = _claimed(memory, turn), stake < _AUDIT_FALL * memory.audited
        if due or not memory.audited:
            memory = replace(memory, audited=stake)
        audit = sys.maxsize if claimed else int(due)
        fine = memory.gap > turn.goal and memory.promised < _FINE * turn.goal
        thorough = memory.gap <= turn.goal or not memory.promised > NEAR_END * turn.goal
        return memory, drawing.Climate(
            stake / self._blocks, options.samples, options.delta, audit, fine, thorough
        )

    def _begin(self, memory: Memory, turn: Turn) -> tuple[Memory, Reading | None]:
        setup = self.setup
        x = self._search(memory.setbacks, turn.rng) if memory.setbacks else setup.start
        beliefs = (
            []
            if x is None
            else self._evaluate([begin(s, s.locate(x), turn.rng) for s in self._sites])
        )
        if x is None or not all(beliefs):
            if memory.setbacks >= _SEARCH_ROUNDS:
                raise BlackBoxError(self.gate.tally.all_failed())
            return replace(memory, setbacks=memory.setbacks + 1), None
        spread = evidence.spread(setup.pieces, x, setup.scale)
        for site, belief in zip(self._sites, beliefs, strict=True):
            if not site.constrains:
                spread += float(np.linalg.norm(belief.surrogate.slope * site.scale))
        beliefs = pricing.opening(self._sites, beliefs, spread)
        cold = cold_pairs(setup.pieces, x)
        orbit = SplittingState(cold, cold)
        point = self._point(x, [belief.surrogate.level for belief in beliefs], beliefs, orbit)
        memory, reading = self._plan(Memory(orbit, beliefs), point, turn.goal)
        return memory, replace(reading, first=point.objective, spread=spread)

    def _search(self, attempt: int, rng: np.random.Generator) -> Array | None:
        """The start has failed: try points ever further around it, and take the best that works."""
        setup = self.setup
        widths = np.geomspace(0.1, 1, _SEARCH_POINTS)[:, None] * 3.0 ** (attempt - 1) * setup.scale
        moves = widths * rng.standard_normal(widths.shape)
        # Simulators often need positive parameters, which few random points would all have.
        moves[1::4] = np.abs(moves[1::4])
        trials = [evidence.inside(setup.pieces, setup.start + move) for move in moves]
        parts = [values_at(s, np.array([s.locate(x) for x in trials])) for s in self._sites]
        totals = np.sum([values.sum(axis=1) for values in self._evaluate(parts)], axis=0)
        totals += [objective(setup.pieces, x) for x in trials]
        return None if np.isnan(totals).all() else trials[np.nanargmin(totals)]

    def _plan(self, memory: Memory, anchor: Point, goal: float) -> tuple[Memory, Reading]:
        """Minimise the models, which gives the next candidate and the evidence."""
        assert memory.orbit is not None
        found = descend(self.setup, memory.beliefs, anchor, memory.orbit, goal)
        if not np.isfinite(found.candidate).all():
            found = replace(
                found, candidate=anchor.x, promised=0.0, gap=np.inf, orbit=memory.orbit.afresh()
            )
        beliefs = found.beliefs
        if anchor.excess > self.setup.options.tolerance and not found.orbit.z.size:
            beliefs = pricing.steer(self._sites, beliefs, found.candidate)
        memory = Memory(
            found.orbit,
            beliefs,
            anchor,
            found.candidate,
            found.promised,
            found.gap,
            found.slopes,
            memory.audited,
        )
        return memory, Reading(
            anchor,
            found.candidate,
            found.gap,
            anchor.merit,
            found.reach,
            1,
            random=self.is_random(memory),
            guessed=any(resting.guessing(belief.surrogate) for belief in beliefs),
            infeasible=pricing.hopeless(beliefs),
        )

    def conclude(self, memory: Memory, best: Point, cut_short: bool) -> tuple[Point, float]:
        """A budget with no room for a batch may still have room for the batch's centre."""
        x, spare = memory.candidate, cut_short and self.gate.left >= len(self._sites)
        if self.is_random(memory) or not spare or x is None or memory.orbit is None:
            return super().conclude(memory, best, cut_short)
        values = self._evaluate([values_at(site, site.locate(x)[None]) for site in self._sites])
        point = self._point(x, [rows[0] for rows in values], memory.beliefs, memory.orbit)
        return min(best, point, key=lambda p: p.rank(self.setup.options.tolerance)), 0.0

    def warnings(self, memory: Memory, slight: float) -> list[str]:
        pairs = zip(self._sites, memory.beliefs, strict=False)
        return [text for site, belief in pairs for text in cautions(site, belief, slight)]


def _claimed(memory: Memory, turn: Turn) -> bool:
    guessed = any(resting.guessing(belief.surrogate) for belief in memory.beliefs)
    return memory.gap <= turn.goal and not guessed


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
