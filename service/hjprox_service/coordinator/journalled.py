"""An evaluator that records what another one finds, and never asks it the same thing twice."""

import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from hjprox.base.arrays import Array
from hjprox.evaluation.protocol import Evaluator, Outcome, Slice
from hjprox_service.coordinator import metrics
from hjprox_service.errors import DiskFullError
from hjprox_service.store.disk import Disk
from hjprox_service.store.journal import JournalReader, JournalWriter, Record

# Outcomes are written once they are worth this much work, or take this much memory. So a costly
# one is written at once, and trivial ones share a system call.
_WRITE_SECONDS = 0.002
_WRITE_BYTES = 2**20
# The work that a power cut may cost, unless it finished within as long before. Forcing each write
# to disk would hold up the next batch.
_SYNC_SECONDS = 0.5
# A point that takes less than this is hardly dearer to evaluate again than to store and read.
_CHEAP_SECONDS = 0.001
# The same for its outputs and derivatives, on a disk that writes this many bytes a second.
_DISK_SPEED = 1e8


class JournalledEvaluator:
    def __init__(self, inner: Evaluator, folder: Path, disk: Disk, cheap_bytes: int) -> None:
        """Cheap evaluations are recorded too, until the journal has grown to `cheap_bytes`."""
        self._inner, self._disk, self._cheap_bytes = inner, disk, cheap_bytes
        self._earlier = JournalReader(folder)
        self._offsets: dict[int, list[int]] | None = None
        self._writer = JournalWriter(folder)
        self._unwritten = bytearray()
        self._unwritten_seconds = self._unsynced_seconds = 0.0
        self._synced_at = 0.0
        self.recorded = 0
        """How many calls this has added to the journal."""

    def evaluate(self, slices: Sequence[Slice]) -> Iterator[tuple[int, Outcome]]:
        missing: list[tuple[int, Slice]] = []
        for index, piece in enumerate(slices):
            if outcome := self._recall(piece):
                metrics.REPLAYED.inc(len(piece.points))
                yield index, outcome
            else:
                missing.append((index, piece))
        if not missing:
            return
        # Better to stop before a batch than to pay for evaluations that can't be kept.
        self._disk.require()
        started = time.monotonic()
        values: list[Array] = []
        try:
            for place, outcome in self._inner.evaluate([piece for _, piece in missing]):
                index, piece = missing[place]
                self._record(piece, outcome)
                values.append(_verdicts(outcome))
                yield index, outcome
            metrics.BATCH_SECONDS.observe(time.monotonic() - started)
        finally:
            _count(values)
            self._write()

    def _recall(self, piece: Slice) -> Outcome | None:
        if self._offsets is None:
            self._offsets = {}
            for offset, serial, _ in self._earlier.heads():
                if serial >= piece.serial:
                    self._offsets.setdefault(serial, []).append(offset)
        for offset in self._offsets.pop(piece.serial, ()):
            # Under a larger budget a run may give a serial to other points than it did before.
            record = self._earlier.at(offset)
            outcome, gradients = record.outcome, record.outcome.gradients
            same = record.term == piece.term and record.points.tobytes() == piece.points.tobytes()
            failed = len(outcome.errors) == len(piece.points)
            if same and (gradients is not None or failed or not piece.with_gradient):
                if gradients is not None:
                    shape = (*outcome.values.shape, -1) if outcome.shapes else piece.points.shape
                    gradients = gradients.reshape(shape).copy()
                return replace(outcome, values=outcome.values.copy(), gradients=gradients)
        return None

    def _record(self, piece: Slice, outcome: Outcome) -> None:
        if self._writer.size >= self._cheap_bytes and _is_cheap(outcome):
            return
        self._unwritten += Record(piece.serial, piece.term, piece.points, outcome).encode()
        self._unwritten_seconds += outcome.seconds
        self.recorded += 1
        if self._unwritten_seconds >= _WRITE_SECONDS or len(self._unwritten) >= _WRITE_BYTES:
            self._write()

    def _write(self) -> None:
        if not self._unwritten:
            return
        self._unsynced_seconds += self._unwritten_seconds
        self._writer.append(bytes(self._unwritten))
        self._unwritten.clear()
        self._unwritten_seconds = 0.0
        if time.monotonic() - self._synced_at >= _SYNC_SECONDS:
            self.sync()

    def sync(self) -> None:
        """Force the journal to disk, if it holds enough work that isn't there yet."""
        if self._unsynced_seconds >= _SYNC_SECONDS:
            self._writer.sync()
            self._unsynced_seconds, self._synced_at = 0.0, time.monotonic()

    def close(self) -> None:
        with suppress(OSError, DiskFullError):  # The job is ending, perhaps of that very error.
            self.sync()
        self._earlier.close()
        self._writer.close()


def _is_cheap(outcome: Outcome) -> bool:
    size = outcome.values.nbytes + (0 if outcome.gradients is None else outcome.gradients.nbytes)
    storing = _CHEAP_SECONDS * len(outcome.values) + size / _DISK_SPEED
    return outcome.seconds < storing and not outcome.errors


def _verdicts(outcome: Outcome) -> Array:
    """For each point, numbers that are all finite if it worked. Some outputs may well be NaN."""
    if not outcome.shapes:
        return outcome.values
    return np.where(np.isfinite(outcome.values).any(axis=1, keepdims=True), 0.0, np.nan)


def _count(batch: list[Array]) -> None:
    for blocks in {values.shape[1] for values in batch}:
        finite = np.isfinite(np.concatenate([v for v in batch if v.shape[1] == blocks])).all(axis=1)
        metrics.EVALUATIONS.inc(len(finite))
        metrics.FAILURES.inc(int((~finite).sum()))
