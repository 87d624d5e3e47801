"""The bodies of requests. The coordinator reads a submission again when it runs the job."""

import re
from collections.abc import Callable
from typing import Annotated, Any

from pydantic import Field, ValidationError, field_validator
from pydantic_core import InitErrorDetails

from hjprox import Options, Problem
from hjprox.base.schema import Model
from hjprox.single import ProxRequest

_Count = Annotated[int, Field(gt=0, lt=2**63)]
_Label = Annotated[str, Field(max_length=200)]
DIGEST = "^[0-9a-f]{64}$"


class Submission(Model):
    problem: Problem
    options: Options = Options()
    name: _Label = ""
    """A label for people. It need not be unique."""

    @field_validator("options", mode="before")
    @classmethod
    def _allow_null(cls, options: object) -> object:
        return {} if options is None else options


class ProxCall(ProxRequest):
    """One HJ-Prox call. `f` may also be `{"sha256": ...}`, which points to an uploaded function."""

    name: _Label = ""
    """A label for people. It need not be unique."""


def with_function(document: Any, load: Callable[[str], Any]) -> Any:
    """A prox call's document, with the function itself in place of a pointer to it."""
    match document:
        case {"f": {"sha256": digest, **others}} if not others:
            try:
                if not (isinstance(digest, str) and re.fullmatch(DIGEST, digest)):
                    raise ValueError("sha256 must be 64 lower-case hexadecimal digits")
                return document | {"f": load(digest)}
            except ValueError as error:
                details = InitErrorDetails(
                    type="value_error", loc=("f",), input=None, ctx={"error": error}
                )
                raise ValidationError.from_exception_data("ProxCall", [details]) from None
    return document


class Budget(Model):
    """New totals, or a new tolerance, for a job that goes on. What is left out stays as it was."""

    max_evaluations: _Count | None = None
    max_iterations: _Count | None = None
    max_seconds: Annotated[float, Field(gt=0)] | None = None
    tolerance: Annotated[float, Field(gt=0, lt=1)] | None = None
