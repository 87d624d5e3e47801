"""The process in which an isolated black box is loaded and called."""

import ctypes
import faulthandler
import functools
import io
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from time import monotonic

import numpy as np

from hjprox.base.arrays import Array
from hjprox.errors import BlackBoxError
from hjprox.evaluation.calling import Caller
from hjprox.evaluation.definitions import loads, share_with_children
from hjprox.evaluation.loading import load_failure, load_functions
from hjprox.evaluation.messages import Reply, Request
from hjprox.evaluation.program import Program
from hjprox.evaluation.protocol import Outcome
from hjprox.evaluation.threads import limit_threads, thread_variables
from hjprox.terms.simulator import Costly

# Slices that turn out slower than expected are handed back after this long, so that finished
# work is reported soon and idle workers can take the rest.
REPLY_SECONDS = 0.25
CRASH = "crash"
"""The file in the runner's folder that holds its traceback after a crash."""


@dataclass(frozen=True, slots=True)
class Setting:
    """What the process that holds a black box must know of it without unpickling it."""

    block_size: int | None
    timeout: float | None
    memory: float | None
    threads: int
    objectives: Path | None
    import_path: tuple[str, ...]
    keeps_folders: bool = False


def run(calls: Connection, setting: Setting, folder: Path) -> None:
    """Load the black box that arrives first, then answer requests until `calls` is closed."""
    first = [str(setting.objectives)] if setting.objectives else []
    sys.path[:] = dict.fromkeys([*first, *sys.path, *setting.import_path])
    os.environ.update(thread_variables(setting.threads))
    limit_threads(setting.threads)
    # Forked runners would otherwise all draw the same noise from NumPy's global generator.
    np.random.seed()  # noqa: NPY002
    share_with_children(folder / "definitions")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(line_buffering=True)  # Else a kill would lose the last lines.
    with (folder / CRASH).open("w") as crash, suppress(EOFError, ConnectionError):
        faulthandler.enable(crash, all_threads=False)
        try:
            call = _load(calls.recv_bytes(), setting, folder)
        except BlackBoxError as error:
            _flush_prints()
            calls.send(str(error))
            return
        _flush_prints()
        calls.send(None)
        while True:
            reply = Reply.of(list(call_in_turn(calls.recv(), call)))
            _flush_prints()
            calls.send_bytes(pickle.dumps(reply))


def call_in_turn(request: Request, call: Callable[[Array, bool], Outcome]) -> Iterator[Outcome]:
    deadline = monotonic() + REPLY_SECONDS
    for points in request.slices():
        yield call(points, request.with_gradient)
        if monotonic() > deadline:
            return


def _load(payload: bytes, setting: Setting, folder: Path) -> Callable[[Array, bool], Outcome]:
    try:
        box: Costly = loads(payload)
    except Exception as error:
        raise load_failure(error) from error
    loaded = load_functions(box, setting.objectives)
    if loaded.function is not None:
        return Caller(box, loaded).call
    program = Program(box, loaded.params, setting.objectives, folder)
    caller = Caller(box, loaded._replace(function=program))

    def call(points: Array, with_gradient: bool) -> Outcome:
        outcome = caller.call(points, with_gradient)
        outcome.folder, program.archive = program.archive, None
        return outcome

    return call


def _flush_prints() -> None:
    """So that all that a call printed, from C too, reaches the owner before its outcome."""
    with suppress(OSError, ValueError):
        sys.stdout.flush()
        sys.stderr.flush()
    _c_library().fflush(None)


@functools.cache
def _c_library() -> ctypes.CDLL:
    return ctypes.CDLL(None)
