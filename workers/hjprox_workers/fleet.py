"""The pool's Ray actors: starting them, retiring them and noticing their deaths."""

import itertools
import logging
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import lru_cache, partial
from time import monotonic
from typing import Any

from hjprox_workers.actor import THREADS, Host
from hjprox_workers.placement import PLAIN, Layout, Needs, lay_out
from hjprox_workers.status import NodeStatus, WorkerStatus
from hjprox_workers.work import Batch, Lane, Setbacks, Shipment

_log = logging.getLogger(__name__)

# When workers of different sizes don't fit side by side, they take turns. A turn is long beside
# the few seconds that a worker takes to start.
_TURN_SECONDS = 30.0
# The pause before another try, for each start in a row that has failed.
_BACKOFF_SECONDS = 1.0
_LONGEST_BACKOFF_SECONDS = 30.0

Post = Callable[[Callable[[], None]], None]


@dataclass(eq=False, slots=True)
class Flight:
    """A message on its way. One with no slices loads the black box."""

    batch: Batch
    lane: Lane
    indices: list[int]
    sent: float = field(default_factory=monotonic)
    first: bool = False
    """It holds the first call of a black box's process."""
    spare: bool = False
    """It is a rerun, or a load for one, and the batch can do without it."""
    raced: bool = False
    """It is a rerun, or has had one."""
    twin: "Flight | None" = None
    """The other message with these slices, while both are on their way."""
    beaten: bool = False

    @property
    def usual(self) -> float:
        """How long such a message takes: for ever, if that is not known yet."""
        if not self.indices:
            return math.inf
        return len(self.indices) * self.lane.shipment.pace.usual(self.batch.slices[self.indices[0]])

    @property
    def allowance(self) -> float:
        return self.lane.shipment.pace.allowance(self.usual, first=self.first)


@dataclass(eq=False, slots=True)
class Worker:
    id: int
    actor: Any
    needs: Needs
    reserved: dict[str, float]
    node: str | None
    created: float = field(default_factory=monotonic)
    ready: bool = False
    retiring: bool = False
    host: str = ""
    pid: int = 0
    loaded: dict[Shipment, int] = field(default_factory=dict)
    called: set[Shipment] = field(default_factory=set)
    """Those of the loaded black boxes that it has called."""
    flights: list[Flight] = field(default_factory=list)
    """The message in hand, and at most one of the same batch that waits behind it."""
    since: float = 0.0
    """When it took the message in hand."""
    late: int = 0
    """How many messages in a row it has been overdue with. A lost race counts as several."""
    evaluations: int = 0
    busy_seconds: float = 0.0

    def unload(self, shipment: Shipment) -> None:
        """End the black box's process, and with it any call under way."""
        if shipment in self.loaded:
            self.called.discard(shipment)
            self.actor.drop.remote(self.loaded.pop(shipment))

    def status(self) -> WorkerStatus:
        flights = self.flights
        return WorkerStatus(
            id=self.id,
            host=self.host,
            pid=self.pid,
            state="busy" if flights else "idle" if self.ready else "starting",
            job=flights[0].batch.job.name if flights else None,
            resources=self.reserved,
            evaluations=self.evaluations,
            busy_seconds=self.busy_seconds,
        )


