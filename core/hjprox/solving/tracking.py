"""The paper's iteration, with the samples drawn where the mean lies.

An iteration is one plain step of the splitting. Each prox of a sampled term in it is one HJ-Prox
call, of one batch, as derived in `sampling/tracking.py`. One more value of each term then gives the
objective at the step's point.

The evidence is that of `splitting/evidence.py`, with a sampled term's plane from its last call:

    gap = slack + (|residual| + slope errors) . reach / lenience.

The slack holds `size * delta` for each block, so a run that stays warm proves no more than that.
The slope errors stay large unless the batches have confirmed the model's curvature, so a run that
froze by cooling too fast proves nothing. Known quadratic terms may absorb the slopes, as they do
with exact proxes.
"""

import copy
from dataclasses import dataclass, field, replace

import numpy as np

from hjprox.base.arrays import Array
from hjprox.base.storing import stored
from hjprox.errors import BlackBoxError
from hjprox.models.interface import Findings, Summary, Turn
from hjprox.planning.costs import SPREAD_POINTS
from hjprox.planning.setup import Setup
from hjprox.sampling.gate import Gate, Order
from hjprox.sampling.tracking import slope_errors
from hjprox.solving.method import Method
from hjprox.solving.tracked import Cooling, TermState, Tracked
from hjprox.splitting import evidence
from hjprox.splitting.base import Pairs
from hjprox.splitting.evidence import Point
from hjprox.splitting.functions import Piece
from hjprox.splitting.iteration import Iteration, SplittingState, cold_pairs

# No block is sampled below this share of the mean temperature, which is half the mean width. A
# block that has been calm is then not too narrow for the moves that the others cause.
_FLOOR_SHARE = 0.25
# As with exact proxes: the bound takes every unknown to be its whole reach away, in the worst
# direction.
_LENIENCE = 10.0
# Each of these batches is twice as wide as the last, if no sample works.
_FAILED_BATCHES = 5
# Many functions return a huge value where they fail. One of this many times the start's would set
# a step that is too short for balancing to mend within the budget.
_WALL = 1e4


@stored("splitting", "terms", "delta", "size", "hold")
@dataclass(frozen=True)
class TrackingState:
    splitting: SplittingState | None = None
    terms: list[TermState] = field(default_factory=list)
    delta: float = 0.0
    """The last iteration's temperature."""
    size: float = 0.0
    """The objective's size at the start, or its change over one `scale` there if that is less."""
    hold: bool = False
    """The evidence lacks nothing but a confirmed curvature, so cooling would not help."""


def _range(values: Array) -> float:
    """Of the values that are usable beside the first. Zero if there are none."""
    usable = values[np.isfinite(values)]
    if abs(values[0]) > 0:
        usable = usable[np.abs(usable) < _WALL * abs(values[0])]
    return float(np.ptp(usable)) if usable.size else 0.0


