"""Ray for `hj.solve`, with no server."""

import os
import threading
import weakref
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Self

from hjprox.evaluation.protocol import Outcome, Slice
from hjprox_workers.job import JobEvaluator
from hjprox_workers.pool import Pool


class RayEvaluator:
    """Evaluates black boxes on Ray workers, with the same bits as in process.

        with RayEvaluator(workers=8) as evaluator:
            result = hj.solve(problem, evaluator=evaluator)

    It joins the cluster whose head is at `address`. With no address it uses the Ray that this
    process is connected to, or else starts a private one on loopback. `workers` defaults to one
    for each CPU, and may exceed them. `objectives` is a folder on the workers that is searched
    first for named functions and programs. Runs in different threads share the workers fairly.
    """

    def __init__(
        self,
        workers: int | None = None,
        *,
        address: str | None = None,
        objectives: str | os.PathLike[str] | None = None,
    ) -> None:
        folder = Path(objectives) if objectives else None
        self._pool = Pool(workers, address, folder, share_terminal=True)
        self._threads = threading.local()

    @property
    def workers(self) -> int:
        """The size of the pool, which `samples="auto"` gives to each batch."""
        return self._pool.workers

    def evaluate(self, slices: Sequence[Slice]) -> Iterator[tuple[int, Outcome]]:
        if not hasattr(self._threads, "job"):
            self._threads.job = self._pool.evaluator(threading.current_thread().name)
            # When the thread ends its locals go, and with them its black boxes' processes.
            self._threads.life = life = threading.Event()
            weakref.finalize(life, self._threads.job.close)
        job: JobEvaluator = self._threads.job
        return job.evaluate(slices)

    def close(self) -> None:
        """Stop the workers, and Ray too if this evaluator started it."""
        self._pool.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
