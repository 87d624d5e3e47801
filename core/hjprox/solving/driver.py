"""The one loop behind every algorithm: it owns budgets, stopping, history and checkpoints."""

import copy
import secrets
import time
from dataclasses import dataclass, replace

import numpy as np

from hjprox.base.arrays import Array
from hjprox.errors import BlackBoxError
from hjprox.evaluation.protocol import Evaluator
from hjprox.evaluation.threads import limit_threads
from hjprox.models.interface import Summary, Turn
from hjprox.options import Options
from hjprox.planning.estimates import named_fields
from hjprox.planning.plan import prepare
from hjprox.problem import Problem
from hjprox.result import Failure, Progress, Result, Status
from hjprox.sampling.gate import Gate, OutOfBudget, Tally
from hjprox.solving.checkpoint import Checkpoint, CheckpointError, RunState, pack, unpack
from hjprox.solving.choice import choose_method
from hjprox.solving.stopping import (
    ADVICE,
    Criteria,
    StoppingState,
    assess,
    standing_success,
    worded,
)
from hjprox.splitting import evidence
from hjprox.splitting.evidence import Point
from hjprox.splitting.iteration import cold_pairs

_COLUMNS = (
    "iteration",
    "evaluations",
    "objective",
    "residual",
    "delta",
    "effective_samples",
    "samples",
)


def _progress(*row: float) -> Progress:
    """A row of format 1 is shorter, and the rest take their defaults."""
    return Progress.model_validate(dict(zip(_COLUMNS, row, strict=False)))


@dataclass(frozen=True)
class _Ending:
    status: Status
    message: str
    point: Point | None
    standard_error: float = 0.0
    precision: float = np.nan


