"""Queueing a request, unless its idempotency key shows that it was queued before.

Two requests are the same if they mean the same. Their bytes may well differ: a later SDK spells out
more defaults, and a class pickles differently in each process.
"""

import hashlib
import json
import logging
from typing import Annotated, Any

import scipy.sparse as sp
from fastapi import Header
from fastapi.concurrency import run_in_threadpool

from hjprox_client.models import JobInfo, JobKind
from hjprox_service.api.admission import Reader, admit
from hjprox_service.api.context import Service
from hjprox_service.api.refusals import Refusal
from hjprox_service.store.jobs import KeyReusedError
from hjprox_service.store.tokens import Caller

log = logging.getLogger(__name__)

IdempotencyKey = Annotated[
    str | None,
    Header(
        alias="Idempotency-Key",
        min_length=1,
        max_length=255,
        description="The same request under the same key gives the first job again.",
    ),
]


async def queue(
    service: Service, caller: Caller, kind: JobKind, body: bytes, key: str | None
) -> JobInfo:
    jobs = service.store.jobs
    try:
        if job := await run_in_threadpool(jobs.submitted_before, caller, key, body):
            return _of_kind(job, kind)
        new = await service.validate(admit, service, caller, kind, body)
        service.store.disk.require(len(body))
        job = await run_in_threadpool(jobs.add, caller, new, key, service.settings.max_queued_jobs)
    except KeyReusedError as reuse:
        return await service.validate(_if_the_same, service, caller, reuse.args[0], kind, body)
    service.supervisor.wake()
    log.info("job submitted", extra={"job": job.id, "caller": caller.name})
    return job


def _of_kind(job: JobInfo, kind: JobKind) -> JobInfo:
    if job.kind != kind:
        raise KeyReusedError(job.id)
    return job


def _if_the_same(
    service: Service, caller: Caller, job_id: str, kind: JobKind, body: bytes
) -> JobInfo:
    job = _of_kind(service.store.jobs.get(caller, job_id), kind)
    earlier = service.store.jobs.request(caller, job_id)
    try:
        meanings = [_meaning(service, caller, kind, each) for each in (earlier, body)]
    except Refusal:
        raise KeyReusedError(job_id) from None
    if kind == "solve" and _is_from_first_release(earlier):
        for options in (meaning["options"] for meaning in meanings):
            del options["adapt_tolerance"]
            (options["warm_start"] or {}).pop("learned", None)
    if not _alike(*meanings):
        raise KeyReusedError(job_id)
    return job


def _is_from_first_release(body: bytes) -> bool:
    """Its SDK spelled out the default tolerance, and had only `x` for a warm start."""
    options = json.loads(body).get("options") or {}
    return "estimator" in options and "adapt_tolerance" not in options


def _digest(array: Any) -> str:
    matrix = sp.csr_array(array) if sp.issparse(array) else None
    parts = [array] if matrix is None else [matrix.data, matrix.indices, matrix.indptr]
    digest = hashlib.sha256(repr(array.shape).encode())
    for part in parts:
        digest.update(part.tobytes())
    return digest.hexdigest()


def _meaning(service: Service, caller: Caller, kind: JobKind, body: bytes) -> dict[str, Any]:
    request = Reader(service, caller).read(kind, body)
    return request.model_dump(mode="json", context={"store_array": _digest})


def _alike(first: Any, second: Any) -> bool:
    """Equality in which the order of names counts, as that of parameters must."""
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(_alike, first, second))
    if not (isinstance(first, dict) and isinstance(second, dict)):
        return type(first) is type(second) and first == second
    if {"pickle", "python"} <= first.keys() & second.keys():
        same = (
            first.get(name) and first[name] == second.get(name) for name in ("pickle", "digest")
        )
        return first.get("part") == second.get("part") and any(same)
    return list(first) == list(second) and all(_alike(first[name], second[name]) for name in first)
