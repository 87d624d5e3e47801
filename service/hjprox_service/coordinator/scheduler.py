"""Claims queued jobs, gives each a thread, and passes cancellations on to them."""

import logging
import threading
import time
from collections.abc import Mapping
from contextlib import suppress

from hjprox_service.coordinator.prox_runner import ProxRunner
from hjprox_service.coordinator.runner import JobRunner
from hjprox_service.coordinator.solve_runner import SolveRunner
from hjprox_service.coordinator.standby import Standby
from hjprox_service.settings import Settings
from hjprox_service.store.folder import Store
from hjprox_service.store.queue import Claim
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
        self._standby = Standby()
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

    def waiting(self, for_workers: Mapping[str, str]) -> dict[str, str]:
        """By job, what it waits for. `for_workers` is the pool's own account."""
        reasons = {job: runner.waiting(for_workers) for job, runner in self._runners.copy().items()}
        return {job: reason for job, reason in reasons.items() if reason}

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
            with suppress(Exception):  # The jobs are to stop, whatever ails the store.
                self._pass_on_cancellations()
            time.sleep(_STOP_POLL_SECONDS)

    def _unfinished(self) -> list[JobRunner]:
        self._runners = {job: runner for job, runner in self._runners.items() if not runner.done}
        return list(self._runners.values())

    def _pass_on_cancellations(self) -> None:
        for job_id in self._store.queue.cancel_requests():
            if job_id in self._runners:
                self._runners[job_id].cancel()

    def _runner_for(self, job: Claim, pool: Pool | None) -> JobRunner:
        if job.kind == "solve":
            return SolveRunner(job, self._store, self._settings, pool, self.wake)
        assert pool is not None
        return ProxRunner(job, self._store, self._settings, pool, self._standby, self.wake)

    def _tend(self) -> None:
        queue = self._store.queue
        for runner in self._unfinished():
            runner.note_progress()
        self._pass_on_cancellations()
        # What stands by may hold the very resources that another job waits for.
        self._standby.release(everything=bool(self.pool and self.pool.status().waiting))
        while self._abort_at is None:
            pool = self.pool
            ready = pool is not None and pool.status().alive
            job = queue.claim(self._settings.max_running_jobs, workers_ready=ready)
            if job is None:
                return
            try:
                runner = self._runner_for(job, pool)
                runner.start()
            except Exception:
                queue.hand_back(job)
                raise
            self._runners[job.id] = runner
