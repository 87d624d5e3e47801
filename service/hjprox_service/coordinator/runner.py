"""One job's thread: restores the run, advances it, and keeps the store up to date."""

import json
import logging
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager

from hjprox import BlackBoxError, ProblemError, Result, Status
from hjprox.evaluation.protocol import Evaluator, Outcome, Slice
from hjprox.solving.checkpoint import CheckpointError
from hjprox.solving.driver import Run
from hjprox_service.coordinator.journalled import JournalledEvaluator
from hjprox_service.errors import DiskFullError, ServiceError
from hjprox_service.settings import Settings
from hjprox_service.store import array_files
from hjprox_service.store.checkpoints import Checkpoints
from hjprox_service.store.folder import Store
from hjprox_service.store.jobs import CANCELLED
from hjprox_service.store.queue import Claim
from hjprox_service.store.tokens import OWNER
from hjprox_service.submission import Submission
from hjprox_workers.errors import Cancelled, PoolLost
from hjprox_workers.pool import Pool

log = logging.getLogger(__name__)

# Often enough to look live.
_PUBLISH_SECONDS = 0.2
# The journal covers what is costly. This bounds the cheap work that a crash makes us repeat.
_CHECKPOINT_SECONDS = 1.0
# Each of the two is spaced out further if it would take more than this share of the time.
_LARGEST_SHARE = 0.05
_RETRY_SECONDS = 1.0
_RESUMABLE = (Status.RUNNING, Status.CANCELLED, Status.BUDGET, Status.FAILED)
_EXPECTED = (ServiceError, ProblemError, BlackBoxError, CheckpointError)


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


