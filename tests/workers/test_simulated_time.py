"""The real scheduler on 16 imitated workers and a clock that jumps, so that times are exact."""

import heapq
import itertools
import math
import pickle
from collections import deque
from concurrent.futures import Future
from types import SimpleNamespace

import numpy as np
import pytest

import hjprox as hj
from hjprox.evaluation.messages import Reply
from hjprox.evaluation.protocol import Outcome, Slice
from hjprox_workers import fleet, scheduler, stragglers, stranding, work
from hjprox_workers.placement import PLAIN
from hjprox_workers.status import NodeStatus

WORKERS, BATCHES = 16, 20
LOAD_SECONDS = 0.05


class Actor:
    """Answers its messages in turn, each point with its own first entry."""

    def __init__(self, cluster):
        self.cluster, self.number = cluster, next(cluster.numbers)
        self.calls, self.free_at, self.life = [], 0.0, Future()
        for name in ("start", "stand_by", "load", "answer", "drop"):
            setattr(self, name, SimpleNamespace(remote=getattr(self, f"_{name}")))

    def _reply(self, seconds, value):
        self.calls.append(call := Future())
        self.free_at = max(self.free_at, self.cluster.now) + seconds
        heapq.heappush(self.cluster.due, (self.free_at, next(self.cluster.order), call, value))
        return SimpleNamespace(future=lambda: call)

    def _start(self, *_):
        return self._reply(0, ("node", "host", self.number))

    def _stand_by(self):
        return SimpleNamespace(future=lambda: self.life)

    def _load(self, *_):
        return self._reply(LOAD_SECONDS, None)

    def _answer(self, message):
        slices = pickle.loads(message)[1].slices()
        outcomes = [Outcome(x, self.cluster.duration(self.number, x[0, 0])) for x in slices]
        self.cluster.calls += len(outcomes)
        return self._reply(sum(o.seconds for o in outcomes), pickle.dumps(Reply.of(outcomes)))

    def _drop(self, _):
        self.free_at = 0.0
        for call in self.calls:
            if not call.done():
                call.set_result(None)

    def die(self):
        for call in (self.life, *self.calls):
            if not call.done():
                call.set_exception(RuntimeError("killed"))


class Cluster:
    def __init__(self, monkeypatch, duration):
        self.now, self.due, self.calls, self.duration = 1.0, [], 0, duration
        self.numbers, self.order = itertools.count(), itertools.count()
        for module in (fleet, scheduler, stragglers, stranding, work):
            monkeypatch.setattr(module, "monotonic", lambda: self.now)
        nodes = [NodeStatus("node", "", {"CPU": WORKERS})]
        self.scheduler = scheduler.Scheduler(None, nodes, fixed=True)
        maker = SimpleNamespace(remote=lambda: Actor(self))
        self.scheduler.fleet._host = SimpleNamespace(options=lambda **_: maker)
        self.scheduler.fleet._ray = SimpleNamespace(kill=Actor.die)

    def step(self):
        """One turn of `Scheduler.run`."""
        ours = self.scheduler
        if self.now >= ours._review_at:
            ours._review()
        ours._dispatch()
        if ours._events.empty():
            self.now = min(ours._wake_at, self.due[0][0]) if self.due else ours._wake_at
        while self.due and self.due[0][0] <= self.now:
            _, _, call, value = heapq.heappop(self.due)
            if not call.done():
                call.set_result(value)
        while not ours._events.empty():
            ours._events.get()()

    def run_job(self, width, meddle=lambda: None, **fields):
        """The seconds that it takes. Each slice must be answered once, with its own value."""
        box, job, started = hj.BlackBox(np.sum, **fields), work.Job("job"), self.now
        shipment = work.Shipment(box, None, None, PLAIN, echo=False)
        for first in range(0, BATCHES * width, width):
            slices = [Slice(0, box, k, np.array([[k + 0.0]])) for k in range(first, first + width)]
            lane = work.Lane(shipment, deque(range(width)), width)
            self.scheduler.submit(batch := work.Batch(job, slices, [lane], width))
            answers = []
            while len(answers) < width:
                self.step()
                meddle()
                assert self.now < 1e4
                while not batch.inbox.empty():
                    delivery = batch.inbox.get()
                    answers += [(k, outcome.values[0, 0]) for k, outcome in delivery.outcomes]
                    self.scheduler.consumed(batch, delivery.worker)
            assert sorted(answers) == [(k, first + k) for k in range(width)]
        return self.now - started


@pytest.mark.parametrize("width", [12, 16, 30])
def test_a_worker_ten_times_slower_costs_little_more_than_doing_without_it(monkeypatch, width):
    cluster = Cluster(monkeypatch, lambda worker, _: 1 if worker else 10)
    assert cluster.run_job(width) < 1.15 * BATCHES * math.ceil(width / (WORKERS - 1))


def test_with_no_reruns_a_slow_worker_holds_up_every_batch(monkeypatch):
    cluster = Cluster(monkeypatch, lambda worker, _: 1 if worker else 10)
    assert cluster.run_job(16, rerun_stragglers=False) >= 10 * BATCHES
    assert cluster.calls == 16 * BATCHES


def test_points_that_are_slow_wherever_they_run_are_seldom_rerun(monkeypatch):
    durations = np.random.default_rng(0).lognormal(0, 1, 30 * BATCHES)
    cluster = Cluster(monkeypatch, lambda _, point: durations[int(point)])
    cluster.run_job(30)
    assert len(durations) < cluster.calls < 1.05 * len(durations)


@pytest.mark.parametrize("seed", range(2))
def test_each_slice_is_answered_once_while_racing_workers_die(monkeypatch, seed):
    rng = np.random.default_rng(seed)
    cluster = Cluster(monkeypatch, lambda *_: rng.choice([1, 30], p=[0.85, 0.15]))

    def kill_a_racer():
        for worker in cluster.scheduler.fleet.workers.values():
            if any(flight.raced for flight in worker.flights) and rng.random() < 0.02:
                worker.actor.die()

    cluster.run_job(20, kill_a_racer)
    assert cluster.scheduler.fleet.lost > 10 and cluster.scheduler.stragglers.reruns > 10
