"""Sharing the workers among jobs. One thread owns all of this state, and others post to it.

A worker holds one message at a time and gets the next when it answers. That is greedy
scheduling, so a slow evaluation delays no other. Only where durations are short and steady does a
second message wait at the worker. Workers that are left over go to `stragglers`.
"""

import itertools
import pickle
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue
from time import monotonic
from typing import Any

from hjprox.errors import BlackBoxError
from hjprox.evaluation.calling import failed_outcome
from hjprox.evaluation.messages import Request
from hjprox.evaluation.protocol import Outcome
from hjprox_workers.errors import Cancelled
from hjprox_workers.fleet import Fleet, Flight, Worker
from hjprox_workers.placement import pool_size
from hjprox_workers.status import NodeStatus
from hjprox_workers.stragglers import Stragglers
from hjprox_workers.stranding import why_unserved
from hjprox_workers.work import AHEAD_OF_SECONDS, Batch, Delivery, Job, Lane, Shipment

# A black box's own crashes don't reach the worker, so a lost worker is seldom its point's fault.
# The bound is for the point that takes its whole machine down.
LOSSES = 5
# The workers of a lost node are not all missed at once. A batch pauses this long after a loss,
# lest one slice be sent to each of them in turn and blamed for them all.
_PAUSE_SECONDS = 1.0
# A job that is owed a worker keeps it this long between batches. Else a quick job would wait
# for a slow job's evaluation before every batch.
_LINGER_SECONDS = 0.1
# A job that comes back after this long starts level with the others, with no credit saved up.
_ABSENCE_SECONDS = 5.0
_REVIEW_SECONDS = 0.5