class JobRunner(threading.Thread):
    def __init__(
        self,
        job: Claim,
        store: Store,
        settings: Settings,
        pool: Pool | None,
        on_exit: Callable[[], None],
    ) -> None:
        super().__init__(name=f"job-{job.id}", daemon=True)
        self._job, self._store, self._settings, self._on_exit = job, store, settings, on_exit
        self._log = logging.LoggerAdapter(log, {"job": job.id})
        self._workers = pool.evaluator(job.id) if pool and job.needs_workers else None
        self._checkpoints = Checkpoints(store.jobs.folder(job.id), store.disk)
        self._journal: JournalledEvaluator | None = None
        self._solver: Run | None = None
        self._warnings: list[str] = []
        self._rows_stored = 0
        self._suspected = job.crashes > 0
        self._started_at = time.monotonic()
        self._stopping = self._cancelled = False
        self.done = False

    def cancel(self) -> None:
        self._cancelled = True
        self.abort()

    def abort(self) -> None:
        """Stop now. Unless it was cancelled, the job goes back to the queue."""
        self._stopping = True
        if self._workers:
            self._workers.cancel()

    def drain(self) -> None:
        """Stop once the evaluations in flight are in the journal."""
        self._stopping = True
        if self._workers:
            self._workers.drain()

    def note_progress(self) -> None:
        """A job that has got further since the coordinator last died isn't stuck killing it."""
        if self._suspected and self._journal and self._journal.recorded:
            self._clear_suspicion()

    def _clear_suspicion(self) -> None:
        if self._suspected:
            self._store.queue.clear_suspicion(self._job)
            self._suspected = False

    def run(self) -> None:
        try:
            with ExitStack() as resources:
                self._solve(resources)
            self._conclude()
        except PoolLost:
            self._log.warning("job interrupted by the loss of Ray")
        except Exception as error:
            self._fail(error)
        finally:
            self.done = True
            self._on_exit()

    def _solve(self, resources: ExitStack) -> None:
        if self._workers:
            resources.enter_context(self._workers)
            folder = self._store.jobs.folder(self._job.id)
            cheap = self._settings.cheap_journal_bytes
            journal = JournalledEvaluator(self._workers, folder, self._store.disk, cheap)
            self._journal = resources.enter_context(closing(journal))
        self._solver = solver = self._restore(self._journal or _NoBlackBoxes())
        self._publish(solver.result())
        publishing = _Cadence(_PUBLISH_SECONDS, first=0)
        saving = _Cadence(_CHECKPOINT_SECONDS, first=_CHECKPOINT_SECONDS)
        waited = False

        def store_progress() -> None:
            state = solver.iterations
            if saving.due and state != saving.state:
                with saving.turn(state):
                    self._checkpoints.save(solver.checkpoint())
                self._clear_suspicion()
            first_row = bool(solver.history) and not self._rows_stored
            if (publishing.due or first_row) and state != publishing.state:
                with publishing.turn(state):
                    self._publish(solver.result())

        def meanwhile() -> None:
            nonlocal waited
            waited = True
            if self._journal:
                self._journal.sync()
            store_progress()

        if self._workers:
            self._workers.meanwhile = meanwhile
        while not (solver.finished or self._stopping):
            waited = False
            try:
                solver.advance()
            except Cancelled:
                break
            # Where batches take a while, this is left until the workers have the next one.
            if not (waited or solver.finished):
                store_progress()

    def _restore(self, evaluator: Evaluator) -> Run:
        def load_array(digest: str) -> object:
            return array_files.load(self._store.arrays.verified_path(digest))

        document = json.loads(self._store.jobs.request(OWNER, self._job.id))
        document["options"] = (document.get("options") or {}) | self._job.options
        submission = Submission.model_validate(document, context={"load_array": load_array})
        state, damaged = self._checkpoints.load()
        if damaged:
            fallback = "the checkpoint before" if state else "its start"
            warning = f"{' and '.join(damaged)}: damaged, so the job went on from {fallback}."
            self._warnings.append(warning)
            self._log.error(warning)
        solver = Run(submission.problem, submission.options, evaluator, checkpoint=state)
        self._rows_stored = min(len(solver.history), self._job.history_rows)
        self._log.info("job resumed" if state else "job started")
        return solver

    def _publish(self, result: Result) -> None:
        catching_up = len(result.history) < self._job.history_rows
        if catching_up and result.status == Status.RUNNING:
            return
        if self._warnings:
            result = result.model_copy(update={"warnings": result.warnings + self._warnings})
        seconds = self._job.seconds + time.monotonic() - self._started_at
        self._store.queue.publish(self._job, result, seconds, self._rows_stored)
        self._rows_stored = len(result.history)

    def _conclude(self) -> None:
        assert self._solver is not None
        solver = self._solver
        if solver.finished or not self._cancelled:
            result = solver.result()
        else:
            result = solver.result(Status.CANCELLED, CANCELLED)
        if result.status in _RESUMABLE:
            self._checkpoints.save(solver.checkpoint())
        self._publish(result)
        if result.status == Status.RUNNING:
            self._store.queue.hand_back(self._job)
            self._log.info("job checkpointed and queued again")
        else:
            self._log.info("job ended as %s after %d evaluations", result.status, result.nfev)

    def _fail(self, error: Exception) -> None:
        message = _explain(error)
        self._log.error("job failed: %s", message, exc_info=not isinstance(error, _EXPECTED))
        try:
            if self._solver and len(self._solver.history) >= self._job.history_rows:
                return self._publish(self._solver.result(Status.FAILED, message))
        except Exception:
            self._log.exception("the job's last result couldn't be stored; the one before stands")
        while True:
            try:
                return self._store.queue.end(self._job, Status.FAILED, message)
            except Exception as refusal:
                self._log.error("the job's failure can't be recorded yet: %s", refusal)
                time.sleep(_RETRY_SECONDS)


def _explain(error: Exception) -> str:
    if isinstance(error, DiskFullError):
        return f"The job stopped because {error}. Free some space, then resume it."
    if isinstance(error, MemoryError):
        return "The solver ran out of memory. Try fewer unknowns or samples."
    if isinstance(error, CheckpointError):
        return f"The job's checkpoint can't be used: {error}"
    if isinstance(error, _EXPECTED):
        return str(error)
    return f"The service met an error, which its log has in full: {type(error).__name__}: {error}"
