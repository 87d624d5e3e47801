"""A black box in a process of its own, where it can hang, crash or eat memory and harm nothing."""

import os
import pickle
import select
import socket
import sys
import threading
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace
from multiprocessing.connection import Connection
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

from hjprox.base.arrays import Array
from hjprox.base.shipping import dumps
from hjprox.errors import BlackBoxError
from hjprox.evaluation.calling import failed_outcome
from hjprox.evaluation.fork_server import ForkServer
from hjprox.evaluation.keeper import Ending
from hjprox.evaluation.messages import Reply, Request
from hjprox.evaluation.printing import Printing
from hjprox.evaluation.program import CRASH_ATTEMPTS
from hjprox.evaluation.protocol import Outcome
from hjprox.evaluation.runner import Setting, call_in_turn
from hjprox.evaluation.threads import thread_count
from hjprox.terms.simulator import Costly

# Killing takes milliseconds, unless a process is stuck in the kernel, as on a dead file server.
_KILL_SECONDS = 10.0
# The longest wait that poll() can express is 24 days.
_LONGEST_TIMEOUT = 2e6


class Closed(Exception):
    """The black box was closed while it was in use."""


class _Ended(Exception):
    def __init__(self, ending: Ending, printing: Printing, *, final: bool) -> None:
        super().__init__(printing.after(f"{ending.how}\n{ending.last_words}".rstrip()))
        self.final, self.folder = final, ending.folder


def pack(
    box: Costly, objectives: Path | None = None, import_path: Sequence[str] = ()
) -> tuple[Setting, bytes]:
    """All that another process needs to hold `box`."""
    try:
        payload = dumps(box)
    except Exception as error:
        raise BlackBoxError(
            f"the black box must run in another process, but can't be pickled: {error}. Make it "
            "a class that builds such objects in __init__, or give its name as 'module:function'"
        ) from error
    setting = Setting(
        block_size=box.block_size,
        timeout=box.timeout and min(box.timeout, _LONGEST_TIMEOUT),
        memory=box.resources.get("memory"),
        threads=thread_count(box),
        objectives=objectives,
        import_path=tuple(import_path),
        keeps_folders=box.keeps_folders,
    )
    return setting, payload


class IsolatedBox:
    """One thread calls it. Any thread may close it, which interrupts the call."""

    def __init__(
        self, fork_server: ForkServer, setting: Setting, payload: bytes, *, echo: bool = False
    ) -> None:
        """With `echo`, what it prints also goes to this process's standard output and error."""
        self._echo = echo
        self._prints = False
        self._fork_server = fork_server
        self._setting = setting
        self._payload = payload
        self._process: _Process | None = None
        self._closed = False
        self._busy = threading.RLock()

    def load(self) -> None:
        with self._busy:
            self._loaded()

    def answer(self, request: Request) -> Reply:
        with self._busy:
            if len(request.counts) == 1:
                return self._insist(request)
            # One that prints goes one by one, so that a failure is shown with its own words.
            if self._setting.timeout is None and not self._prints:
                # After a crash, going one by one finds the slice that caused it.
                with suppress(_Ended):
                    return self._ask(request)
            return Reply.of(list(call_in_turn(request, self.call)))

    def call(self, points: Array, with_gradient: bool) -> Outcome:
        return next(self.answer(Request.of([points], with_gradient)).outcomes())

    def close(self) -> None:
        self._closed = True
        if process := self._process:
            process.interrupt()
        with self._busy:
            if self._process:
                self._process.end()
                self._process = None

    def _insist(self, request: Request) -> Reply:
        """Answer a request of one slice, whatever becomes of the process."""
        for _ in range(CRASH_ATTEMPTS):
            self._loaded()
            started = monotonic()
            try:
                return self._ask(request)
            except _Ended as ended:
                folder = ended.folder
                if ended.final:
                    report = f"the call {ended}"
                    break
                report = f"the call crashed {CRASH_ATTEMPTS} times: its process {ended}"
        [points], seconds, size = request.slices(), monotonic() - started, self._setting.block_size
        outcome = failed_outcome(points, size, request.with_gradient, seconds, report)
        return Reply.of([replace(outcome, folder=folder)])

    def _ask(self, request: Request) -> Reply:
        process = self._loaded()
        reply: Reply = self._exchange(process, request, self._setting.timeout)
        if not process.printing.is_empty:
            self._prints = True
            return _with_prints(reply, process.printing)
        return reply

    def _loaded(self) -> "_Process":
        crashes = 0
        while self._process is None:
            self._process = process = _Process(self._fork_server, self._setting, self._echo)
            try:
                complaint = self._exchange(process, self._payload, None)
            except _Ended as ended:
                crashes += 1
                if ended.final or crashes == CRASH_ATTEMPTS:
                    raise BlackBoxError(
                        f"while the black box loaded, its process {ended}"
                    ) from None
                continue
            if complaint:
                process.end()
                self._process = None
                raise BlackBoxError(process.printing.after(complaint))
        return self._process

    def _exchange(
        self, process: "_Process", message: bytes | Request, timeout: float | None
    ) -> Any:
        try:
            if self._closed:
                raise EOFError
            return process.exchange(message, timeout)
        except BaseException as error:
            # After Ctrl-C too: the answer that is still to come must not meet the next question.
            self._process = None
            ending = process.end()
            if self._closed:
                raise Closed from None
            if isinstance(error, TimeoutError):
                how = f"timed out after {timeout:g} s and was killed"
                raise _Ended(ending._replace(how=how), process.printing, final=True) from None
            if isinstance(error, EOFError | OSError):
                raise _Ended(ending, process.printing, final=ending.out_of_memory) from None
            raise


