"""The one loop behind every algorithm: it owns budgets, stopping, history and checkpoints."""

import copy
import secrets
import time
from dataclasses import dataclass, field, replace

import numpy as np

from hjprox.base.arrays import Array
from hjprox.errors import BlackBoxError
from hjprox.evaluation.protocol import Evaluator
from hjprox.evaluation.threads import limit_threads
from hjprox.options import Options
from hjprox.planning.layout import make_layout
from hjprox.planning.plan import describe
from hjprox.planning.setup import make_setup
from hjprox.problem import Problem
from hjprox.result import Failure, Progress, Result, Status
from hjprox.sampling.gate import Gate, OutOfBudget, Tally
from hjprox.solving.checkpoint import Checkpoint, CheckpointError, flatten, restore
from hjprox.solving.exact import ExactMethod
from hjprox.solving.loop import ModelledMethod
from hjprox.solving.method import Memory, Method, Turn
from hjprox.solving.published import PublishedMethod
from hjprox.solving.stopping import ADVICE, Judge
from hjprox.splitting import evidence
from hjprox.splitting.evidence import Point
from hjprox.splitting.iteration import cold_pairs

_COLUMNS = ("iteration", "evaluations", "objective", "residual", "delta", "effective_samples")


@dataclass(frozen=True)
class State:
    """A run between two iterations. Budgets are no part of it, so a larger one can follow."""

    seed: int
    unknowns: int
    iteration: int = 0
    seconds: float = 0.0
    tally: Tally = field(default_factory=Tally)
    judge: Judge = field(default_factory=Judge)
    memory: Memory = field(default_factory=Memory)
    history: Array = field(default_factory=lambda: np.empty((0, len(_COLUMNS))))


@dataclass(frozen=True)
class _Ending:
    status: Status
    message: str
    point: Point | None
    standard_error: float = 0.0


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
        layout = make_layout(problem, options)
        self.plan = describe(problem, options, layout)
        self._shape, self._options = problem.shape, options
        with limit_threads(1):
            self._setup = setup = make_setup(problem, options, layout)
        seed = secrets.randbelow(2**32) if options.seed is None else options.seed
        state = State(seed, len(setup.start)) if checkpoint is None else restore(State, checkpoint)
        if state.unknowns != len(setup.start):
            raise CheckpointError("the checkpoint belongs to another problem")
        self._state = state
        self.history = [
            Progress(**dict(zip(_COLUMNS, row, strict=True))) for row in state.history.tolist()
        ]
        self._gate = Gate(evaluator, copy.deepcopy(state.tally), options.max_evaluations)
        sampled = PublishedMethod if options.estimator == "paper" else ModelledMethod
        self._method: Method = (sampled if setup.sites else ExactMethod)(setup, self._gate)
        self._ending: _Ending | None = None

    @property
    def finished(self) -> bool:
        return self._ending is not None

    @property
    def iterations(self) -> int:
        return self._state.iteration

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
                self._ending = _Ending(Status.FAILED, f"Failed: {error}", self._state.judge.best)
            except (np.linalg.LinAlgError, FloatingPointError):
                message = "Stalled: the values span too wide a range to model. Check `scale`."
                self._ending = _Ending(Status.STALLED, message, self._state.judge.best)

    def _iterate(self) -> _Ending | None:
        state, options, method = self._state, self._options, self._method
        if self._setup.contradictory:
            return _Ending(Status.INFEASIBLE, ADVICE[Status.INFEASIBLE], None)
        if state.judge.verdict != Status.RUNNING:
            return self._end(Status(state.judge.verdict), state.judge)
        most = options.max_iterations or method.default_iterations(state.memory)
        if state.iteration >= most:
            return self._end(Status.BUDGET, state.judge, f"max_iterations ({most})")
        if options.max_seconds and state.seconds >= options.max_seconds:
            return self._end(Status.BUDGET, state.judge, f"max_seconds ({options.max_seconds:g})")

        began, rng = time.monotonic(), np.random.default_rng([state.seed, state.iteration])
        goal, strict = (options.tolerance * state.judge.unit(settled) for settled in (True, False))
        if options.max_evaluations:
            self._gate.limit = options.max_evaluations - method.reserved(state.memory)
        try:
            memory, reading = method.advance(
                state.memory, Turn(state.iteration, most - state.iteration, goal, strict, rng)
            )
        except OutOfBudget:
            limit = f"max_evaluations ({options.max_evaluations})"
            return self._end(Status.BUDGET, state.judge, limit, cut_short=True)
        iteration, tally = (
            state.iteration + (reading.iterations if reading else 1),
            copy.deepcopy(self._gate.tally),
        )
        judge = state.judge
        if reading:
            judge = judge.weigh(
                reading, iteration, options.tolerance, method.patience, self._setup.scale
            )
        seconds = state.seconds + time.monotonic() - began
        self._state = replace(
            state, iteration=iteration, seconds=seconds, tally=tally, memory=memory
        )
        if reading and reading.partial:
            return self._end(Status.BUDGET, judge, f"max_iterations ({most})")
        self._state = replace(self._state, judge=judge)
        if reading and judge.best:
            row = (
                iteration,
                tally.evaluations,
                judge.best.objective,
                judge.residual,
                reading.delta,
                reading.effective_samples,
            )
            self.history.append(Progress(**dict(zip(_COLUMNS, row, strict=True))))
        return None

    def _end(
        self, status: Status, judge: Judge, limit: str = "", cut_short: bool = False
    ) -> _Ending:
        self._gate.limit = self._options.max_evaluations
        point, error = (
            self._method.conclude(self._state.memory, judge.best, cut_short)
            if judge.best
            else (None, 0.0)
        )
        return _Ending(status, ADVICE[status].format(limit=limit), point, error)

    def checkpoint(self) -> Checkpoint:
        rows = [[getattr(row, name) for name in _COLUMNS] for row in self.history]
        return flatten(replace(self._state, history=np.reshape(rows, (-1, len(_COLUMNS)))))

    def result(self, status: Status | None = None, message: str | None = None) -> Result:
        """The best point so far. `status` and `message` say why the caller stopped the run."""
        state, tally, setup = self._state, self._gate.tally, self._setup
        ending = self._ending or _Ending(Status.RUNNING, ADVICE[Status.RUNNING], state.judge.best)
        if not self._ending and self._method.is_random(state.memory):
            ending = replace(ending, standard_error=np.nan)  # No fresh mean has been taken.
        if status:
            ending = replace(ending, status=status, message=message or ADVICE[status])
        point = ending.point
        if point is None:
            point = evidence.measure(
                setup.pieces, cold_pairs(setup.pieces, setup.start).y, setup.start, setup.scale
            )
            point = replace(point, objective=np.nan) if setup.sites else point
        # Errors far below the goal can still hide the evidence, and so stall a run.
        share = 1e-3 if ending.status == Status.STALLED else 1.0
        warnings = self._method.warnings(
            state.memory, share * self._options.tolerance * state.judge.unit(settled=True)
        )
        if tally.failed:
            warnings.append(
                f"{tally.failed} of {tally.evaluations} evaluations failed, and those points were "
                "never chosen. `failures` has the first of them."
            )
        return Result(
            x=point.x.reshape(self._shape),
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
                Failure(term=f.term, point=f.point, message=f.message) for f in tally.failures
            ],
            history=self.history,
            plan=self.plan,
            warnings=warnings,
            seed=state.seed,
        )
