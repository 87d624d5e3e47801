"""Routes for a single HJ-Prox call, which runs as a job."""

import time
from pathlib import Path
from typing import Annotated

import anyio
from fastapi import APIRouter, Query, Request, Response
from fastapi.concurrency import run_in_threadpool

from hjprox_client.models import JobState, ProxInfo
from hjprox_service.api.arrays import Digest, receive_upload
from hjprox_service.api.bodies import parse_json, read_document
from hjprox_service.api.context import Service, TheCaller, TheService
from hjprox_service.api.openapi import FUNCTION_BODY, PROX_BODY, refusals
from hjprox_service.api.queueing import IdempotencyKey, queue
from hjprox_service.api.refusals import Refusal
from hjprox_service.prox_reports import estimate_in
from hjprox_service.store.tokens import Caller

router = APIRouter(prefix="/v1", tags=["prox"])

# Each pause is this share of the wait so far, which is the most that polling adds to a call.
_PAUSE_SHARE = 0.05
_SHORTEST_PAUSE = 0.005
_LONGEST_PAUSE = 0.2
# Under the minute after which proxies close a quiet connection.
_Wait = Annotated[float, Query(ge=0, le=50, description="Seconds to wait for the call's end.")]
_UNDER_WAY = {202: {"model": ProxInfo, "description": "The call is still queued or running."}}


async def _awaited(
    service: Service, caller: Caller, job_id: str, wait: float, response: Response
) -> ProxInfo:
    store, began = service.store, time.monotonic()
    job = store.jobs.get(caller, job_id)
    if job.kind != "prox":
        raise Refusal(404, f"the job {job_id!r} is no prox call")
    while not (job.state.ended or service.supervisor.stopped):
        if (waited := time.monotonic() - began) >= wait:
            break
        await anyio.sleep(min(max(_PAUSE_SHARE * waited, _SHORTEST_PAUSE), _LONGEST_PAUSE))
        job = store.jobs.get(caller, job_id)
    response.status_code = 200 if job.state.ended else 202
    if job.state != JobState.FINISHED:
        return ProxInfo(job=service.explained(job), estimate=None)
    result = await run_in_threadpool(store.results.result, caller, job_id, with_history=True)
    return ProxInfo(job=job, estimate=estimate_in(result.parse()))


@router.post(
    "/prox", openapi_extra=PROX_BODY, responses=refusals(400, 403, 404, 413, 429, 507) | _UNDER_WAY
)
async def call_prox(
    request: Request,
    response: Response,
    service: TheService,
    caller: TheCaller,
    wait: _Wait = 20,
    key: IdempotencyKey = None,
) -> ProxInfo:
    """One HJ-Prox call, with its samples spread over the workers. It outlasts a crash."""
    job = await queue(service, caller, "prox", await read_document(request, service), key)
    response.headers["Location"] = f"/v1/prox/{job.id}"
    return await _awaited(service, caller, job.id, wait, response)


@router.get("/prox/{id}", responses=refusals(404) | _UNDER_WAY)
async def get_prox(
    id: str, response: Response, service: TheService, caller: TheCaller, wait: _Wait = 0
) -> ProxInfo:
    """A call, with its estimate if it has finished. It is also a job, under `/v1/jobs/{id}`."""
    return await _awaited(service, caller, id, wait, response)


@router.put(
    "/functions/{sha256}",
    status_code=204,
    openapi_extra=FUNCTION_BODY,
    responses=refusals(400, 413, 507),
)
async def upload_function(
    sha256: Digest, request: Request, service: TheService, caller: TheCaller
) -> None:
    """Upload a black box as JSON, for any number of calls whose `f` is `{"sha256": ...}`.

    Each call validates it, and holds it to the scope of its token.
    """

    def check(incoming: Path) -> None:
        if not isinstance(parse_json(incoming.read_bytes(), service.settings), dict):
            raise Refusal(422, "expected a black box, as a JSON object")

    await receive_upload(request, service, caller, sha256, "max_body_bytes", check)
