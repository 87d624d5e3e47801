"""What goes wrong with a file, said so that its author can mend it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from pydantic import ValidationError

FieldPath = tuple[str | int, ...]
# One mistake, such as a wrong shape, can fail many fields; the first few show the cause.
_MOST_COMPLAINTS = 8


class FileError(ValueError):
    """A file can't be read or written. The message names the file, the place and the cause."""


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Put the file's name before any complaint about it."""
    try:
        yield
    except FileError as error:
        raise FileError(f"{path}: {error}") from error.__cause__
    except OSError as error:
        raise FileError(f"{path}: {error.strerror or error}") from None


def field_name(path: Sequence[str | int]) -> str:
    """A path such as `("terms", 0, "target")` as `terms[0].target`."""
    return "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in path)[1:]


def explain(error: ValidationError) -> str:
    complaints = [
        f"{field_name(detail['loc'])}: ".removeprefix(": ")
        + detail["msg"].removeprefix("Value error, ")
        for detail in error.errors()[:_MOST_COMPLAINTS]
    ]
    return complaints[0] if len(complaints) == 1 else "\n  ".join(["", *complaints])