class Scheduler:
    def __init__(self, size: int | None, nodes: list[NodeStatus], *, fixed: bool) -> None:
        """`fixed` says that no node can ever join."""
        self.nodes = nodes
        self.jobs: set[Job] = set()
        self.batches: list[Batch] = []
        self.retries = 0
        self._events: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self.post = self._events.put
        self.fleet = Fleet(size, self.post, self._worker_lost)
        self.stragglers = Stragglers(self.fleet, self._launch)
        self._size = size
        self._fixed = fixed
        self._keys = itertools.count()
        self._lingering: dict[Job, Worker] = {}
        self._review_at = self._wake_at = 0.0
        self._running = True

    @property
    def size(self) -> int:
        return max(1, pool_size(self.nodes, self._size))

    def run(self) -> None:
        while self._running:
            if monotonic() >= self._review_at:
                self._review()
            self._dispatch()
            with suppress(Empty):
                self._events.get(timeout=max(self._wake_at - monotonic(), 0))()
                while not self._events.empty():
                    self._events.get()()
        self.fleet.close()

    def stop(self) -> None:
        self._running = False

    def submit(self, batch: Batch) -> None:
        job, now = batch.job, monotonic()
        if self._lingering.pop(job, None):
            job.used += min(now - job.last_busy, _LINGER_SECONDS)
        if now - job.last_busy > _ABSENCE_SECONDS:
            others = [j for j in self.jobs if j.running or now - j.last_busy < _ABSENCE_SECONDS]
            job.used = max(job.used, min((other.used for other in others), default=0.0))
        self.jobs.add(job)
        self.batches.append(batch)
        self.stragglers.look_soon()
        for lane in batch.lanes:
            if lane.shipment not in job.shipments:
                job.shipments.add(lane.shipment)
                self._review_at = 0.0
        self._finish_draining(job)

    def consumed(self, batch: Batch, worker: int) -> None:
        batch.unconsumed[worker] -= 1

    def abandon(self, batch: Batch) -> None:
        """Send no more of this batch, and kill what is being evaluated of it."""
        if batch in self.batches:
            self.batches.remove(batch)
            batch.job.waiting = ""
            for worker in self.fleet.workers.values():
                if worker.flights and worker.flights[0].batch is batch:
                    worker.unload(worker.flights[0].lane.shipment)

    def drain(self, job: Job) -> None:
        job.draining = True
        self._finish_draining(job)

    def forget(self, job: Job, shipment: Shipment) -> None:
        job.shipments.discard(shipment)
        for worker in self.fleet.workers.values():
            worker.unload(shipment)

    def end(self, job: Job) -> None:
        job.draining = True
        for batch in self._batches_of(job):
            self._fail(batch, Cancelled())
        for shipment in list(job.shipments):
            self.forget(job, shipment)
        self.jobs.discard(job)
        self._lingering.pop(job, None)

    def _batches_of(self, job: Job) -> list[Batch]:
        return [batch for batch in self.batches if batch.job is job]

    def _dispatch(self) -> None:
        now = monotonic()
        for job in [job for job in self._lingering if now - job.last_busy > _LINGER_SECONDS]:
            del self._lingering[job]
            job.used += _LINGER_SECONDS
        contested = self._lingering and self.batches
        self._wake_at = now + (_LINGER_SECONDS / 4 if contested else _REVIEW_SECONDS)
        lanes = [
            (batch, lane)
            for batch in self.batches
            for lane in batch.lanes
            if lane.pending and not batch.job.draining and now >= batch.paused_until
        ]
        # Workers that hold a black box go first, so that no more set it up than its batches fill.
        for may_load in (False, True) if lanes else ():
            for worker in sorted(self.fleet.idle.values(), key=lambda worker: worker.late):
                choice = self._choose(worker, lanes)
                if choice and (may_load or choice[1].shipment in worker.loaded):
                    self._send(worker, *choice)
        if len(self.batches) == len(lanes) == 1 and not (self._lingering or self.fleet.idle):
            self._send_ahead(*lanes[0])
        look_at = self.stragglers.look(self.batches, reserved=self._lingering.values())
        self._wake_at = min(self._wake_at, look_at)

    def _send_ahead(self, batch: Batch, lane: Lane) -> None:
        """Give a second message to the workers that are half-way through their first.

        Any sooner, it would hold up the first messages of the others. A worker that is overdue
        gets none, since it may hang.
        """
        if not (seconds := batch.steady_seconds(lane)):
            return
        now = monotonic()
        halfway = {
            worker: worker.since + length / 2
            for worker in self.fleet.workers.values()
            if [flight.lane for flight in worker.flights] == [lane]
            and (length := seconds * len(worker.flights[0].indices)) > AHEAD_OF_SECONDS
            and batch.has_room_for(worker.id)
            and lane.shipment in worker.loaded
            and not (worker.retiring or worker.late or now > worker.since + length)
        }
        for worker, due in sorted(halfway.items(), key=lambda pair: pair[1]):
            if due > now:
                self._wake_at = min(self._wake_at, due)
                return
            if lane.pending:
                self._send(worker, batch, lane)

    def _choose(self, worker: Worker, lanes: list[tuple[Batch, Lane]]) -> tuple[Batch, Lane] | None:
        suitable = [
            (batch, lane)
            for batch, lane in lanes
            if len(lane.pending) > (0 if lane.shipment in worker.loaded else lane.shipment.loading)
            and lane.shipment.needs == worker.needs
            and batch.has_room_for(worker.id)
        ]
        if not suitable:
            return None
        batch, lane = min(suitable, key=lambda pair: _claim(pair[0].job))
        owed = (job for job, kept in self._lingering.items() if kept is worker)
        return None if any(_claim(job) < _claim(batch.job) for job in owed) else (batch, lane)

    def _send(self, worker: Worker, batch: Batch, lane: Lane) -> None:
        # A load has no slices aboard, so that a slow set-up on a new worker holds up no batch.
        loaded = lane.shipment in worker.loaded
        indices = batch.take(lane, self.fleet.up[worker.needs]) if loaded else []
        self._launch(worker, Flight(batch, lane, indices))

    def _launch(self, worker: Worker, flight: Flight) -> None:
        batch, shipment = flight.batch, flight.lane.shipment
        if flight.indices:
            slices = [batch.slices[index] for index in flight.indices]
            request = Request.of([piece.points for piece in slices], slices[0].with_gradient)
            reference = worker.actor.answer.remote(pickle.dumps((worker.loaded[shipment], request)))
            batch.unconsumed[worker.id] += 1
            flight.first = shipment not in worker.called
            worker.called.add(shipment)
        else:
            worker.loaded[shipment] = key = next(self._keys)
            shipment.loading += 1
            reference = worker.actor.load.remote(
                key, shipment.setting, shipment.payload, shipment.echo
            )
        if self.fleet.idle.pop(worker.id, None):
            worker.since = monotonic()
            batch.job.running += 1
        worker.flights.append(flight)
        self.fleet.when_done(reference, partial(self._answered, worker, flight))

    def _answered(self, worker: Worker, flight: Flight, done: Future[Any]) -> None:
        if flight not in worker.flights:
            return
        if done.exception():
            self.fleet.lose(worker, done.exception())
            return
        shipment, reply = flight.lane.shipment, done.result()
        seconds = self._land(worker, flight)
        if isinstance(reply, str) and shipment in worker.loaded:
            self._load_failed(worker, flight, reply)
        elif not flight.indices:
            shipment.lost_loading.count = 0
            shipment.pace.load_seconds = seconds
        if flight.indices:
            outcomes = list(pickle.loads(reply).outcomes()) if isinstance(reply, bytes) else []
            self._accept(worker, flight, outcomes, seconds)
        if not worker.flights:
            self.fleet.release(worker)
        self._finish_draining(flight.batch.job)

    def _load_failed(self, worker: Worker, flight: Flight, complaint: str) -> None:
        worker.unload(flight.lane.shipment)
        if flight.spare or flight.beaten:
            flight.lane.shipment.loads_spares = False
            return
        for batch in self._batches_of(flight.batch.job):
            self._fail(batch, BlackBoxError(f"on worker {worker.host}, {complaint}"))

    def _accept(
        self, worker: Worker, flight: Flight, outcomes: list[Outcome], seconds: float
    ) -> None:
        """Hand on a message's outcomes, which are none if it was killed, and requeue the rest."""
        batch, points = flight.batch, sum(len(outcome.values) for outcome in outcomes)
        worker.evaluations += points
        counts = self.stragglers.settle(worker, flight, outcomes, seconds) and batch in self.batches
        if counts:
            flight.lane.pending.extendleft(reversed(flight.indices[len(outcomes) :]))
        if not (counts and outcomes):
            self.consumed(batch, worker.id)
            return
        flight.lane.shipment.observe(sum(outcome.seconds for outcome in outcomes) / points)
        self._deliver(batch, worker.id, list(zip(flight.indices, outcomes, strict=False)))
        if not batch.unfinished:
            self._lingering[batch.job] = worker

    def _worker_lost(self, worker: Worker, reason: str) -> None:
        self._review_at = 0.0
        for flight in list(worker.flights):
            self._flight_lost(worker, flight, reason)

    def _flight_lost(self, worker: Worker, flight: Flight, reason: str) -> None:
        batch, shipment = flight.batch, flight.lane.shipment
        seconds = self._land(worker, flight)
        batch.paused_until = monotonic() + _PAUSE_SECONDS
        report = f"its worker was lost {LOSSES} times in a row: {reason}"
        if flight.spare and not flight.indices:
            shipment.loads_spares = False
        elif not flight.indices and shipment.lost_loading.record(flight.sent, reason) >= LOSSES:
            self._fail(batch, BlackBoxError(f"while the black box loaded, {report}"))
        missed = self.stragglers.withdraw(flight) and batch in self.batches
        for index in reversed(flight.indices if missed else []):
            batch.losses[index] += 1
            if batch.losses[index] < LOSSES:
                self.retries += 1
                flight.lane.pending.appendleft(index)
            else:
                piece = batch.slices[index]
                outcome = failed_outcome(
                    piece.points, piece.box.block_size, piece.with_gradient, seconds, report
                )
                self._deliver(batch, None, [(index, outcome)])
        self._finish_draining(batch.job)

    def _land(self, worker: Worker, flight: Flight) -> float:
        job = flight.batch.job
        job.last_busy = monotonic()
        seconds, worker.since = job.last_busy - worker.since, job.last_busy
        worker.flights.remove(flight)
        job.running -= not worker.flights
        flight.lane.shipment.loading -= not flight.indices
        job.used += seconds
        worker.busy_seconds += seconds
        return seconds

    def _deliver(
        self, batch: Batch, worker: int | None, outcomes: list[tuple[int, Outcome]]
    ) -> None:
        batch.unfinished -= len(outcomes)
        if not batch.unfinished:
            self.batches.remove(batch)
        batch.inbox.put(Delivery(worker, outcomes))

    def _finish_draining(self, job: Job) -> None:
        flights = (flight for worker in self.fleet.workers.values() for flight in worker.flights)
        awaited = (f for f in flights if f.indices and f.batch.job is job and not f.beaten)
        if job.draining and not any(awaited):
            for batch in self._batches_of(job):
                self._fail(batch, Cancelled())

    def _fail(self, batch: Batch, error: Exception) -> None:
        self.abandon(batch)
        batch.inbox.put(error)

    def _review(self) -> None:
        self._review_at = monotonic() + _REVIEW_SECONDS
        wanted = {shipment.needs for job in self.jobs for shipment in job.shipments}
        self.fleet.adjust(self.nodes, sorted(wanted))
        for job in self.jobs:
            job.waiting = ""
        for batch in list(self.batches):
            for lane in batch.lanes:
                if lane.pending and batch in self.batches:
                    self._check_served(batch, lane.shipment)

    def _check_served(self, batch: Batch, shipment: Shipment) -> None:
        """Say why a job has no worker, and end it if that lasts."""
        reason, hopeless = why_unserved(shipment, self.fleet, self.nodes, fixed=self._fixed)
        batch.job.waiting = reason or batch.job.waiting
        if hopeless:
            self._fail(batch, BlackBoxError(reason))


def _claim(job: Job) -> tuple[int, float]:
    """The job with the least goes first: fewest workers now, then least time so far."""
    return job.running, job.used
