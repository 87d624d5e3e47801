"""Iterations in which every prox is exact."""

from dataclasses import dataclass, replace

import numpy as np

from hjprox.base.storing import stored
from hjprox.models.interface import Findings, Summary, Turn
from hjprox.planning.setup import Setup
from hjprox.sampling.gate import Gate
from hjprox.solving.method import Method
from hjprox.splitting import evidence
from hjprox.splitting.functions import objective
from hjprox.splitting.iteration import Iteration, SplittingState, cold_pairs

# Weighing the evidence costs a few steps, so it is done ever less often, up to a limit.
_SHORTEST_STRIDE = 10
_LONGEST_STRIDE = 100
# The bound takes every unknown to be its whole reach away, in the worst direction. It counts
# this many times less, which is still far above the error on all but straight stretches.
_LENIENCE = 10.0


@stored("splitting")
@dataclass(frozen=True)
class ExactState:
    splitting: SplittingState | None = None


class ExactMethod(Method[ExactState]):
    state_type = ExactState
    most_iterations = 200_000
    patience = 5000

    def __init__(self, setup: Setup, gate: Gate) -> None:
        super().__init__(setup, gate)
        self._iteration: Iteration | None = None

    def started(self, state: ExactState) -> bool:
        return state.splitting is not None

    def advance(self, state: ExactState, turn: Turn) -> tuple[ExactState, Summary]:
        setup, pieces = self.setup, self.setup.pieces
        if self._iteration is None:
            cold = cold_pairs(pieces, setup.start)
            last = state.splitting or SplittingState(cold, cold)
            self._iteration = Iteration(
                setup.layout.scheme, pieces, setup.options, setup.scale, last
            )
        iteration = self._iteration
        stride = int(
            np.clip(iteration.state.checked // 200 * 10, _SHORTEST_STRIDE, _LONGEST_STRIDE)
        )
        due = iteration.state.checked + stride - turn.iteration
        pairs = iteration.run(min(due, turn.most), pause=turn.most < due)
        point = evidence.read_point(pieces, pairs, setup.scale, setup.options.tolerance)
        slack = evidence.total_slack(pieces, pairs, point.x)
        reach = evidence.reach(point.x, setup.start, setup.scale, iteration.metric)
        slope = evidence.residual(pieces, pairs.y)
        linear = float(np.abs(slope) @ reach) / _LENIENCE
        if slack < turn.goal < slack + linear:
            added, slope = evidence.absorb(pieces, pairs, point.x, slope, turn.goal)
            linear = min(linear, added + float(np.abs(slope) @ reach) / _LENIENCE)
        gap = slack + linear
        if due <= turn.most:
            iteration.state.lean = int(slack < turn.goal / 2) - int(linear < turn.goal / 2)
        findings = Findings()
        if not turn.iteration:
            spread = evidence.spread(pieces, setup.start, setup.scale)
            findings = Findings(first=objective(pieces, setup.start), spread=spread)
        if not gap > turn.goal:  # Only then can it matter.
            findings = replace(findings, nearby=evidence.spread(pieces, point.x, setup.scale))
        summary = Summary(point, point.x, gap, point.merit, reach, min(due, turn.most), findings)
        return ExactState(iteration.state), replace(summary, partial=turn.most < due)
