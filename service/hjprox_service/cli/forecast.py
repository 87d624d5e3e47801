"""How long a run is likely to take, from its plan and the cost of its evaluations."""

import math

from pydantic import BaseModel

from hjprox import Options, Plan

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
