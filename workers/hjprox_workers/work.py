"""The pool's records of what is to be done: jobs, their black boxes and their batches."""

import math
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from queue import SimpleQueue
from time import monotonic
from typing import Any

from hjprox.evaluation.protocol import Outcome, Slice
from hjprox.evaluation.runner import Setting
from hjprox.terms.simulator import Costly
from hjprox_workers.pace import Pace
from hjprox_workers.placement import Needs

# Less work than this isn't worth a second trip to a worker, which costs about as much.
_TRIP_SECONDS = 0.002
# Messages shrink from the longest to the shortest as a batch runs out, so that workers finish
# together. The shortest keeps trips to a fifth of the time, and the longest to a fiftieth.
_SHORTEST_SECONDS = 0.01
_LONGEST_SECONDS = 0.1
# Keeps a worker's memory apart from the batch's size. One slice may be larger.
_MESSAGE_BYTES = 1 << 20
# The weight of the newest message in the running mean of a point's cost.
_NEWEST = 0.25
# Many workers that answer at once queue for their next message. So one goes ahead to a busy
# worker if a slice takes under this long, and durations vary by less than this share.
_AHEAD_SECONDS = 2.0
_STEADY = 0.1
AHEAD_OF_SECONDS = _LONGEST_SECONDS / 2
"""Shorter messages end a batch, where one that waits at a worker would leave others idle."""
# Bounds what a crash of the service can lose: a message in flight and one not yet journalled.
_UNCONSUMED = 2


@dataclass(slots=True)
class Setbacks:
    """Failures in a row. Attempts that were under way together count once, as with a lost node."""

    count: int = 0
    last: float = -math.inf
    reason: str = ""

    def record(self, attempt_began: float, reason: str) -> int:
        self.reason = reason
        if attempt_began > self.last:
            self.count += 1
            self.last = monotonic()
        return self.count


@dataclass(eq=False, slots=True)
class Shipment:
    """One job's black box, pickled once and kept in Ray's object store."""

    box: Costly
    setting: Setting
    payload: Any
    needs: Needs
    echo: bool
    """What it prints goes to Ray's logs, and from there to the user's terminal."""
    seconds_per_point: float | None = None
    jitter: float = 0.0
    """The running mean of how far a point's cost is from the expected."""
    loading: int = 0
    """The workers that are setting it up."""
    lost_loading: Setbacks = field(default_factory=Setbacks)
    stranded_since: float | None = None
    pace: Pace = field(default_factory=Pace)
    loads_spares: bool = True
    """It may be set up on one more worker for the sake of a rerun, as that has never failed."""

    @property
    def steady(self) -> bool:
        return self.jitter < _STEADY * (self.seconds_per_point or 0.0)

    def observe(self, seconds_per_point: float) -> None:
        if self.seconds_per_point is None:
            self.seconds_per_point = self.jitter = seconds_per_point
            return
        surprise = seconds_per_point - self.seconds_per_point
        self.seconds_per_point += _NEWEST * surprise
        self.jitter += _NEWEST * (abs(surprise) - self.jitter)


@dataclass(eq=False, slots=True)
class Job:
    name: str
    shipments: set[Shipment] = field(default_factory=set)
    running: int = 0
    """The workers that it holds."""
    used: float = 0.0
    """Seconds of workers' time, from the level of the other jobs when it came."""
    last_busy: float = -math.inf
    draining: bool = False
    waiting: str = ""


@dataclass(eq=False, slots=True)
class Lane:
    """The slices of a batch that may share a message, by their indices."""

    shipment: Shipment
    pending: deque[int]
    total: int


@dataclass(frozen=True, slots=True)
class Delivery:
    worker: int | None
    outcomes: list[tuple[int, Outcome]]


@dataclass(eq=False, slots=True)
class Batch:
    job: Job
    slices: Sequence[Slice]
    lanes: list[Lane]
    unfinished: int
    inbox: SimpleQueue[Delivery | Exception] = field(default_factory=SimpleQueue)
    unconsumed: Counter[int] = field(default_factory=Counter)
    """By worker, the messages sent whose outcomes the job has not yet taken."""
    losses: Counter[int] = field(default_factory=Counter)
    """By slice, the workers that died holding it."""
    paused_until: float = 0.0

    def has_room_for(self, worker: int) -> bool:
        return self.unconsumed[worker] < _UNCONSUMED

    def steady_seconds(self, lane: Lane) -> float | None:
        """The duration of the lane's next slice, if it may wait at a busy worker."""
        shipment, cost = lane.shipment, lane.shipment.seconds_per_point
        if not lane.pending or cost is None or shipment.loading or self.losses:
            return None
        seconds = cost * len(self.slices[lane.pending[0]].points)
        return seconds if shipment.steady and seconds < _AHEAD_SECONDS else None

    def take(self, lane: Lane, workers: int) -> list[int]:
        """The slices of the next message. One that was lost goes alone, to find the culprit."""
        first = lane.pending.popleft()
        if first in self.losses:
            return [first]
        points = self.slices[first].points
        cost = lane.shipment.seconds_per_point
        size = message_size(
            None if cost is None else cost * len(points),
            points.nbytes,
            len(lane.pending) + 1,
            lane.total,
            workers,
            steady=lane.shipment.steady,
        )
        taken = [first]
        while len(taken) < size and lane.pending and lane.pending[0] not in self.losses:
            taken.append(lane.pending.popleft())
        return taken


def message_size(
    seconds: float | None, nbytes: int, left: int, total: int, workers: int, *, steady: bool = False
) -> int:
    """How many slices of this duration and size to send, when `left` of `total` are unsent."""
    if seconds is None:
        return 1
    seconds = max(seconds, 1e-9)
    # Guided self-scheduling: an even share of what is left, or half of one if durations vary.
    share = math.ceil(left / workers) if steady else left / (2 * workers)
    aim = min(max(share * seconds, _SHORTEST_SECONDS), _LONGEST_SECONDS)
    trips = max(1, min(workers, int(total * seconds / _TRIP_SECONDS)))
    return max(1, min(int(aim / seconds), math.ceil(total / trips), _MESSAGE_BYTES // nbytes))
