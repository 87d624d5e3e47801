"""Reads a job's server-sent events, and picks the stream up again wherever it broke."""

import logging
import math
import time
from collections.abc import AsyncGenerator

import httpx

from hjprox.result import Progress
from hjprox_client.connection import Connection
from hjprox_client.errors import JobTimeoutError
from hjprox_client.models import OUTAGE, JobInfo

# The service sends something every second, so a longer silence means a dead connection.
_LONGEST_SILENCE = 15.0
# Time for the first event to come, so that a timeout of zero still sees a job that has ended.
_SHORTEST_WAIT = 1.0


class Notices:
    """Logs that a job's black box is down, lest whoever waits for the job take it for hung."""

    def __init__(self) -> None:
        self._last = ""

    def see(self, job: JobInfo) -> None:
        if OUTAGE in job.message and not job.state.ended and job.message != self._last:
            logging.getLogger("hjprox_client").warning("job %s: %s", job.id, job.message)
        self._last = job.message


def _fields(event: bytes) -> dict[bytes, bytes]:
    pairs = (line.partition(b":") for line in event.splitlines())
    return {name: value.strip() for name, _, value in pairs}


async def job_events(
    connection: Connection, job_id: str, *, after: int | None, timeout: float | None
) -> AsyncGenerator[JobInfo | Progress, None]:
    """The job at each change, until it ends. With `after`, also the history past that many rows."""
    deadline = math.inf if timeout is None else time.monotonic() + timeout
    retries, notices = connection.retries(deadline), Notices()
    path = f"/v1/jobs/{job_id}/events"
    while True:
        params = {"history": "false"} if after is None else {"after": str(after)}
        silence = min(_LONGEST_SILENCE, max(deadline - time.monotonic(), _SHORTEST_WAIT))
        async with retries, connection.stream("GET", path, params=params, timeout=silence) as reply:
            unread = b""
            async for chunk in connection.transport.chunks(reply):
                retries.reset()
                *events, unread = (unread + chunk).split(b"\n\n")
                for event in map(_fields, events):
                    if event.get(b"event") == b"progress":
                        after = int(event[b"id"])
                        yield Progress.model_validate_json(event[b"data"])
                    elif event.get(b"event") == b"job":
                        job = JobInfo.model_validate_json(event[b"data"])
                        notices.see(job)
                        yield job
                        if job.state.ended:
                            return
                if time.monotonic() >= deadline:
                    break
            else:
                raise httpx.ReadError("the event stream ended before the job did")
        if time.monotonic() >= deadline:
            raise JobTimeoutError(f"job {job_id} had not ended after {timeout:g} s; it goes on")
