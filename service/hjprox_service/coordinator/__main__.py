"""The coordinator's process. The supervisor gives it one end of a socket pair."""

import logging
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from prometheus_client import generate_latest

from hjprox_client.models import Node
from hjprox_service.coordinator import link, metrics
from hjprox_service.coordinator.scheduler import Scheduler
from hjprox_service.logs import configure_logging
from hjprox_service.settings import Settings
from hjprox_service.store.disk import exclusive
from hjprox_service.store.folder import Store
from hjprox_workers.errors import PoolLost
from hjprox_workers.pool import Pool

log = logging.getLogger("hjprox_service.coordinator")

# Time for Ray to stop in good order. After it, Ray's processes die with this one.
_CLOSE_SECONDS = 10.0
# Between tries to reach Ray's head. Each costs one connection.
_RETRY_SECONDS = 1.0


class _Coordinator:
    def __init__(self, api: socket.socket, settings: Settings) -> None:
        self._api, self._settings = api, settings
        self._scheduler = Scheduler(Store(settings), settings)
        self._stopped = threading.Event()
        self._why_no_pool = "joining Ray" if settings.ray_address else "Ray is starting"

    def run(self) -> None:
        signal.signal(signal.SIGTERM, lambda *_: self._scheduler.stop(self._settings.drain_seconds))
        for task in (self._obey, self._schedule, self._report):
            threading.Thread(target=_vital, args=(task,), daemon=True).start()
        with self._connect() as pool:
            self._scheduler.pool = pool
            self._scheduler.wake()
            log.info("Ray is up")
            while not self._stopped.wait(link.HEARTBEAT_SECONDS):
                if not (status := pool.status()).alive:
                    raise PoolLost(status.message)

    def _connect(self) -> Pool:
        """Waits for a head that isn't up. Meanwhile the jobs with no black box run."""
        settings, told = self._settings, ""
        while True:
            try:
                return Pool(settings.workers, settings.ray_address, settings.objectives)
            except PoolLost as error:
                # A Ray that has half started may have left anything behind in this process.
                if "ray" in sys.modules:
                    raise
                if str(error) != told:
                    log.error("Ray is unavailable, and will be tried again: %s", error)
                told = str(error)
            # Anyone may read this, so it names no address.
            self._why_no_pool = "Ray can't be reached; the service's log says why"
            time.sleep(_RETRY_SECONDS)

    def _obey(self) -> None:
        with suppress(OSError):
            while commands := self._api.recv(4096):
                if link.ABORT in commands:
                    break
                if link.DRAIN in commands:
                    self._scheduler.stop(self._settings.drain_seconds)
                self._scheduler.wake()
        self._scheduler.stop(0)

    def _schedule(self) -> None:
        self._scheduler.run()
        self._stopped.set()
        if self._scheduler.pool:
            time.sleep(_CLOSE_SECONDS)
        os._exit(0)

    def _report(self) -> None:
        with suppress(OSError):
            while True:
                self._api.sendall(self._heartbeat().model_dump_json().encode() + b"\n")
                time.sleep(link.HEARTBEAT_SECONDS)

    def _heartbeat(self) -> link.Heartbeat:
        counted = generate_latest(metrics.REGISTRY).decode()
        if self._scheduler.pool is None:
            why = self._why_no_pool
            return link.Heartbeat(ray_trouble=why, public_ray_trouble=why, metrics=counted)
        status = self._scheduler.pool.status()
        return link.Heartbeat(
            ray_trouble="" if status.ready else status.message or "no worker is up",
            public_ray_trouble="" if status.ready else "no worker is up; /v1/cluster says why",
            workers=sum(worker.state != "starting" for worker in status.workers),
            busy_workers=status.busy,
            nodes=[Node(id=n.id, address=n.address, resources=n.resources) for n in status.nodes],
            waiting=self._scheduler.waiting(status.waiting),
            metrics=counted,
        )


def _vital(task: Callable[[], None]) -> None:
    """Without any one of its threads the coordinator would look alive and do nothing."""
    try:
        task()
    except PoolLost as error:
        log.error("Ray is unavailable: %s", error)
        os._exit(1)
    except BaseException:
        log.exception("the coordinator failed")
        os._exit(1)


def main() -> None:
    api = socket.socket(fileno=int(sys.argv[1]))
    api.set_inheritable(False)
    settings = Settings.model_validate_json(sys.argv[2])
    configure_logging(settings)
    # Workers wait for the scheduler's thread, which must not wait 5 ms for the interpreter.
    sys.setswitchinterval(0.0005)
    # The coordinator of a service that was just killed may still be writing its checkpoints.
    with exclusive(settings.data_dir / "coordinator.lock", wait=True):
        _vital(lambda: _Coordinator(api, settings).run())
        os._exit(0)


if __name__ == "__main__":
    main()
