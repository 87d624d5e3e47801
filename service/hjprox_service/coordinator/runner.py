"""One job's thread: what a run and a prox call share, from its workers to how it fails."""

import logging
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing, suppress

from hjprox import BlackBoxError, ProblemError, Status
from hjprox.evaluation.protocol import Evaluator
from hjprox.solving.checkpoint import CheckpointError
from hjprox_service.coordinator.evaluations import Evaluations
from hjprox_service.coordinator.outages import PatientEvaluator
from hjprox_service.errors import DiskFullError, ServiceError
from hjprox_service.settings import Settings
from hjprox_service.store import array_files
from hjprox_service.store.folder import Store
from hjprox_service.store.queue import Claim
from hjprox_workers.errors import Cancelled, PoolLost
from hjprox_workers.job import JobEvaluator

log = logging.getLogger(__name__)

_RETRY_SECONDS = 1.0
_EXPECTED = (ServiceError, ProblemError, BlackBoxError, CheckpointError)


class JobRunner(threading.Thread, ABC):
    def __init__(
        self, job: Claim, store: Store, settings: Settings, on_exit: Callable[[], None]
    ) -> None:
        super().__init__(name=f"job-{job.id}", daemon=True)
        self._job, self._store, self._settings, self._on_exit = job, store, settings, on_exit
        self._log = logging.LoggerAdapter(log, {"job": job.id})
        self._workers: JobEvaluator | None = None
        self._name_in_pool = job.id
        self._patient: PatientEvaluator | None = None
        self._evaluations: Evaluations | None = None
        self._suspected = job.crashes > 0
        self._started_at = time.monotonic()
        self._stopping = threading.Event()
        self._cancelled = False
        self.done = False

    @abstractmethod
    def _work(self, resources: ExitStack) -> None:
        """Go on to the end. Raises `Cancelled`, or returns, once the job is to stop."""

    @abstractmethod
    def _conclude(self) -> None:
        """Store how the job stands, whether it has ended or was stopped."""

    def _publish_failure(self, message: str) -> bool:
        """End the job as failed, with its latest result. Returns whether it had one."""
        return False

    def cancel(self) -> None:
        self._cancelled = True
        self.abort()

    def abort(self) -> None:
        """Stop now. Unless it was cancelled, the job goes back to the queue."""
        self._stopping.set()
        if workers := self._workers:
            workers.cancel()

    def drain(self) -> None:
        """Stop once the evaluations in flight are in the journal."""
        self._stopping.set()
        if workers := self._workers:
            workers.drain()

    def waiting(self, for_workers: Mapping[str, str]) -> str:
        return (
            for_workers.get(self._name_in_pool) or (self._patient and self._patient.waiting) or ""
        )

    def note_progress(self) -> None:
        """A job that has got further since the coordinator last died isn't stuck killing it."""
        if self._suspected and self._evaluations and self._evaluations.journal.recorded:
            self._clear_suspicion()

    def _clear_suspicion(self) -> None:
        if self._suspected:
            self._store.queue.clear_suspicion(self._job)
            self._suspected = False

    @property
    def _seconds(self) -> float:
        return self._job.seconds + time.monotonic() - self._started_at

    def run(self) -> None:
        try:
            with ExitStack() as resources, suppress(Cancelled):
                self._work(resources)
            self._conclude()
        except PoolLost:
            self._log.warning("job interrupted by the loss of Ray")
        except Exception as error:
            self._fail(error)
        finally:
            self.done = True
            self._on_exit()

    def _load_array(self, digest: str) -> object:
        return array_files.load(self._store.arrays.verified_path(digest))

    def _open(self, resources: ExitStack, workers: JobEvaluator, patience: float) -> Evaluations:
        self._workers = workers
        # A stop that came before this found no workers to tell.
        self._pause(0)
        self._patient = PatientEvaluator(workers, patience, self._wait_out, self._log)
        folder, cheap = self._store.jobs.folder(self._job.id), self._settings.cheap_journal_bytes
        inner = self._before(self._patient)
        evaluations = Evaluations(self._patient, inner, folder, self._store.disk, cheap, self._log)
        self._evaluations = resources.enter_context(closing(evaluations))
        workers.meanwhile = self._meanwhile
        return evaluations

    def _before(self, evaluator: Evaluator) -> Evaluator:
        """Whatever is to see the outcomes that count, on their way to the journal."""
        return evaluator

    def _meanwhile(self) -> None:
        """Chores for when the job's thread has to wait anyway."""
        if self._evaluations:
            self._evaluations.journal.sync()

    def _wait_out(self, seconds: float) -> None:
        self._meanwhile()
        self._pause(seconds)

    def _pause(self, seconds: float) -> None:
        if self._stopping.wait(seconds):
            raise Cancelled

    def _hand_back(self) -> None:
        """The store ends the job in place of this, if its cancellation was asked for."""
        self._store.queue.hand_back(self._job)
        self._log.info("job cancelled" if self._cancelled else "job queued again")

    def _fail(self, error: Exception) -> None:
        message = _explain(error)
        self._log.error("job failed: %s", message, exc_info=not isinstance(error, _EXPECTED))
        try:
            if self._publish_failure(message):
                return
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
