"""Idle workers rerun the messages that hold up a batch, and the first answer wins.

A message is rerun once at most: when it is overdue, or at once if its worker has proved slow. A
rerun can only help, since its failure is ignored while the original may still answer.
"""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from time import monotonic

import numpy as np

from hjprox.evaluation.protocol import Outcome
from hjprox_workers.fleet import Fleet, Flight, Worker
from hjprox_workers.work import Batch

# A worker is slow after this many overdue messages in a row. Even if a quarter of all calls are
# overdue wherever they run, that happens by chance to 1 message in 64.
_LATE_IN_A_ROW = 3
# Looking this often, as a share of a call's usual duration, delays a rerun by no more than that.
_LOOK_SHARE = 0.05
_SHORTEST_PAUSE_SECONDS = 0.01
_LONGEST_PAUSE_SECONDS = 0.5


class Stragglers:
    """Used by the scheduler's thread alone. `launch` sends a message to a worker."""

    def __init__(self, fleet: Fleet, launch: Callable[[Worker, Flight], None]) -> None:
        self.reruns = 0
        self._fleet = fleet
        self._launch = launch
        self._look_at = 0.0
        self._losers: dict[Flight, float] = {}
        """The messages that were beaten, and when each is to be killed."""

    def look(self, batches: Collection[Batch], reserved: Collection[Worker]) -> float:
        """Put idle workers to use, but for the reserved ones. Returns when to look again."""
        if not (self._losers or (batches and self._fleet.idle)):
            return math.inf
        if (now := monotonic()) >= self._look_at:
            self._kill_losers(now)
            pause = _LONGEST_PAUSE_SECONDS
            for holder, flight in self._candidates(batches):
                pause = min(pause, _LOOK_SHARE * flight.usual)
                if not flight.lane.pending:
                    self._consider(holder, flight, reserved, now)
            self._look_at = now + max(pause, _SHORTEST_PAUSE_SECONDS)
        return self._look_at

    def look_soon(self) -> None:
        self._look_at = min(self._look_at, monotonic() + _SHORTEST_PAUSE_SECONDS)

    def settle(
        self, worker: Worker, flight: Flight, outcomes: Sequence[Outcome], seconds: float
    ) -> bool:
        """Learn from a message that came back, and say whether its answer is the one to use."""
        worked = bool(outcomes) and not any(outcome.errors for outcome in outcomes)
        _judge(worker, flight, seconds, worked)
        pace = flight.lane.shipment.pace
        if worked and not flight.beaten:
            first = flight.batch.slices[flight.indices[0]]
            pace.observe(first, seconds / len(outcomes), first=flight.first)
        twin = flight.twin
        if twin is None or not outcomes or (flight.spare and any(map(_failed, outcomes))):
            return self.withdraw(flight)
        if flight.spare:
            pace.rerun_won()
        else:
            pace.rerun_lost(seconds / flight.usual)
        twin.beaten, twin.twin, flight.twin = True, None, None
        # Killing a call costs a new set-up. Waiting that long first costs at most twice as much
        # as the better of waiting and killing, whichever that turns out to be.
        self._losers[twin] = monotonic() + pace.setup_seconds()
        return True

    def withdraw(self, flight: Flight) -> bool:
        """Take a message out of its race. Returns whether its slices still depend on it."""
        self._losers.pop(flight, None)
        if twin := flight.twin:
            twin.twin = flight.twin = None
            twin.spare = False
        return not (twin or flight.beaten)

    def _candidates(self, batches: Collection[Batch]) -> Iterator[tuple[Worker, Flight]]:
        """The messages that may be rerun once all others have begun, the oldest first."""
        running = {batch for batch in batches if not batch.job.draining}
        for holder in sorted(self._fleet.workers.values(), key=lambda worker: worker.since):
            for flight in holder.flights:
                if flight.batch in running and _may_rerun(flight):
                    yield holder, flight

    def _consider(
        self, holder: Worker, flight: Flight, reserved: Collection[Worker], now: float
    ) -> None:
        shipment, waited = flight.lane.shipment, now - holder.since
        # A noisy call's duration may depend on its draw. To rerun the long ones would bias values.
        overdue = waited > holder.flights[0].allowance and not shipment.box.noisy
        if not (overdue or holder.late >= _LATE_IN_A_ROW):
            return
        helpers = [
            worker
            for worker in self._fleet.idle.values()
            if worker.needs == shipment.needs
            and worker not in reserved
            and flight.batch.has_room_for(worker.id)
            and (overdue or worker.late < _LATE_IN_A_ROW)
        ]
        worth_loading = shipment.loads_spares and waited > shipment.pace.setup_seconds()
        if loaded := [worker for worker in helpers if shipment in worker.loaded]:
            rerun = Flight(flight.batch, flight.lane, flight.indices, spare=True, raced=True)
            flight.raced, flight.twin, rerun.twin = True, rerun, flight
            self.reruns += len(flight.indices)
            self._launch(min(loaded, key=lambda worker: worker.late), rerun)
        elif helpers and worth_loading and not shipment.loading:
            load = Flight(flight.batch, flight.lane, [], spare=True)
            self._launch(min(helpers, key=lambda worker: worker.late), load)

    def _kill_losers(self, now: float) -> None:
        for worker in self._fleet.workers.values() if self._losers else ():
            if worker.flights and self._losers.get(worker.flights[0], math.inf) <= now:
                worker.unload(worker.flights[0].lane.shipment)


def _judge(worker: Worker, flight: Flight, seconds: float, worked: bool) -> None:
    if seconds <= flight.allowance:
        worker.late = 0 if worked else worker.late
    elif not flight.spare:
        # If another worker began the same slices later and still won, the points weren't to blame.
        worker.late += _LATE_IN_A_ROW if flight.beaten else 1


def _may_rerun(flight: Flight) -> bool:
    """A slice that has cost a worker may cost the next, so it is left to run alone."""
    harmless = flight.indices and flight.indices[0] not in flight.batch.losses
    return bool(flight.lane.shipment.box.rerun_stragglers and harmless and not flight.raced)


def _failed(outcome: Outcome) -> bool:
    return bool(outcome.errors) or not np.isfinite(outcome.values).any()
