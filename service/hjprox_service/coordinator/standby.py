"""Keeps a prox call's function loaded on the workers, for the next call on that function."""

import threading
import time
from dataclasses import dataclass

from hjprox import BlackBox
from hjprox_workers.job import JobEvaluator

# Far longer than a splitting takes between two calls, and short enough that an objective which
# its operator has edited is soon loaded again.
_IDLE_SECONDS = 30.0
# Each holds a process on every worker that it has used.
_MOST_KEPT = 8


@dataclass(frozen=True)
class Loaded:
    """Workers load a black box once, as long as they are asked through the same two objects."""

    key: tuple[str, str]
    """Its owner and its digest. No token's calls share a process with another's."""
    box: BlackBox
    workers: JobEvaluator
    name: str
    """What the pool calls `workers`."""


class Standby:
    def __init__(self) -> None:
        self._idle: list[tuple[float, Loaded]] = []
        self._lock = threading.Lock()

    def take(self, key: tuple[str, str]) -> Loaded | None:
        with self._lock:
            for place in reversed(range(len(self._idle))):
                if self._idle[place][1].key == key:
                    return self._idle.pop(place)[1]
        return None

    def keep(self, loaded: Loaded) -> None:
        with self._lock:
            self._idle.append((time.monotonic(), loaded))
        self.release(everything=False)

    def release(self, *, everything: bool) -> None:
        """Unload what has been idle for long, or is too much to keep."""
        most, stale = 0 if everything else _MOST_KEPT, time.monotonic() - _IDLE_SECONDS
        with self._lock:
            while self._idle and (len(self._idle) > most or self._idle[0][0] < stale):
                self._idle.pop(0)[1].workers.close()
