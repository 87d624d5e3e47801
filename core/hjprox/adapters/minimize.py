"""hjprox as a method of `scipy.optimize.minimize`."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult

from hjprox.adapters.nonlinear import is_nonlinear, simulated
from hjprox.base.arrays import Array
from hjprox.display.progress import ProgressBar
from hjprox.evaluation.local import LocalEvaluator
from hjprox.evaluation.protocol import Evaluator
from hjprox.options import Options
from hjprox.problem import Problem
from hjprox.result import Result, Status
from hjprox.solving.driver import Run
from hjprox.terms.base import Term
from hjprox.terms.black_box import BlackBox
from hjprox.terms.sets import Box

_SCIPY_NAMES = {"tol": "tolerance", "maxiter": "max_iterations", "maxfev": "max_evaluations"}
# SciPy's statuses are numbers, with 0 for success and 99 for a stop by the callback.
_STATUS_CODES = {
    Status.CONVERGED: 0,
    Status.BUDGET: 1,
    Status.STALLED: 2,
    Status.DIVERGED: 3,
    Status.INFEASIBLE: 4,
    Status.FAILED: 5,
    Status.CANCELLED: 99,
}


def scipy_method(
    fun: Callable[..., Any],
    x0: Array,
    args: tuple[Any, ...] = (),
    *,
    jac: Callable[..., Any] | None = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    disp: bool = False,
    terms: Sequence[Term] = (),
    scale: Any = None,
    noisy: bool = False,
    evaluator: Evaluator | None = None,
    **options: Any,
) -> OptimizeResult:
    """Pass this as `method=` to `scipy.optimize.minimize`.

    `fun` becomes a black box that is never evaluated outside `bounds`, nor outside a linear
    inequality with `keep_feasible`. With nonlinear constraints it and they become one simulator.
    Hessians are not used. `options` takes SciPy's `maxiter`, `maxfev` and `disp`, every option of
    `hjprox.solve`, and `terms`, `scale`, `noisy` and `evaluator`.
    """
    domain = None if bounds is None else _as_box(bounds)
    slope = None if jac is None else lambda x: jac(x, *args)
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    fun = _kept_feasible(fun, listed)
    simulator, costly = None, list[Term]()
    if nonlinear := [each for each in listed if is_nonlinear(each)]:
        fields = {"domain": domain, "noisy": noisy}
        simulator, costly = simulated(lambda x: fun(x, *args), slope, nonlinear, **fields)
        constraints = [each for each in listed if not is_nonlinear(each)]
    else:
        costly = [BlackBox(lambda x: fun(x, *args), gradient=slope, domain=domain, noisy=noisy)]
    problem = Problem(
        shape=np.shape(x0),
        x0=x0,
        scale=scale,
        simulator=simulator,
        terms=[*costly, *([domain] if domain else []), *_as_terms(constraints), *terms],
    )
    settings = Options(**{_SCIPY_NAMES.get(k, k): v for k, v in options.items() if v is not None})
    with ExitStack() as stack:
        run = Run(problem, settings, evaluator or stack.enter_context(LocalEvaluator()))
        bar = stack.enter_context(ProgressBar(settings)) if disp else None
        while not run.finished:
            run.advance()
            if bar and run.history:
                bar(run.history[-1])
            if callback and _asks_to_stop(callback, run.result()) and not run.finished:
                return _as_scipy(run.result(Status.CANCELLED, "The callback stopped the run."))
        return _as_scipy(run.result())


def _kept_feasible(fun: Callable[..., Any], constraints: Sequence[Any]) -> Callable[..., Any]:
    """`fun`, failing in its place wherever a linear inequality with `keep_feasible` is broken."""
    kept = [c for c in constraints if isinstance(c, LinearConstraint) and np.any(c.keep_feasible)]

    def guarded(x: Array, *args: Any) -> Any:
        for each in kept:
            rows = each.A @ x
            if np.any(
                each.keep_feasible & (each.lb < each.ub) & ((rows < each.lb) | (rows > each.ub))
            ):
                raise ValueError("`fun` was not called, since keep_feasible rules the point out")
        return fun(x, *args)

    return guarded if kept else fun


def _as_box(bounds: Any) -> Box:
    if isinstance(bounds, Bounds):
        return Box(lower=bounds.lb, upper=bounds.ub)
    return Box(lower=[lower for lower, _ in bounds], upper=[upper for _, upper in bounds])


def _as_terms(constraints: Any) -> list[Box]:
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    if constraints is None:
        return []
    if not all(isinstance(constraint, LinearConstraint) for constraint in listed):
        raise ValueError(
            "hjprox takes a LinearConstraint, a NonlinearConstraint or a dict; give another convex "
            "set as a term, such as options={'terms': [hjprox.L2Ball(radius=1)]}"
        )
    return [Box(operator=each.A, lower=each.lb, upper=each.ub) for each in listed]


def _asks_to_stop(callback: Callable[..., Any], result: Result) -> bool:
    """Call it in whichever of SciPy's two ways its signature asks for."""
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # A built-in may have no signature.
        wants_result = False
    try:
        if wants_result:
            so_far = {"fun": result.fun, "nit": result.nit, "nfev": result.nfev}
            callback(intermediate_result=OptimizeResult(x=result.x.copy(), **so_far))
        else:
            callback(result.x.copy())
    except StopIteration:
        return True
    return False


def _as_scipy(result: Result) -> OptimizeResult:
    return OptimizeResult(
        x=result.x.copy(),
        fun=result.fun,
        success=result.success,
        status=_STATUS_CODES[result.status],
        message=result.message,
        nit=result.nit,
        nfev=result.nfev,
        maxcv=result.violation,
        hjprox=result,
    )
