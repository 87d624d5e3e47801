"""One job's use of the pool."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from queue import Empty
from typing import Self

from hjprox.evaluation.protocol import Outcome, Slice
from hjprox.terms.simulator import Costly
from hjprox_workers.errors import Cancelled
from hjprox_workers.scheduler import Scheduler
from hjprox_workers.work import Batch, Delivery, Job, Lane, Shipment

# A job that has waited this long has time for chores, and checks that Ray has not gone.
_CHECK_SECONDS = 0.05


class JobEvaluator:
    """One thread evaluates. Any thread may cancel, drain or close."""

    def __init__(
        self,
        name: str,
        scheduler: Scheduler,
        ship: Callable[[Costly], Shipment],
        check_alive: Callable[[], None],
    ) -> None:
        self._job = Job(name)
        self._scheduler = scheduler
        self._ship = ship
        self._check_alive = check_alive
        self._shipments: dict[int, Shipment] = {}
        self._cancelled = False
        self.meanwhile: Callable[[], None] = lambda: None
        """Called, in the evaluating thread, whenever that has waited a while for an answer."""

    @property
    def workers(self) -> int:
        """The pool's size."""
        return self._scheduler.size

    def evaluate(self, slices: Sequence[Slice]) -> Iterator[tuple[int, Outcome]]:
        """A worker runs at most one message ahead of what has been taken from this iterator."""
        self._check()
        if not slices:
            return
        scheduler = self._scheduler
        batch = Batch(self._job, slices, self._lanes(slices), unfinished=len(slices))
        scheduler.post(partial(scheduler.submit, batch))
        left = len(slices)
        try:
            while left:
                delivery = self._receive(batch)
                left -= len(delivery.outcomes)
                yield from delivery.outcomes
                if left and delivery.worker is not None:
                    scheduler.post(partial(scheduler.consumed, batch, delivery.worker))
        finally:
            if left:
                scheduler.post(partial(scheduler.abandon, batch))

    def drain(self) -> None:
        """Start nothing new. `evaluate` yields what is under way, then raises `Cancelled`."""
        self._scheduler.post(partial(self._scheduler.drain, self._job))

    def cancel(self) -> None:
        """Kill what is under way. `evaluate` yields what has finished, then raises `Cancelled`."""
        self._cancelled = True
        self._scheduler.post(partial(self._scheduler.end, self._job))

    def close(self) -> None:
        self.cancel()
        self._shipments = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _check(self) -> None:
        if self._cancelled:
            raise Cancelled
        self._check_alive()

    def _receive(self, batch: Batch) -> Delivery:
        while True:
            try:
                news = batch.inbox.get(timeout=_CHECK_SECONDS)
            except Empty:
                self._check()
                self.meanwhile()
                continue
            if isinstance(news, Exception):
                # What goes wrong as Ray goes down is not the black box's fault.
                self._check()
                raise news
            return news

    def _lanes(self, slices: Sequence[Slice]) -> list[Lane]:
        groups: dict[tuple[int, bool], deque[int]] = {}
        for index, piece in enumerate(slices):
            groups.setdefault((piece.term, piece.with_gradient), deque()).append(index)
        return [
            Lane(self._shipment(slices[indices[0]]), indices, len(indices))
            for indices in groups.values()
        ]

    def _shipment(self, piece: Slice) -> Shipment:
        held = self._shipments.get(piece.term)
        if held and held.box is piece.box:
            return held
        shipment = self._shipments[piece.term] = self._ship(piece.box)
        if held:
            self._scheduler.post(partial(self._scheduler.forget, self._job, held))
        return shipment
