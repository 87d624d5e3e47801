"""The bodies of requests. The coordinator reads a submission again when it runs the job."""

from typing import Annotated

from pydantic import Field, field_validator

from hjprox import Options, Problem
from hjprox.base.schema import Model

_Count = Annotated[int, Field(gt=0, lt=2**63)]


class Submission(Model):
    problem: Problem
    options: Options = Options()
    name: Annotated[str, Field(max_length=200)] = ""
    """A label for people. It need not be unique."""

    @field_validator("options", mode="before")
    @classmethod
    def _allow_null(cls, options: object) -> object:
        return {} if options is None else options


class Budget(Model):
    """New totals for a job that goes on. One that is left out stays as it was."""

    max_evaluations: _Count | None = None
    max_iterations: _Count | None = None
    max_seconds: Annotated[float, Field(gt=0)] | None = None
