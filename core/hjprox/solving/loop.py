"""The loop of the adaptive estimator, for any kind of model."""

from typing import Any

from hjprox.base.arrays import Array
from hjprox.errors import BlackBoxError
from hjprox.models.interface import Findings, Model, NoUsablePoint, State, Summary, Trial, Turn
from hjprox.sampling.gate import Gate, OutOfBudget
from hjprox.sampling.rounds import Sampling, drive
from hjprox.solving.method import Method
from hjprox.splitting.evidence import Point


def iterate(
    model: Model[State, Trial], state: State, turn: Turn
) -> Sampling[tuple[State, Summary | None]]:
    """One iteration. It ends by solving the model, since the stopping tests read that solution."""
    findings = Findings()
    if not model.started(state):
        state, findings = yield from model.start(state, turn)
        if not model.started(state):
            return state, None
    elif model.has_step(state, turn):
        trial = yield from model.draw(state, turn)
        accepted = model.accepts(state, trial)
        state, findings = model.update(state, trial, accepted, turn)
    return model.solve(state, findings, turn)


class ModelMethod(Method[State]):
    """Evaluates what the iterations of one model ask for."""

    # Far more batches than a run that converges takes. It ends one that creeps for ever.
    most_iterations = 5000

    def __init__(self, model: Model[State, Any], gate: Gate) -> None:
        super().__init__(model.setup, gate)
        self.model, self.state_type, self.patience = model, model.state_type, model.patience

    def advance(self, state: State, turn: Turn) -> tuple[State, Summary | None]:
        try:
            return drive(self.gate, iterate(self.model, state, turn))
        except NoUsablePoint:
            raise BlackBoxError(self.gate.tally.all_failed()) from None

    def started(self, state: State) -> bool:
        return self.model.started(state)

    def reopened(self, state: State) -> State:
        return self.model.reopened(state)

    def is_random(self, state: State) -> bool:
        return self.model.is_random(state)

    def totals(self, state: State, x: Array, count: int) -> Array:
        return drive(self.gate, self.model.totals(state, x, count))

    def conclude(self, state: State, best: Point, cut_short: bool) -> tuple[Point, float]:
        """A budget with no room for a batch may still have room for the batch's centre."""
        if self.is_random(state) or not cut_short:
            return super().conclude(state, best, cut_short)
        try:
            point = drive(self.gate, self.model.last_try(state)) or best
        except OutOfBudget:
            point = best
        return min(best, point, key=lambda p: p.rank(self.setup.options.tolerance)), 0.0

    def jacobian(self, state: State) -> Array | None:
        return self.model.jacobian(state)

    def warnings(self, state: State, slight: float) -> list[str]:
        return self.model.warnings(state, slight)

    def report(self, state: State, point: Point) -> dict[str, Any]:
        return self.model.report(state, point)
