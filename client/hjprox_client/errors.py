"""The errors that the SDK raises. Each one's text is fit to show to a user."""

import httpx
from pydantic import ValidationError

from hjprox.errors import BlackBoxError
from hjprox.result import Result
from hjprox_client.models import JobInfo, ProblemDetails


class ClientError(Exception):
    """The base of them all."""


class UnreachableError(ClientError, ConnectionError):
    """No service was found, or it didn't answer however often it was asked."""


class JobTimeoutError(ClientError, TimeoutError):
    """The wait is over. The job goes on."""


class JobFailedError(ClientError):
    """The job ended in the state `failed`. `result` holds its best point, if it ever started."""

    def __init__(self, job: JobInfo, result: Result | None) -> None:
        super().__init__(job, result)
        self.job = job
        self.result = result

    def __str__(self) -> str:
        return f"job {self.job.id} failed: {self.job.message}"


class ProxFailedError(JobFailedError, BlackBoxError):
    """A prox call has no estimate. It is also what `hjprox.prox` would have raised."""


class ApiError(ClientError):
    """The service refused a request. `field` is the path of the first field at fault, if any."""

    def __init__(self, details: ProblemDetails) -> None:
        super().__init__(details)
        self.type = details.type
        self.status = details.status
        self.detail = details.detail
        self.errors = details.errors
        self.field = details.errors[0].field if details.errors else None

    def __str__(self) -> str:
        return self.detail


class AuthenticationError(ApiError):
    """The token is missing, wrong or revoked."""


class PermissionDeniedError(ApiError):
    """The token lacks the `code` scope."""


class NotFoundError(ApiError):
    """There is no such job, or it belongs to another token."""


class ConflictError(ApiError):
    """The job's state doesn't allow that."""


class InvalidRequestError(ApiError):
    """The problem or its options are wrong, or past one of the service's limits."""


class LimitError(ApiError):
    """The request is too large, or the token has too many jobs queued."""


class ServerError(ApiError):
    """The fault is the service's: a full disk, say."""


_BY_STATUS = {
    400: InvalidRequestError,
    401: AuthenticationError,
    403: PermissionDeniedError,
    404: NotFoundError,
    409: ConflictError,
    413: LimitError,
    422: InvalidRequestError,
    429: LimitError,
}


def error_from(response: httpx.Response) -> ApiError:
    status = response.status_code
    try:
        details = ProblemDetails.model_validate_json(response.content)
    except ValidationError:
        # A proxy's answer, a redirect, or some other server at that address.
        title = response.reason_phrase
        detail = f"{response.url.copy_with(query=None)} answered {status} {title}"
        details = ProblemDetails(title=title, status=status, detail=detail)
    return (ServerError if status >= 500 else _BY_STATUS.get(status, ApiError))(details)
