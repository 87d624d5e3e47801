"""How long a run is likely to take, and how many workers it can use, from its plan."""

import math
from contextlib import suppress

from pydantic import BaseModel

from hjprox import Options, Plan, Problem, ProblemError
from hjprox.planning.plan import make_plan
from hjprox.problem import costly_parts

# The batches that runs take to converge: about the range of the costly benchmarks.
_TYPICAL_BATCHES = (20, 200)
# The same for a simulator, whose outputs teach more. The examples take under ten.
_TYPICAL_FIT_BATCHES = (4, 40)
# About what the solver and the trip to the workers add to a batch, with up to 100 unknowns.
_SOLVER_SECONDS = 0.05


class Forecast(BaseModel):
    workers: int
    seconds_per_batch: float
    evaluations: tuple[int, int]
    """From a quick run to a slow one, within the budgets."""
    seconds: tuple[float, float]
    limited_by_budget: bool


class Width(BaseModel):
    workers: int
    """The most that one batch keeps busy."""
    wider: list[str]
    """The options that would keep more busy."""


def width(problem: Problem, options: Options, plan: Plan) -> Width | None:
    """`None` for a problem that needs no workers."""
    if not (workers := _calls(problem, plan)):
        return None
    wider = []
    changes = {"samples": 4 * plan.evaluations_per_batch + 64, "starts": options.starts + 1}
    for name, value in changes.items():
        with suppress(ProblemError):
            changed = options.model_copy(update={name: value, "max_evaluations": None})
            if _calls(problem, make_plan(problem, changed)) > workers:
                wider.append(name)
    if problem.simulator and not options.draws:
        wider.append("draws")
    return Width(workers=workers, wider=wider)


def _calls(problem: Problem, plan: Plan) -> int:
    """A batched function gets about as many calls as points in each."""
    parts = costly_parts(problem)
    counts = ((parts[t.term], t.evaluations_per_batch) for t in plan.terms if t.term in parts)
    return sum(
        math.ceil(count / math.ceil(math.sqrt(count))) if part.batched else count
        for part, count in counts
        if count
    )


def forecast(
    plan: Plan, options: Options, costs: dict[int, float], workers: int, *, fits: bool = False
) -> Forecast:
    """`costs` holds the seconds of one evaluation, by term. `fits` is true with a simulator."""
    typical = _TYPICAL_FIT_BATCHES if fits else _TYPICAL_BATCHES
    batch_seconds = _SOLVER_SECONDS + sum(
        math.ceil(term.evaluations_per_batch / workers) * costs.get(term.term, 0.0)
        for term in plan.terms
    )
    size = max(plan.evaluations_per_batch, 1)
    allowed = min(
        (options.max_evaluations or math.inf) / size,
        options.max_iterations or math.inf,
        (options.max_seconds or math.inf) / batch_seconds,
    )
    few, many = (min(batches, allowed) for batches in typical)
    return Forecast(
        workers=workers,
        seconds_per_batch=batch_seconds,
        evaluations=(round(few * size), round(many * size)),
        seconds=(few * batch_seconds, many * batch_seconds),
        limited_by_budget=allowed < max(typical),
    )
