"""The parts of one data folder, opened together."""

from hjprox_service.settings import Settings
from hjprox_service.store.arrays import ArrayStore
from hjprox_service.store.database import Database
from hjprox_service.store.disk import Disk
from hjprox_service.store.jobs import JobStore
from hjprox_service.store.listing import JobList
from hjprox_service.store.queue import JobQueue
from hjprox_service.store.results import ResultStore
from hjprox_service.store.tokens import TokenStore


class Store:
    def __init__(self, settings: Settings) -> None:
        self.database = Database(settings.data_dir)
        self.disk = Disk(settings.data_dir, settings.min_free_bytes)
        self.tokens = TokenStore(self.database)
        self.arrays = ArrayStore(self.database, settings.data_dir / "arrays")
        self.jobs = JobStore(self.database, settings.data_dir / "jobs")
        self.listing = JobList(self.database)
        self.queue = JobQueue(self.database)
        self.results = ResultStore(self.database)

    def close(self) -> None:
        self.database.close()