class Run:
    """A run that its caller advances, and may checkpoint or read at any time.

    While a batch is being evaluated, it stands as the last whole iteration left it.
    """

    def __init__(
        self,
        problem: Problem,
        options: Options,
        evaluator: Evaluator,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        with limit_threads(1):
            self.plan, setup, self._restated = prepare(problem, options)
        if problem.parameters:
            moving = self._restated.unknowns.free if self._restated.unknowns else slice(None)
            setup = replace(setup, names=tuple(np.array(list(problem.parameters))[moving].tolist()))
        self._problem, self._options, self._setup = problem, options, setup
        self._gate = Gate(self._restated.evaluator(evaluator), Tally(), options.max_evaluations)
        self._method = method = choose_method(setup, self._gate)
        if checkpoint is None:
            seed = secrets.randbelow(2**32) if options.seed is None else options.seed
            self._state, self._memory = RunState(seed, len(setup.start)), method.state_type()
        else:
            self._state, self._memory = unpack(checkpoint, method.state_type)
        if self._state.unknowns != len(setup.start):
            raise CheckpointError("the checkpoint belongs to another problem")
        self._gate.tally = copy.deepcopy(self._state.tally)
        self.history = [_progress(*row) for row in self._state.history.tolist()]
        self._ending: _Ending | None = None

    @property
    def _criteria(self) -> Criteria:
        options = self._options
        budgeted = bool(options.max_evaluations or options.max_seconds or options.max_iterations)
        settings = options.tolerance, self._method.patience, self._setup.scale
        return Criteria(*settings, options.adapt_tolerance, budgeted)

    @property
    def finished(self) -> bool:
        return self._ending is not None

    @property
    def iterations(self) -> int:
        return self._state.iteration

    @property
    def best_x(self) -> Array | None:
        """The best point so far, flat and as it was evaluated."""
        best = self._state.stopping.best
        return None if best is None else self._restated.to_x(best.x)

    def jacobian(self) -> Array | None:
        """For a fit: that of the residuals at the best point, by the free unknowns' coordinates."""
        return self._method.jacobian(self._memory)

    def reopen(self) -> None:
        """Forget why the run ended, so that it tests again, perhaps under another tolerance."""
        state = self._state
        self._state = replace(state, stopping=state.stopping.reopened(), reopened=state.iteration)
        self._memory, self._ending = self._method.reopened(self._memory), None

    def advance(self) -> None:
        """Make one iteration, or a few cheap ones. If the evaluator raises, nothing changes."""
        if self._ending:
            return
        self._gate.tally = copy.deepcopy(self._state.tally)
        # One thread, because BLAS rounds differently with more, and these matrices are small.
        with limit_threads(1):
            try:
                self._ending = self._iterate()
            except BlackBoxError as error:
                self._ending = _Ending(Status.FAILED, f"Failed: {error}", self._state.stopping.best)
            except (np.linalg.LinAlgError, FloatingPointError):
                message = "Stalled: the values span too wide a range to model. Check `scale`."
                self._ending = _Ending(Status.STALLED, message, self._state.stopping.best)

    def _iterate(self) -> _Ending | None:
        state, options, stopping = self._state, self._options, self._state.stopping
        if self._setup.contradictory:
            message = worded(Status.INFEASIBLE, "no point meets all the constraints")
            return _Ending(Status.INFEASIBLE, message, None)
        if stopping.status != Status.RUNNING:
            status = Status(stopping.status)
            return self._end(status, worded(status, stopping.finding), stopping)
        usual = self._method.default_iterations(self._memory)
        most = options.max_iterations or state.reopened + usual
        if state.iteration >= most:
            return self._out_of(f"max_iterations ({most})", stopping)
        if options.max_seconds and state.seconds >= options.max_seconds:
            return self._out_of(f"max_seconds ({options.max_seconds:g})", stopping)

        began, rng = time.monotonic(), np.random.default_rng([state.seed, state.iteration])
        goal, strict = (stopping.goal(options.tolerance, settled) for settled in (True, False))
        if options.max_evaluations:
            self._gate.limit = options.max_evaluations - self._method.reserved(self._memory)
        turn = Turn(state.iteration, most - state.iteration, goal, strict, rng, stopping.unit())
        try:
            memory, summary = self._method.advance(self._memory, turn)
        except OutOfBudget:
            limit = f"max_evaluations ({options.max_evaluations})"
            return self._out_of(limit, stopping, cut_short=True)
        stopping = self._record(memory, summary, time.monotonic() - began)
        if summary and summary.partial:
            return self._out_of(f"max_iterations ({most})", stopping)
        return None

    def _record(self, memory: object, summary: Summary | None, seconds: float) -> StoppingState:
        """Make an iteration part of the run, and test for stopping."""
        state, stopping = self._state, self._state.stopping
        iteration = state.iteration + (summary.iterations if summary else 1)
        if summary:
            stopping = assess(stopping, summary, iteration, self._criteria)
        tally, seconds = copy.deepcopy(self._gate.tally), state.seconds + seconds
        state = replace(state, iteration=iteration, seconds=seconds, tally=tally)
        if summary and stopping.best and not summary.partial:
            state, found = replace(state, stopping=stopping), summary.findings
            own = summary.verdict and stopping.status == Status.RUNNING
            residual = stopping.precision if own else stopping.residual
            figures = stopping.best.objective, residual, found.delta, found.effective_samples
            spent = tally.evaluations - (self.history[-1].evaluations if self.history else 0)
            samples = spent if found.samples is None else found.samples
            self.history.append(_progress(iteration, tally.evaluations, *figures, samples))
        self._state, self._memory = state, memory
        return stopping

    def _out_of(self, limit: str, stopping: StoppingState, cut_short: bool = False) -> _Ending:
        if verdict := standing_success(stopping, self._criteria):
            message = worded(Status.CONVERGED, f"{verdict.message}. It went on until {limit}")
            ending = self._end(Status.CONVERGED, message, stopping, cut_short)
            return replace(ending, precision=verdict.precision)
        message = f"Stopped by {limit} before convergence. {ADVICE[Status.BUDGET]}"
        return self._end(Status.BUDGET, message, stopping, cut_short)

    def _end(
        self, status: Status, message: str, stopping: StoppingState, cut_short: bool = False
    ) -> _Ending:
        self._gate.limit = self._options.max_evaluations
        if stopping.best is None:
            return _Ending(status, message, None)
        point, error = self._method.conclude(self._memory, stopping.best, cut_short)
        return _Ending(status, message, point, error, stopping.precision)

    def checkpoint(self) -> Checkpoint:
        rows = [[getattr(row, name) for name in _COLUMNS] for row in self.history]
        history = np.reshape(rows, (-1, len(_COLUMNS)))
        return pack(replace(self._state, history=history), self._memory)

    def result(self, status: Status | None = None, message: str | None = None) -> Result:
        """The best point so far. `status` and `message` say why the caller stopped the run."""
        state, tally, setup = self._state, self._gate.tally, self._setup
        ending = self._ending or _Ending(
            Status.RUNNING, worded(Status.RUNNING), state.stopping.best
        )
        if not self._ending and self._method.is_random(self._memory):
            ending = replace(ending, standard_error=np.nan)  # No fresh mean has been taken.
        if status:
            ending = replace(ending, status=status, message=message or worded(status))
        point = ending.point
        if point is None:
            point = evidence.measure(
                setup.pieces, cold_pairs(setup.pieces, setup.start).y, setup.start, setup.scale
            )
            point = replace(point, objective=np.nan) if setup.calls_per_point else point
        # Errors far below the goal can still hide the evidence, and so stall a run.
        share = 1e-3 if ending.status == Status.STALLED else 1.0
        warnings = self._method.warnings(
            self._memory, share * self._options.tolerance * state.stopping.unit(settled=True)
        )
        if tally.failed:
            warnings.append(
                f"{tally.failed} of {tally.evaluations} evaluations failed, and those points were "
                "never chosen. `failures` has the first of them."
            )
        with limit_threads(1):
            x, fields = self._restated.to_x(point.x), self._method.report(self._memory, point)
        warnings += fields.pop("warnings", [])
        fields["minima"] = [
            found.model_copy(
                update={"x": self._restated.to_x(found.x).reshape(self._problem.shape)}
            )
            for found in fields.get("minima", [])
        ]
        return Result(
            x=x.reshape(self._problem.shape),
            fun=point.objective,
            standard_error=ending.standard_error,
            success=ending.status == Status.CONVERGED,
            status=ending.status,
            message=ending.message,
            nit=state.iteration,
            nfev=tally.evaluations,
            violation=point.violation,
            failed_evaluations=tally.failed,
            failures=[
                Failure(term=f.term, point=self._restated.to_x(f.point), message=f.message)
                for f in tally.failures
            ],
            history=self.history,
            plan=self.plan,
            warnings=warnings,
            seed=state.seed,
            precision=ending.precision if ending.status == Status.CONVERGED else np.nan,
            **fields,
            **named_fields(self._problem, x, fields.get("uncertainty")),
        )