def _with_prints(reply: Reply, printing: Printing) -> Reply:
    """The reply, with the end of what was printed under its last failure."""
    outcomes = list(reply.outcomes())
    for outcome in reversed(outcomes):
        blank = np.flatnonzero(np.isnan(outcome.values).all(axis=1)).tolist()
        if reports := dict.fromkeys(blank, "the function returned NaN") | outcome.errors:
            outcome.errors = {row: printing.after(report) for row, report in reports.items()}
            return Reply.of(outcomes)
    return reply


class _Process:
    """The lines to one runner and its keeper."""

    def __init__(self, fork_server: ForkServer, setting: Setting, echo: bool) -> None:
        self.printing = Printing(echo=echo)
        try:
            self._lifeline_socket, calls = fork_server.spawn(self.printing.sinks)
        except BaseException:
            self.printing.close()
            raise
        self.printing.close_sinks()
        self._lifeline = Connection(os.dup(self._lifeline_socket.fileno()))
        self._calls = Connection(calls.detach())
        self._news = select.poll()
        for line in (self._calls.fileno(), self._lifeline.fileno(), *self.printing.sources):
            self._news.register(line, select.POLLIN)
        with suppress(OSError):
            self._lifeline.send((setting, _working_folder(), dict(os.environ), sys.path))

    def exchange(self, message: bytes | Request, timeout: float | None) -> Any:
        self.printing.forget()
        self._calls.send_bytes(message if isinstance(message, bytes) else pickle.dumps(message))
        deadline = timeout and monotonic() + timeout
        while True:
            left = deadline and max(deadline - monotonic(), 0.0)
            ready = dict(self._news.poll(left and left * 1000))
            for source in self.printing.sources.keys() & ready:
                if not self.printing.read(source):
                    self._news.unregister(source)
            if self._calls.fileno() in ready:
                return self._calls.recv()
            if self._lifeline.fileno() in ready:
                raise EOFError
            if left == 0:
                raise TimeoutError

    def interrupt(self) -> None:
        with suppress(OSError):
            self._lifeline_socket.shutdown(socket.SHUT_WR)

    def end(self) -> Ending:
        """Have the keeper kill everything, and wait for its word on how the runner ended."""
        self.interrupt()
        with (
            self._lifeline_socket,
            self._lifeline,
            self._calls,
            closing(self.printing),
            suppress(EOFError, OSError),
        ):
            if self._lifeline.poll(_KILL_SECONDS):
                ending: Ending = self._lifeline.recv()
                return ending
        return Ending("was killed")


def _working_folder() -> Path:
    try:
        return Path.cwd()
    except FileNotFoundError:  # A service may outlive the folder that it was started in.
        return Path("/")
