"""Iterations as the paper has them: every HJ-Prox call draws a fresh batch around its input.

A splitting is a fixed-point iteration `z <- T(z)` of an averaged map, and still converges if each
step errs by a summable amount (Combettes, 2001). For convex `f`, HJ-Prox is within
`sqrt(2 n t delta)` of the prox, so it may stand in for the prox if the roots of delta are summable
(Di, Chi and Wu Fung, 2025). That takes the mean to be exact. Its estimate from `N` samples, in
`sampling/weights.py`, errs by nearly `t |grad f|` once the weights collapse, which does not sum.

The step is the plain one, with no scaling, balancing or acceleration.
"""

import copy
from dataclasses import dataclass, field, replace

import numpy as np

from hjprox.base.arrays import Array
from hjprox.base.storing import stored
from hjprox.errors import BlackBoxError
from hjprox.models.interface import Findings, Summary, Turn
from hjprox.planning.costs import PAPER_SAMPLES
from hjprox.planning.sampled import SampledTerm
from hjprox.planning.setup import Setup
from hjprox.sampling.gate import Gate, Order
from hjprox.sampling.weights import COLLAPSED, paper_delta, paper_prox
from hjprox.solving.method import Method
from hjprox.splitting import evidence
from hjprox.splitting.evidence import Point
from hjprox.splitting.functions import Function, Piece
from hjprox.splitting.iteration import Iteration, SplittingState, cold_pairs
from hjprox.terms.base import Step

# The batches only narrow, so if these have found no usable point, later ones will not.
_FAILED_BATCHES = 3


class _Drawn(Function):
    """A sampled term whose prox is the published estimate."""

    def __init__(self, site: SampledTerm, gate: Gate, samples: int) -> None:
        self.site, self._gate, self._samples = site, gate, samples
        self.delta, self.rng, self.effective_samples = 1.0, np.random.default_rng(0), np.nan

    def value(self, u: Array) -> float:
        return 0.0  # The method adds the sampled value, for the one point that it keeps.

    def prox(self, u: Array, t: Step) -> Array:
        site, x = self.site, self.site.index.gather(u)
        mean, self.effective_samples = paper_prox(
            site, self._gate, x, float(np.mean(t)), self.delta, self._samples, self.rng
        )
        return site.index.scatter(np.clip(mean, site.lower, site.upper), u)


@stored("splitting", "collapsed")
@dataclass(frozen=True)
class PublishedState:
    splitting: SplittingState | None = None
    collapsed: list[int] = field(default_factory=list)
    """Terms whose weights have collapsed."""


class PublishedMethod(Method[PublishedState]):
    """It never reports convergence: with collapsed weights it settles at a wrong point too."""

    state_type = PublishedState
    most_iterations = patience = 1000  # The paper's.

    def __init__(self, setup: Setup, gate: Gate) -> None:
        super().__init__(setup, gate)
        self._samples = setup.options.batch or PAPER_SAMPLES
        self._drawn = {p: _Drawn(site, gate, self._samples) for p, site in setup.sites.items()}
        self._pieces = [
            Piece(piece.map, self._drawn.get(p, piece.function))
            for p, piece in enumerate(setup.pieces)
        ]
        self._iteration: Iteration | None = None

    def started(self, state: PublishedState) -> bool:
        return state.splitting is not None

    def advance(self, state: PublishedState, turn: Turn) -> tuple[PublishedState, Summary]:
        setup, pieces = self.setup, self._pieces
        self.gate.reserve(len(self._drawn) * (self._samples + 1))
        cold = cold_pairs(pieces, setup.start)
        last = copy.copy(state.splitting or SplittingState(cold, cold))
        if self._iteration is None:
            self._iteration = Iteration(
                setup.layout.scheme, pieces, setup.options, setup.scale, last, steady=True
            )
        self._iteration.state = last
        delta = setup.options.delta_at(turn.iteration + 1) or paper_delta(turn.iteration + 1)
        for drawn in self._drawn.values():
            drawn.delta, drawn.rng = delta, turn.rng
        pairs = self._iteration.run(1)

        point = evidence.read_point(pieces, pairs, setup.scale, setup.options.tolerance)
        for site in setup.sites.values():
            point = self._add(site, point)
        tally = self.gate.tally
        if turn.iteration + 1 >= _FAILED_BATCHES and tally.failed == tally.evaluations > 0:
            raise BlackBoxError(tally.all_failed())
        sizes = {drawn.site.term: drawn.effective_samples for drawn in self._drawn.values()}
        collapsed = {
            term for term, size in sizes.items() if size < min(COLLAPSED, self._samples / 2)
        }
        state = PublishedState(last, collapsed=sorted(collapsed | set(state.collapsed)))
        reach = evidence.reach(point.x, setup.start, setup.scale, setup.scale**2)
        findings = Findings(
            first=point.objective, delta=delta, effective_samples=min(sizes.values())
        )
        summary = Summary(point, point.x, np.inf, point.merit, reach, findings=findings)
        return state, replace(summary, random=self.is_random(state))

    def _add(self, site: SampledTerm, point: Point) -> Point:
        u = site.index.gather(site.bound.map.forward(point.x))
        if not np.array_equal(u, site.locate(point.x)):
            return replace(point, objective=np.nan)
        values = self.gate.evaluate([Order.of(site, u[None])])[0].values[0]
        return site.add_to(point, values, 1.0, self.setup.scale)

    def warnings(self, state: PublishedState, slight: float) -> list[str]:
        return [
            f"The weights of terms[{term}] collapsed: a handful of samples carried the whole "
            "estimate, so the answer is probably wrong. Use the adaptive estimator."
            for term in state.collapsed
        ]
