"""Checks that a program's templates and outputs fit the problem, before anything is run."""

import math
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from pydantic import ValidationError

from hjprox.base.schema import field_error, unknown
from hjprox.terms.base import Term
from hjprox.terms.black_box import BlackBox
from hjprox.terms.placeholders import Placeholder
from hjprox.terms.runnable import FieldPath, Runnable
from hjprox.terms.simulator import Simulator


class Range(NamedTuple):
    start: float
    lower: float
    upper: float


def check_programs(
    parameters: Mapping[str, Range], simulator: Simulator | None, terms: Sequence[Term]
) -> None:
    used: set[str] = set()
    # The solver restates a problem with no names, and its black boxes keep their templates. So
    # with no names those are checked when they load.
    parts = list(_parts(simulator, terms if parameters else ()))
    for path, part, named in parts:
        try:
            found = _check_placeholders(part, _within_domain(parameters, part) if named else {})
            used |= found if named else set(parameters)
        except ValidationError as error:
            (detail,) = error.errors()
            raise field_error((*path, *detail["loc"]), detail["msg"]) from None
    if parts and (unused := [name for name in parameters if name not in used]):
        advice = f"write {Placeholder(unused[0])} in a template or the command, or remove it"
        raise field_error(("parameters", unused[0]), f"nothing uses it: {advice}")
    if simulator and (outputs := simulator.outputs):
        for index, term in enumerate(terms):
            if term.output is not None and term.output not in outputs:
                raise field_error(
                    ("terms", index, "output"), unknown("output", term.output, outputs)
                )


def _parts(
    simulator: Simulator | None, terms: Sequence[Term]
) -> Iterator[tuple[FieldPath, Runnable, bool]]:
    """Each one's place, and whether it gets the parameters themselves."""
    if simulator:
        yield ("simulator",), simulator, True
    for index, term in enumerate(terms):
        if isinstance(term, BlackBox):
            yield ("terms", index), term, term.operator is None


def _within_domain(parameters: Mapping[str, Range], part: Runnable) -> dict[str, Range]:
    if not (parameters and part.domain):
        return dict(parameters)
    sides = (np.broadcast_to(side, len(parameters)).tolist() for side in part.domain.bounds())
    return {
        name: Range(given.start, max(given.lower, lower), min(given.upper, upper))
        for (name, given), lower, upper in zip(parameters.items(), *sides, strict=True)
    }


def _check_placeholders(part: Runnable, parameters: Mapping[str, Range]) -> set[str]:
    """The parameters that it uses: all of them, unless it gets them through placeholders."""
    used, constants = set(), part.constants
    for path, form in part.taking(tuple(parameters) or None).forms().items():
        for placeholder in form.placeholders:
            name = placeholder.name
            try:
                if name in parameters and name in constants:
                    raise ValueError(f"{name!r} is both a parameter and one of params")
                if name in constants:
                    placeholder.write(constants[name])
                else:
                    _check_format(placeholder, parameters[name])
                    used.add(name)
            except ValueError as error:
                raise field_error(path, str(error)) from None
            if part.batched and name in parameters:
                raise field_error(("batched",), "a placeholder holds one point, so not a batch")
    return used if used or part.templates else set(parameters)


def _check_format(placeholder: Placeholder, given: Range) -> None:
    """Rounding keeps the order of numbers, so if the bounds stay inside, every point does."""
    placeholder.write(given.start)
    if given.lower == sys.float_info.min:  # It has `log`, and no lower bound.
        if placeholder.rounded(given.lower) <= 0:
            advice = "give it a lower bound, or a format such as .6E"
            raise ValueError(f"{placeholder} would write a small value as 0: {advice}")
        given = given._replace(lower=0.0)
    for side in filter(math.isfinite, (given.lower, given.upper)):
        if not given.lower <= (written := placeholder.rounded(side)) <= given.upper:
            what = "fixed value" if given.lower == given.upper else "bound"
            raise ValueError(
                f"{placeholder} would write the {what} {side!r} as {written!r}, which it doesn't "
                f"allow: give the format more digits, or round the {what}"
            )
