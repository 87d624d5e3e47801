"""What a plan says in words, and its count of workers beside the calls that a run makes."""

import numpy as np
import pytest

import hjprox as hj
from hjprox.evaluation.local import LocalEvaluator
from hjprox.planning.plan import make_plan

BOX = hj.BlackBox(lambda x: np.abs(x - 1).sum())
BATCHED = hj.BlackBox(lambda x: np.abs(x - 1).sum(axis=1), batched=True)


def plan(shape, terms, **options):
    return make_plan(hj.Problem(shape=shape, terms=terms), hj.Options(**options))


@pytest.mark.parametrize(
    ("shape", "terms", "algorithm"),
    [
        (3, [BOX, hj.L1()], "drs"),
        (500, [hj.LeastSquares(target=1), hj.L1()], "pgd"),
        ((200, 200), [hj.LeastSquares(target=1), hj.TotalVariation()], "pdhg"),
    ],
)
def test_a_plan_speaks_of_operators_only_if_there_are_any(shape, terms, algorithm):
    found = plan(shape, terms)
    assert found.algorithm == algorithm
    assert "operator" not in found.summary
    assert "operator" in plan(shape, [*terms, hj.L1(operator=hj.Difference())]).summary


@pytest.mark.parametrize("estimator", ["tracking", "paper"])
@pytest.mark.parametrize("terms", [[BOX], [BATCHED], [BOX, BATCHED, hj.L1(prox="hj")]])
def test_the_workers_are_the_most_calls_in_one_batch(estimator, terms):
    widths = []

    class Noting(LocalEvaluator):
        def evaluate(self, slices):
            widths.append(len(slices))
            return super().evaluate(slices)

    options = {"estimator": estimator, "samples": 50, "max_iterations": 2, "evaluator": Noting()}
    found = hj.solve(hj.Problem(shape=3, terms=terms), **options).plan
    assert found.workers == max(widths)
    assert f"keep {found.workers} workers busy. A larger `samples`" in found.summary


def test_the_plan_says_what_would_use_more_workers():
    narrow, wide = plan(5, [BOX]), plan(5, [BOX], samples=64)
    assert narrow.workers == narrow.evaluations_per_batch < 48 < wide.workers <= 64
    assert all(word in narrow.summary for word in ("`samples`", "auto", "`starts`"))
    assert "`batched=False`" in plan(5, [BATCHED]).summary


def test_a_fit_counts_its_simulators_calls():
    reader = hj.LeastSquares(output="y", target=[1, 2, 3])
    problem = hj.Problem(shape=3, simulator=hj.Simulator(np.exp), terms=[reader])
    assert make_plan(problem, hj.Options()).workers == 4


def test_known_terms_need_no_workers():
    found = plan(5, [hj.LeastSquares(), hj.L1(prox="hj")])
    assert found.workers == 0
    assert "worker" not in found.summary
