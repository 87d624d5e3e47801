"""What runs on a worker: a Ray actor that holds black boxes, each in a process of its own."""

import os
import pickle
import socket
import threading

from hjprox.errors import BlackBoxError
from hjprox.evaluation.fork_server import ForkServer
from hjprox.evaluation.isolation import Closed, IsolatedBox
from hjprox.evaluation.runner import Setting
from hjprox_workers.containment import hide_gpus

# One thread each for the work in hand, the message behind it, `stand_by`, and `drop`.
THREADS = 4


class Host:
    """A key names one load of one black box. A `str` that comes back is a `BlackBoxError`'s."""

    def __init__(self) -> None:
        self._fork_server = ForkServer()
        self._boxes: dict[int, IsolatedBox] = {}
        self._dropped_early: set[int] = set()
        self._lock = threading.Lock()

    def start(self, nodes_without_gpus: frozenset[str]) -> tuple[str, str, int]:
        import ray

        context = ray.get_runtime_context()
        node = context.get_node_id()
        # Where Ray knows of no GPU, none can be asked for, so any that there is stays in view.
        if node not in nodes_without_gpus and not context.get_accelerator_ids()["GPU"]:
            hide_gpus()
        self._fork_server.start()
        return node, socket.gethostname(), os.getpid()

    def stand_by(self) -> None:
        """Never returns, so that its failure tells the pool at once of an idle worker's death."""
        threading.Event().wait()

    def load(self, key: int, setting: Setting, payload: bytes, echo: bool) -> str | None:
        with self._lock:
            if key in self._dropped_early:
                self._dropped_early.remove(key)
                return None
            box = self._boxes[key] = IsolatedBox(self._fork_server, setting, payload, echo=echo)
        try:
            box.load()
        except BlackBoxError as error:
            return str(error)
        except Closed:
            pass
        return None

    def answer(self, message: bytes) -> bytes | str | None:
        """A pickled `Reply` to a pickled key and `Request`. Ray is quickest with plain bytes."""
        key, request = pickle.loads(message)
        box = self._boxes.get(key)
        try:
            return pickle.dumps(box.answer(request)) if box else None
        except BlackBoxError as error:
            return str(error)
        except Closed:
            return None

    def drop(self, key: int) -> None:
        with self._lock:
            box = self._boxes.pop(key, None)
            if box is None:
                self._dropped_early.add(key)
                return
        box.close()
