"""From a request's body to a job that may be queued: valid, allowed, and within the limits."""

import secrets
from typing import Any

from pydantic import ValidationError

from hjprox import BlackBox, ProblemError
from hjprox.evaluation.loading import python_mismatch
from hjprox.planning.plan import make_plan
from hjprox_service.api.bodies import parse_json
from hjprox_service.api.context import Service
from hjprox_service.api.limits import check_size, check_term_count
from hjprox_service.api.refusals import refuse_field, refuse_invalid
from hjprox_service.api.scopes import refuse_code
from hjprox_service.store import array_files
from hjprox_service.store.jobs import NewJob
from hjprox_service.store.tokens import Caller
from hjprox_service.submission import Submission

# A drawn seed must survive JavaScript and spreadsheets, and be short enough to type again.
_SEED_BITS = 32


class _Uploads:
    """Loads the arrays that one request points to. Each mention counts, since each is copied."""

    def __init__(self, service: Service, caller: Caller) -> None:
        self._service, self._caller = service, caller
        self._bytes = 0
        self.digests: set[str] = set()

    def load(self, digest: str) -> Any:
        settings = self._service.settings
        path = self._service.store.arrays.path(self._caller, digest)
        self._bytes += array_files.measure(path)
        if self._bytes > settings.max_upload_bytes:
            limit = settings.limit("max_upload_bytes")
            raise ValueError(f"the bytes of the problem's arrays, together, are past {limit}")
        self.digests.add(digest)
        return array_files.load(path)


def admit(service: Service, caller: Caller, body: bytes) -> NewJob:
    settings, uploads = service.settings, _Uploads(service, caller)
    document = parse_json(body, settings)
    check_term_count(document, settings)
    try:
        submission = Submission.model_validate(document, context={"load_array": uploads.load})
    except ValidationError as error:
        raise refuse_invalid(error) from None
    problem, options = submission.problem, submission.options
    if not caller.may_send_code:
        refuse_code(problem, settings.objectives)
    boxes = {i: term for i, term in enumerate(problem.terms) if isinstance(term, BlackBox)}
    for index, box in boxes.items():
        if mismatch := python_mismatch(box):
            raise refuse_field(["problem", "terms", index, "function"], mismatch)
    check_size(problem, options, settings)
    if options.seed is None:
        options = options.model_copy(update={"seed": secrets.randbits(_SEED_BITS)})
    try:
        plan = make_plan(problem, options)
    except ProblemError as error:
        raise refuse_field(error.field, str(error)) from None
    return NewJob(
        body=body,
        name=submission.name,
        shape=list(problem.shape),
        options=options.model_dump(mode="json", exclude={"warm_start"}),
        plan=plan,
        needs_workers=bool(boxes),
        arrays=frozenset(uploads.digests),
    )
