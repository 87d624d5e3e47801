"""Writing files so that a crash or a full disk leaves nothing half done, and locking them."""

import errno
import fcntl
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from hjprox_service.errors import DiskFullError

_SPARE_BYTES = 2 * 2**20


@dataclass(frozen=True)
class Disk:
    folder: Path
    reserve: int
    """Bytes that bulk data leaves free, so that the database can still record what went wrong."""

    def require(self, size: int = 0) -> None:
        if shutil.disk_usage(self.folder).free - size < self.reserve:
            raise DiskFullError


def tend_spare_room(folder: Path) -> None:
    """Hold a file of no use, and give it up when something else has filled the disk.

    That lets the database record why jobs stopped, and lets their owners delete some.
    """
    spare = folder / "spare-room"
    with suppress(OSError):
        free = shutil.disk_usage(folder).free
        if free < _SPARE_BYTES // 2:
            spare.unlink(missing_ok=True)
        elif free > 4 * _SPARE_BYTES and not spare.exists():
            with open(spare, "wb", opener=open_private) as file:
                # Random, since some file systems store zeros in no space.
                file.write(os.urandom(_SPARE_BYTES))


@contextmanager
def naming_a_full_disk() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise DiskFullError from error
        raise


def sync(path: Path) -> None:
    """Put a file's bytes, or a folder's names, on the disk itself."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def make_folder(path: Path) -> None:
    if not path.is_dir():
        make_folder(path.parent)
        path.mkdir(mode=0o700, exist_ok=True)
        sync(path.parent)


def open_private(path: str | Path, flags: int) -> int:
    """`os.open` for a file that only its owner may read."""
    return os.open(path, flags, 0o600)


def put_in_place(written: Path, path: Path) -> None:
    sync(written)
    written.replace(path)
    sync(path.parent)


def write_atomically(path: Path, content: bytes) -> None:
    partial = path.with_name(".partial")
    try:
        with naming_a_full_disk():
            make_folder(path.parent)
            with open(partial, "wb", opener=open_private) as file:
                file.write(content)
            put_in_place(partial, path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def exclusive(path: Path, *, wait: bool) -> Iterator[None]:
    """Hold a lock that the kernel frees if we die. Raises `BlockingIOError` unless we may wait."""
    descriptor = open_private(path, os.O_RDWR | os.O_CREAT)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        yield
    finally:
        os.close(descriptor)
