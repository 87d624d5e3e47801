"""The four splittings and the planner, against CVXPY and against each other."""

import numpy as np
import pytest

import hjprox as hj
from benchmarks.honesty import WRONG, trial
from benchmarks.problems.assorted import least_value
from benchmarks.problems.experiments import fused_lasso, lasso, sparse_group_lasso, total_variation
from hjprox.splitting.drs import douglas_rachford
from hjprox.splitting.dys import davis_yin
from hjprox.splitting.pgd import proximal_gradient

RNG = np.random.default_rng(0)
A, Y, B = RNG.standard_normal((12, 6)), RNG.standard_normal(12), RNG.standard_normal((9, 6))
LOSS = hj.LeastSquares(operator=A, target=Y)
PENALTIES = {
    "pgd": [hj.L1(weight=1.3)],
    "drs": [hj.L2(weight=1.3), hj.NonNegative()],
    "dys": [hj.L1(weight=0.7), hj.L2Ball(radius=0.3)],
    "pdhg": [hj.L1(weight=0.4, operator=B, target=0.1), hj.Box(lower=-0.1, upper=1)],
}


@pytest.mark.parametrize("relaxation", [None, 1.3])
@pytest.mark.parametrize("prox", ["exact", "hj"])
@pytest.mark.parametrize("algorithm", PENALTIES)
def test_each_algorithm_matches_cvxpy(algorithm, prox, relaxation):
    penalties = [term.model_copy(update={"prox": prox}) for term in PENALTIES[algorithm]]
    problem = hj.Problem(shape=6, terms=[LOSS, *penalties])
    result = hj.solve(problem, algorithm=algorithm, relaxation=relaxation, seed=0)
    assert result.success
    assert result.plan.algorithm == algorithm
    assert result.x.shape == (6,)  # Not the 9 or 12 entries of a dual point.
    assert (result.nfev > 0) == (prox == "hj")
    assert result.fun == pytest.approx(least_value(6, problem.terms), rel=1e-5)
    assert result.violation < 1e-5


@pytest.mark.parametrize("algorithm", PENALTIES)
def test_a_black_box_with_a_gradient_serves_in_every_algorithm(algorithm):
    box = hj.BlackBox(lambda x: np.sum((A @ x - Y) ** 2) / 2, gradient=lambda x: (A @ x - Y) @ A)
    result = hj.solve(
        hj.Problem(shape=6, terms=[box, *PENALTIES["pgd"]]), algorithm=algorithm, seed=0
    )
    assert result.success
    assert result.fun == pytest.approx(least_value(6, [LOSS, *PENALTIES["pgd"]]), rel=1e-6)
    assert result.nfev < 40


def test_davis_yin_reduces_to_douglas_rachford_and_to_pgd():
    def shrink(u):
        return hj.L1().proximal(u, 0.05)

    def project(u):
        return hj.Simplex().proximal(u, 1)

    def descend(x):
        return 0.03 * (A @ x - Y) @ A

    a = b = c = d = np.arange(6.0)
    for _ in range(30):
        a, b = (
            davis_yin(a, shrink, project, np.zeros_like).z,
            douglas_rachford(b, shrink, project).z,
        )
        c, d = davis_yin(c, np.copy, shrink, descend).z, proximal_gradient(d, shrink, descend).z
        np.testing.assert_allclose(a, b, atol=1e-13)
        np.testing.assert_allclose(c, d, atol=1e-13)
    assert np.abs(c - np.arange(6.0)).max() > 1


def test_pdhg_solves_the_linear_system_on_which_it_cycles_without_extrapolation():
    system = hj.Affine(operator=[[2.0, 1], [1, -1]], target=[3, 0])
    problem = hj.Problem(shape=2, terms=[system, hj.Linear(coefficients=[1, 1])])
    result = hj.solve(problem, algorithm="pdhg", relaxation=1.0)
    assert result.success
    np.testing.assert_allclose(result.x, [1, 1], atol=1e-5)


def test_an_algorithm_that_cannot_fit_is_refused_with_one_that_can():
    problem = hj.Problem(shape=6, terms=[LOSS, *PENALTIES["pdhg"]])
    with pytest.raises(hj.ProblemError, match=r"terms\[1\] has no gradient.*Use drs"):
        hj.solve(problem, algorithm="pgd")
    assert hj.solve(problem, algorithm="drs").success


def test_the_plan_counts_the_evaluations_of_a_batch():
    box = hj.BlackBox(lambda x: np.sum((x - 1) ** 4))
    result = hj.solve(hj.Problem(shape=6, terms=[box, hj.L1(prox="hj"), hj.NonNegative()]), seed=0)
    assert [(t.sampled, t.blocks) for t in result.plan.terms] == [(True, 1), (True, 6), (False, 6)]
    sizes = np.diff([row.evaluations for row in result.history])
    assert np.median(sizes) == result.plan.evaluations_per_batch


@pytest.mark.parametrize("seed", range(24))
def test_random_problems_succeed_and_are_right(seed):
    case, result, error = trial(seed)
    assert result.success == np.isfinite(case.best)
    assert error < WRONG or not result.success


@pytest.mark.parametrize(
    ("experiment", "mode"),
    [
        (lasso(), "exact"),
        (lasso(), "hj"),
        (sparse_group_lasso(), "opaque"),
        (total_variation(side=16), "exact"),
        (total_variation(side=16), "hj"),
    ],
    ids=lambda value: getattr(value, "name", value),
)
def test_the_papers_experiments(experiment, mode):
    result = hj.solve(experiment.problem(mode), algorithm=experiment.algorithm, seed=0)
    assert result.success
    assert result.fun == pytest.approx(experiment.objective(result.x), rel=1e-12)
    assert result.fun == pytest.approx(experiment.best, rel=1e-6)


def test_the_papers_estimator_claims_no_success_when_it_never_improves():
    problem = fused_lasso().problem("hj")
    result = hj.solve(problem, estimator="paper", algorithm="drs", seed=0, max_iterations=5)
    assert result.status == "budget"


def test_the_papers_estimator_warns_and_claims_no_success():
    experiment = sparse_group_lasso()
    result = hj.solve(experiment.problem("hj"), estimator="paper", seed=0, max_iterations=60)
    assert result.fun > 1.01 * experiment.best
    assert not result.success
    assert "collapsed" in result.warnings[0]
    assert result.history[-1].effective_samples < 5
    assert result.history[-1].delta == 60**-2.00001
