"""From a request's body to a job that may be queued: valid, allowed, and within the limits."""

import secrets
from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from hjprox.evaluation.loading import python_mismatch
from hjprox.planning.plan import make_plan
from hjprox.problem import costly_parts
from hjprox.terms.simulator import Costly, Simulator
from hjprox_client.models import JobKind
from hjprox_service.api.bodies import parse_json
from hjprox_service.api.context import Service
from hjprox_service.api.refusals import Refusal, refuse_field, refuse_invalid
from hjprox_service.api.scopes import refuse_code
from hjprox_service.limits import check_call, check_size, check_term_count
from hjprox_service.prox_reports import plan_of
from hjprox_service.store import array_files
from hjprox_service.store.jobs import NewJob
from hjprox_service.store.tokens import Caller
from hjprox_service.submission import ProxCall, Submission, with_function

# A drawn seed must survive JavaScript and spreadsheets, and be short enough to type again.
_SEED_BITS = 32
_Boxes = Mapping[tuple[str | int, ...], Costly]


class Reader:
    """Validates one request, with the uploads that it points to."""

    def __init__(self, service: Service, caller: Caller) -> None:
        self._service, self._caller = service, caller
        self._bytes = 0
        self.digests: set[str] = set()

    def read(self, kind: JobKind, body: bytes) -> Submission | ProxCall:
        document = parse_json(body, self._service.settings)
        context = {"load_array": self._array}
        try:
            if kind == "prox":
                document = with_function(document, self._function)
                return ProxCall.model_validate(document, context=context)
            check_term_count(document, self._service.settings)
            return Submission.model_validate(document, context=context)
        except ValidationError as error:
            raise refuse_invalid(error) from None

    def _array(self, digest: str) -> Any:
        """Each mention counts, since each is copied."""
        settings = self._service.settings
        path = self._service.store.arrays.path(self._caller, digest)
        self._bytes += array_files.measure(path)
        if self._bytes > settings.max_upload_bytes:
            limit = settings.limit("max_upload_bytes")
            raise ValueError(f"the bytes of the problem's arrays, together, are past {limit}")
        self.digests.add(digest)
        return array_files.load(path)

    def _function(self, digest: str) -> Any:
        settings = self._service.settings
        path = self._service.store.arrays.path(self._caller, digest, "function")
        self.digests.add(digest)
        if path.stat().st_size > settings.max_body_bytes:
            raise ValueError(f"the function's bytes are past {settings.limit('max_body_bytes')}")
        try:
            return parse_json(path.read_bytes(), settings)
        except Refusal as refusal:
            raise ValueError(f"that upload is no function: {refusal}") from None


def _boxes_of(request: Submission | ProxCall) -> _Boxes:
    if isinstance(request, ProxCall):
        return {("f",): request.f}
    return {
        ("problem", "simulator") if isinstance(box, Simulator) else ("problem", "terms", index): box
        for index, box in costly_parts(request.problem).items()
    }


def _check_code(service: Service, caller: Caller, boxes: _Boxes) -> None:
    if not caller.may_send_code:
        refuse_code(boxes, service.settings.objectives)
    for place, box in boxes.items():
        if mismatch := python_mismatch(box):
            raise refuse_field([*place, "function"], mismatch)


def _seed(given: int | None) -> int:
    return secrets.randbits(_SEED_BITS) if given is None else given


def admit(service: Service, caller: Caller, kind: JobKind, body: bytes) -> NewJob:
    reader = Reader(service, caller)
    request = reader.read(kind, body)
    boxes = _boxes_of(request)
    _check_code(service, caller, boxes)
    if isinstance(request, ProxCall):
        check_call(request, service.settings)
        shape, plan = request.x.shape, plan_of(request)
        options = request.model_dump(mode="json", exclude={"f", "x", "name"})
    else:
        check_size(request.problem, request.options, service.settings)
        shape, plan = request.problem.shape, make_plan(request.problem, request.options)
        options = request.options.model_dump(mode="json", exclude={"warm_start"})
    return NewJob(
        body=body,
        name=request.name,
        shape=list(shape),
        options=options | {"seed": _seed(options["seed"])},
        plan=plan,
        needs_workers=bool(boxes),
        arrays=frozenset(reader.digests),
        kind=kind,
    )
