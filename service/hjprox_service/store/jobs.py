"""Jobs as their owners deal with them: submitted, listed, cancelled, resumed and deleted."""

import functools
import hashlib
import secrets
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from hjprox import Plan, Status
from hjprox_client.models import JobInfo, JobKind, JobState
from hjprox_service.store.arrays import MissingUploadError
from hjprox_service.store.database import Database
from hjprox_service.store.tables import job_arrays, jobs, now, requests, uploads
from hjprox_service.store.tokens import Caller

CANCELLED = "The job was cancelled. Resume it to go on."
RUNS = "runs"


class NoSuchJobError(LookupError):
    """Also raised for another token's job, so that its existence stays unknown."""


class JobStateError(RuntimeError):
    """The job's state doesn't allow what was asked."""


class QueueFullError(RuntimeError):
    pass


class KeyReusedError(ValueError):
    """An idempotency key came again with other bytes. Its argument is the first job's id."""


@dataclass(frozen=True)
class NewJob:
    body: bytes
    name: str
    shape: list[int]
    options: dict[str, Any]
    plan: Plan
    needs_workers: bool
    arrays: frozenset[str]
    kind: JobKind = "solve"


# Nearly every request looks up a job, and the query takes longer to build than to run.
@functools.lru_cache
def _job_query(caller: Caller) -> sa.Select[Any]:
    return jobs.select().where(jobs.c.id == sa.bindparam("id"), caller.sees(jobs.c.owner))


def find_job(connection: sa.Connection, caller: Caller, job_id: str) -> sa.RowMapping:
    row = connection.execute(_job_query(caller), {"id": job_id}).mappings().first()
    if row is None:
        raise NoSuchJobError(job_id)
    return row


def describe(row: sa.RowMapping) -> JobInfo:
    return JobInfo.model_validate(dict(row))


def _change(connection: sa.Connection, job: sa.RowMapping, **values: Any) -> JobInfo:
    connection.execute(jobs.update().where(jobs.c.number == job["number"]).values(**values))
    return JobInfo.model_validate({**job, **values})


def _check_room(connection: sa.Connection, owner: str, most_queued: int) -> None:
    waiting = sa.select(sa.func.count()).where(jobs.c.state == JobState.QUEUED)
    if connection.execute(waiting.where(jobs.c.owner == owner)).scalar_one() >= most_queued:
        raise QueueFullError


def _submitted_before(
    connection: sa.Connection, caller: Caller, key: str | None, body: bytes
) -> JobInfo | None:
    if key is None:
        return None
    query = jobs.select().where(jobs.c.owner == caller.name, jobs.c.idempotency_key == key)
    row = connection.execute(query).mappings().first()
    if row and row["request_digest"] != hashlib.sha256(body).hexdigest():
        raise KeyReusedError(row["id"])
    return describe(row) if row else None


def _aims_elsewhere(before: dict[str, Any], after: dict[str, Any]) -> bool:
    return any(
        before.get(name, False) != after.get(name, False)
        for name in ("tolerance", "adapt_tolerance")
    )


def _why_it_stays(job: sa.RowMapping, options: dict[str, Any]) -> str | None:
    """Why a finished job would end just as it did under these options, if it would."""
    status, unchanged = job["status"], options == job["options"]
    if job["kind"] == "prox":
        return "the call has its answer; make another call"
    if status == Status.STALLED or _aims_elsewhere(job["options"], options):
        return None
    if status == Status.BUDGET and unchanged:
        return (
            "the job has used its budget; give a larger max_evaluations, max_iterations or "
            "max_seconds, or another tolerance"
        )
    # Draws and further starts come after convergence, and a budget may have cut them short.
    goes_further = options.get("draws") or options.get("starts", 1) > 1
    if unchanged or (status == Status.CONVERGED and not goes_further):
        return (
            f"the job ended as {status}, and would again; give another tolerance, or submit a "
            "new job, with this one's result as `warm_start`"
        )
    return None


