"""Every error that the API sends, as RFC 9457 problem details."""

from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import ValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from hjprox import ProblemError
from hjprox_client.models import MISSING_UPLOAD, FieldError, ProblemDetails
from hjprox_service.errors import DiskFullError, ServiceError
from hjprox_service.store.arrays import MissingUploadError
from hjprox_service.store.jobs import JobStateError, KeyReusedError, NoSuchJobError, QueueFullError

MEDIA_TYPE = "application/problem+json"
FieldPath = Sequence[str | int]

_ERRORS_SHOWN = 10
# Pydantic lists all of its errors or none, and each takes a kilobyte.
_ERRORS_LISTABLE = 100_000
_LONGEST_TEXT = 1_000
_RETRY_AFTER_SECONDS = "10"


def _printable(text: str) -> str:
    # JSON can carry half of a surrogate pair, which UTF-8 can't.
    return text[:_LONGEST_TEXT].encode(errors="replace").decode()


def _field_error(path: FieldPath, detail: str) -> FieldError:
    field = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path)
    pointer = "".join("/" + str(part).replace("~", "~0").replace("/", "~1") for part in path)
    return FieldError(
        field=_printable(field.removeprefix(".")),
        pointer=_printable(f"#{pointer}"),
        detail=_printable(detail),
    )


class Refusal(Exception):
    def __init__(
        self,
        status: int,
        detail: str,
        *,
        errors: Sequence[FieldError] = (),
        headers: Mapping[str, str] | None = None,
        type: str = "about:blank",
    ) -> None:
        super().__init__(detail)
        self._headers = headers
        self._details = ProblemDetails(
            type=type,
            title=HTTPStatus(status).phrase,
            status=status,
            detail=_printable(detail),
            errors=list(errors),
        )

    def response(self) -> Response:
        body = self._details.model_dump_json()
        return Response(body, self._details.status, self._headers, MEDIA_TYPE)


def _of_fields(status: int, errors: list[FieldError], type: str = "about:blank") -> Refusal:
    detail = "; ".join(f"{e.field}: {e.detail}" if e.field else e.detail for e in errors)
    return Refusal(status, detail, errors=errors, type=type)


def refuse_field(path: FieldPath, detail: str, status: int = 422) -> Refusal:
    return _of_fields(status, [_field_error(path, detail)])


def refuse_invalid(error: ValidationError) -> Refusal:
    if error.error_count() > _ERRORS_LISTABLE:
        return Refusal(422, f"{error.error_count():,} values in the request are of the wrong kind")
    return _from_pydantic(error.errors(include_url=False, include_input=False))


def _from_pydantic(found: Sequence[Mapping[str, Any]], skip: int = 0) -> Refusal:
    shown = found[:_ERRORS_SHOWN]
    errors = [_field_error(e["loc"][skip:], e["msg"].removeprefix("Value error, ")) for e in shown]
    missing = all(isinstance(e.get("ctx", {}).get("error"), MissingUploadError) for e in shown)
    return _of_fields(422, errors, MISSING_UPLOAD if missing else "about:blank")


def _as_refusal(request: Request, error: Exception) -> Refusal:
    match error:
        case Refusal():
            return error
        case ProblemError():
            return refuse_field(error.field, str(error))
        case RequestValidationError():
            return _from_pydantic(error.errors(), skip=1)
        case HTTPException():
            return Refusal(error.status_code, error.detail, headers=error.headers)
        case ClientDisconnect():
            return Refusal(400, "the connection closed before the body ended")
        case NoSuchJobError():
            return Refusal(404, f"this token has no job {error.args[0]!r}")
        case JobStateError():
            return Refusal(409, str(error))
        case KeyReusedError():
            return refuse_field(["Idempotency-Key"], "this key was used for another request")
        case MissingUploadError():
            return Refusal(422, str(error), type=MISSING_UPLOAD)
        case QueueFullError():
            limit = request.app.state.service.settings.limit("max_queued_jobs")
            detail = f"this token's queued jobs are at {limit}; wait for some, or cancel them"
            return Refusal(429, detail, headers={"Retry-After": _RETRY_AFTER_SECONDS})
        case DiskFullError():
            return Refusal(507, f"{error}; delete some jobs, or free space otherwise")
        case ServiceError():
            return Refusal(500, str(error))
    return Refusal(500, "the service met an error, which its log has in full")


async def _answer(request: Request, error: Exception) -> Response:
    return _as_refusal(request, error).response()


def install_refusals(app: FastAPI) -> None:
    # Starlette logs what reaches the handler of `Exception`, so expected errors are named too.
    for kind in (
        Refusal,
        ProblemError,
        RequestValidationError,
        HTTPException,
        ClientDisconnect,
        NoSuchJobError,
        JobStateError,
        KeyReusedError,
        MissingUploadError,
        QueueFullError,
        ServiceError,
        Exception,
    ):
        app.add_exception_handler(kind, _answer)
