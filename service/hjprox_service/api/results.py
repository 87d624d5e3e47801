"""Routes that report on a job: its result, history, events, evaluations and kept runs."""

import json
import time
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import Annotated, Literal

import anyio
from fastapi import APIRouter, Header, Query, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import StreamingResponse

from hjprox import Result
from hjprox.evaluation.kept import BEST, kept_runs
from hjprox_client.models import HistoryPage, KeptRunNames
from hjprox_service.api.context import Service, TheCaller, TheService
from hjprox_service.api.export_csv import csv_chunks
from hjprox_service.api.export_npz import npz_chunks
from hjprox_service.api.export_table import Table
from hjprox_service.api.openapi import refusals, returns
from hjprox_service.api.refusals import Refusal
from hjprox_service.store.jobs import NoSuchJobError
from hjprox_service.store.journal import JournalReader
from hjprox_service.store.tokens import Caller

router = APIRouter(prefix="/v1/jobs/{id}", tags=["results"], responses=refusals(404))

_MOST_ROWS = 10_000
_LAST_ROW = 2**53
# A short job's end is seen at once, and a long job's stream costs few reads.
_FIRST_POLL_SECONDS = 0.02
_LAST_POLL_SECONDS = 0.2
# Keeps proxies from closing a quiet stream, and lets clients tell one from a dead connection.
_KEEP_ALIVE_SECONDS = 1.0
_After = Annotated[int, Query(ge=0, le=_LAST_ROW, description="Rows of history to pass over.")]


_Bulky = Literal["learned", "outputs", "comparisons", "uncertainty", "minima"]


@router.get("/result", response_model=Result, responses=returns("application/zip") | refusals(409))
def get_result(
    id: str,
    service: TheService,
    caller: TheCaller,
    history: bool = True,
    omit: Annotated[list[_Bulky] | None, Query(description="Fields to leave out.")] = None,
    format: Annotated[
        Literal["json", "npz"],
        Query(description="`npz` has `result.json`, and the large arrays that it points to."),
    ] = "json",
) -> Response:
    """The result, or the best so far of a job that is running, was cancelled or has failed."""
    result = service.store.results.result(caller, id, with_history=history, omit=omit or ())
    if format == "npz":
        return Response(result.archive(), media_type="application/zip")
    if not result.arrays:
        return Response(result.text, media_type="application/json")
    return StreamingResponse(result.json_chunks(), media_type="application/json")


@router.get("/history", response_model=HistoryPage)
def get_history(
    id: str,
    service: TheService,
    caller: TheCaller,
    after: _After = 0,
    limit: Annotated[int, Query(ge=1, le=_MOST_ROWS)] = 1_000,
    points: Annotated[
        int | None,
        Query(
            ge=1, le=_MOST_ROWS, description="In place of a page: this many rows, evenly spread."
        ),
    ] = None,
) -> Response:
    following = None
    if points:
        job, rows = service.store.results.thinned_history(caller, id, after, points)
    else:
        job, rows = service.store.results.history(caller, id, after, limit)
        following = after + limit if after + limit < job.history_rows else None
    page = (
        f'{{"rows":[{",".join(rows)}],"total":{job.history_rows},"next":{json.dumps(following)}}}'
    )
    return Response(page, media_type="application/json")


async def _events(
    service: Service, caller: Caller, job_id: str, after: int, most_rows: int
) -> AsyncIterator[str]:
    store, told, checked = service.store, None, time.monotonic()
    pause = _FIRST_POLL_SECONDS
    while not service.supervisor.stopped:
        try:
            job, rows = await run_in_threadpool(
                store.results.history, caller, job_id, after, most_rows
            )
        except NoSuchJobError:
            return
        if rows:
            numbered = enumerate(rows, start=after + 1)
            yield "".join(f"event: progress\nid: {n}\ndata: {row}\n\n" for n, row in numbered)
            after += len(rows)
            if after < job.history_rows:
                continue
        if (news := service.explained(job).model_dump_json()) != told:
            yield f"event: job\ndata: {news}\n\n"
            told = news
        if job.state.ended:
            return
        if time.monotonic() - checked >= _KEEP_ALIVE_SECONDS:
            if await run_in_threadpool(store.tokens.is_revoked, caller):
                return
            yield ":\n\n"
            checked = time.monotonic()
        await anyio.sleep(pause)
        pause = min(2 * pause, _LAST_POLL_SECONDS)


@router.get("/events", response_class=StreamingResponse, responses=returns("text/event-stream"))
def follow_job(
    id: str,
    service: TheService,
    caller: TheCaller,
    after: _After = 0,
    history: Annotated[bool, Query(description="If false, only `job` events are sent.")] = True,
    last_event_id: Annotated[int | None, Header(alias="Last-Event-ID", ge=0, le=_LAST_ROW)] = None,
) -> StreamingResponse:
    """Server-sent events: `progress` for each row of history, and `job` whenever the job changes.

    The stream ends after the `job` event that says that the job has ended.
    """
    service.store.jobs.get(caller, id)
    start = after if last_event_id is None else last_event_id
    events = _events(service, caller, id, start, _MOST_ROWS if history else 0)
    # Tells nginx not to hold events back.
    headers = {"X-Accel-Buffering": "no"}
    return StreamingResponse(events, media_type="text/event-stream", headers=headers)


@router.get(
    "/evaluations",
    response_class=StreamingResponse,
    responses=returns("text/csv", "application/zip"),
)
def export_evaluations(
    id: str, service: TheService, caller: TheCaller, format: Literal["csv", "npz"] = "csv"
) -> StreamingResponse:
    """The evaluations so far: point, value or outputs, duration and error."""
    job = service.store.jobs.get(caller, id)
    request = json.loads(service.store.jobs.request(caller, id))
    table = Table(JournalReader(service.store.jobs.folder(job.id)), request)
    headers = {"Content-Disposition": f'attachment; filename="{job.id}-evaluations.{format}"'}
    if format == "csv":
        return StreamingResponse(csv_chunks(table), media_type="text/csv", headers=headers)
    return StreamingResponse(npz_chunks(table), media_type="application/zip", headers=headers)


@router.get("/runs")
def list_runs(id: str, service: TheService, caller: TheCaller) -> KeptRunNames:
    """The runs of a simulator's program whose scratch folders are kept."""
    job = service.store.jobs.get(caller, id)
    return KeptRunNames(runs=list(kept_runs(service.store.jobs.runs_folder(job.id))))


@router.get("/run", response_class=Response, responses=returns("application/zip"))
def download_run(id: str, service: TheService, caller: TheCaller, name: str = BEST) -> Response:
    """The scratch folder of one of those runs."""
    job = service.store.jobs.get(caller, id)
    # Read at one go, since a running job replaces its best.
    with suppress(KeyError, FileNotFoundError):
        content = kept_runs(service.store.jobs.runs_folder(job.id))[name].read_bytes()
        headers = {"Content-Disposition": f'attachment; filename="{job.id}-{name}.zip"'}
        return Response(content, media_type="application/zip", headers=headers)
    raise Refusal(404, f"the job has kept no run named {name!r}")
