"""The process in which an isolated black box is loaded and called."""

import faulthandler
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
from hjprox.evaluation.loading import load_failure, load_functions
from hjprox.evaluation.messages import Reply, Request
from hjprox.evaluation.program import Program
from hjprox.evaluation.protocol import Outcome
from hjprox.evaluation.threads import limit_threads, thread_variables
from hjprox.terms.simulator import Costly

# Slices that turn out slower than expected are handed back after this long, so that finished
# work is reported soon and idle workers can take the rest.
REPLY_SECONDS = 0.25
CRASH, STDERR = "crash", "stderr"
"""Files in the runner's folder: its own traceback after a crash, and a program's last errors."""


@dataclass(frozen=True, slots=True)
class Setting:
    """What the process that holds a black box must know of it without unpickling it."""

    block_size: int | None
    timeout: float | None
    memory: float | None
    threads: int
    objectives: Path | None
    import_path: tuple[str, ...]


def run(calls: Connection, setting: Setting, folder: Path) -> None:
    """Load the black box that arrives first, then answer requests until `calls` is closed."""
    first = [str(setting.objectives)] if setting.objectives else []
    sys.path[:] = dict.fromkeys([*first, *sys.path, *setting.import_path])
    os.environ.update(thread_variables(setting.threads))
    limit_threads(setting.threads)
    # Forked runners would otherwise all draw the same noise from NumPy's global generator.
    np.random.seed()  # noqa: NPY002
    with (folder / CRASH).open("w") as crash, suppress(EOFError, ConnectionError):
        faulthandler.enable(crash, all_threads=False)
        try:
            caller = _load(calls.recv_bytes(), setting, folder)
        except BlackBoxError as error:
            calls.send(str(error))
            return
        calls.send(None)
        while True:
            reply = Reply.of(list(call_in_turn(calls.recv(), caller.call)))
            _flush_prints()
            calls.send_bytes(pickle.dumps(reply))


def call_in_turn(request: Request, call: Callable[[Array, bool], Outcome]) -> Iterator[Outcome]:
    deadline = monotonic() + REPLY_SECONDS
    for points in request.slices():
        yield call(points, request.with_gradient)
        if monotonic() > deadline:
            return


def _load(payload: bytes, setting: Setting, folder: Path) -> Caller:
    try:
        box: Costly = pickle.loads(payload)
    except Exception as error:
        raise load_failure(error) from error
    function, gradient = load_functions(box, setting.objectives)
    if function is None:
        function = Program(box, box.command or [], setting.objectives, folder / STDERR)
    return Caller(box, function, gradient)


def _flush_prints() -> None:
    # A runner ends by being killed, which would lose whatever is still buffered.
    with suppress(OSError, ValueError):
        sys.stdout.flush()
        sys.stderr.flush()
