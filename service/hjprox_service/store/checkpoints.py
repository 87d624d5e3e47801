"""A job's last two checkpoints. Each is an `.npz`, named by its number and its checksum."""

import io
import re
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from hjprox_service.store.disk import Disk, sync, write_atomically

State = dict[str, np.ndarray[Any, Any]]
_NAME = re.compile(r"checkpoint-(?P<number>\d+)-(?P<checksum>[0-9a-f]{8})\.npz")
_KEPT = 2


class Checkpoints:
    def __init__(self, folder: Path, disk: Disk) -> None:
        self._folder = folder
        self._disk = disk
        self._damaged: set[Path] = set()

    def _newest_first(self) -> list[tuple[int, int, Path]]:
        names = (_NAME.fullmatch(path.name) for path in self._folder.glob("checkpoint-*"))
        found = [
            (int(n["number"]), int(n["checksum"], 16), self._folder / n[0]) for n in names if n
        ]
        return sorted(found, reverse=True)

    def load(self) -> tuple[State | None, list[str]]:
        """The newest checkpoint that is whole, and the names of any newer ones."""
        damaged: list[str] = []
        for _, checksum, path in self._newest_first():
            try:
                content = path.read_bytes()
            except OSError:
                content = None
            if content is not None and zlib.crc32(content) == checksum:
                with np.load(io.BytesIO(content), allow_pickle=False) as archive:
                    return dict(archive), damaged
            self._damaged.add(path)
            damaged.append(path.name)
        return None, damaged

    def discard_newest(self) -> None:
        """Remove the checkpoint that `load` gives, so that it gives the one before."""
        whole = (path for _, _, path in self._newest_first() if path not in self._damaged)
        next(whole).unlink()
        sync(self._folder)

    def save(self, state: State) -> None:
        archive = io.BytesIO()
        np.savez(archive, allow_pickle=False, **state)
        content = archive.getvalue()
        self._disk.require(len(content))
        earlier = self._newest_first()
        number = earlier[0][0] + 1 if earlier else 1
        name = f"checkpoint-{number}-{zlib.crc32(content):08x}.npz"
        write_atomically(self._folder / name, content)
        whole = [path for _, _, path in earlier if path not in self._damaged]
        for path in [*whole[_KEPT - 1 :], *self._damaged]:
            path.unlink(missing_ok=True)
        self._damaged.clear()
