"""Long-lived workers on Ray, shared by any number of jobs."""

import atexit
import logging
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Self

from hjprox.errors import BlackBoxError
from hjprox.evaluation.isolation import pack
from hjprox.evaluation.loading import python_mismatch
from hjprox.terms.simulator import Costly
from hjprox_workers.connection import Connection
from hjprox_workers.errors import PoolLost
from hjprox_workers.job import JobEvaluator
from hjprox_workers.placement import PLAIN, needs_of, shortfall
from hjprox_workers.scheduler import Scheduler
from hjprox_workers.status import PoolStatus
from hjprox_workers.stranding import failing_starts
from hjprox_workers.work import Shipment

_log = logging.getLogger(__name__)

# How soon a node that joins is noticed.
_POLL_SECONDS = 1.0
# A head that is silent for this many polls is gone. Polls, not seconds, so that a laptop's sleep
# isn't taken for silence. Ray itself ends this process after 60 s.
_SILENT_POLLS = 25
_CLOSE_SECONDS = 20.0
# A second pool would wait for ever for the CPUs that the first has reserved.
_ONE_POOL = threading.Lock()


class Pool:
    def __init__(
        self,
        workers: int | None = None,
        address: str | None = None,
        objectives: Path | None = None,
        *,
        share_terminal: bool = False,
    ) -> None:
        """Embed Ray, or join the cluster at `address`.

        With `share_terminal` the workers act for this process's user: what they print is shown
        here, and they search this process's import path.
        """
        if workers is not None and workers < 1:
            raise ValueError(f"workers must be at least 1; got {workers}")
        if not _ONE_POOL.acquire(blocking=False):
            raise PoolLost("this process already has workers on Ray: use or close their evaluator")
        self._objectives = Path(objectives).absolute() if objectives else None
        self._share_terminal = share_terminal
        self._lost = ""
        self._closing = threading.Event()
        self._polled = threading.Event()
        connected: Future[None] = Future()
        self._connecting = _thread("ray", self._hold_ray, address, workers, connected)
        try:
            connected.result()
        except BaseException:
            self._closing.set()
            _ONE_POOL.release()
            raise
        self._scheduling = _thread("scheduler", self._schedule)
        _thread("watchdog", self._watch)
        atexit.register(self.close)

    @property
    def workers(self) -> int:
        """The size that the pool aims at, started or not: as given, or else the cluster's CPUs."""
        return self._scheduler.size

    def evaluator(self, job: str) -> JobEvaluator:
        return JobEvaluator(job, self._scheduler, self._ship, self._check_alive)

    def status(self) -> PoolStatus:
        scheduler, fleet = self._scheduler, self._scheduler.fleet
        workers = [worker.status() for worker in list(fleet.workers.values())]
        message = lost = self._why_lost()
        if not lost and all(worker.state == "starting" for worker in workers):
            failing = next(
                filter(None, map(failing_starts, list(fleet.failed_starts.values()))), ""
            )
            message = shortfall(PLAIN, scheduler.nodes) or failing or "the workers are starting"
        return PoolStatus(
            alive=not lost,
            ready=not message,
            message=message,
            embedded=self._connection.embedded,
            nodes=scheduler.nodes,
            workers=workers,
            busy=sum(worker.state == "busy" for worker in workers),
            queued=sum(len(lane.pending) for b in list(scheduler.batches) for lane in b.lanes),
            workers_lost=fleet.lost,
            retries=scheduler.retries,
            reruns=scheduler.stragglers.reruns,
            waiting={job.name: job.waiting for job in list(scheduler.jobs) if job.waiting},
        )

    def close(self) -> None:
        if self._closing.is_set():
            return
        atexit.unregister(self.close)
        was_lost = self._why_lost()
        self._lost = was_lost or "the pool is closed"
        self._scheduler.post(self._scheduler.stop)
        # Calls to a dead Ray never return, so don't wait for the threads that make them.
        patience = _POLL_SECONDS if was_lost else _CLOSE_SECONDS
        self._scheduling.join(patience)
        self._closing.set()
        self._connecting.join(patience)
        _ONE_POOL.release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _ship(self, box: Costly) -> Shipment:
        import ray

        if mismatch := python_mismatch(box):
            raise BlackBoxError(mismatch)
        folders = [str(Path(entry).absolute()) for entry in sys.path if self._share_terminal]
        setting, payload = pack(box, self._objectives, folders)
        return Shipment(
            box, setting, ray.put(payload), needs_of(box.resources), self._share_terminal
        )

    def _why_lost(self) -> str:
        if not self._lost and self._connection.has_died():
            self._lost = "one of Ray's own processes has died"
        return self._lost

    def _check_alive(self) -> None:
        if reason := self._why_lost():
            raise PoolLost(reason)

    def _hold_ray(self, address: str | None, workers: int | None, connected: Future[None]) -> None:
        try:
            self._connection = connection = Connection(address, workers, self._share_terminal)
        except Exception as error:
            known = isinstance(error, PoolLost)
            connected.set_exception(error if known else PoolLost(f"Ray did not start: {error}"))
            return
        try:
            self._scheduler = Scheduler(workers, connection.nodes(), fixed=connection.embedded)
            connected.set_result(None)
            while not self._closing.wait(_POLL_SECONDS) and not self._why_lost():
                self._scheduler.nodes = connection.nodes()
                self._polled.set()
        except Exception as error:
            self._lost = self._lost or f"Ray is lost: {error}"
            if not connected.done():
                connected.set_exception(PoolLost(self._lost))
        self._closing.wait()
        connection.close()

    def _schedule(self) -> None:
        try:
            self._scheduler.run()
        except Exception as error:
            if not self._lost:
                _log.exception("the pool's scheduler failed")
                self._lost = f"the pool's scheduler failed: {error!r}"

    def _watch(self) -> None:
        silent = 0
        while silent < _SILENT_POLLS:
            if self._closing.wait(_POLL_SECONDS):
                return
            silent = 0 if self._polled.is_set() else silent + 1
            self._polled.clear()
        self._lost = self._lost or "Ray's head has stopped answering"


def _thread(name: str, target: Callable[..., None], *arguments: object) -> threading.Thread:
    thread = threading.Thread(target=target, args=arguments, name=f"hjprox-{name}", daemon=True)
    thread.start()
    return thread
