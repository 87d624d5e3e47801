"""Routes that submit, list, stop, resume and remove jobs."""

import json
import logging
import time
from functools import partial
from typing import Annotated

import anyio
from fastapi import APIRouter, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from pydantic import ValidationError

from hjprox import Plan
from hjprox_client.models import JobInfo, JobPage, JobState, Objectives
from hjprox_service.api.admission import admit
from hjprox_service.api.bodies import parse_json, read_body, read_document
from hjprox_service.api.context import Service, TheCaller, TheService
from hjprox_service.api.objectives import registered_objectives
from hjprox_service.api.openapi import BUDGET_BODY, OPTIONS_BODY, SUBMISSION_BODY, refusals
from hjprox_service.api.queueing import IdempotencyKey, queue
from hjprox_service.api.refusals import refuse_field, refuse_invalid
from hjprox_service.api.restarts import restarted
from hjprox_service.store.tokens import Caller
from hjprox_service.submission import Budget

log = logging.getLogger(__name__)
router = APIRouter(prefix="/v1", tags=["jobs"])

# A cancelled job stops well within this, so the answer can nearly always say that it has.
_CANCEL_SECONDS = 5.0
_CANCEL_POLL_SECONDS = 0.03
# An unfiltered page of this many is read by an index, in less time than a thread takes to wake.
_SHORT_PAGE = 100


@router.post(
    "/jobs",
    status_code=202,
    openapi_extra=SUBMISSION_BODY,
    responses=refusals(400, 403, 413, 429, 507),
)
async def submit_job(
    request: Request,
    response: Response,
    service: TheService,
    caller: TheCaller,
    key: IdempotencyKey = None,
) -> JobInfo:
    """Queue a job. By the time of the answer it is on disk."""
    job = await queue(service, caller, "solve", await read_document(request, service), key)
    response.headers["Location"] = f"/v1/jobs/{job.id}"
    return job


@router.post("/plans", openapi_extra=SUBMISSION_BODY, responses=refusals(400, 403, 413))
async def plan_job(request: Request, service: TheService, caller: TheCaller) -> Plan:
    """Validate a job and say how it would be solved. Nothing is evaluated or stored."""
    body = await read_document(request, service)
    return (await service.validate(admit, service, caller, "solve", body)).plan


@router.get("/objectives")
def list_objectives(service: TheService) -> Objectives:
    """The black boxes that the operator registered by name."""
    return Objectives(objectives=registered_objectives(service.settings.objectives))


@router.get("/jobs", response_model=JobPage)
async def list_jobs(
    service: TheService,
    caller: TheCaller,
    state: JobState | None = None,
    name: Annotated[str, Query(max_length=200, description="Part of a job's name.")] = "",
    limit: Annotated[int, Query(ge=1, le=1_000)] = 50,
    cursor: Annotated[
        str | None, Query(pattern="^[0-9]{1,18}$", description="The `next` of the page before.")
    ] = None,
) -> Response:
    """This token's jobs, newest first. The owner's token sees everyone's."""
    read = partial(
        service.store.listing.page, caller, state, name, limit, int(cursor) if cursor else None
    )
    page = await run_in_threadpool(read) if state or name or limit > _SHORT_PAGE else read()
    found = (
        text if (explained := service.explained(job)) is job else explained.model_dump_json()
        for job, text in page.jobs
    )
    answer = f'{{"jobs":[{",".join(found)}],"total":{page.total},"next":{json.dumps(page.next)}}}'
    return Response(answer, media_type="application/json")


@router.get("/jobs/{id}", responses=refusals(404))
async def get_job(id: str, service: TheService, caller: TheCaller) -> JobInfo:
    # One row by its index, which no writer blocks. On a busy machine, handing that to a thread
    # and back takes far longer than reading it.
    return service.explained(service.store.jobs.get(caller, id))


@router.get("/jobs/{id}/request", responses=refusals(404))
def get_request(id: str, service: TheService, caller: TheCaller) -> Response:
    """The JSON that the job was submitted with."""
    return Response(service.store.jobs.request(caller, id), media_type="application/json")


@router.delete("/jobs/{id}", status_code=204, responses=refusals(404, 409))
def delete_job(id: str, service: TheService, caller: TheCaller) -> None:
    """Remove a job that isn't running, with its evaluations and the arrays that only it uses."""
    store = service.store
    store.arrays.release(store.jobs.delete(caller, id))
    store.database.shrink()
    log.info("job deleted", extra={"job": id, "caller": caller.name})


@router.post("/jobs/{id}/cancel", responses=refusals(404))
async def cancel_job(id: str, service: TheService, caller: TheCaller) -> JobInfo:
    """Stop a job and kill its evaluations. A job that has ended is left as it is."""
    job = await run_in_threadpool(service.store.jobs.cancel, caller, id)
    service.supervisor.wake()
    log.info("job's cancellation asked for", extra={"job": id, "caller": caller.name})
    deadline = time.monotonic() + _CANCEL_SECONDS
    while job.state == JobState.RUNNING and time.monotonic() < deadline:
        await anyio.sleep(_CANCEL_POLL_SECONDS)
        job = await run_in_threadpool(service.store.jobs.get, caller, id)
    return job


def _resume(service: Service, caller: Caller, job_id: str, body: bytes) -> JobInfo:
    job = service.store.jobs.get(caller, job_id)
    try:
        document = parse_json(body, service.settings) if body.strip() else {}
        changes = Budget.model_validate(document).model_dump(exclude_none=True)
    except ValidationError as error:
        raise refuse_invalid(error) from None
    for name, amount in changes.items():
        if job.kind == "prox":
            raise refuse_field([name], "a prox call is resumed as it was made, with no options")
        if name != "tolerance" and amount < (before := job.options[name] or 0):
            complaint = f"budgets count from the job's start, and this is less than its {before}"
            raise refuse_field([name], complaint)
    if "tolerance" in changes and job.options.get("adapt_tolerance"):
        changes["adapt_tolerance"] = False
    service.store.disk.require()
    return service.store.jobs.resume(caller, job_id, changes, service.settings.max_queued_jobs)


@router.post(
    "/jobs/{id}/resume",
    status_code=202,
    openapi_extra=BUDGET_BODY,
    responses=refusals(400, 404, 409, 413, 429, 507),
)
async def resume_job(id: str, request: Request, service: TheService, caller: TheCaller) -> JobInfo:
    """Go on with a job that has ended, under a larger budget or another tolerance if given."""
    body = await read_body(request, service.settings)
    job = await service.validate(_resume, service, caller, id, body)
    service.supervisor.wake()
    log.info("job queued again", extra={"job": id, "caller": caller.name})
    return job


@router.post(
    "/jobs/{id}/restart",
    status_code=202,
    openapi_extra=OPTIONS_BODY,
    responses=refusals(400, 403, 404, 409, 413, 429, 507),
)
async def restart_job(
    id: str,
    request: Request,
    response: Response,
    service: TheService,
    caller: TheCaller,
    key: IdempotencyKey = None,
) -> JobInfo:
    """Queue a new job that starts from this one's best point. The body changes its options."""
    changes = await read_body(request, service.settings)
    body = await service.validate(restarted, service, caller, id, changes)
    job = await queue(service, caller, "solve", body, key)
    response.headers["Location"] = f"/v1/jobs/{job.id}"
    return job
