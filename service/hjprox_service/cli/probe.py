"""A few evaluations near the start, to learn what they cost and whether they work."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TypeVar

import numpy as np
from pydantic import BaseModel

from hjprox import BlackBox, BlackBoxError, Options, Problem, Simulator
from hjprox.base.arrays import Array, MeasuredArray
from hjprox.evaluation.kept import keeping_runs
from hjprox.evaluation.local import LocalEvaluator
from hjprox.evaluation.protocol import Evaluator, Outcome, Slice
from hjprox.operators import bind
from hjprox.planning.plan import prepare
from hjprox.planning.readings import bind_readings, compare, split
from hjprox.planning.unknowns import bounds_of
from hjprox.problem import costly_parts
from hjprox.result import Comparison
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

_Part = TypeVar("_Part", BlackBox, Simulator)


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


class Trial(BaseModel):
    """The simulator's one run, at the start."""

    term: int
    """The first term to read it, under which the plan counts its runs."""
    seconds: float
    outputs: dict[str, MeasuredArray] = {}
    comparisons: list[Comparison] = []
    failure: str | None = None
    warnings: list[str] = []


def probe(
    problem: Problem, options: Options, objectives: Path | None, keep_runs: Path | None
) -> tuple[list[Probe], Trial | None]:
    probes, trial = [], None
    parts = costly_parts(problem)
    points = _points(problem, options) if parts else []
    with LocalEvaluator(objectives=objectives) as evaluator:
        for index, part in parts.items():
            if isinstance(part, Simulator):
                outcome = _run_once(evaluator, index, _isolated(part), points[0], keep_runs)
                trial = _judge(problem, index, part, outcome)
                continue
            box = _isolated(part)
            slices = [
                Slice(index, box, serial, _argument(box, x)[None], box.gradient is not None)
                for serial, x in enumerate(points)
            ]
            outcomes = dict(evaluator.evaluate(slices))
            probes.append(_summarise(index, box, options, [outcomes[n] for n in sorted(outcomes)]))
    return probes, trial


def _isolated(part: _Part) -> _Part:
    return part.model_copy(update={"timeout": part.timeout or _NO_TIME_LIMIT})


def _points(problem: Problem, options: Options) -> list[Array]:
    """The solver's own start, and neighbours that keep to the bounds as its samples do."""
    _, setup, restated = prepare(problem, options)
    lower, upper = bounds_of(problem)
    shifts = np.random.default_rng(0).standard_normal((_NEIGHBOURS, len(setup.start)))
    points = [restated.to_x(setup.start).ravel()] * _REPEATS
    for shift in _NEIGHBOUR_DISTANCE * setup.scale * shifts:
        ahead, behind = (restated.to_x(setup.start + way * shift).ravel() for way in (1, -1))
        points.append(np.where((lower < ahead) & (ahead < upper), ahead, behind))
    return [np.clip(point, lower, upper).reshape(problem.shape) for point in points]


def _run_once(
    evaluator: Evaluator, index: int, simulator: Simulator, x: Array, keep_runs: Path | None
) -> Outcome:
    points = simulator.as_written(x[None])
    piece = Slice(index, simulator, 0, points, simulator.jacobian is not None)
    with ExitStack() as stack:
        kept = stack.enter_context(keeping_runs(evaluator, keep_runs)) if keep_runs else None
        [(_, outcome)] = (kept or evaluator).evaluate([piece])
        if kept:
            kept.finish(points[0])
    return outcome


def _judge(problem: Problem, index: int, simulator: Simulator, outcome: Outcome) -> Trial:
    trial = Trial(term=index, seconds=outcome.seconds, failure=outcome.errors.get(0))
    if trial.failure:
        trial.warnings = list(_likely_slips(simulator, trial.failure))
        return trial
    values = outcome.values[0]
    trial.outputs = split(values, outcome.shapes)
    try:
        readings = bind_readings(problem, outcome.shapes)
    except BlackBoxError as error:
        trial.failure = str(error)
        return trial
    trial.comparisons = compare(problem, values, outcome.shapes)
    for reading in reversed(readings):
        if not np.isfinite(reading.residuals(values[:, None])).all():
            trial.failure = reading.complaint(values[:, None])
    return trial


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


def _likely_slips(box: BlackBox | Simulator, failure: str) -> Iterator[str]:
    for name, value in box.params.items():
        if isinstance(value, str) and value.lower().endswith(ARRAY_SUFFIXES):
            yield f"params.{name} is passed as text: for the file's array, write {{file: {value}}}"
    if "ModuleNotFoundError" in failure:
        yield "a module of your own reaches the workers only if it is imported at the file's top"
