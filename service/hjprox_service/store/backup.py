"""Copying a data folder while its service runs. The copy is itself a data folder."""

import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

from hjprox_client.discovery import TOKEN_FILE
from hjprox_service.errors import ServiceError
from hjprox_service.store.database import FILE_NAME
from hjprox_service.store.disk import make_folder, open_private, sync
from hjprox_service.store.jobs import RUNS
from hjprox_service.store.journal import FILE_NAME as JOURNAL


def back_up(data_dir: Path, target: Path) -> None:
    """Make the folder `target`, which appears only once it is whole."""
    if not (data_dir / FILE_NAME).is_file():
        raise ServiceError(f"{data_dir} is no data folder: it has no {FILE_NAME}")
    if target.exists():
        raise ServiceError(f"{target} exists already; name a new folder")
    try:
        make_folder(target.parent)
        with tempfile.TemporaryDirectory(prefix=".hjprox-backup-", dir=target.parent) as scratch:
            copy = Path(scratch, "data")
            make_folder(copy)
            # The database first. A job can go on from files that are ahead of its rows.
            _copy_database(data_dir / FILE_NAME, copy / FILE_NAME)
            for path in _files(data_dir):
                # A checkpoint may be replaced, or a job deleted, as we go.
                with suppress(FileNotFoundError):
                    _copy_file(path, copy / path.relative_to(data_dir))
            copy.rename(target)
        sync(target.parent)
    except (OSError, sqlite3.Error) as error:
        raise ServiceError(f"can't back up {data_dir} to {target}: {error}") from error


def _files(data_dir: Path) -> Iterator[Path]:
    yield data_dir / TOKEN_FILE
    yield from data_dir.glob("arrays/[0-9a-f]*")
    for job in data_dir.glob("jobs/*"):
        # In this order, so that the journal holds every evaluation that a checkpoint counts.
        yield from job.glob("checkpoint-*")
        yield job / JOURNAL
        yield from job.glob(f"{RUNS}/**/*.zip")


def _copy_database(path: Path, copy: Path) -> None:
    # Not through `Database`, which would migrate the very store that is to be kept as it is.
    os.close(open_private(copy, os.O_CREAT))
    with closing(sqlite3.connect(path)) as source, closing(sqlite3.connect(copy)) as destination:
        source.backup(destination)
    sync(copy.parent)


def _copy_file(path: Path, copy: Path) -> None:
    with path.open("rb") as source:
        make_folder(copy.parent)
        with open(copy, "wb", opener=open_private) as destination:
            shutil.copyfileobj(source, destination)
    sync(copy)
    sync(copy.parent)
