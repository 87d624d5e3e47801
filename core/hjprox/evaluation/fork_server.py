"""A clean process with NumPy loaded, from which keepers are forked in milliseconds.

The owner can't fork itself, since it has threads. multiprocessing's fork server would run the
user's script again.
"""

import gc
import importlib
import os
import signal
import socket
import subprocess
import sys
import threading
from functools import partial
from multiprocessing.connection import Connection

from hjprox.errors import BlackBoxError
from hjprox.evaluation.keeper import fork, keep
from hjprox.evaluation.threads import limit_threads, thread_variables

_PROGRAM = f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import serve; serve()"


class ForkServer:
    """The owner's handle. The process starts on first use, and again if it was killed."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._running: tuple[subprocess.Popen[bytes], socket.socket] | None = None

    def start(self) -> socket.socket:
        with self._lock:
            if self._running and self._running[0].poll() is not None:
                self.close()
            self._running = self._running or _launch()
            return self._running[1]

    def spawn(self, sinks: list[int]) -> tuple[socket.socket, socket.socket]:
        """Start a keeper and its runner, which prints into `sinks`. Returns the line to each."""
        lifeline, their_lifeline = _pair()
        calls, their_calls = _pair()
        with self._lock, their_lifeline, their_calls:
            try:
                theirs = [their_lifeline.fileno(), their_calls.fileno(), *sinks]
                socket.send_fds(self.start(), [b"."], theirs)
            except ConnectionError:
                self.close()  # The caller finds both lines dead, as after any crash.
        return lifeline, calls

    def close(self) -> None:
        with self._lock:
            if self._running:
                process, control = self._running
                self._running = None
                control.close()
                process.kill()
                process.wait()


def _pair() -> tuple[socket.socket, socket.socket]:
    pair = socket.socketpair()
    for end in pair:
        end.setblocking(True)  # Whatever socket.setdefaulttimeout was told.
    return pair


def _launch() -> tuple[subprocess.Popen[bytes], socket.socket]:
    if not hasattr(os, "waitid"):
        raise BlackBoxError("a timeout, a command or Ray needs Linux, or macOS with Python 3.13")
    control, theirs = _pair()
    with theirs:
        process = subprocess.Popen(
            [sys.executable, "-c", _PROGRAM, str(theirs.fileno()), *map(str, sys.path)],
            stdin=subprocess.DEVNULL,
            pass_fds=[theirs.fileno()],
            env=os.environ | thread_variables(1),
            start_new_session=True,
        )
    if not control.recv(1):
        control.close()
        raise BlackBoxError(f"Python exited with status {process.wait()} on importing hjprox")
    return process, control


def serve() -> None:
    control = socket.socket(fileno=int(sys.argv[1]))
    del sys.argv[1:]
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    importlib.import_module("numpy.random")  # Else every runner would, as it starts.
    limit_threads(1)
    gc.freeze()  # Else a runner's first collection would copy every page that it shares.
    try:
        control.send(b".")
        while descriptors := socket.recv_fds(control, 1, 4)[1]:
            fork(partial(_become_keeper, control, descriptors))
            for descriptor in descriptors:
                os.close(descriptor)
    except ConnectionError:
        return


def _become_keeper(control: socket.socket, descriptors: list[int]) -> None:
    control.close()
    for descriptor in descriptors:
        os.set_inheritable(descriptor, False)
    keep(Connection(descriptors[0]), Connection(descriptors[1]), descriptors[2:])
