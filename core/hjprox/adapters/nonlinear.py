"""SciPy's nonlinear constraints, as limits on the outputs of a simulator."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint

from hjprox.base.arrays import Array
from hjprox.terms.base import Term
from hjprox.terms.losses import Linear
from hjprox.terms.sets import Box
from hjprox.terms.simulator import Simulator

_UPPER = {"eq": 0.0, "ineq": np.inf}


def is_nonlinear(constraint: Any) -> bool:
    return isinstance(constraint, NonlinearConstraint | dict)


def _as_object(constraint: Any) -> Any:
    if not isinstance(constraint, dict):
        if np.any(constraint.keep_feasible):
            raise ValueError(
                "keep_feasible can't hold for a NonlinearConstraint, which is known only where it "
                "has been evaluated. Have `fun` return NaN where it must not be used"
            )
        return constraint
    kind, args, jac = str(constraint.get("type")).lower(), constraint.get("args", ()), None
    if kind not in _UPPER or not callable(constraint.get("fun")):
        raise ValueError("a constraint's dict needs a 'fun', and the 'type' 'eq' or 'ineq'")
    if callable(constraint.get("jac")):

        def jac(x: Array) -> Any:
            return constraint["jac"](x, *args)

    return NonlinearConstraint(lambda x: constraint["fun"](x, *args), 0.0, _UPPER[kind], jac)


def simulated(
    fun: Callable[[Array], Any],
    jac: Callable[[Array], Any] | None,
    constraints: list[Any],
    **fields: Any,
) -> tuple[Simulator, list[Term]]:
    """One run gives the objective and each constraint. Derivatives are used if all have them."""
    limits = {f"constraints[{k}]": _as_object(each) for k, each in enumerate(constraints)}
    functions = {"fun": fun} | {name: limit.fun for name, limit in limits.items()}
    slopes: dict[str, Any] = {"fun": jac} | {name: limit.jac for name, limit in limits.items()}

    def each(named: dict[str, Any]) -> Callable[[Array], dict[str, Any]]:
        return lambda x: {name: function(x.copy()) for name, function in named.items()}

    jacobian = each(slopes) if all(map(callable, slopes.values())) else None
    terms: list[Term] = [Linear(output="fun", coefficients=1.0)]
    terms += [Box(output=name, lower=limit.lb, upper=limit.ub) for name, limit in limits.items()]
    return Simulator(each(functions), jacobian=jacobian, **fields), terms
