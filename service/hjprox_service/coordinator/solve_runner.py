"""The thread of a job that solves a problem: restores its run, advances it, and stores it."""

import json
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np

from hjprox import BlackBox, BlackBoxError, Options, Problem, ProblemError, Result, Status
from hjprox.evaluation.kept import KeptRuns
from hjprox.evaluation.protocol import Evaluator, Outcome, OutputShapes, Slice
from hjprox.problem import costly_parts
from hjprox.solving.driver import Run
from hjprox_service.coordinator.evaluations import Parts
from hjprox_service.coordinator.outages import Misled
from hjprox_service.coordinator.runner import JobRunner
from hjprox_service.errors import DiskFullError, ServiceError
from hjprox_service.limits import check_size
from hjprox_service.settings import Settings
from hjprox_service.store.checkpoints import Checkpoints, State
from hjprox_service.store.folder import Store
from hjprox_service.store.jobs import CANCELLED
from hjprox_service.store.queue import Claim
from hjprox_service.store.tokens import OWNER
from hjprox_service.submission import Submission
from hjprox_workers.pool import Pool

# Often enough to look live.
_PUBLISH_SECONDS = 0.2
# The journal covers what is costly. This bounds the cheap work that a crash makes us repeat.
_CHECKPOINT_SECONDS = 1.0
# Each of the two is spaced out further if it would take more than this share of the time.
_LARGEST_SHARE = 0.05
_POOL_POLL_SECONDS = 0.1
# In a checkpoint: how often the job had been reopened by then. So a run that is restored after a
# crash is reopened exactly as often as one that is not.
_REOPENINGS = "service.reopenings"
_UNFINISHED = (Status.RUNNING, Status.CANCELLED, Status.BUDGET, Status.FAILED)


class _Cadence:
    def __init__(self, seconds: float, *, first: float) -> None:
        self._seconds = seconds
        self._next = time.monotonic() + first
        self.state = 0
        """The iteration of the last turn."""

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._next

    @contextmanager
    def turn(self, state: int) -> Iterator[None]:
        started, self.state = time.monotonic(), state
        yield
        self._next = started + max(self._seconds, (time.monotonic() - started) / _LARGEST_SHARE)


class _NoBlackBoxes:
    def evaluate(self, slices: Sequence[Slice]) -> Iterator[tuple[int, Outcome]]:
        if slices:
            raise BlackBoxError("the job was queued as one with no black box")
        return iter(())


class _Measured:
    """Shows `check` the shapes of a simulator's outputs before the run can build on them."""

    def __init__(self, inner: Evaluator, check: Callable[[OutputShapes], None]) -> None:
        self._inner, self._check = inner, check
        self._shapes: OutputShapes = ()

    def evaluate(self, slices: Sequence[Slice]) -> Iterator[tuple[int, Outcome]]:
        for index, outcome in self._inner.evaluate(slices):
            if outcome.shapes and outcome.shapes != self._shapes:
                self._check(outcome.shapes)
                self._shapes = outcome.shapes
            yield index, outcome


def _parts(problem: Problem) -> Parts:
    shape = problem.shape
    return {
        term: (box, box.argument_shape(shape) if isinstance(box, BlackBox) else shape)
        for term, box in costly_parts(problem).items()
    }


