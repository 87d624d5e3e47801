"""Exit codes, and one line in place of a traceback for whatever a user can put right."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum

from hjprox_service.cli.output import complain, print_json


class ExitCode(IntEnum):
    OK = 0
    FAILED = 1
    MISTAKE = 2
    UNCONVERGED = 3
    NO_SERVICE = 4
    INTERRUPTED = 130


EXIT_CODES = (
    "Exit codes: 0 done or converged, 1 failed, 2 a mistake in the command or its files, "
    "3 no convergence, 4 no service or a refused token, 130 interrupted."
)


class CommandError(Exception):
    """The command can't be carried out as it was given."""


def for_status(status: str | None) -> ExitCode:
    return {"converged": ExitCode.OK, "failed": ExitCode.FAILED}.get(
        status or "", ExitCode.UNCONVERGED
    )


@contextmanager
def plain_errors(*, as_json: bool) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if (verdict := _explain(error)) is None:
            raise
        code, message = verdict
        complain(f"error: {message}")
        if as_json:
            print_json({"error": message, "exit_code": code})
        sys.exit(code)


def _explain(error: Exception) -> tuple[ExitCode, str] | None:
    """The exit code and the message, or `None` for what must be a fault of ours."""
    from pydantic import ValidationError

    import hjprox_client as sdk
    from hjprox.errors import BlackBoxError, ProblemError
    from hjprox_client.files.errors import FileError, explain, field_name
    from hjprox_service.errors import ServiceError

    match error:
        case ValidationError():
            return ExitCode.MISTAKE, explain(error)
        case ProblemError() if error.field:
            return ExitCode.MISTAKE, f"{field_name(error.field)}: {error}"
        case sdk.UnreachableError() | sdk.AuthenticationError() | sdk.PermissionDeniedError():
            return ExitCode.NO_SERVICE, str(error)
        case sdk.ServerError() | sdk.JobFailedError() | BlackBoxError():
            return ExitCode.FAILED, str(error)
        case CommandError() | FileError() | ProblemError() | ServiceError() | sdk.ClientError():
            return ExitCode.MISTAKE, str(error)
        case OSError():
            return ExitCode.FAILED, str(error)
    return None