class Fleet:
    """Used by the scheduler's thread alone. `post` runs a function on that thread."""

    def __init__(
        self, size: int | None, post: Post, on_loss: Callable[[Worker, str], None]
    ) -> None:
        import ray

        self._ray: Any = ray
        self._host = self._ray.remote(max_concurrency=THREADS, enable_task_events=False)(Host)
        self._size = size
        # A layout takes time in proportion to workers times nodes, and seldom changes.
        self._lay_out = lru_cache(maxsize=2)(lay_out)
        self._post = post
        self._on_loss = on_loss
        self._without_gpus: frozenset[str] = frozenset()
        self._ids = itertools.count(1)
        self.workers: dict[int, Worker] = {}
        self.idle: dict[int, Worker] = {}
        """The longest idle comes first."""
        self.up: Counter[Needs] = Counter()
        self.lost = 0
        self.failed_starts: defaultdict[Needs, Setbacks] = defaultdict(Setbacks)

    def when_done(self, reference: Any, then: Callable[[Future[Any]], None]) -> None:
        reference.future().add_done_callback(lambda done: self._post(partial(then, done)))

    def adjust(self, nodes: Sequence[NodeStatus], wanted: list[Needs]) -> None:
        """Start and retire workers until they match the nodes and the jobs' needs."""
        layout = self._lay_out(tuple(nodes), tuple(wanted), self._size)
        if layout.left_out:
            turn = int(monotonic() / _TURN_SECONDS) % len(wanted)
            layout = self._lay_out(tuple(nodes), (*wanted[turn:], *wanted[:turn]), self._size)
        self._without_gpus = frozenset(node.id for node in nodes if not node.resources.get("GPU"))
        for node, needs in self._keep_or_retire(layout):
            if self._size and len(self.workers) >= self._size:
                return
            failed = self.failed_starts[needs]
            pause = min(failed.count * _BACKOFF_SECONDS, _LONGEST_BACKOFF_SECONDS)
            if monotonic() >= failed.last + pause:
                reserved = {"CPU": layout.plain_cpu} if needs == PLAIN else dict(needs)
                self._start(needs, reserved, node)

    def release(self, worker: Worker) -> None:
        """The worker has finished its messages."""
        if worker.retiring:
            self._remove(worker)
        elif worker.id in self.workers:
            self.idle[worker.id] = worker

    def lose(self, worker: Worker, error: BaseException | None) -> None:
        if worker.id not in self.workers:
            return
        self._remove(worker)
        reason = str(error).strip()[-1000:]
        if worker.ready:
            self.lost += 1
            _log.warning("worker %d on %s was lost: %s", worker.id, worker.host, reason)
            self._on_loss(worker, reason)
        else:
            self._fail_start(worker.needs, worker.created, reason)

    def close(self) -> None:
        for worker in list(self.workers.values()):
            self._remove(worker)

    def _keep_or_retire(self, layout: Layout) -> list[tuple[str | None, Needs]]:
        """Retire the workers that have no place in `layout`, and return the places left open."""
        pinned, room, plain = layout.pinned.copy(), Counter(layout.room), layout.plain
        for worker in sorted(self.workers.values(), key=lambda w: (not w.ready, not w.flights)):
            node = worker.node or ""
            if worker.needs != PLAIN:
                stays = pinned[node, worker.needs] > 0
                pinned[node, worker.needs] -= stays
            else:
                # Ray would put further workers beside one that reserves less than a CPU.
                cpu = worker.reserved["CPU"]
                fits = cpu <= layout.plain_cpu if layout.crowded else cpu == 1
                stays = plain > 0 and fits and (room[node] > 0 or not node)
                plain -= stays
                room[node] -= stays
            worker.retiring = not stays
            if worker.retiring and not worker.flights:
                self._remove(worker)
        places = [*room.elements()] if layout.crowded else [None] * plain
        return [*pinned.elements(), *((node, PLAIN) for node in places)]

    def _start(self, needs: Needs, reserved: dict[str, float], node: str | None) -> None:
        from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy as Pinned

        custom = dict(reserved)
        try:
            actor = self._host.options(
                num_cpus=custom.pop("CPU"),
                num_gpus=custom.pop("GPU", None),
                memory=custom.pop("memory", None),
                resources=custom,
                scheduling_strategy=Pinned(node, soft=False) if node else "SPREAD",
            ).remote()
        except ValueError as error:
            self._fail_start(needs, monotonic(), str(error))
            return
        worker = Worker(next(self._ids), actor, needs, reserved, node)
        self.workers[worker.id] = worker
        self.when_done(actor.start.remote(self._without_gpus), partial(self._started, worker))

    def _started(self, worker: Worker, done: Future[Any]) -> None:
        if done.exception():
            self.lose(worker, done.exception())
        elif worker.id in self.workers:
            worker.node, worker.host, worker.pid = done.result()
            worker.ready = True
            self.up[worker.needs] += 1
            self.failed_starts.pop(worker.needs, None)
            self.idle[worker.id] = worker
            self.when_done(
                worker.actor.stand_by.remote(), lambda d: self.lose(worker, d.exception())
            )

    def _fail_start(self, needs: Needs, began: float, reason: str) -> None:
        self.failed_starts[needs].record(began, reason)
        _log.warning("a worker failed to start: %s", reason)

    def _remove(self, worker: Worker) -> None:
        if self.workers.pop(worker.id, None):
            self.idle.pop(worker.id, None)
            self.up[worker.needs] -= worker.ready
            self._ray.kill(worker.actor)
