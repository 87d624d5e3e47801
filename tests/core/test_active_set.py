"""Unknowns that another term holds still get no samples, and the answer is none the worse."""

import itertools

import numpy as np
import pytest

import hjprox as hj
from benchmarks.problems.assorted import least_value
from hjprox.evaluation.local import LocalEvaluator

SIZE = 40


class Recorder(LocalEvaluator):
    def __init__(self):
        super().__init__()
        self.sizes = []

    def evaluate(self, slices):
        self.sizes.append(len(slices))
        return super().evaluate(slices)


def sparse_fit(seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((60, SIZE)) + rng.standard_normal((60, 1))
    return A, A[:, :4] @ [0.1, 0.2, 0.3, 0.4] + 0.05 * rng.standard_normal(60)


def solve(f, *terms, shape=SIZE, x0=None, **options):
    problem = hj.Problem(shape=shape, x0=x0, terms=[hj.BlackBox(f), *terms])
    with Recorder() as recorder:
        return hj.solve(problem, evaluator=recorder, **{"seed": 0, **options}), recorder.sizes


@pytest.mark.parametrize("algorithm", ["auto", "drs", "pdhg"])
@pytest.mark.parametrize("holder", [hj.L1(weight=3), hj.NonNegative(), hj.Simplex()])
def test_batches_leave_out_the_unknowns_at_zero(holder, algorithm):
    A, y = sparse_fit(0)
    result, sizes = solve(lambda x: np.sum((A @ x - y) ** 2) / 2, holder, algorithm=algorithm)
    assert result.success
    best = least_value(SIZE, [hj.LeastSquares(operator=A, target=y), holder])
    assert result.fun == pytest.approx(best, rel=1e-5)
    assert sum(size < 0.6 * SIZE for size in sizes) >= 4


@pytest.mark.parametrize("seed", range(3))
def test_a_minimum_on_kinks_is_proved_from_measured_slopes(seed):
    A, y = sparse_fit(seed)
    result, _ = solve(lambda x: np.abs(A @ x - y).sum(), hj.L1(weight=10), seed=seed)
    assert result.success
    best = least_value(SIZE, [hj.L1(operator=A, target=y), hj.L1(weight=10)])
    assert result.fun == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_an_unknown_that_is_freed_only_near_the_end_is_not_missed(seed):
    """The last unknown is held at its bound until the first is within 1e-3 of its own optimum."""
    weights = np.geomspace(1, 300, 6)

    def f(x):
        gate = np.logaddexp(0, 1e4 * (abs(x[0] - 2) - 1e-3)) / 1e4
        return 1 + weights @ (x[:6] - 2) ** 2 + (x[6] - 0.1) ** 2 + x[6] * min(1e3 * gate, 1)

    result, _ = solve(f, hj.NonNegative(), shape=7, seed=seed)
    assert result.success
    np.testing.assert_allclose(result.x, [2] * 6 + [0.1], atol=1e-2)


def test_a_black_box_that_fails_on_a_deferred_sample_still_gives_the_answer():
    A, y = sparse_fit(1)
    seen, refused = np.full((50_000, SIZE), np.nan), []
    calls = itertools.count()

    def f(x):
        # A point that differs in one entry from one of many batches ago is a deferred sample.
        seen[call := next(calls)] = x
        old = seen[: max(call - 3 * SIZE, 0)]
        old = old[(old[:, 0] == x[0]) | (old[:, 1] == x[1])]
        if ((old != x).sum(axis=1) == 1).any():
            refused.append(x)
            return np.nan
        return np.abs(A @ x - y).sum()

    result, _ = solve(f, hj.L1(weight=10))
    assert result.failed_evaluations == len(refused) > 0
    assert result.success
    best = least_value(SIZE, [hj.L1(operator=A, target=y), hj.L1(weight=10)])
    assert result.fun == pytest.approx(best, rel=1e-5)


def test_a_fixed_unknown_costs_no_evaluation():
    lower, upper = np.array([-9, -9, *[1] * 20]), np.array([9, 9, *[1] * 20])
    result, sizes = solve(
        lambda x: np.sum((x - 3) ** 4), hj.Box(lower=lower, upper=upper), shape=22
    )
    assert result.success
    alone = solve(lambda x: 320 + np.sum((x - 3) ** 4), hj.Box(lower=-9, upper=9), shape=2)[1]
    assert sizes[:3] == alone[:3] and np.median(sizes) <= 4 and max(sizes) <= max(alone)
