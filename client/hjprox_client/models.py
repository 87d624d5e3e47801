"""What the service answers. The API and the SDK share these definitions."""

from datetime import datetime
from enum import StrEnum
from typing import Any, Literal

from pydantic import Field

from hjprox.result import Plan, Progress, Report, Status
from hjprox.single import ProxEstimate

MISSING_UPLOAD = "urn:hjprox:missing-upload"
"""The `type` of the error for a request that points to an array which the service doesn't hold."""
RESULT_MEMBER = "result.json"
"""In a result that is served as `.npz`: the member that holds all but its large arrays."""
OUTAGE = "evaluations fail, even at points that had worked"
"""In the message of a job that waits for its black box to work again."""
JobKind = Literal["solve", "prox"]


class JobState(StrEnum):
    QUEUED = "queued"
    RUNNING = "running"
    FINISHED = "finished"
    FAILED = "failed"
    CANCELLED = "cancelled"

    @property
    def ended(self) -> bool:
        return self not in (JobState.QUEUED, JobState.RUNNING)


class JobInfo(Report):
    id: str
    name: str
    owner: str
    """The name of the token that submitted it."""
    state: JobState
    status: Status | None
    """The status of its result, which says whether a finished job converged."""
    message: str
    created_at: datetime
    started_at: datetime | None
    ended_at: datetime | None
    seconds: float
    """The time that it has spent running."""
    shape: list[int]
    options: dict[str, Any]
    """Every option but `warm_start`, with the seed fixed."""
    plan: Plan
    progress: Progress | None
    """The last row of the history."""
    history_rows: int
    failed_evaluations: int
    needs_workers: bool = False
    """It has a black box or a simulator."""
    kind: JobKind = "solve"
    """`prox` for a single HJ-Prox call."""


class JobPage(Report):
    jobs: list[JobInfo]
    """Newest first."""
    total: int
    """How many jobs pass the filter."""
    next: str | None
    """The `cursor` of the next page."""


class ProxInfo(Report):
    """A prox call, which runs as a job."""

    job: JobInfo
    estimate: ProxEstimate | None
    """Its answer, once the job has finished."""


class KeptRunNames(Report):
    runs: list[str]
    """`best`, and `failed-N` for the first runs that failed."""


class HistoryPage(Report):
    rows: list[Progress]
    total: int
    next: int | None
    """The `after` of the next page."""


class Node(Report):
    id: str
    address: str
    resources: dict[str, float]


class Cluster(Report):
    ready: bool
    message: str
    """Why it isn't ready."""
    python: str
    """The version of Python that a pickled callable must come from."""
    workers: int
    busy_workers: int
    nodes: list[Node]
    queued_jobs: int
    running_jobs: int


class Objectives(Report):
    objectives: list[str]
    """The names that a token without the `code` scope may give as a black box's `function`."""


class FieldError(Report):
    field: str
    """A path such as `problem.terms[0].target`."""
    pointer: str
    """The same as a JSON pointer."""
    detail: str


class ProblemDetails(Report):
    """An error, as RFC 9457 lays it out."""

    type: str = "about:blank"
    title: str
    status: int
    detail: str
    errors: list[FieldError] = Field(default_factory=list)
