"""Refuses problems that are short to write and huge to solve. It only multiplies shapes."""

import math
from typing import Any

from hjprox import Convolution, Difference, GroupL2, Options, Problem, TotalVariation
from hjprox.base.arrays import Shape
from hjprox.planning.layout import block_shape, is_sampled
from hjprox.terms.base import Term
from hjprox_service.api.refusals import refuse_field
from hjprox_service.settings import Settings


def check_term_count(document: Any, settings: Settings) -> None:
    """Comes before validation, which has work to do for each term."""
    match document:
        case {"problem": {"terms": [*terms]}} if len(terms) > settings.max_terms:
            complaint = f"{len(terms):,} terms are past {settings.limit('max_terms')}"
            raise refuse_field(["problem", "terms"], complaint)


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


def check_size(problem: Problem, options: Options, settings: Settings) -> None:
    if (unknowns := math.prod(problem.shape)) > settings.max_unknowns:
        complaint = f"{unknowns:,} unknowns are past {settings.limit('max_unknowns')}"
        raise refuse_field(["problem", "shape"], complaint)
    if options.batch and options.batch > settings.max_samples:
        complaint = f"{options.batch:,} samples are past {settings.limit('max_samples')}"
        raise refuse_field(["options", "samples"], complaint)
    entries = 0
    for index, term in enumerate(problem.terms):
        path: list[str | int] = ["problem", "terms", index]
        entries += _entries(term, problem.shape)
        if is_sampled(term):
            blocks, width = block_shape(term, problem.shape)
            if width > settings.max_sampled_unknowns:
                limit = settings.limit("max_sampled_unknowns")
                raise refuse_field(path, f"{width:,} entries sampled together are past {limit}")
            entries += blocks * width * (width + (options.batch or 0))
        if entries > settings.max_entries:
            complaint = f"the solver would hold {entries:,} numbers for the terms up to this one"
            raise refuse_field(path, f"{complaint}, which is past {settings.limit('max_entries')}")
