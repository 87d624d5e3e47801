"""Keeping the folders of a program's best run and of its first failed ones, as zip archives.

Which run is best is known only later, so the recent ones wait on disk, where they outlast a crash.
"""

import hashlib
import io
import os
import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from hjprox.base.arrays import Array
from hjprox.evaluation.protocol import Evaluator, Outcome, OutputShapes, Slice
from hjprox.evaluation.scratch import COMMAND_FILE
from hjprox.terms.simulator import Costly, Simulator

BEST = "best"
# As many as `Result.failures` describes.
_FAILURES_KEPT = 5
# The runs that wait take this much disk at most: 64 of the largest archives, or more small ones.
_RECENT_BYTES = 256 * 2**20
_SMALLEST_FILE = 32 * 2**10


def kept_runs(folder: Path) -> dict[str, Path]:
    """The archives in `folder`: `best`, then `failed-N`, where N counts evaluations from 1."""
    best = folder / f"{BEST}.zip"
    return {path.stem: path for path in [best, *_failures(folder)] if path.is_file()}


def _failures(folder: Path) -> list[Path]:
    numbered = (p for p in folder.glob("failed-*.zip") if p.stem[len("failed-") :].isdecimal())
    return sorted(numbered, key=lambda path: (len(path.stem), path.stem))


class KeptRuns:
    """An evaluator that passes slices on. It does nothing else unless the simulator is a program.

    A folder is an aid, so a disk that has no room for one doesn't stop the run.
    """

    def __init__(self, inner: Evaluator, folder: Path) -> None:
        self._inner, self._folder, self._recent = inner, folder, folder / ".recent"
        self._boxes: tuple[Costly, Costly] | None = None
        self._shapes: OutputShapes = ()
        self._best: Path | None = None
        waiting = sorted(self._recent.glob("*.zip"), key=lambda path: path.stat().st_mtime_ns)
        self._sizes = {path: max(path.stat().st_size, _SMALLEST_FILE) for path in waiting}

    def evaluate(self, slices: Sequence[Slice]) -> Iterator[tuple[int, Outcome]]:
        for index, outcome in self._inner.evaluate([self._asking(piece) for piece in slices]):
            if outcome.folder:
                with suppress(OSError):
                    self._store(slices[index], outcome, outcome.folder)
                outcome.folder = None
            yield index, outcome

    def mark(self, x: Array) -> None:
        """`x` is the best point so far, as it was evaluated."""
        path, best = self._place(x), self._folder / f"{BEST}.zip"
        if path == self._best:
            return
        with suppress(OSError):
            best.unlink(missing_ok=True)  # Better none than that of another point.
            self._best = None
            if path in self._sizes:
                _write(best, path.read_bytes())
                self._best = path

    def finish(self, x: Array) -> None:
        """Keep no more than the run at the answer `x`, and the failures."""
        self.mark(x)
        for path in [path for path in self._sizes if path != self._best]:
            self._drop(path)
        if not self._sizes:
            shutil.rmtree(self._recent, ignore_errors=True)

    def _asking(self, piece: Slice) -> Slice:
        if not (isinstance(piece.box, Simulator) and piece.box.command):
            return piece
        if not (self._boxes and self._boxes[0] is piece.box):
            self._boxes = piece.box, piece.box.keeping_folders()
        return replace(piece, box=self._boxes[1])

    def _place(self, point: Array) -> Path:
        bits = (np.asarray(point, dtype=np.float64) + 0.0).tobytes()  # No negative zero.
        return self._recent / f"{hashlib.sha256(bits).hexdigest()[:32]}.zip"

    def _store(self, piece: Slice, outcome: Outcome, archive: bytes) -> None:
        self._shapes = self._shapes or outcome.shapes
        if outcome.shapes != self._shapes or not np.isfinite(outcome.values).all():
            _write(self._folder / f"failed-{piece.serial + 1}.zip", archive)
            for path in _failures(self._folder)[_FAILURES_KEPT:]:
                path.unlink()
        if outcome.errors:
            return
        path = self._place(piece.points[0])
        _write(path, archive)
        self._sizes.pop(path, None)
        self._sizes[path] = max(len(archive), _SMALLEST_FILE)
        while sum(self._sizes.values()) > _RECENT_BYTES:
            self._drop(next(path for path in self._sizes if path != self._best))

    def _drop(self, path: Path) -> None:
        del self._sizes[path]
        with suppress(OSError):
            path.unlink()


def _write(path: Path, content: bytes) -> None:
    """A reader sees the whole file or none of it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(".partial")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def unpack(archive: bytes, folder: Path) -> None:
    """Write a run's files into `folder`, in place of an earlier run's, but of nothing else."""
    _refuse_foreign(folder)
    shutil.rmtree(folder, ignore_errors=True)
    with zipfile.ZipFile(io.BytesIO(archive)) as files:
        files.extractall(folder)


def _refuse_foreign(folder: Path) -> None:
    if folder.exists() and not (folder / COMMAND_FILE).exists() and any(folder.iterdir()):
        raise FileExistsError(f"{folder} holds files that are not a kept run's: choose another")


@contextmanager
def keeping_runs(inner: Evaluator, folder: str | os.PathLike[str]) -> Iterator[KeptRuns]:
    """Leaves `best` and `failed-N` unpacked in `folder`, in place of those of an earlier fit."""
    home = Path(folder).absolute()
    home.mkdir(parents=True, exist_ok=True)
    earlier = [path for path in home.iterdir() if re.fullmatch(rf"{BEST}|failed-\d+", path.name)]
    for path in earlier:
        _refuse_foreign(path)
    with tempfile.TemporaryDirectory(prefix=".hjprox-", dir=home) as archives:
        try:
            yield KeptRuns(inner, Path(archives))
        finally:
            found = kept_runs(Path(archives))
            for path in earlier if found else ():
                shutil.rmtree(path, ignore_errors=True)
            for name, path in found.items():
                unpack(path.read_bytes(), home / name)
