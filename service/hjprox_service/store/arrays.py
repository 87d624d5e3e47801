"""Uploaded arrays and functions, each in a file named by the SHA-256 of its bytes."""

import hashlib
import secrets
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path

import sqlalchemy as sa

from hjprox_service.errors import ServiceError
from hjprox_service.store.database import Database
from hjprox_service.store.disk import make_folder, put_in_place
from hjprox_service.store.tables import job_arrays, uploads
from hjprox_service.store.tokens import Caller

# An upload that no job has used by then was for a plan, or for a submission that was refused.
_UNUSED_LIFETIME = timedelta(days=1)
_UNUSED = ~sa.exists().where(job_arrays.c.sha256 == uploads.c.sha256)


class MissingUploadError(ValueError):
    def __init__(self, digest: str, what: str = "array") -> None:
        super().__init__(f"this token has uploaded no such {what}; PUT it to /v1/{what}s/{digest}")


class ArrayStore:
    def __init__(self, database: Database, folder: Path) -> None:
        self._database = database
        self._folder = folder
        # Keeps a file and its rows in step. Only the API's process adds or removes arrays.
        self._changing = threading.Lock()

    def path(self, caller: Caller, digest: str, what: str = "array") -> Path:
        known = sa.exists().where(uploads.c.sha256 == digest, caller.sees(uploads.c.owner))
        with self._database.read() as connection:
            found = connection.scalar(sa.select(known))
        if not (found and (self._folder / digest).is_file()):
            raise MissingUploadError(digest, what)
        return self._folder / digest

    def verified_path(self, digest: str) -> Path:
        """For a job about to run: damaged data would give a wrong answer, with no sign of it."""
        path = self._folder / digest
        if path.is_file():
            with path.open("rb") as file:
                if hashlib.file_digest(file, "sha256").hexdigest() == digest:
                    return path
            path.unlink()
        raise ServiceError(
            f"The stored upload {digest} is damaged or gone. Upload it again, then resume the job."
        )

    def bytes_held(self, caller: Caller, *, besides: str) -> int:
        others = (uploads.c.owner == caller.name, uploads.c.sha256 != besides)
        with self._database.read() as connection:
            return connection.scalar(sa.select(sa.func.sum(uploads.c.bytes)).where(*others)) or 0

    @contextmanager
    def incoming(self) -> Iterator[Path]:
        """Where to write an upload. It is removed unless it is passed to `keep`."""
        make_folder(self._folder)
        path = self._folder / f"incoming-{secrets.token_hex(8)}"
        try:
            yield path
        finally:
            path.unlink(missing_ok=True)

    def keep(self, caller: Caller, digest: str, incoming: Path) -> None:
        row = {"sha256": digest, "owner": caller.name, "bytes": incoming.stat().st_size}
        with self._changing:
            put_in_place(incoming, self._folder / digest)
            with self._database.write() as connection:
                connection.execute(uploads.insert().prefix_with("OR REPLACE").values(row))

    def release(self, digests: Iterable[str] = ()) -> None:
        """Remove those of `digests` that no job uses, and any upload that has long lain unused."""
        long_ago = (datetime.now(UTC) - _UNUSED_LIFETIME).isoformat()
        due = uploads.c.sha256.in_(list(digests)) | (uploads.c.created_at < long_ago)
        with self._changing:
            with self._database.write() as connection:
                held = set(connection.scalars(sa.select(uploads.c.sha256)))
                connection.execute(uploads.delete().where(due, _UNUSED))
                held.difference_update(connection.scalars(sa.select(uploads.c.sha256)))
            for digest in held:
                (self._folder / digest).unlink(missing_ok=True)

    def discard_incoming(self) -> None:
        """Remove the uploads that a crash cut short."""
        for path in self._folder.glob("incoming-*"):
            path.unlink()
