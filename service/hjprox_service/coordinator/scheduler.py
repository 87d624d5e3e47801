"""Claims queued jobs, gives each a thread, and passes cancellations on to them."""

import logging
import threading
import time

from hjprox_service.coordinator.runner import JobRunner
from hjprox_service.settings import Settings
from hjprox_service.store.folder import Store
from hjprox_workers.pool import Pool

log = logging.getLogger(__name__)

# The API wakes us for whatever it changes. This is for what it doesn't, such as Ray coming up.
_POLL_SECONDS = 0.5
_STOP_POLL_SECONDS = 0.05
ABORT_SECONDS = 5.0
"""Time for aborted jobs to checkpoint. One that misses it goes on from its checkpoint before."""


class Scheduler:
    def __init__(self, store: Store, settings: Settings) -> None:
        self._store, self._settings = store, settings
        self._runners: dict[str, JobRunner] = {}
        self._woken = threading.Event()
        self._abort_at: float | None = None
        self.pool: Pool | None = None
        """Set once Ray is up. Until then only jobs with no black box are claimed."""

    def wake(self) -> None:
        self._woken.set()

    def stop(self, grace: float) -> None:
        """Have `run` return, once evaluations in flight have had `grace` seconds to end."""
        deadline = time.monotonic() + grace
        self._abort_at = deadline if self._abort_at is None else min(self._abort_at, deadline)
        self.wake()

    def run(self) -> None:
        for job_id in self._store.queue.recover():
            log.warning("job was interrupted, and will resume", extra={"job": job_id})
        while self._abort_at is None:
            self._woken.clear()
            try:
                self._tend()
            except Exception as error:
                log.error("the queue can't be served: %s", error)
            self._woken.wait(_POLL_SECONDS)
        for runner in self._unfinished():
            runner.drain()
        while self._unfinished() and time.monotonic() < self._abort_at + ABORT_SECONDS:
            if time.monotonic() >= self._abort_at:
                for runner in self._unfinished():
                    runner.abort()
            time.sleep(_STOP_POLL_SECONDS)

    def _unfinished(self) -> list[JobRunner]:
        self._runners = {job: runner for job, runner in self._runners.items() if not runner.done}
        return list(self._runners.values())

    def _tend(self) -> None:
        queue = self._store.queue
        for runner in self._unfinished():
            runner.note_progress()
        for job_id in queue.cancel_requests():
            if job_id in self._runners:
                self._runners[job_id].cancel()
        while self._abort_at is None:
            pool = self.pool
            ready = pool is not None and pool.status().alive
            job = queue.claim(self._settings.max_running_jobs, workers_ready=ready)
            if job is None:
                return
            try:
                runner = JobRunner(job, self._store, self._settings, pool, self.wake)
                runner.start()
            except Exception:
                queue.hand_back(job)
                raise
            self._runners[job.id] = runner
