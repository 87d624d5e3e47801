"""Routes for arrays that are too large to write in JSON."""

import hashlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated

import fastapi
from fastapi import APIRouter, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import FileResponse

from hjprox_service.api.bodies import chunks_within
from hjprox_service.api.context import Service, TheCaller, TheService
from hjprox_service.api.openapi import ARRAY_BODY, refusals, returns
from hjprox_service.api.refusals import Refusal, refuse_field
from hjprox_service.store import array_files
from hjprox_service.store.arrays import MissingUploadError
from hjprox_service.store.disk import naming_a_full_disk, open_private
from hjprox_service.store.tokens import Caller
from hjprox_service.submission import DIGEST

router = APIRouter(prefix="/v1/arrays", tags=["arrays"])

Digest = Annotated[
    str, fastapi.Path(pattern=DIGEST, description="The SHA-256 of the file's bytes.")
]


def _check_array(service: Service, incoming: Path) -> None:
    settings = service.settings
    try:
        if (size := array_files.measure(incoming)) > settings.max_upload_bytes:
            limit = settings.limit("max_upload_bytes")
            raise Refusal(413, f"the array unpacks to {size:,} bytes, which is past {limit}")
        array_files.load(incoming)
    except array_files.ArrayFileError as error:
        raise Refusal(422, str(error)) from None


def keep_upload(service: Service, caller: Caller, digest: str, incoming: Path) -> None:
    settings, arrays = service.settings, service.store.arrays
    arrays.release()
    if (
        arrays.bytes_held(caller, besides=digest) + incoming.stat().st_size
        > settings.max_stored_bytes
    ):
        limit = settings.limit("max_stored_bytes")
        raise Refusal(413, f"the bytes of this token's arrays would pass {limit}; delete some jobs")
    arrays.keep(caller, digest, incoming)


async def receive_upload(
    request: Request,
    service: Service,
    caller: Caller,
    sha256: str,
    limit: str,
    check: Callable[[Path], object],
) -> None:
    """Keep the body if it is within the setting `limit`, and `check` doesn't refuse it."""
    digest = hashlib.sha256()
    with naming_a_full_disk(), service.store.arrays.incoming() as incoming:
        with open(incoming, "wb", opener=open_private) as file:
            async for chunk in chunks_within(request, service.settings, limit):
                service.store.disk.require(len(chunk))
                digest.update(chunk)
                await run_in_threadpool(file.write, chunk)
        if digest.hexdigest() != sha256:
            raise refuse_field(["sha256"], f"the body's SHA-256 is {digest.hexdigest()}")
        await service.validate(check, incoming)
        await run_in_threadpool(keep_upload, service, caller, sha256, incoming)


@router.put("/{sha256}", status_code=204, openapi_extra=ARRAY_BODY, responses=refusals(413, 507))
async def upload_array(
    sha256: Digest, request: Request, service: TheService, caller: TheCaller
) -> None:
    """Upload an `.npy` file, or a sparse `.npz`. A problem points to it as `{"sha256": ...}`."""
    check = partial(_check_array, service)
    await receive_upload(request, service, caller, sha256, "max_upload_bytes", check)


@router.get(
    "/{sha256}",
    response_class=FileResponse,
    responses=returns("application/octet-stream") | refusals(404),
)
def download_array(sha256: Digest, service: TheService, caller: TheCaller) -> FileResponse:
    try:
        path = service.store.arrays.path(caller, sha256)
    except MissingUploadError as error:
        raise Refusal(404, str(error)) from None
    return FileResponse(path, media_type="application/octet-stream")


@router.head("/{sha256}", response_class=Response, responses=refusals(404))
def has_array(sha256: Digest, service: TheService, caller: TheCaller) -> FileResponse:
    """Whether this token has uploaded the array."""
    return download_array(sha256, service, caller)
