"""Refuses problems that are short to write and huge to solve. It only multiplies shapes.

The API checks a job before it is queued. A simulator's outputs have no shapes until it has run,
so the coordinator checks again then.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from hjprox import (
    Convolution,
    Difference,
    GroupL2,
    Options,
    Problem,
    ProblemError,
    TotalVariation,
)
from hjprox.base.arrays import Shape, ShapeError
from hjprox.planning.layout import block_shape, is_sampled
from hjprox.single import ProxRequest
from hjprox.terms.base import Term
from hjprox_service.settings import Settings

# A draw is held as proposed, as kept, in the result and on its way to the store.
_COPIES_OF_A_DRAW = 4
_Path = tuple[str | int, ...]


def _check(settings: Settings, limit: str, amount: int, what: str, path: _Path) -> None:
    if amount > getattr(settings, limit):
        raise ProblemError(f"{amount:,} {what} are past {settings.limit(limit)}", path)


class _Entries:
    """Adds up the numbers that the solver would hold, and refuses the part that is too much."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._count = settings, 0

    def add(self, count: int, path: _Path, what: str = "the terms up to this one") -> None:
        self._count += count
        if self._count > self._settings.max_entries:
            limit = self._settings.limit("max_entries")
            complaint = f"the solver would hold {self._count:,} numbers for {what}"
            raise ProblemError(f"{complaint}, which is past {limit}", path)

    def add_sampled(self, blocks: int, width: int, samples: int, starts: int, path: _Path) -> None:
        _check(self._settings, "max_sampled_unknowns", width, "entries sampled together", path)
        self.add(blocks * width * (width * starts + samples), path)


def check_term_count(document: Any, settings: Settings) -> None:
    """Comes before validation, which has work to do for each term."""
    match document:
        case {"problem": {"terms": [*terms]}}:
            _check(settings, "max_terms", len(terms), "terms", ("problem", "terms"))


def _entries(term: Term, unknowns: Shape) -> int:
    """The largest array that the solver builds for a term, its model aside."""
    shape, operator = term.argument_shape(unknowns), term.operator
    size = math.prod(shape)
    sizes = [size, math.prod(unknowns)]
    if isinstance(operator, Difference):
        sizes.append(size * (operator.order + 1))
    elif isinstance(operator, Convolution) and operator.boundary == "zero":
        sizes.append(
            math.prod(s + k // 2 for s, k in zip(shape, operator.kernel.shape, strict=True))
        )
    if isinstance(term, TotalVariation):
        sizes.append(2 * size * len(shape))
    elif isinstance(term, GroupL2):
        sizes.append(math.prod(block_shape(term, unknowns)))
    return max(sizes)


def _expected_outputs(problem: Problem) -> dict[str, Shape]:
    """The shapes that the measurements suggest. Each is the least that the output can have."""
    shapes: dict[str, Shape] = {}
    for term in problem.terms:
        if term.output is not None and term.operator is None and term.target is not None:
            shapes[term.output] = max(shapes.get(term.output, ()), term.target.shape, key=math.prod)
    return shapes


def check_size(
    problem: Problem,
    options: Options,
    settings: Settings,
    outputs: Mapping[str, Shape] | None = None,
) -> None:
    """Raises `ProblemError`. `outputs` are the shapes of what the simulator has returned."""
    unknowns, samples, entries = math.prod(problem.shape), options.batch or 0, _Entries(settings)
    field = "parameters" if problem.parameters else "shape"
    _check(settings, "max_unknowns", unknowns, "unknowns", ("problem", field))
    _check(settings, "max_samples", samples, "samples", ("options", "samples"))
    outputs = _expected_outputs(problem) if outputs is None else outputs
    for index, term in enumerate(problem.terms):
        path: _Path = ("problem", "terms", index)
        if term.output is None:
            entries.add(_entries(term, problem.shape), path)
            if is_sampled(term):
                entries.add_sampled(
                    *block_shape(term, problem.shape), samples, options.starts, path
                )
        elif term.output in outputs:
            # The solver has the better words for a term that doesn't fit its output.
            with suppress(ShapeError, IndexError):
                entries.add(_entries(term, outputs[term.output] or (1,)), path)
    if problem.simulator:
        path = ("problem", "simulator")
        entries.add_sampled(1, unknowns, samples, options.starts, path)
        size = sum(map(math.prod, outputs.values()))
        what = f"{size:,} outputs and their Jacobian"
        entries.add(size * (unknowns * options.starts + samples), path, what)
    entries.add(_COPIES_OF_A_DRAW * unknowns * (options.draws or 0), ("options", "draws"), "draws")


def check_call(call: ProxRequest, settings: Settings) -> None:
    """The same for a prox call, which samples all of `x` together."""
    _check(settings, "max_unknowns", call.x.size, "unknowns", ("x",))
    _check(settings, "max_samples", call.samples, "samples", ("samples",))
    _check(settings, "max_sampled_unknowns", call.x.size, "entries sampled together", ("x",))
    _Entries(settings).add(call.x.size * (call.x.size + call.samples), ("samples",), "the samples")