class TrackingMethod(Method[TrackingState]):
    state_type = TrackingState
    most_iterations = 1000  # The paper's.
    # A large block's curvature takes a few hundred batches to show that the run has frozen.
    patience = 300

    def __init__(self, setup: Setup, gate: Gate) -> None:
        super().__init__(setup, gate)
        options = setup.options
        tracked = {p: Tracked(site, gate, options.batch) for p, site in setup.sites.items()}
        self._tracked = list(tracked.values())
        self._pieces = [
            Piece(piece.map, tracked.get(p, piece.function)) for p, piece in enumerate(setup.pieces)
        ]
        self._known = [p for p in range(len(setup.pieces)) if p not in tracked]
        # A relaxation stands in place of acceleration, which would amplify the calls' errors.
        self._options = options.model_copy(update={"relaxation": options.relaxation or 1.0})
        self._iteration: Iteration | None = None
        self._built = 0.0  # The step size that `_iteration` has.

    def started(self, state: TrackingState) -> bool:
        return state.splitting is not None

    def is_random(self, state: TrackingState) -> bool:
        return self.setup.declared_noisy or any(term.noisy for term in state.terms)

    def advance(self, state: TrackingState, turn: Turn) -> tuple[TrackingState, Summary]:
        findings = Findings()
        if not self.started(state):
            state, findings = self._open(turn)
        counts = [t.count(term) for t, term in zip(self._tracked, state.terms, strict=True)]
        self.gate.reserve(sum(counts) + len(counts))
        given = self.setup.options.delta_at(turn.iteration + 1)
        self._arm(state, given, turn)
        iteration = self._step(state)
        tally = self.gate.tally
        if turn.iteration + 1 >= _FAILED_BATCHES and tally.failed == tally.evaluations > 0:
            raise BlackBoxError(tally.all_failed())

        estimates = [tracked.estimate for tracked in self._tracked]
        delta = given or float(np.mean([e.proposal.delta.mean() for e in estimates]))
        effective = min(float(e.scores.effective_samples.mean()) for e in estimates)
        findings = replace(findings, delta=delta, effective_samples=effective, samples=max(counts))
        terms = [tracked.state for tracked in self._tracked]
        state = replace(state, splitting=iteration.state, terms=terms, delta=delta)
        summary, hoped = self._summary(state, iteration.metric, findings, turn)
        state = replace(state, hold=bool(hoped < turn.goal / 2) and not given)
        return self._lengthened(state, summary), summary

    def _open(self, turn: Turn) -> tuple[TrackingState, Findings]:
        """Measure how much each term changes over one `scale`, which sets the first step."""
        setup, pieces = self.setup, self._pieces
        self.gate.reserve(len(self._tracked) * SPREAD_POINTS)
        values, spreads, total = self._probe(setup.start, turn.rng)
        cold, terms = cold_pairs(pieces, setup.start), []
        point = evidence.measure(setup.pieces, cold.y, setup.start, setup.scale)
        for tracked, value, spread in zip(self._tracked, values, spreads, strict=True):
            weight = (total or 1.0) / (spread or 1.0) if tracked.site.constrains else 1.0
            terms.append(TermState(weight * spread, weight, samples=0))
            point = tracked.site.add_to(point, value, weight, setup.scale)
        # With no curvature to set it, the step is the one that moves each unknown by its scale.
        curved = any(piece.function.smoothness for piece in pieces)
        step = 1.0 if curved else np.sqrt(len(setup.start)) / (total or 1.0)
        if not all(tracked.site.constrains for tracked in self._tracked):
            total = total or float(np.finfo(float).tiny)  # Zero would mean that any point will do.
        first = point.objective if np.isfinite(point.objective) else -np.inf
        size = min(total, abs(first) or np.inf)
        state = TrackingState(SplittingState(cold, cold, float(step)), terms, size=size)
        return state, Findings(point, first, total)

    def _probe(self, x: Array, rng: np.random.Generator) -> tuple[list[Array], list[float], float]:
        """Each sampled term's values at `x` and its range over one `scale`, and the objective's."""
        setup, sites = self.setup, self.setup.sites.values()
        moves = setup.scale * rng.choice([-1.0, 1.0], (SPREAD_POINTS // 2, len(x)))
        points = np.vstack([x, x + moves, x - moves])
        orders = [Order.of(site, np.array([site.locate(p) for p in points])) for site in sites]
        answers = self.gate.evaluate(orders)
        spreads = [_range(answer.values.sum(axis=1)) for answer in answers]
        total = sum(part for part, site in zip(spreads, sites, strict=True) if not site.constrains)
        total += evidence.spread(setup.pieces, x, setup.scale)
        return [answer.values[0] for answer in answers], spreads, total

    def _arm(self, state: TrackingState, given: float | None, turn: Turn) -> None:
        cooling = Cooling(given or _FLOOR_SHARE * state.delta, bool(given), state.hold)
        for tracked, term in zip(self._tracked, state.terms, strict=True):
            if given and term.model and given != state.delta:
                # A block that had to be heated follows a schedule at the same ratio above it.
                delta = term.model.delta * (given / state.delta)
                term = replace(term, model=replace(term.model, delta=delta))
            tracked.arm(term, cooling, turn.rng)

    def _step(self, state: TrackingState) -> Iteration:
        """One step of the splitting, on a copy of its state."""
        setup, last, iteration = self.setup, copy.copy(state.splitting), self._iteration
        assert last is not None
        if iteration is None or self._built != last.step or not last.unit:
            scheme = setup.layout.scheme
            iteration = Iteration(scheme, self._pieces, self._options, setup.scale, last)
        self._iteration, iteration.state = iteration, last
        self._built = last.step
        iteration.run(1)
        self._built = last.step  # Balancing may have changed it.
        return iteration

    def _lengthened(self, state: TrackingState, summary: Summary) -> TrackingState:
        """With one prox and no curvature beside it, the splitting is the proximal point method.

        A longer step is then always better. It doubles until the residual would move the unknowns
        by their reach, or until a flat direction's samples would be that wide.
        """
        last, setup = state.splitting, self.setup
        rough = [p for p in self._pieces if not p.function.curved or p.function.smoothness]
        if last is None or setup.options.step or len(rough) > 1 or not rough[0].direct:
            return state
        slope = evidence.residual(self._pieces, last.pairs.y) * setup.scale**2 / summary.reach
        longest = 1 / max(float(np.abs(slope).max()), state.delta)
        if 2 * last.step > longest:
            return replace(state, splitting=replace(last, lean=1))
        return replace(state, splitting=replace(last, step=2 * last.step, z=np.empty(0), lean=1))

    def _summary(
        self, state: TrackingState, metric: Array, findings: Findings, turn: Turn
    ) -> tuple[Summary, float]:
        """The summary, and the gap that there would be with every curvature confirmed."""
        assert state.splitting is not None
        setup, pairs = self.setup, state.splitting.pairs
        point, slack = self._point(pairs)
        reach = evidence.reach(point.x, setup.start, setup.scale, metric)
        gap, hoped = (
            self._gap(pairs, point.x, slack, errors, reach, turn) for errors in self._slope_errors()
        )
        random = self.is_random(state) and bool(np.isfinite(point.merit))
        # The first step may be worse than the start, which is then the best so far.
        offered = [point] if random or not findings.point else [point, findings.point]
        summary = Summary(
            min(offered, key=lambda each: each.rank(setup.options.tolerance)),
            point.x,
            gap if np.isfinite(gap) else np.inf,
            point.merit,
            reach,
            findings=replace(findings, nearby=self._nearby(state, point, gap, turn)),
            random=random,
            guessed=not all(tracked.sound for tracked in self._tracked),
            infeasible=any(term.out_of_reach for term in state.terms),
        )
        return summary, hoped

    def _gap(
        self, pairs: Pairs, x: Array, slack: float, errors: Array, reach: Array, turn: Turn
    ) -> float:
        residual = evidence.residual(self._pieces, pairs.y)
        linear = float((np.abs(residual) + errors) @ reach) / _LENIENCE
        if slack < turn.goal:
            # The errors' signs are unknown, so a draw of them is what the quadratics must absorb.
            slope = residual + errors * turn.rng.choice([-1.0, 1.0], len(x))
            added, left = evidence.absorb(self._pieces, pairs, x, slope, turn.goal)
            if left is not slope:
                linear = min(linear, added + float(np.abs(left) @ reach) / _LENIENCE)
        return slack + linear

    def _nearby(self, state: TrackingState, point: Point, gap: float, turn: Turn) -> float:
        """The range that stands in for the size of an objective that tends to zero.

        It is measured only if the evidence cannot tell the objective from zero, and is nearly
        enough. Otherwise the objective's own size is given, which loosens nothing.
        """
        size = abs(point.objective)
        if size <= _LENIENCE * gap and gap <= self.setup.options.tolerance * state.size:
            size = min(self._probe(point.x, turn.rng)[2], state.size)
        return max(size, float(np.finfo(float).tiny)) if np.isfinite(size) else np.inf

    def _point(self, pairs: Pairs) -> tuple[Point, float]:
        """The step's point, which is an exact prox's output if it can be, and the slack there."""
        setup, sites = self.setup, self.setup.sites
        pieces = [setup.pieces[p] for p in self._known]
        outputs = [pairs.x] + [pairs.u[p] for p in sites if setup.pieces[p].direct]
        known = Pairs(outputs[-1], *([part[p] for p in self._known] for part in (pairs.u, pairs.y)))
        point = evidence.read_point(pieces, known, setup.scale, setup.options.tolerance)
        slack = evidence.total_slack(pieces, known, point.x)
        orders = [Order.of(site, site.locate(point.x)[None]) for site in sites.values()]
        for tracked, answer in zip(self._tracked, self.gate.evaluate(orders), strict=True):
            site, values = tracked.site, answer.values[0]
            slack += tracked.slack(site.locate(point.x), values)
            point = site.add_to(point, values, tracked.state.weight, setup.scale)
        return point, slack

    def _slope_errors(self) -> Array:
        """Both kinds, for each unknown. The entries' errors are independent, so squares add."""
        squares = np.zeros((2, len(self.setup.start)))
        for tracked in self._tracked:
            site = tracked.site
            for row, errors in enumerate(slope_errors(tracked.estimate)):
                squares[row] += site.bound.map.column_squares(site.index.scatter(errors) ** 2)
        return np.sqrt(squares)

    def warnings(self, state: TrackingState, slight: float) -> list[str]:
        found = []
        for tracked, term in zip(self._tracked, state.terms, strict=False):
            name, box = f"terms[{tracked.site.term}]", tracked.site.box
            if term.dipped:
                found.append(
                    f"{name} is not convex, or its values are rounded: one of them lies above a "
                    "chord between two others. A minimum that is found may be only a local one."
                )
            if term.noisy and box and not box.noisy:
                found.append(
                    f"{name} gave different values at one point, so it was treated as noisy."
                )
        return found
