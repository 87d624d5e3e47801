"""What every route may ask for: the service's parts, and who is calling."""

import hmac
import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, TypeVar, TypeVarTuple

import anyio
from fastapi import Depends, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from hjprox_client.models import JobInfo, JobState
from hjprox_service.api.refusals import Refusal
from hjprox_service.settings import Settings
from hjprox_service.store.folder import Store
from hjprox_service.store.tokens import OWNER, Caller, hash_of
from hjprox_service.supervisor import Supervisor

log = logging.getLogger(__name__)

# Each validation may hold a whole problem in memory, and more at once would finish no sooner.
_VALIDATIONS_AT_ONCE = 2
_BEARER = HTTPBearer(auto_error=False, description="The owner's token, or one made for you.")
_Arguments = TypeVarTuple("_Arguments")
_T = TypeVar("_T")


@dataclass(frozen=True)
class Service:
    settings: Settings
    store: Store
    supervisor: Supervisor
    owner_hash: bytes
    validating: anyio.CapacityLimiter = field(
        default_factory=lambda: anyio.CapacityLimiter(_VALIDATIONS_AT_ONCE)
    )

    async def validate(self, work: Callable[[*_Arguments], _T], *arguments: *_Arguments) -> _T:
        """Do work that may hold a whole problem in memory, in a thread and in its turn."""
        return await anyio.to_thread.run_sync(work, *arguments, limiter=self.validating)

    def explained(self, job: JobInfo) -> JobInfo:
        """The job, with what it is waiting for as its message, if it is held up."""
        heartbeat = self.supervisor.heartbeat
        if heartbeat is None or job.state.ended:
            return job
        reason = heartbeat.waiting.get(job.id)
        if job.state == JobState.QUEUED and job.needs_workers:
            reason = heartbeat.ray_trouble
        return job.model_copy(update={"message": f"Waiting: {reason}"}) if reason else job


async def _service(request: Request) -> Service:
    service: Service = request.app.state.service
    return service


TheService = Annotated[Service, Depends(_service)]


async def authenticate(
    request: Request,
    service: TheService,
    credentials: Annotated[HTTPAuthorizationCredentials | None, Depends(_BEARER)],
) -> Caller:
    challenge = {"WWW-Authenticate": "Bearer"}
    if credentials is None:
        detail = "a token is required: send `Authorization: Bearer TOKEN`, or set HJPROX_TOKEN"
        raise Refusal(401, detail, headers=challenge)
    if hmac.compare_digest(hash_of(credentials.credentials), service.owner_hash):
        return OWNER
    # One row by its index: too little to hand to a thread.
    caller = service.store.tokens.identify(credentials.credentials)
    if caller is None:
        log.info("a token was refused", extra={"client": request.client and request.client.host})
        raise Refusal(401, "the token is wrong, or was revoked", headers=challenge)
    return caller


TheCaller = Annotated[Caller, Depends(authenticate)]
