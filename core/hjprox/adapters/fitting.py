"""hjprox with the arguments and the result of `scipy.optimize.least_squares`."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, OptimizeResult
from scipy.sparse.linalg import LinearOperator

from hjprox.base.arrays import Array
from hjprox.base.schema import unknown
from hjprox.display.progress import ProgressBar
from hjprox.evaluation.local import LocalEvaluator
from hjprox.evaluation.protocol import Evaluator
from hjprox.options import Options
from hjprox.problem import Problem
from hjprox.result import Result, Status
from hjprox.solving.driver import Run
from hjprox.terms.base import Term
from hjprox.terms.losses import Huber, LeastSquares
from hjprox.terms.sets import Box
from hjprox.terms.simulator import Simulator

# Each gives rho(z) and its derivative, for z the squared residual. They are not convex, or not in
# the catalogue, so they are folded into the residuals.
_LOSSES: dict[str, Callable[[Array], Any]] = {
    "soft_l1": lambda z: (2 * z / (np.sqrt(1 + z) + 1), 1 / np.sqrt(1 + z)),
    "cauchy": lambda z: (np.log1p(z), 1 / (1 + z)),
    "arctan": lambda z: (np.arctan(z), 1 / (1 + z * z)),
}
_STATUS_CODES = {Status.CONVERGED: 2, Status.BUDGET: 0, Status.CANCELLED: -2}


@dataclass
class _Residuals:
    """The user's residuals as `fun`, and as `y` those whose half squares sum to the cost."""

    fun: Callable[[Array], Any]
    jac: Callable[[Array], Any]
    rho: Callable[[Array], Any] | None
    f_scale: float
    latest: tuple[Array, Array] | None = None

    def _folded(self, r: Array) -> tuple[Array, Array]:
        """`sign(r) sqrt(rho)` in the residuals' units, and its derivative."""
        assert self.rho is not None
        value, slope, *_ = self.rho((r / self.f_scale) ** 2)
        folded = np.sign(r) * self.f_scale * np.sqrt(value)
        return folded, np.divide(slope * r, folded, np.sqrt(slope), where=folded != 0)

    def outputs(self, x: Array) -> dict[str, Array]:
        r = np.atleast_1d(self.fun(x.copy()))
        self.latest = x, r
        return {"y": self._folded(r)[0], "fun": r} if self.rho else {"y": r}

    def jacobian(self, x: Array) -> dict[str, Array]:
        given = self.jac(x.copy())
        if isinstance(given, LinearOperator) or sp.issparse(given):
            given = given @ np.eye(len(x))
        if self.rho is None:
            return {"y": np.atleast_2d(given)}
        assert self.latest is not None  # An evaluator asks for the outputs just before.
        return {"y": self._folded(self.latest[1])[1][:, None] * np.atleast_2d(given)}


def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    jac: Any = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    ftol: float | None = None,
    xtol: float | None = None,
    gtol: float | None = None,
    x_scale: Any = None,
    loss: Any = "linear",
    f_scale: float = 1.0,
    diff_step: Any = None,
    tr_solver: Any = None,
    tr_options: Any = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
    *,
    terms: Sequence[Term] = (),
    noisy: bool = False,
    evaluator: Evaluator | None = None,
    **options: Any,
) -> OptimizeResult:
    """Minimise `sum(rho(fun(x) ** 2)) / 2`. The result's `hjprox` holds the error bars.

    `ftol` is the tolerance. `max_nfev` and `nfev` count every call of `fun`, those for differences
    too. `method`, `xtol`, `gtol`, `diff_step`, `jac_sparsity`, `workers` and the `tr_` arguments
    steer SciPy's own methods, and have no effect. Further keywords are options of `hjprox.solve`.
    """
    start, box = np.atleast_1d(np.asarray(x0, float)), _as_box(bounds)
    if start.ndim > 1:
        raise ValueError("`x0` must have at most 1 dimension")
    if not (callable(loss) or loss in ("linear", "huber", *_LOSSES)):
        raise ValueError(unknown("loss", loss, ["linear", "huber", *_LOSSES]))
    residuals = _Residuals(
        lambda x: fun(x, *args, **(kwargs or {})),
        lambda x: jac(x, *args, **(kwargs or {})),
        loss if callable(loss) else _LOSSES.get(loss),
        f_scale,
    )
    derivative = residuals.jacobian if callable(jac) else None
    misfit = Huber(output="y", threshold=f_scale) if loss == "huber" else LeastSquares(output="y")
    unscaled = x_scale is None or isinstance(x_scale, str) or np.array_equal(x_scale, 1.0)
    problem = Problem(
        shape=start.shape,
        x0=start,
        scale=None if unscaled else x_scale,
        simulator=Simulator(residuals.outputs, jacobian=derivative, domain=box, noisy=noisy),
        terms=[misfit, *terms],
    )
    if np.any(np.equal(*box.bounds())):
        raise ValueError("Each lower bound must be strictly less than each upper bound")
    if not np.array_equal(box.proximal(start, 1.0), start):
        raise ValueError("Initial guess is outside of provided bounds")
    named = {"tolerance": ftol, "max_evaluations": max_nfev}
    settings = Options(**{name: v for name, v in named.items() if v is not None} | options)
    with ExitStack() as stack:
        evaluator = evaluator or stack.enter_context(LocalEvaluator())
        run = Run(problem, settings.sized_for(getattr(evaluator, "workers", 1)), evaluator)
        bar = stack.enter_context(ProgressBar(settings)) if verbose > 1 else None
        result = _follow(run, bar, callback)
    if verbose:
        print(result.message)
    return _as_scipy(result, run.jacobian(), misfit, box, callable(jac))


def _as_box(bounds: Any) -> Box:
    lower, upper = (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else bounds
    return Box(lower=lower, upper=upper)


def _follow(run: Run, bar: ProgressBar | None, callback: Callable[..., Any] | None) -> Result:
    while not run.finished:
        run.advance()
        if bar and run.history:
            bar(run.history[-1])
        if callback and run.history and not run.finished:
            now = run.result()
            try:
                if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
                    so_far = {"cost": now.fun, "fun": _fun(now), "nit": now.nit, "nfev": now.nfev}
                    callback(intermediate_result=OptimizeResult(x=now.x.copy(), **so_far))
                else:
                    callback(now.x.copy())
            except StopIteration:
                return run.result(Status.CANCELLED, "The callback stopped the run.")
    return run.result()


def _fun(result: Result) -> Array:
    return np.array(result.outputs.get("fun", result.outputs.get("y", [])))


def _as_scipy(
    result: Result, jacobian: Array | None, misfit: Huber | LeastSquares, box: Box, derived: bool
) -> OptimizeResult:
    y = result.outputs.get("y", np.empty(0))
    jacobian = np.empty((0, result.x.size)) if jacobian is None else jacobian[: y.size]
    gradient, (lower, upper) = misfit.slope(y.ravel()) @ jacobian, box.bounds()
    active = (result.x >= upper) * 1 - (result.x <= lower)
    return OptimizeResult(
        x=result.x.copy(),
        cost=result.fun,
        fun=_fun(result),
        jac=jacobian,
        grad=gradient,
        optimality=float(np.abs(np.where(active * gradient < 0, 0.0, gradient)).max()),
        active_mask=active,
        nfev=result.nfev,
        njev=result.nit if derived else None,
        status=_STATUS_CODES.get(result.status, -1),
        message=result.message,
        success=result.success,
        hjprox=result,
    )
