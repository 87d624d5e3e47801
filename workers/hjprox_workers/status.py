"""A snapshot of the pool, for operators."""

from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True, slots=True)
class NodeStatus:
    id: str
    address: str
    resources: dict[str, float] = field(hash=False)


@dataclass(frozen=True, slots=True)
class WorkerStatus:
    id: int
    host: str
    pid: int
    """The Ray actor's. A black box runs in a process of its own beside it."""
    state: Literal["starting", "idle", "busy"]
    job: str | None
    resources: dict[str, float]
    evaluations: int
    busy_seconds: float


@dataclass(frozen=True, slots=True)
class PoolStatus:
    alive: bool
    """Ray answers. Once this is false it stays so."""
    ready: bool
    """Ray answers, and at least one worker is up."""
    message: str
    """Why the pool is not ready."""
    embedded: bool
    nodes: list[NodeStatus]
    workers: list[WorkerStatus]
    busy: int
    queued: int
    """Slices that wait for a worker."""
    workers_lost: int
    retries: int
    """Slices sent again because their worker was lost."""
    reruns: int
    """Slices sent to a second worker because the first was slow."""
    waiting: dict[str, str]
    """For each job that no worker can serve yet, the reason."""
