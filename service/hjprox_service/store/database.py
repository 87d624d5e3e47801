"""The SQLite database: its connections, transactions and version."""

import os
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import sqlalchemy as sa

from hjprox_service.errors import DiskFullError, ServiceError
from hjprox_service.store.disk import make_folder, open_private, tend_spare_room

VERSION = 2
"""The number of the last migration."""
FILE_NAME = "hjprox.db"

_BUSY_SECONDS = 30
_IDLE_CONNECTIONS = 8
_PRAGMAS = (
    "foreign_keys = ON",
    # A job that got 202 must outlive a power cut.
    "synchronous = FULL",
    # One large transaction must not leave a large log for ever.
    "journal_size_limit = 8000000",
)


def _configure(connection: sqlite3.Connection, _: object) -> None:
    # We say BEGIN ourselves: the driver's own would start no snapshot, and take its lock too late.
    connection.isolation_level = None
    for pragma in _PRAGMAS:
        connection.execute(f"PRAGMA {pragma}")


class Database:
    def __init__(self, data_dir: Path) -> None:
        self._path = data_dir / FILE_NAME
        self._engine = sa.create_engine(
            sa.URL.create("sqlite", database=str(self._path)),
            connect_args={"timeout": _BUSY_SECONDS},
            pool_size=_IDLE_CONNECTIONS,
            max_overflow=-1,
            hide_parameters=True,
        )
        sa.event.listen(self._engine, "connect", _configure)
        # SQLite's writers poll for their turn, so this process's threads queue here instead.
        self._writing = threading.Lock()
        try:
            make_folder(data_dir)
            tend_spare_room(data_dir)
            if not self._path.exists():
                os.close(open_private(self._path, os.O_CREAT))
            self._migrate()
        except (OSError, sa.exc.DBAPIError) as error:
            reason = getattr(error, "orig", error)
            raise ServiceError(f"can't open the store {self._path}: {reason}") from error

    @contextmanager
    def read(self) -> Iterator[sa.Connection]:
        """One snapshot, which no writer blocks."""
        with self._engine.connect() as connection:
            connection.exec_driver_sql("BEGIN")
            yield connection

    @contextmanager
    def write(self) -> Iterator[sa.Connection]:
        tend_spare_room(self._path.parent)
        try:
            with self._writing, self._engine.begin() as connection:
                connection.exec_driver_sql("BEGIN IMMEDIATE")
                yield connection
        except sa.exc.OperationalError as error:
            if getattr(error.orig, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL:
                raise DiskFullError from error
            raise

    def _script(self, script: str) -> None:
        with self._writing, self._engine.connect() as connection:
            connection.connection.executescript(script)

    def shrink(self) -> None:
        """Give the pages of deleted rows back to the file system."""
        self._script("PRAGMA incremental_vacuum; PRAGMA wal_checkpoint(TRUNCATE)")

    def check(self) -> None:
        """Raise unless the file is still there and can be read."""
        self._path.stat()
        self._version()

    def close(self) -> None:
        self._engine.dispose()

    def _version(self) -> int:
        with self.read() as connection:
            if not sa.inspect(connection).has_table("alembic_version"):
                return 0
            return int(connection.scalar(sa.text("SELECT version_num FROM alembic_version")))

    def _migrate(self) -> None:
        found = self._version()
        if found > VERSION:
            raise ServiceError(
                f"the store {self._path} has format version {found}, and this hjprox reads up to "
                f"version {VERSION}: upgrade hjprox"
            )
        if found == VERSION:
            return
        # Slow to import, and needed once in a folder's life.
        from alembic import command, config

        self._script("PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL")
        scripts = str(Path(__file__).with_name("migrations")).replace("%", "%%")
        with self.write() as connection:
            setup = config.Config(attributes={"connection": connection})
            setup.set_main_option("script_location", scripts)
            command.upgrade(setup, str(VERSION))
