"""A job's way to the workers: through its journal, and with patience for a black box's outages."""

import logging
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from hjprox.base.arrays import Shape
from hjprox.evaluation.protocol import Evaluator, Outcome, Slice
from hjprox.terms.simulator import Costly
from hjprox_service.coordinator.journalled import JournalledEvaluator
from hjprox_service.coordinator.outages import WITNESSES, Misled, PatientEvaluator
from hjprox_service.failures import has_worked
from hjprox_service.store.disk import Disk
from hjprox_service.store.journal import JournalReader, Record, strike_out

Parts = Mapping[int, tuple[Costly, Shape]]
"""What a job evaluates, by the number that its slices carry, with the shape of one point."""


@dataclass(frozen=True)
class _Ending:
    """How one black box's records end."""

    worked: list[Record]
    """The last few calls that worked, latest first."""
    failed: dict[int, Record]
    """By offset, latest first: the failures that no later call has shown to be isolated."""


def _ending(journal: JournalReader, offsets: Sequence[int]) -> _Ending:
    ending = _Ending([], {})
    for offset in reversed(offsets):
        record = journal.at(offset)
        if has_worked(record.outcome):
            ending.worked.append(record)
            if len(ending.worked) == WITNESSES:
                break
        # A call may end after others that began later, and that failed at once.
        elif not ending.worked or record.serial > ending.worked[0].serial:
            ending.failed[offset] = record
    return ending


def _slice_of(record: Record, parts: Parts) -> Slice:
    box, shape = parts[record.term]
    with_gradient = record.outcome.gradients is not None
    points = record.points.reshape(-1, *shape).copy()
    return Slice(record.term, box, record.serial, points, with_gradient)


class Evaluations:
    def __init__(
        self,
        patient: PatientEvaluator,
        inner: Evaluator,
        folder: Path,
        disk: Disk,
        cheap_bytes: int,
        log: logging.LoggerAdapter[logging.Logger],
    ) -> None:
        """`inner` is `patient`, or stands before it."""
        self._patient, self._folder, self._log = patient, folder, log
        self._open = partial(JournalledEvaluator, inner, folder, disk, cheap_bytes)
        self.journal = self._open()

    def evaluate(self, slices: Sequence[Slice]) -> Iterator[tuple[int, Outcome]]:
        return self.journal.evaluate(slices)

    def review(self, parts: Parts, rewind: Callable[[int], None]) -> None:
        """Before a job goes on: drop the failures that its journal ends in, if they have passed.

        `rewind` must discard whatever the job has learned from that evaluation on.
        """
        offsets: dict[int, array[int]] = defaultdict(lambda: array("q"))
        with closing(JournalReader(self._folder)) as journal:
            for offset, _, term in journal.heads():
                offsets[term].append(offset)
            endings = [_ending(journal, found) for found in offsets.values()]
        passed: dict[int, Record] = {}
        for ending in endings:
            for record in reversed(ending.worked):
                self._patient.remember(_slice_of(record, parts), record.outcome)
            last = next(iter(ending.failed.values()), None)
            if last and (not ending.worked or self._patient.works_now(_slice_of(last, parts))):
                passed |= ending.failed
        self._drop(passed, rewind)

    def undo(self, misled: Misled, rewind: Callable[[int], None]) -> None:
        """Drop a black box's failures from the one that has turned out to pass."""
        with closing(JournalReader(self._folder)) as journal:
            records = (
                (offset, journal.at(offset))
                for offset, serial, term in journal.heads()
                if term == misled.term and serial >= misled.serial
            )
            failed = {offset: r for offset, r in records if not has_worked(r.outcome)}
        rewind(misled.serial)
        self._drop(failed, rewind)

    def _drop(self, failures: Mapping[int, Record], rewind: Callable[[int], None]) -> None:
        if not failures:
            return
        # In this order, so that after a crash in between they are found and tested again.
        rewind(min(record.serial for record in failures.values()))
        strike_out(self._folder, sorted(failures))
        self._log.info("job evaluates %d failed calls afresh", len(failures))
        self.journal.close()
        self.journal = self._open()

    def close(self) -> None:
        self.journal.close()
