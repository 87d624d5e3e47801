"""Pages of jobs as JSON. Every open web page asks for one each second, so it has to be cheap."""

import functools
import json
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from hjprox_client.models import JobInfo, JobState
from hjprox_service.store.database import Database
from hjprox_service.store.tables import jobs
from hjprox_service.store.tokens import Caller

_FIELDS = [jobs.c[name] for name in JobInfo.model_fields]
_NESTED = {column.name for column in _FIELDS if isinstance(column.type, sa.JSON)}
# As text, so that nothing is parsed for a job that has been seen before.
_COLUMNS = [sa.type_coerce(c, sa.Text) if c.name in _NESTED else c for c in _FIELDS]
_PAST_EVERY_JOB = 2**63 - 1
# The longest page, and then some.
_JOBS_REMEMBERED = 2_048


@dataclass(frozen=True)
class Page:
    jobs: list[tuple[JobInfo, str]]
    """Each job, and its JSON."""
    total: int
    next: str | None


@functools.lru_cache(maxsize=_JOBS_REMEMBERED)
def _described(*values: Any) -> tuple[JobInfo, str]:
    """The whole row is the key, so a job that has changed in any way is described anew."""
    fields = dict(zip(JobInfo.model_fields, values, strict=True))
    job = JobInfo.model_validate(fields | {n: json.loads(fields[n] or "null") for n in _NESTED})
    return job, job.model_dump_json()


@functools.lru_cache
def _queries(
    caller: Caller, state: JobState | None, name: str
) -> tuple[sa.Select[Any], sa.Select[Any]]:
    """For a page and for the total. They take longer to build than to run."""
    wanted = [caller.sees(jobs.c.owner)]
    if name:
        wanted.append(jobs.c.name.contains(name, autoescape=True))
    if state:
        wanted.append(jobs.c.state == state)
    page = sa.select(jobs.c.number, *_COLUMNS).where(*wanted, jobs.c.number < sa.bindparam("past"))
    page = page.order_by(jobs.c.number.desc()).limit(sa.bindparam("most"))
    return page, sa.select(sa.func.count()).select_from(jobs).where(*wanted)


class JobList:
    def __init__(self, database: Database) -> None:
        self._database = database

    def page(
        self, caller: Caller, state: JobState | None, name: str, limit: int, cursor: int | None
    ) -> Page:
        page, count = _queries(caller, state, name)
        bounds = {"past": _PAST_EVERY_JOB if cursor is None else cursor, "most": limit + 1}
        with self._database.read() as connection:
            rows = connection.execute(page, bounds).all()
            total = connection.execute(count).scalar_one()
        following = str(rows[limit - 1][0]) if len(rows) > limit else None
        return Page([_described(*row[1:]) for row in rows[:limit]], total, following)
