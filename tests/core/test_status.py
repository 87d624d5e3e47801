"""A run says truthfully why it stopped."""

import numpy as np
import pytest

import hjprox as hj
from hjprox.models.interface import Summary
from hjprox.solving.stopping import Criteria, StoppingState, assess
from hjprox.splitting.evidence import Point

PULL = hj.LeastSquares(operator=np.diag([1.0, 3.0]), target=[3, 0.5])


def solve(*terms, shape=2, x0=None, **options):
    return hj.solve(hj.Problem(shape=shape, terms=terms, x0=x0), **{"seed": 0, **options})


@pytest.mark.parametrize("algorithm", ["pgd", "dys"])
def test_too_large_a_step_is_refused_with_the_bound(algorithm):
    with pytest.raises(hj.ProblemError, match=r"must be below 0\.2"):
        solve(PULL, hj.L1(), algorithm=algorithm, step=1.0)
    assert solve(PULL, hj.L1(), algorithm=algorithm, step=0.2).success


@pytest.mark.parametrize("algorithm", ["pgd", "drs", "dys", "pdhg"])
@pytest.mark.parametrize("prox", ["exact", "hj"])
def test_a_tiny_step_or_delta_is_no_evidence(algorithm, prox):
    result = solve(
        PULL, hj.L1(prox=prox), algorithm=algorithm, step=1e-13, delta=1e-14, max_iterations=8
    )
    assert not result.success or result.x == pytest.approx([2, 1 / 18], abs=1e-3)


@pytest.mark.parametrize("prox", ["exact", "hj"])
def test_constraints_that_cannot_all_hold(prox):
    result = solve(PULL, hj.L2Ball(prox=prox), hj.Box(lower=[2, -5], upper=5))
    assert (result.success, result.status) == (False, "infeasible")
    assert 0.4 < result.violation < 1.1
    assert "Relax" in result.message


@pytest.mark.parametrize(
    "terms",
    [
        [hj.Linear(coefficients=[1, -1]), hj.NonNegative()],
        [hj.Linear(coefficients=[2, 0]), hj.L1(prox="hj")],
        [hj.BlackBox(lambda x: x[0] + x[1] ** 2)],
    ],
)
def test_an_objective_with_no_minimum_diverges(terms):
    assert solve(*terms).status == "diverged"


@pytest.mark.parametrize(
    "limit", [{"max_iterations": 2}, {"max_evaluations": 25}, {"max_seconds": 1e-9}]
)
def test_a_budget_is_named(limit):
    result = solve(hj.BlackBox(lambda x: np.sum(np.exp(x) - 5 * x)), **limit)
    assert (result.success, result.status) == (False, "budget")
    assert next(iter(limit)) in result.message


def test_the_best_point_is_returned_with_its_own_value():
    seen = []

    def f(x):
        seen.append(np.abs(x - [0.3, 0.1]).sum())
        return seen[-1]

    worse_at_the_end = 0
    for most in range(1, 8):
        result = solve(hj.BlackBox(f), max_iterations=most)
        worse_at_the_end += seen[-1] > 1.1 * result.fun
        assert result.fun == f(result.x) == min(row.objective for row in result.history)
    assert worse_at_the_end


def test_evidence_for_a_point_that_is_not_quite_feasible_does_not_vouch_for_the_best():
    x, state = np.zeros(2), StoppingState(best=Point(np.ones(2), 9.0), first=20.0)
    for iteration in range(1, 9):
        summary = Summary(Point(x, 5.0, 1e-5, 1e-5), x, 0.0, 5.0, np.ones(2), 1)
        state = assess(state, summary, iteration, Criteria(1e-6, 40, np.ones(2)))
    assert (state.best.objective, state.gap, state.status) == (9.0, 4.0, "running")


def test_an_unknown_with_a_huge_scale_that_was_not_given_is_found():
    result = solve(hj.BlackBox(lambda x: 1 + np.abs(x / [1e-3, 1, 1e4] - 3).sum()), shape=3)
    assert result.fun < 1 + 1e-5


def test_a_vast_first_drop_is_not_taken_for_an_objective_that_tends_to_zero():
    t = np.linspace(0, 5, 30)
    box = hj.BlackBox(lambda x: 1 + np.sum((x[0] * np.exp(x[1] * t) - 2 * np.exp(-0.7 * t)) ** 2))
    result = solve(box, x0=[1, 5], max_iterations=100)
    assert result.fun < 1 + 1e-5 or not result.success


def test_history_follows_the_run():
    result = solve(PULL, hj.BlackBox(lambda x: np.abs(x).sum()))
    first, last = result.history[1], result.history[-1]
    assert (last.iteration, last.evaluations, last.objective) == (
        result.nit,
        result.nfev,
        result.fun,
    )
    assert last.residual <= 1e-6 < first.residual
    assert 0 < last.delta < first.delta
    assert last.effective_samples >= 1


def test_proof_of_nonconvexity_is_reported_and_the_point_is_stationary():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60, 5))
    y = X @ np.arange(5.0) + 0.1 * rng.standard_normal(60)
    result = solve(hj.BlackBox(lambda x: np.log1p((X @ x - y) ** 2).sum()), shape=5)
    assert result.success
    assert "not convex" in result.warnings[0]
    residual = X @ result.x - y
    assert np.abs(2 * residual / (1 + residual**2) @ X).max() < 1e-2


def test_a_convex_term_draws_no_warning():
    X = np.random.default_rng(0).standard_normal((40, 8))
    result = solve(hj.BlackBox(lambda x: np.abs(X @ x - 1).sum()), shape=8)
    assert result.success
    assert result.warnings == []


def test_a_function_that_ignores_its_argument_is_pointed_out():
    assert "flat" in solve(hj.BlackBox(lambda x: 1.0), PULL).warnings[0]


def test_a_callback_stops_the_run():
    result = solve(
        hj.BlackBox(lambda x: np.sum((x - 3) ** 4)), callback=lambda row: row.iteration == 3
    )
    assert (result.status, result.nit) == ("cancelled", 3)