class JobStore:
    def __init__(self, database: Database, folder: Path) -> None:
        self._database = database
        self._folder = folder

    def folder(self, job_id: str) -> Path:
        """Where the job's checkpoints and journal are, once it has any."""
        return self._folder / job_id

    def runs_folder(self, job_id: str) -> Path:
        """Where the archives of its program's scratch folders are."""
        return self.folder(job_id) / RUNS

    def submitted_before(self, caller: Caller, key: str | None, body: bytes) -> JobInfo | None:
        with self._database.read() as connection:
            return _submitted_before(connection, caller, key, body)

    def add(self, caller: Caller, job: NewJob, key: str | None, most_queued: int) -> JobInfo:
        with self._database.write() as connection:
            if earlier := _submitted_before(connection, caller, key, job.body):
                return earlier
            _check_room(connection, caller.name, most_queued)
            job_id = secrets.token_hex(8)
            insert = jobs.insert().values(
                id=job_id,
                owner=caller.name,
                kind=job.kind,
                name=job.name,
                state=JobState.QUEUED,
                needs_workers=job.needs_workers,
                idempotency_key=key,
                request_digest=hashlib.sha256(job.body).hexdigest(),
                shape=job.shape,
                options=job.options,
                plan=job.plan.model_dump(mode="json"),
            )
            number = connection.execute(insert).lastrowid
            connection.execute(requests.insert(), {"job": number, "body": job.body})
            for digest in job.arrays:
                # It may have been freed with another job since this one was validated.
                if not connection.scalar(sa.select(sa.exists().where(uploads.c.sha256 == digest))):
                    raise MissingUploadError(digest)
                connection.execute(job_arrays.insert(), {"job": number, "sha256": digest})
            return describe(find_job(connection, caller, job_id))

    def get(self, caller: Caller, job_id: str) -> JobInfo:
        with self._database.read() as connection:
            return describe(find_job(connection, caller, job_id))

    def request(self, caller: Caller, job_id: str) -> bytes:
        with self._database.read() as connection:
            number = find_job(connection, caller, job_id)["number"]
            query = sa.select(requests.c.body).where(requests.c.job == number)
            return bytes(connection.execute(query).scalar_one())

    def counts(self) -> dict[JobState, int]:
        query = sa.select(jobs.c.state, sa.func.count()).group_by(jobs.c.state)
        with self._database.read() as connection:
            found = dict(connection.execute(query).all())
        return {state: found.get(state, 0) for state in JobState}

    def cancel(self, caller: Caller, job_id: str) -> JobInfo:
        """End a queued job, or ask the coordinator to end a running one."""
        with self._database.write() as connection:
            job = find_job(connection, caller, job_id)
            if job["state"] == JobState.RUNNING:
                return _change(connection, job, cancel_requested=True)
            if job["state"] == JobState.QUEUED:
                return _change(connection, job, **cancellation())
            return describe(job)

    def resume(
        self, caller: Caller, job_id: str, changes: dict[str, Any], most_queued: int
    ) -> JobInfo:
        with self._database.write() as connection:
            job = find_job(connection, caller, job_id)
            options = job["options"] | changes
            if not JobState(job["state"]).ended:
                # A repeat of a request that worked is no error.
                if options == job["options"] and not job["cancel_requested"]:
                    return describe(job)
                raise JobStateError(f"the job is {job['state']}; resume it once it has stopped")
            if job["state"] == JobState.FINISHED and (advice := _why_it_stays(job, options)):
                raise JobStateError(advice)
            has_verdict = job["state"] == JobState.FINISHED and job["status"] != Status.BUDGET
            reopens = has_verdict or _aims_elsewhere(job["options"], options)
            _check_room(connection, job["owner"], most_queued)
            return _change(
                connection,
                job,
                state=JobState.QUEUED,
                status=job["started_at"] and Status.RUNNING,
                message="",
                ended_at=None,
                options=options,
                crashes=0,
                reopenings=job["reopenings"] + reopens,
            )

    def delete(self, caller: Caller, job_id: str) -> list[str]:
        """Remove a job. Returns the uploads that it no longer holds on to."""
        with self._database.write() as connection:
            job = find_job(connection, caller, job_id)
            if job["state"] == JobState.RUNNING:
                raise JobStateError("the job is running; cancel it first")
            used = sa.select(job_arrays.c.sha256).where(job_arrays.c.job == job["number"])
            digests = list(connection.scalars(used))
            connection.execute(jobs.delete().where(jobs.c.number == job["number"]))
            # Before the commit, so that a crash leaves no files that nothing points to.
            shutil.rmtree(self.folder(job_id), ignore_errors=True)
        # A prox call's function is left for the next call, until it has long lain unused.
        return [] if job["kind"] == "prox" else digests


def cancellation() -> dict[str, Any]:
    return {
        "state": JobState.CANCELLED,
        "status": Status.CANCELLED,
        "message": CANCELLED,
        "ended_at": now(),
        "cancel_requested": False,
    }
