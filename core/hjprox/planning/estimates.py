"""A result's table of named parameters."""

from typing import Any

import numpy as np

from hjprox.base.arrays import Array
from hjprox.planning.unknowns import bounds_of
from hjprox.problem import Problem
from hjprox.result import Estimate, Uncertainty


def named_fields(problem: Problem, x: Array, uncertainty: Uncertainty | None) -> dict[str, Any]:
    """The fields of a result that hold the parameters' names."""
    if not problem.parameters:
        return {}
    (lower, upper), estimates = bounds_of(problem), []
    errors = uncertainty.standard_errors if uncertainty else np.full(len(x), np.nan)
    for place, (name, parameter) in enumerate(problem.parameters.items()):
        estimates.append(
            Estimate(
                name=name,
                value=x[place],
                standard_error=errors[place] if np.isfinite(errors[place]) else np.nan,
                at_bound=not parameter.fixed and x[place] in (lower[place], upper[place]),
                undetermined=np.isinf(errors[place]),
                **parameter.model_dump(),
            )
        )
    return {"parameters": {each.name: each.value for each in estimates}, "estimates": estimates}
