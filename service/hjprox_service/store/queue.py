"""Jobs as the coordinator deals with them: claimed, reported on, and handed back."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from hjprox import Progress, Result, Status
from hjprox_client.models import JobKind, JobState
from hjprox_service.store.database import Database
from hjprox_service.store.jobs import cancellation
from hjprox_service.store.stored_result import StoredResult
from hjprox_service.store.tables import history, jobs, now, result_arrays, results

# A job that keeps taking the coordinator down, out of memory say, must not do so for ever.
MOST_CRASHES = 5
# From this many on it is a suspect. Suspects run one at a time, so that the innocent get clear.
_SUSPICIOUS_CRASHES = 2
_END_STATES = {Status.FAILED: JobState.FAILED, Status.CANCELLED: JobState.CANCELLED}
_KEPT_ELSEWHERE = {"history", "status", "message", "success"}
_RUNNING = jobs.c.state == JobState.RUNNING


@dataclass(frozen=True)
class Claim:
    number: int
    id: str
    kind: JobKind
    owner: str
    options: dict[str, Any]
    needs_workers: bool
    seconds: float
    history_rows: int
    crashes: int
    reopenings: int


def _ending(status: Status, message: str) -> dict[str, Any]:
    state = _END_STATES.get(status, JobState.FINISHED)
    return {**cancellation(), "state": state, "status": status, "message": message}


class JobQueue:
    def __init__(self, database: Database) -> None:
        self._database = database

    def recover(self) -> list[str]:
        """Queue again the jobs that a dead coordinator left running. Returns their ids."""
        gave_up = _ending(
            Status.FAILED,
            f"The coordinator died {MOST_CRASHES} times in a row while this job ran and got no "
            "further. The job may need more memory than there is. Resume it to try again.",
        )
        running = jobs.update().where(_RUNNING)
        with self._database.write() as connection:
            connection.execute(running.where(jobs.c.cancel_requested).values(cancellation()))
            connection.execute(running.values(crashes=jobs.c.crashes + 1))
            connection.execute(running.where(jobs.c.crashes >= MOST_CRASHES).values(gave_up))
            left = list(connection.scalars(sa.select(jobs.c.id).where(_RUNNING)))
            connection.execute(running.values(state=JobState.QUEUED))
        return left

    def claim(self, most_running: int, *, workers_ready: bool) -> Claim | None:
        with self._database.read() as connection:
            number = _next_job(connection, most_running, workers_ready)
        if number is None:
            return None
        start = {
            "state": JobState.RUNNING,
            "status": Status.RUNNING,
            "started_at": sa.func.coalesce(jobs.c.started_at, now()),
        }
        this = jobs.c.number == number
        with self._database.write() as connection:
            change = jobs.update().where(this, jobs.c.state == JobState.QUEUED).values(start)
            if not connection.execute(change).rowcount:
                return None
            columns = [jobs.c[name] for name in Claim.__dataclass_fields__]
            return Claim(*connection.execute(sa.select(*columns).where(this)).one())

    def cancel_requests(self) -> Sequence[str]:
        with self._database.read() as connection:
            query = sa.select(jobs.c.id).where(_RUNNING, jobs.c.cancel_requested)
            return connection.scalars(query).all()

    def publish(self, job: Claim, result: Result, seconds: float, rows_stored: int) -> None:
        """Record a result and its new rows of history. Any status but `running` ends the job."""
        rows = result.history
        fresh = [
            {"job": job.number, "position": position, "body": rows[position].model_dump_json()}
            for position in range(rows_stored, len(rows))
        ]
        stored = StoredResult.of(result, exclude=_KEPT_ELSEWHERE)
        summary = {
            "message": result.message,
            "seconds": seconds,
            "plan": result.plan.model_dump(mode="json"),
            "progress": rows[-1].model_dump(mode="json") if rows else None,
            "history_rows": len(rows),
            "failed_evaluations": result.failed_evaluations,
        }
        if result.status != Status.RUNNING:
            summary |= _ending(result.status, result.message)
        replaced = history.c.position >= min(rows_stored, len(rows))
        with self._database.write() as connection:
            connection.execute(history.delete().where(history.c.job == job.number, replaced))
            if fresh:
                connection.execute(history.insert(), fresh)
            _replace_result(connection, job.number, stored)
            connection.execute(jobs.update().where(jobs.c.number == job.number).values(summary))

    def end(self, job: Claim, status: Status, message: str) -> None:
        """End a job with the result that was last published."""
        self._change(job, _ending(status, message))

    def report(self, job: Claim, progress: Progress, seconds: float) -> None:
        """For a job that has no result until it ends."""
        self._change(job, {"progress": progress.model_dump(mode="json"), "seconds": seconds})

    def settle_options(self, job: Claim, options: dict[str, Any]) -> None:
        """Store what was chosen from the cluster, so that it is never chosen again."""
        self._change(job, {"options": options})

    def clear_suspicion(self, job: Claim) -> None:
        self._change(job, {"crashes": 0})

    def hand_back(self, job: Claim) -> None:
        running = jobs.update().where(jobs.c.number == job.number, _RUNNING)
        with self._database.write() as connection:
            connection.execute(running.where(jobs.c.cancel_requested).values(cancellation()))
            connection.execute(running.values(state=JobState.QUEUED))

    def _change(self, job: Claim, values: dict[str, Any]) -> None:
        with self._database.write() as connection:
            connection.execute(jobs.update().where(jobs.c.number == job.number).values(values))


def _replace_result(connection: sa.Connection, number: int, stored: StoredResult) -> None:
    row = {"job": number, "body": stored.text}
    connection.execute(results.insert().prefix_with("OR REPLACE"), row)
    held = set(connection.scalars(sa.select(result_arrays.c.sha256).filter_by(job=number)))
    for digest in held - stored.arrays.keys():
        connection.execute(result_arrays.delete().filter_by(job=number, sha256=digest))
    for digest in stored.arrays.keys() - held:
        row = {"job": number, "sha256": digest, "body": stored.arrays[digest]}
        connection.execute(result_arrays.insert(), row)


def _next_job(connection: sa.Connection, most_running: int, workers_ready: bool) -> int | None:
    """The oldest job of the token with the fewest running. A token with none never waits."""
    running = connection.execute(sa.select(jobs.c.owner, jobs.c.crashes).where(_RUNNING)).all()
    shares = Counter(job.owner for job in running)
    oldest = sa.select(jobs.c.owner, sa.func.min(jobs.c.number)).group_by(jobs.c.owner)
    oldest = oldest.where(jobs.c.state == JobState.QUEUED)
    if not workers_ready:
        oldest = oldest.where(~jobs.c.needs_workers)
    if any(job.crashes >= _SUSPICIOUS_CRASHES for job in running):
        oldest = oldest.where(jobs.c.crashes < _SUSPICIOUS_CRASHES)
    candidates = [(shares[owner], int(number)) for owner, number in connection.execute(oldest)]
    if not candidates:
        return None
    share, number = min(candidates)
    return number if share == 0 or len(running) < most_running else None
