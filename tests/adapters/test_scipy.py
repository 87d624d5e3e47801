import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult, minimize

import hjprox as hj
from hjprox.adapters import scipy_method

CENTRE = np.array([3.0, 0.2, -2.0])
START = np.array([1.0, 0, 0])


def misfit(x, centre=CENTRE):
    return np.sum(np.log(np.cosh(x - centre))) + 0.1 * (x[0] - x[1]) ** 2


def slope(x, centre=CENTRE):
    return np.tanh(x - centre) + 0.2 * (x[0] - x[1]) * np.array([1, -1, 0])


def ours(function=misfit, options=(), **arguments):
    options = {"seed": 0, **dict(options)}
    return minimize(function, START, method=scipy_method, options=options, **arguments)


@pytest.mark.parametrize(
    "bounds",
    [
        [(0, 2), (None, None), (-1, None)],
        Bounds([0, -np.inf, -1], [2, np.inf, np.inf]),
        Bounds(-1, 2),
    ],
)
def test_it_agrees_with_scipy_and_never_leaves_the_bounds(bounds):
    seen = []

    def watched(x, centre):
        seen.append(x)
        return misfit(x, centre)

    found = ours(watched, args=(CENTRE + 1e-2,), bounds=bounds)
    reference = minimize(misfit, START, args=(CENTRE + 1e-2,), bounds=bounds, tol=1e-12)
    assert isinstance(found, OptimizeResult)
    assert (found.success, found.status, found.nfev) == (True, 0, len(seen))
    assert found.fun == pytest.approx(reference.fun, rel=1e-4)
    assert np.max(seen, axis=0)[0] <= 2
    assert np.min(seen, axis=0)[2] >= -1


def test_linear_constraints():
    constraints = [LinearConstraint([1, 1, 1], 0, 0), LinearConstraint([[1, -1, 0]], ub=1)]
    found = ours(constraints=constraints)
    reference = minimize(misfit, START, constraints=constraints, method="SLSQP", tol=1e-12)
    assert found.fun == pytest.approx(reference.fun, rel=1e-4)
    assert found.maxcv < 1e-4


@pytest.mark.parametrize(
    "constraint",
    [NonlinearConstraint(sum, 0, 1, keep_feasible=True), {"type": "odd", "fun": sum}, sum],
)
def test_other_constraints_are_refused_not_dropped(constraint):
    with pytest.raises(ValueError, match=r"(?i)constraint"):
        ours(constraints=constraint)


def test_a_gradient_saves_evaluations():
    with_gradient = ours(lambda x: (misfit(x), slope(x)), jac=True)
    without = ours()
    assert with_gradient.fun == pytest.approx(without.fun, rel=1e-4)
    assert with_gradient.nfev < without.nfev


def test_it_is_the_run_that_solve_makes():
    found = ours(tol=1e-3, options={"terms": [hj.L1(weight=0.5)], "scale": 2})
    problem = hj.Problem(shape=3, x0=START, scale=2, terms=[hj.BlackBox(misfit), hj.L1(weight=0.5)])
    assert found.x.tolist() == hj.solve(problem, seed=0, tolerance=1e-3).x.tolist()


def test_budgets_go_by_scipys_names():
    found = ours(options={"maxfev": 40})
    assert (found.success, found.status) == (False, 1)
    assert found.nfev <= 40
    assert ours(options={"maxiter": 2}).nit == 2


def test_both_kinds_of_callback():
    def stop(intermediate_result):
        if intermediate_result.nit == 2:
            raise StopIteration

    stopped = ours(callback=stop)
    assert (stopped.status, stopped.nit, stopped.success) == (99, 2, False)
    points = []
    found = ours(callback=points.append)
    assert points[-1].tolist() == found.x.tolist()


def test_keep_feasible_is_honoured_at_a_minimum_on_the_constraints():
    steps, calls = np.diff(np.eye(5), axis=0), []

    def f(x):
        calls.append(x.copy())
        return np.sum(np.cosh(2 * (x - [0.6, 0.4, 0.7, 0.5, 0.9])))

    ordered = LinearConstraint(steps, 0, np.inf, keep_feasible=True)
    start, options = np.linspace(0.1, 0.9, 5), {"seed": 0, "maxfev": 400}
    found = minimize(f, start, method=scipy_method, constraints=ordered, options=options)
    assert found.success and np.all(np.diff(calls) >= 0)
    # Each pair that is out of order meets at its mean.
    np.testing.assert_allclose(found.x, [0.5, 0.5, 0.6, 0.6, 0.9], atol=2e-3)
