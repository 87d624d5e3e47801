"""Iterations in which every prox is exact."""

from dataclasses import replace

import numpy as np

from hjprox.planning.setup import Setup
from hjprox.sampling.gate import Gate
from hjprox.solving.method import Memory, Method, Turn
from hjprox.solving.stopping import Reading
from hjprox.splitting import evidence
from hjprox.splitting.functions import objective
from hjprox.splitting.iteration import Iteration, SplittingState, cold_pairs

# Weighing the evidence costs a few steps, so it is done ever less often, up to a limit.
_SHORTEST_STRIDE = 10
_LONGEST_STRIDE = 100
# The bound takes every unknown to be its whole reach away, in the worst direction. It counts
# this many times less, which is still far above the error on all but straight stretches.
_LENIENCE = 10.0


class ExactMethod(Method):
    most_iterations = 200_000
    patience = 5000

    def __init__(self, setup: Setup, gate: Gate) -> None:
        super().__init__(setup, gate)
        self._iteration: Iteration | None = None

    def advance(self, memory: Memory, turn: Turn) -> tuple[Memory, Reading]:
        setup, pieces = self.setup, self.setup.pieces
        if self._iteration is None:
            cold = cold_pairs(pieces, setup.start)
            orbit = memory.orbit or SplittingState(cold, cold)
            self._iteration = Iteration(
                setup.layout.scheme, pieces, setup.options, setup.scale, orbit
            )
        iteration = self._iteration
        stride = int(
            np.clip(iteration.orbit.checked // 200 * 10, _SHORTEST_STRIDE, _LONGEST_STRIDE)
        )
        due = iteration.orbit.checked + stride - turn.iteration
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
            iteration.orbit.lean = int(slack < turn.goal / 2) - int(linear < turn.goal / 2)
        reading = Reading(
            point, point.x, gap, point.merit, reach, min(due, turn.most), partial=turn.most < due
        )
        if not turn.iteration:
            spread = evidence.spread(pieces, setup.start, setup.scale)
            reading = replace(reading, first=objective(pieces, setup.start), spread=spread)
        if not gap > turn.goal:  # Only then can it matter.
            reading = replace(reading, nearby=evidence.spread(pieces, point.x, setup.scale))
        return Memory(iteration.orbit), reading
