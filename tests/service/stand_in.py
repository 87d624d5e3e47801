"""The coordinator's runners over a real store, with the black boxes called in this process.

Calls then come in a fixed order, so a test can say exactly which of them an outage takes.
"""

from types import SimpleNamespace

from hjprox.evaluation.calling import failed_outcome
from hjprox.evaluation.local import LocalEvaluator
from hjprox_client import Client
from hjprox_service.coordinator.scheduler import Scheduler

NO_LICENCE = "Traceback (most recent call last):\n  ...\nOSError: no licence on port {}"


class StandInWorkers(LocalEvaluator):
    def __init__(self, pool):
        super().__init__()
        self._pool = pool

    def evaluate(self, slices):
        self.meanwhile()
        for index, piece in enumerate(slices):
            number = self._pool.calls
            self._pool.calls += 1
            if self._pool.is_down(number):
                report = self._pool.report.format(number)
                yield index, failed_outcome(piece.points, None, piece.with_gradient, 1.0, report)
            else:
                ((_, outcome),) = super().evaluate([piece])
                yield index, outcome


class StandIn:
    """`is_down` says, from a call's number, whether it fails for want of a licence."""

    workers = 2

    def __init__(self, http):
        self.client = Client(str(http.base_url), token=http.token)
        self.report = NO_LICENCE
        self.http, self.store = http, http.store
        self.calls, self.is_down = 0, lambda number: False
        self._scheduler = Scheduler(http.store, http.app.state.service.settings)

    def evaluator(self, name):
        return StandInWorkers(self)

    def status(self):
        return SimpleNamespace(ready=True)

    def run(self, job):
        """Take the job, which must be next in the queue, to its end. Returns its result."""
        claim = self.store.queue.claim(1, workers_ready=True)
        assert claim.id == job.id
        self._scheduler._runner_for(claim, self).run()
        assert job.refresh().state.ended
        return job.best()
