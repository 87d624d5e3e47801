"""Reading a job's result and history. Both stay JSON, since parsing 100,000 rows is slow."""

import json
from collections.abc import Collection, Sequence

import numpy as np
import sqlalchemy as sa

from hjprox import Status
from hjprox_client.models import JobInfo
from hjprox_service.store.database import Database
from hjprox_service.store.jobs import JobStateError, describe, find_job
from hjprox_service.store.stored_result import StoredResult, digests_in, without
from hjprox_service.store.tables import history, result_arrays, results
from hjprox_service.store.tokens import Caller


def _rows_of(job: sa.RowMapping) -> sa.Select[str]:
    of_job = history.c.job == job["number"]
    return sa.select(history.c.body).where(of_job).order_by(history.c.position)


class ResultStore:
    def __init__(self, database: Database) -> None:
        self._database = database

    def result(
        self, caller: Caller, job_id: str, *, with_history: bool, omit: Collection[str] = ()
    ) -> StoredResult:
        """The result as it was at one moment, less the fields in `omit`."""
        with self._database.read() as connection:
            job = find_job(connection, caller, job_id)
            body = connection.scalar(sa.select(results.c.body).filter_by(job=job["number"]))
            if body is None:
                lack = "has no answer yet" if job["started_at"] else "has not started"
                raise JobStateError(f"the job is {job['state']} and {lack}, so has no result")
            body = without(body, omit)
            of_job = sa.select(result_arrays.c.body).filter_by(job=job["number"])
            arrays = {
                digest: connection.execute(of_job.filter_by(sha256=digest)).scalar_one()
                for digest in digests_in(body)
            }
            rows = connection.scalars(_rows_of(job)).all() if with_history else []
        success = job["status"] == Status.CONVERGED
        verdict = json.dumps(
            {"success": success, "status": job["status"], "message": job["message"]}
        )
        return StoredResult(f'{verdict[:-1]},{body[1:-1]},"history":[{",".join(rows)}]}}', arrays)

    def history(
        self, caller: Caller, job_id: str, after: int, limit: int
    ) -> tuple[JobInfo, Sequence[str]]:
        """The job and some rows of its history, as they were at one moment."""
        with self._database.read() as connection:
            job = find_job(connection, caller, job_id)
            if not limit or after >= job["history_rows"]:
                return describe(job), []
            query = _rows_of(job).where(history.c.position >= after).limit(limit)
            return describe(job), connection.scalars(query).all()

    def thinned_history(
        self, caller: Caller, job_id: str, after: int, points: int
    ) -> tuple[JobInfo, Sequence[str]]:
        with self._database.read() as connection:
            job = find_job(connection, caller, job_id)
            count = max(0, min(points, job["history_rows"] - after))
            positions = np.linspace(job["history_rows"] - 1, after, count).round().astype(int)
            query = _rows_of(job).where(history.c.position.in_(positions.tolist()))
            return describe(job), connection.scalars(query).all()
