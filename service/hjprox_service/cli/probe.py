"""A few evaluations of each black box near the start, to learn its cost and its noise."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from pydantic import BaseModel

from hjprox import BlackBox, Options, Problem
from hjprox.base.arrays import Array
from hjprox.evaluation.local import LocalEvaluator
from hjprox.evaluation.protocol import Outcome, Slice
from hjprox.operators import bind
from hjprox.planning.setup import starting_point
from hjprox_client.files.arrays import ARRAY_SUFFIXES

# The start comes this many times, to show noise, and then as many other points as these.
_REPEATS = 3
_NEIGHBOURS = 2
# How far the other points are from the start, in units of `scale`.
_NEIGHBOUR_DISTANCE = 0.1
# Sums taken in another order differ by about this share, which isn't noise to warn of.
_ROUNDING = 1e-12
# A time limit gives the black box a process of its own, so that a crash is reported too.
_NO_TIME_LIMIT = 7 * 86400.0


class Probe(BaseModel):
    term: int
    evaluations: int
    failed: int
    seconds_each: float
    value: float | None
    """The mean at the start."""
    noise: float | None
    """The standard deviation at the start."""
    first_failure: str | None
    warnings: list[str]


def probe_black_boxes(
    problem: Problem, options: Options, objectives: Path | None
) -> Iterator[Probe]:
    points = _points(problem, options)
    with LocalEvaluator(objectives=objectives) as evaluator:
        for index, term in enumerate(problem.terms):
            if isinstance(term, BlackBox):
                box = term.model_copy(update={"timeout": term.timeout or _NO_TIME_LIMIT})
                slices = [
                    Slice(index, box, serial, _argument(box, x)[None], box.gradient is not None)
                    for serial, x in enumerate(points)
                ]
                outcomes = dict(evaluator.evaluate(slices))
                yield _summarise(index, term, options, [outcomes[n] for n in range(len(slices))])


def _points(problem: Problem, options: Options) -> list[Array]:
    start = np.broadcast_to(starting_point(problem, options), problem.shape)
    steps = np.random.default_rng(0).standard_normal((_NEIGHBOURS, *problem.shape))
    scale = 1.0 if problem.scale is None else problem.scale
    return [*[start] * _REPEATS, *(start + _NEIGHBOUR_DISTANCE * scale * steps)]


def _argument(box: BlackBox, x: Array) -> Array:
    if box.operator is not None:
        x = bind(box.operator, x.shape).forward(x.ravel()).reshape(box.argument_shape(x.shape))
    if box.target is not None:
        x = x - box.target
    return x if box.domain is None else box.domain.proximal(x, 1.0)


def _summarise(index: int, box: BlackBox, options: Options, outcomes: list[Outcome]) -> Probe:
    values = [float(outcome.values.sum()) for outcome in outcomes]
    failures = [
        outcome.errors.get(0, f"it returned {value}")
        for outcome, value in zip(outcomes, values, strict=True)
        if outcome.errors or not math.isfinite(value)
    ]
    at_start = [value for value in values[:_REPEATS] if math.isfinite(value)]
    value = float(np.mean(at_start)) if at_start else None
    noise = float(np.std(np.subtract(at_start, at_start[0]), ddof=1)) if at_start[1:] else None

    warnings = []
    is_noisy = noise is not None and noise > _ROUNDING * abs(value or 0.0)
    if is_noisy and not box.noisy:
        warnings.append("its value varies at one point: set noisy: true, or fix its random seed")
    if is_noisy and not (options.max_evaluations or options.max_iterations or options.max_seconds):
        warnings.append("noise can make a run far longer than estimated: give it a budget")
    if box.noisy and noise == 0:
        warnings.append("it is marked noisy but repeats its value: it would cost less unmarked")
    if not failures and len(set(values)) == 1:
        warnings.append("it has one value at every point tried: check x0 and scale")
    if failures and len(failures) < len(values):
        warnings.append("it fails at or near the start: give a domain, or another x0")
    if failures:
        warnings += _likely_slips(box, failures[0])
    return Probe(
        term=index,
        evaluations=len(values),
        failed=len(failures),
        seconds_each=float(np.median([outcome.seconds for outcome in outcomes])),
        value=value,
        noise=noise,
        first_failure=failures[0] if failures else None,
        warnings=warnings,
    )


def _likely_slips(box: BlackBox, failure: str) -> Iterator[str]:
    for name, value in box.params.items():
        if isinstance(value, str) and value.lower().endswith(ARRAY_SUFFIXES):
            yield f"params.{name} is passed as text: for the file's array, write {{file: {value}}}"
    if "ModuleNotFoundError" in failure:
        yield "a module of your own reaches the workers only if it is imported at the file's top"
