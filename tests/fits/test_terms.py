"""Any term on any output, beside any term on the unknowns, against CVXPY and SciPy."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize

import hjprox as hj
from benchmarks.problems.limited import LIMITED
from tests.fits.models import MEASURED, START, Spy, by_scipy, decay, fit

RNG = np.random.default_rng(1)
A, B = RNG.standard_normal((12, 5)), RNG.standard_normal(12)
SIGMA, SIGNS = RNG.uniform(0.5, 2, 12), np.sign(RNG.standard_normal(12))
SQUARE = A @ A.T + np.eye(12)
GROUPS = [[0, 1, 2], [2, 3], [7, 8, 9]]
LOSSES = {
    "least squares": (hj.LeastSquares, {}, lambda u: cp.sum_squares(u) / 2),
    "huber": (hj.Huber, {"threshold": 0.3}, lambda u: cp.sum(cp.huber(u, 0.3)) / 2),
    "l1": (hj.L1, {}, cp.norm1),
    "l2": (hj.L2, {}, cp.norm2),
    "linf": (hj.LInf, {}, cp.norm_inf),
    "quantile": (hj.Quantile, {"level": 0.8}, lambda u: cp.sum(cp.maximum(0.2 * u, -0.8 * u))),
    "hinge": (hj.Hinge, {"labels": SIGNS}, lambda u: cp.sum(cp.pos(1 - cp.multiply(SIGNS, u)))),
    "logistic": (hj.Logistic, {}, lambda u: cp.sum(cp.logistic(-u))),
    "quadratic": (hj.Quadratic, {"matrix": SQUARE}, lambda u: cp.quad_form(u, SQUARE) / 2),
    "groups": (hj.GroupL2, {"groups": GROUPS}, lambda u: sum(cp.norm2(u[g]) for g in GROUPS)),
    "variation": (hj.TotalVariation, {}, cp.tv),
}
SETS = {
    "box": (hj.Box, {"lower": -0.1, "upper": 0.15}, lambda u: [u >= -0.1, u <= 0.15]),
    "l1 ball": (hj.L1Ball, {"radius": 0.3}, lambda u: [cp.norm1(u) <= 0.3]),
    "l2 ball": (hj.L2Ball, {"radius": 0.2}, lambda u: [cp.norm2(u) <= 0.2]),
    "simplex": (hj.Simplex, {}, lambda u: [u >= 0, cp.sum(u) == 1]),
    "monotone": (hj.Monotone, {}, lambda u: [cp.diff(u) >= 0]),
    "affine": (hj.Affine, {"operator": A[:2], "target": 1}, lambda u: [A[:2] @ u == 1]),
}


def solved(terms, objective, limits=lambda x: [], **options):
    simulator = hj.Simulator(lambda x: {"y": A @ x, "own": x})
    result = hj.solve(
        hj.Problem(shape=5, x0=1, simulator=simulator, terms=terms), seed=0, **options
    )
    x = cp.Variable(5)
    best = cp.Problem(cp.Minimize(objective(x)), limits(x)).solve(cp.CLARABEL)
    assert result.success, result.message
    assert result.fun == pytest.approx(best, rel=3e-6)
    assert result.violation < 1e-6
    return result, x.value


@pytest.mark.parametrize("name", LOSSES)
def test_every_loss_on_an_output_beside_a_penalty(name):
    kind, fields, phi = LOSSES[name]
    terms = [kind(output="y", target=B, sigma=SIGMA, weight=1.7, **fields), hj.L1(weight=0.4)]
    solved(terms, lambda x: 1.7 * phi((A @ x - B) / SIGMA) + 0.4 * cp.norm1(x))


@pytest.mark.parametrize("output", ["own", None])
@pytest.mark.parametrize("name", SETS)
def test_every_set_on_an_output_or_the_unknowns_from_a_start_outside(name, output):
    kind, fields, limits = SETS[name]
    terms = [hj.LeastSquares(output="y", target=B), kind(output=output, **fields)]
    solved(terms, lambda x: cp.sum_squares(A @ x - B) / 2, limits)


@pytest.mark.parametrize("algorithm", ["auto", "pgd"])
def test_zeros_are_exact_and_another_algorithm_is_not_passed_over_in_silence(algorithm):
    terms = [hj.LeastSquares(output="y", target=B), hj.L1(weight=2.5)]
    result, best = solved(
        terms, lambda x: cp.sum_squares(A @ x - B) / 2 + 2.5 * cp.norm1(x), algorithm=algorithm
    )
    assert bool(result.warnings) == (algorithm != "auto")
    assert 0 < np.sum(np.abs(best) < 1e-6) < 5
    assert np.array_equal(result.x == 0, np.abs(best) < 1e-6)


def test_an_operator_logarithms_and_missing_measurements():
    target = np.where(np.arange(15) % 4 == 1, np.nan, MEASURED[::2])
    term = hj.LeastSquares(output="y", operator=np.eye(30)[::2], target=target, log=True, sigma=0.1)
    result, seen = hj.solve(fit(terms=[term]), seed=0), ~np.isnan(target)
    best = by_scipy(lambda x: np.log(decay(x)[::2] / target)[seen] / 0.1)
    assert result.success and result.fun == pytest.approx(best.cost, rel=1e-6)
    assert result.uncertainty.degrees_of_freedom == seen.sum() - 3
    np.testing.assert_allclose(result.comparisons[0].residuals[seen], best.fun, atol=1e-3)


@pytest.mark.parametrize("gradient", [None, lambda x: 4 * (x - 1) ** 3])
def test_a_black_box_beside_the_simulator_which_runs_once_for_two_terms(gradient):
    spy = Spy(decay)
    terms = [
        hj.LeastSquares(output="y", target=MEASURED),
        hj.BlackBox(lambda x: np.sum((x - 1) ** 4), gradient=gradient, weight=0.1),
        hj.LeastSquares(output="y", weight=0.01),
    ]
    result = hj.solve(fit(spy, terms=terms), seed=0)

    def whole(x):
        y = decay(x)
        return np.sum((y - MEASURED) ** 2) / 2 + 0.1 * np.sum((x - 1) ** 4) + 0.005 * y @ y

    assert result.success and result.fun == pytest.approx(whole(result.x))
    assert result.fun == pytest.approx(minimize(whole, START, tol=1e-12).fun, rel=2e-6)
    assert result.nfev <= 2 * len(spy.points) <= 2 * result.nfev


@pytest.mark.parametrize("case", [c for c in LIMITED if len(c.start) <= 5], ids=lambda c: c.name)
def test_published_problems_with_nonlinear_limits(case):
    spy = Spy(case.outputs)
    result = hj.solve(case.problem(spy), seed=0)
    assert result.success and case.is_solved(result.x), result.message
    assert np.all(np.array(spy.points) >= case.lower) and np.all(np.array(spy.points) <= case.upper)


def test_limits_that_cannot_hold_are_infeasible_and_say_by_how_much():
    terms = [hj.LeastSquares(output="x", target=3), hj.Box(output="bowl", upper=0)]
    result = hj.solve(fit(lambda x: {"x": x, "bowl": x @ x + 1}, [1.0, 2.0], terms), seed=0)
    assert result.status == "infeasible" and result.violation == pytest.approx(1, abs=1e-3)


def test_a_vertex_on_bounds_and_kinks_is_a_success():
    """The last step is all but zero there, so a bound can hold only to within rounding."""
    rng = np.random.default_rng(0)
    rng.integers([2, 13], [30, 100])
    matrix = rng.standard_normal((68, 25)) * 10 ** rng.uniform(-1.5, 1.5, 25)
    measured = matrix @ (rng.standard_normal(25) * (rng.random(25) < 0.6))
    measured += 10 ** rng.uniform(-3, 0) * rng.standard_cauchy(68)
    weight, x = 10 ** rng.uniform(-3, 1), cp.Variable(25)
    terms = [hj.L1(output="y", target=measured), hj.L1(weight=weight)]
    terms += [hj.Box(lower=-0.5, upper=2), hj.Box(output="sum", upper=0.3)]
    simulator = hj.Simulator(lambda x: {"y": matrix @ x, "sum": x.sum()})
    result = hj.solve(hj.Problem(shape=25, x0=1, simulator=simulator, terms=terms), seed=0)
    objective = cp.norm1(matrix @ x - measured) + weight * cp.norm1(x)
    best = cp.Problem(cp.Minimize(objective), [x >= -0.5, x <= 2, cp.sum(x) <= 0.3]).solve(
        cp.CLARABEL
    )
    assert result.success and result.fun == pytest.approx(best, rel=1e-6)
