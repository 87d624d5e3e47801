"""Keeps a coordinator running beside the API, and knows what it last said."""

import logging
import os
import select
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from typing import Self

from hjprox.evaluation.threads import thread_variables
from hjprox_service.coordinator import link
from hjprox_service.settings import Settings

log = logging.getLogger(__name__)

_FIRST_PAUSE = 0.1
_LONGEST_PAUSE = 3.0
# A coordinator that lived this long had no trouble starting, so the next needs no long pause.
_SETTLED_SECONDS = 30.0
# Silent for this long, it isn't ready. A busy machine can delay a heartbeat by seconds.
_STALE_SECONDS = 10.0
# Silent for this long, it is replaced.
_HUNG_SECONDS = 300.0
# Beyond the drain: time to checkpoint and to stop Ray.
_EXIT_SECONDS = 20.0


class Supervisor:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._thread = threading.Thread(target=self._supervise, name="supervisor", daemon=True)
        self._stopping = threading.Event()
        self._link: socket.socket | None = None
        self._last: tuple[float, link.Heartbeat] | None = None
        self._kill_at = float("inf")
        self.restarts = 0

    @property
    def heartbeat(self) -> link.Heartbeat | None:
        """`None` while no coordinator answers."""
        last = self._last
        return last[1] if last and time.monotonic() - last[0] < _STALE_SECONDS else None

    @property
    def stopping(self) -> bool:
        return self._stopping.is_set()

    @property
    def stopped(self) -> bool:
        """The last coordinator has gone, so no job will change any more."""
        return self.stopping and not self._thread.is_alive()

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.wait_until_stopped()

    def wait_until_stopped(self) -> None:
        """With no drain, unless `stop` has begun one."""
        if not self.stopping:
            self.stop(drain=False)
        self._thread.join()

    def wake(self) -> None:
        self._send(link.WAKE)

    def stop(self, *, drain: bool) -> None:
        """Ask the coordinator to checkpoint and exit. It doesn't wait for that."""
        grace = _EXIT_SECONDS + (self._settings.drain_seconds if drain else 0)
        self._kill_at = min(self._kill_at, time.monotonic() + grace)
        self._stopping.set()
        self._send(link.DRAIN if drain else link.ABORT)

    def _send(self, command: bytes) -> None:
        # A coordinator that is starting or stuck reads nothing, and must not block a request.
        with suppress(OSError):
            if connection := self._link:
                connection.send(command, socket.MSG_DONTWAIT)

    def _supervise(self) -> None:
        pause = _FIRST_PAUSE
        while not self.stopping:
            started = time.monotonic()
            try:
                ending = f"exited with code {self._run_one()}"
            except OSError as error:
                ending = f"could not be started: {error}"
            if self.stopping:
                return
            self.restarts += 1
            log.warning("the coordinator %s; starting another", ending)
            settled = time.monotonic() - started > _SETTLED_SECONDS
            pause = _FIRST_PAUSE if settled else min(2 * pause, _LONGEST_PAUSE)
            self._stopping.wait(pause)

    def _run_one(self) -> int:
        ours, theirs = socket.socketpair()
        with ours:
            with theirs:
                process = self._spawn(theirs.fileno())
            self._link = ours
            log.info("coordinator started", extra={"pid": process.pid})
            try:
                if self.stopping:
                    self._send(link.ABORT)
                self._listen(ours)
            finally:
                self._link = self._last = None
                # Not yet reaped, so the id is still its own. The group holds embedded Ray.
                with suppress(ProcessLookupError, PermissionError):
                    os.killpg(process.pid, signal.SIGKILL)
                process.wait()
        return process.returncode

    def _spawn(self, descriptor: int) -> subprocess.Popen[bytes]:
        # Workers inherit its environment, so the owner's token must not be in it.
        environment = {k: v for k, v in os.environ.items() if not k.upper().startswith("HJPROX_")}
        # Thread limits are process-wide, so a job that lifted its own would change others' bits.
        environment |= thread_variables(1)
        # -P, so that a file in the current folder can't stand in for a module of ours.
        command = [sys.executable, "-P", "-m", "hjprox_service.coordinator"]
        return subprocess.Popen(
            [*command, str(descriptor), self._settings.model_dump_json()],
            env=environment,
            pass_fds=[descriptor],
            stdin=subprocess.DEVNULL,
            # Whoever runs us may be printing a result on standard output.
            stdout=2,
            # Ctrl-C must reach the API alone, which then asks for a drain.
            start_new_session=True,
        )

    def _listen(self, connection: socket.socket) -> None:
        unread, heard = b"", time.monotonic()
        readable = select.poll()
        readable.register(connection, select.POLLIN)
        while time.monotonic() < min(self._kill_at, heard + _HUNG_SECONDS):
            if not readable.poll(1000 * link.HEARTBEAT_SECONDS):
                continue
            try:
                received = connection.recv(2**16)
            except ConnectionResetError:
                return
            if not received:
                return
            *lines, unread = (unread + received).split(b"\n")
            heard = time.monotonic()
            if lines:
                self._last = (heard, link.Heartbeat.model_validate_json(lines[-1]))
        log.error("the coordinator doesn't answer, and is killed")
