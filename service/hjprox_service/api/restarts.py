"""The request for a job that starts from another's best point."""

import json

from hjprox_service.api.arrays import keep_upload
from hjprox_service.api.bodies import parse_json
from hjprox_service.api.context import Service
from hjprox_service.api.refusals import Refusal
from hjprox_service.store.disk import naming_a_full_disk, open_private
from hjprox_service.store.jobs import JobStateError
from hjprox_service.store.tokens import Caller

_NOT_NEEDED = ("outputs", "comparisons", "uncertainty", "minima")


def restarted(service: Service, caller: Caller, job_id: str, body: bytes) -> bytes:
    """The job's own request, with its result as the warm start and the options in `body`."""
    store = service.store
    job = store.jobs.get(caller, job_id)
    if job.kind != "solve":
        raise JobStateError("a prox call has no start; make another call")
    changes = parse_json(body, service.settings) if body.strip() else {}
    if not isinstance(changes, dict):
        raise Refusal(422, "expected an object of the options to change")
    stored = store.results.result(caller, job_id, with_history=False, omit=_NOT_NEEDED)
    # The result points to its large arrays just as a request does to uploads.
    for digest, content in stored.arrays.items():
        store.disk.require(len(content))
        with naming_a_full_disk(), store.arrays.incoming() as incoming:
            with open(incoming, "wb", opener=open_private) as file:
                file.write(content)
            keep_upload(service, caller, digest, incoming)
    result = json.loads(stored.text)
    warm_start = {"x": result["x"], "learned": result.get("learned", {})}
    if "tolerance" in changes:
        changes = {"adapt_tolerance": False} | changes
    options = job.options | {"warm_start": warm_start} | changes
    request = json.loads(store.jobs.request(caller, job_id)) | {"options": options}
    return json.dumps(request, separators=(",", ":")).encode()