class SolveRunner(JobRunner):
    def __init__(
        self,
        job: Claim,
        store: Store,
        settings: Settings,
        pool: Pool | None,
        on_exit: Callable[[], None],
    ) -> None:
        super().__init__(job, store, settings, on_exit)
        self._pool = pool if job.needs_workers else None
        self._checkpoints = Checkpoints(store.jobs.folder(job.id), store.disk)
        self._solver: Run | None = None
        self._kept: KeptRuns | None = None
        self._warnings: list[str] = []
        self._rows_stored = 0
        self._publishing = _Cadence(_PUBLISH_SECONDS, first=0)
        self._saving = _Cadence(_CHECKPOINT_SECONDS, first=_CHECKPOINT_SECONDS)
        self._waited = self._rewound = False

    def _work(self, resources: ExitStack) -> None:
        document = json.loads(self._store.jobs.request(OWNER, self._job.id))
        document["options"] = (document.get("options") or {}) | self._job.options
        submission = Submission.model_validate(document, context={"load_array": self._load_array})
        self._problem, self._options = submission.problem, self._sized(submission.options)
        if not self._pool:
            return self._solve()
        workers = resources.enter_context(self._pool.evaluator(self._job.id))
        patience = min(self._settings.outage_seconds, self._options.max_seconds or math.inf)
        evaluations = self._open(resources, workers, patience)
        evaluations.review(_parts(self._problem), self._rewind)
        while True:
            try:
                return self._solve()
            except Misled as misled:
                evaluations.undo(misled, self._rewind)

    def _sized(self, options: Options) -> Options:
        if options.samples != "auto":
            return options
        # A cluster that no node has joined yet has no size.
        while self._pool and not self._pool.status().ready:
            self._pause(_POOL_POLL_SECONDS)
        workers = self._pool.workers if self._pool else 1
        options = options.sized_for(min(workers, self._settings.max_samples))
        self._store.queue.settle_options(
            self._job, self._job.options | {"samples": options.samples}
        )
        return options

    def _before(self, evaluator: Evaluator) -> Evaluator:
        measured = _Measured(evaluator, self._check_outputs)
        self._kept = KeptRuns(measured, self._store.jobs.runs_folder(self._job.id))
        return self._kept

    def _check_outputs(self, shapes: OutputShapes) -> None:
        try:
            check_size(self._problem, self._options, self._settings, dict(shapes))
        except ProblemError as error:
            raise ServiceError(f"The simulator's outputs are too large: {error}.") from None

    def _solve(self) -> None:
        self._solver = solver = self._restore()
        self._publish(solver.result())
        while not (solver.finished or self._stopping.is_set()):
            self._waited = False
            solver.advance()
            # Where batches take a while, this is left until the workers have the next one.
            if not (self._waited or solver.finished):
                self._store_progress(solver)

    def _meanwhile(self) -> None:
        super()._meanwhile()
        self._waited = True
        if self._solver:
            self._store_progress(self._solver)

    def _store_progress(self, solver: Run) -> None:
        state = solver.iterations
        if self._saving.due and state != self._saving.state:
            with self._saving.turn(state):
                self._save(solver)
            self._clear_suspicion()
        first_row = bool(solver.history) and not self._rows_stored
        if (self._publishing.due or first_row) and state != self._publishing.state:
            with self._publishing.turn(state):
                self._publish(solver.result())

    def _save(self, solver: Run) -> None:
        self._checkpoints.save(solver.checkpoint() | {_REOPENINGS: np.array(self._job.reopenings)})

    def _load(self) -> tuple[State | None, int]:
        """The newest checkpoint that is whole, and how often the job had been reopened by then."""
        state, damaged = self._checkpoints.load()
        if damaged:
            fallback = "the checkpoint before" if state else "its start"
            warning = f"{' and '.join(damaged)}: damaged, so the job went on from {fallback}."
            self._warnings = [warning]
            self._log.error(warning)
        return state, int(state.pop(_REOPENINGS, 0)) if state else 0

    def _run_from(self, state: State | None) -> Run:
        evaluator = self._evaluations or _NoBlackBoxes()
        return Run(self._problem, self._options, evaluator, checkpoint=state)

    def _restore(self) -> Run:
        state, reopenings = self._load()
        solver = self._run_from(state)
        # A run that was taken back to before an outage has no verdict to be rid of.
        if state and reopenings < self._job.reopenings and not self._rewound:
            solver.reopen()
        self._rows_stored = min(len(solver.history), self._job.history_rows)
        self._log.info("job resumed" if state else "job started")
        return solver

    def _rewind(self, serial: int) -> None:
        """Discard the checkpoints that know of this evaluation."""
        self._solver, self._rewound = None, True
        self._job = replace(self._job, history_rows=0)
        while (state := self._load()[0]) and self._run_from(state).result().nfev > serial:
            self._checkpoints.discard_newest()

    def _publish(self, result: Result) -> None:
        catching_up = len(result.history) < self._job.history_rows
        if catching_up and result.status == Status.RUNNING:
            return
        if self._warnings:
            result = result.model_copy(update={"warnings": result.warnings + self._warnings})
        if self._kept:
            (self._kept.mark if result.status == Status.RUNNING else self._kept.finish)(result.x)
        self._store.queue.publish(self._job, result, self._seconds, self._rows_stored)
        self._rows_stored = len(result.history)

    def _conclude(self) -> None:
        if not (solver := self._solver):
            return self._hand_back()
        if solver.finished or not self._cancelled:
            result = solver.result()
        else:
            result = solver.result(Status.CANCELLED, CANCELLED)
        try:
            self._save(solver)
        except DiskFullError:
            # A verdict is not withheld for the sake of a resumption that may never come.
            if result.status in _UNFINISHED:
                raise
        self._publish(result)
        if result.status == Status.RUNNING:
            self._hand_back()
        else:
            self._log.info("job ended as %s after %d evaluations", result.status, result.nfev)

    def _publish_failure(self, message: str) -> bool:
        if not self._solver or len(self._solver.history) < self._job.history_rows:
            return False
        self._publish(self._solver.result(Status.FAILED, message))
        return True
