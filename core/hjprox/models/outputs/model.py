"""The output model's side of the loop."""

from dataclasses import replace
from typing import Any

import numpy as np

from hjprox.base.arrays import Array
from hjprox.models.interface import Findings, Model, NoUsablePoint, Summary, Turn, Verdict
from hjprox.models.outputs import drawing, opening, posterior, probing, updating
from hjprox.models.outputs.deciding import decide
from hjprox.models.outputs.drawing import Trial
from hjprox.models.outputs.observing import Observer
from hjprox.models.outputs.reporting import report
from hjprox.models.outputs.state import CHECK, Evidence, Output, OutputState, Posterior, Trust
from hjprox.models.outputs.trust import ALLOWANCE, blurred, gain
from hjprox.models.outputs.verdicts import scale_of
from hjprox.planning.fitting import FitSetup
from hjprox.result import Status
from hjprox.sampling.rounds import Sampling
from hjprox.splitting.evidence import Point

# When the start fails, this many rounds look for a point that works.
_SEARCH_ROUNDS = 3
# A step far too long can overflow in the model, and is then rejected like any other.
_quietly = np.errstate(over="ignore", invalid="ignore")


class OutputModel(Model[OutputState, Trial | Posterior]):
    state_type = OutputState
    patience = 0

    def __init__(self, setup: FitSetup) -> None:
        super().__init__(setup)
        self.observer = Observer(setup)

    def started(self, state: OutputState) -> bool:
        return state.centre is not None

    def is_random(self, state: OutputState) -> bool:
        return self.setup.declared_noisy or state.noise.random

    def start(self, state: OutputState, turn: Turn) -> Sampling[tuple[OutputState, Findings]]:
        observer = self.observer
        origin = observer.unknowns.to_z(self.setup.start) if state.origin is None else state.origin
        z: Array | None = origin
        if state.setbacks:
            z = yield from opening.search(observer, origin, state.setbacks, turn.rng)
        local = None if z is None else (yield from opening.begin(observer, z, turn.rng))
        if local is None:
            if state.setbacks >= _SEARCH_ROUNDS:
                raise NoUsablePoint
            return replace(state, setbacks=state.setbacks + 1), Findings()
        first = local.point(local.centre.x, local.centre.residuals).objective
        state = OutputState(
            [Output(name, list(shape)) for name, shape in local.frame.shapes],
            local.centre,
            typical=local.typical,
            reference=local.reference,
            history=local.history,
            noise=local.noise,
            trust=Trust(multipliers=local.prices, prices=local.prices),
            evidence=Evidence(first),
            origin=local.centre.z,
        )
        return state, Findings(first=first)

    def draw(self, state: OutputState, turn: Turn) -> Sampling[Trial | Posterior]:
        local, plan, probes = state.local(self.observer), state.plan, None
        if state.posterior:
            return posterior.advance(local, state.posterior, turn.rng)
        if plan.kind == CHECK:
            scale, d = scale_of(local, state.evidence.first), plan.candidate - local.centre.z
            threshold = max(scale.goal, ALLOWANCE * local.blur)
            around = local, d / local.size, state.trust.multipliers
            probes = probing.place(*around, scale.unit, threshold, turn.rng)
            # Only against the measured noise can an axis be called flat.
            plan = replace(plan, listen=True, stencil=True) if len(probes.axes) else plan
        batch = drawing.lay_out(local, plan, turn.rng)
        return drawing.evaluate(local, replace(batch, probes=probes))

    def _goal(self, state: OutputState, trial: Trial) -> float:
        """A check's point is taken even if it is worse by this, so that its probes count."""
        return scale_of(trial.local, state.evidence.first).goal if state.plan.kind == CHECK else 0.0

    def accepts(self, state: OutputState, trial: Trial | Posterior) -> bool:
        if isinstance(trial, Posterior) or (trial.point is not None and not trial.step.any()):
            return True
        return gain(trial) > -blurred(trial, self._goal(state, trial))

    @_quietly
    def update(
        self, state: OutputState, trial: Trial | Posterior, accepted: bool, turn: Turn
    ) -> tuple[OutputState, Findings]:
        if isinstance(trial, Posterior):
            worth = trial.population.worth
            found = Findings(delta=float(trial.temperatures[0]), effective_samples=worth)
            return replace(state, posterior=trial), found
        state = updating.update(state, trial, accepted, self._goal(state, trial))
        return state, Findings(noise=trial.local.blur, refuted=not accepted)

    def _decide(self, state: OutputState, accepted: bool) -> tuple[OutputState, Verdict, float]:
        """With `draws`, a fit that has converged goes on until they are made."""
        gap = 0.0
        if (drawn := state.posterior) is None:
            state, verdict, gap = decide(state.local(self.observer), state, accepted)
            if not (self.setup.options.draws and verdict.status == Status.CONVERGED):
                return state, verdict, gap
            drawn = posterior.begin(state.local(self.observer), verdict.message, verdict.precision)
        status = Status.CONVERGED if drawn.finished else Status.RUNNING
        return replace(state, posterior=drawn), Verdict(status, drawn.message, drawn.precision), gap

    @_quietly
    def solve(
        self, state: OutputState, findings: Findings, turn: Turn
    ) -> tuple[OutputState, Summary]:
        state, verdict, gap = self._decide(state, not findings.refuted)
        local = state.best().local(self.observer)
        point = local.point(local.centre.x, local.centre.residuals)
        heading = self.observer.unknowns.to_x(state.plan.candidate)
        reach, random = np.abs(heading - point.x), self.is_random(state)
        return state, Summary(
            point, heading, gap, point.merit, reach, 1, findings, random, verdict=verdict
        )

    def totals(self, state: OutputState, x: Array, count: int) -> Sampling[Array]:
        frame = self.observer.frame(state.shapes)
        z = np.tile(self.observer.unknowns.to_z(x), (count, 1))
        seen = yield from self.observer.observe(frame, z)
        found = zip(seen.residuals, seen.works, strict=True)
        return np.array([frame.total(residuals) if works else np.nan for residuals, works in found])

    def last_try(self, state: OutputState) -> Sampling[Point | None]:
        """Nothing: a point with no Jacobian would leave the result without its error bars."""
        yield from ()
        return None

    def reopened(self, state: OutputState) -> OutputState:
        evidence = replace(state.evidence, strikes=0, idle=0, converged=False)
        return replace(state, evidence=evidence, posterior=None)

    def jacobian(self, state: OutputState) -> Array | None:
        centre = state.best().centre
        return centre.jacobian if centre else None

    def report(self, state: OutputState, point: Point) -> dict[str, Any]:
        return report(state.best().local(self.observer), state) if state.centre else {}
