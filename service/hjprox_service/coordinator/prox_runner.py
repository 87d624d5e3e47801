"""The thread of a prox call. It needs no checkpoint: run again, it finds its values journalled."""

import hashlib
import json
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from hjprox import Result
from hjprox.evaluation.protocol import Outcome, Slice
from hjprox.single import run_prox
from hjprox_service.coordinator.outages import Misled
from hjprox_service.coordinator.runner import JobRunner
from hjprox_service.coordinator.standby import Loaded, Standby
from hjprox_service.prox_reports import progress_of, result_of
from hjprox_service.settings import Settings
from hjprox_service.store.folder import Store
from hjprox_service.store.queue import Claim
from hjprox_service.store.tokens import OWNER
from hjprox_service.submission import ProxCall, with_function
from hjprox_workers.pool import Pool

# Each report is forced to disk, and most calls are over before the first.
_REPORT_SECONDS = 1.0


class ProxRunner(JobRunner):
    def __init__(
        self,
        job: Claim,
        store: Store,
        settings: Settings,
        pool: Pool,
        standby: Standby,
        on_exit: Callable[[], None],
    ) -> None:
        super().__init__(job, store, settings, on_exit)
        self._pool, self._standby = pool, standby
        self._result: Result | None = None
        self._evaluated = self._failed = 0
        self._reported_at = time.monotonic()

    def _work(self, resources: ExitStack) -> None:
        loaded = self._load()
        resources.callback(self._put_away, loaded)
        self._name_in_pool = loaded.name
        patience = self._settings.outage_seconds
        evaluations = self._open(resources, loaded.workers, patience)
        evaluations.review({0: (loaded.box, self._call.x.shape or (1,))}, self._rewind)
        self._log.info("job started")
        while self._result is None:
            try:
                estimate = run_prox(self._call, self)
                self._result = result_of(self._call, estimate, self._failed)
            except Misled as misled:
                evaluations.undo(misled, self._rewind)

    def _load(self) -> Loaded:
        document = json.loads(self._store.jobs.request(OWNER, self._job.id)) | self._job.options
        key = self._job.owner, hashlib.sha256(json.dumps(document["f"]).encode()).hexdigest()
        if loaded := self._standby.take(key):
            document["f"] = loaded.box
        try:
            document = with_function(document, self._load_function)
            self._call = ProxCall.model_validate(document, context={"load_array": self._load_array})
        except BaseException:
            if loaded:
                self._standby.keep(loaded)
            raise
        return loaded or Loaded(key, self._call.f, self._pool.evaluator(self._job.id), self._job.id)

    def _load_function(self, digest: str) -> Any:
        return json.loads(self._store.arrays.verified_path(digest).read_bytes())

    def _put_away(self, loaded: Loaded) -> None:
        # First, so that a cancellation that comes later can't reach the next call's workers.
        self._workers = None
        loaded.workers.meanwhile = lambda: None
        if self._result is None or self._stopping.is_set():
            loaded.workers.close()
        else:
            self._standby.keep(loaded)

    def _rewind(self, serial: int) -> None:
        self._evaluated = self._failed = 0

    def evaluate(self, slices: Sequence[Slice]) -> Iterator[tuple[int, Outcome]]:
        assert self._evaluations is not None
        for index, outcome in self._evaluations.evaluate(slices):
            self._evaluated += len(outcome.values)
            self._failed += int(np.count_nonzero(~np.isfinite(outcome.values).all(axis=1)))
            self._report_if_due()
            yield index, outcome

    def _report_if_due(self) -> None:
        if time.monotonic() - self._reported_at >= _REPORT_SECONDS:
            progress = progress_of(self._call, self._evaluated)
            self._store.queue.report(self._job, progress, self._seconds)
            self._reported_at = time.monotonic()

    def _conclude(self) -> None:
        if self._result is None:
            return self._hand_back()
        self._store.queue.publish(self._job, self._result, self._seconds, 0)
        self._log.info("job ended after %d evaluations", self._result.nfev)
