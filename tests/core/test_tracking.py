"""`estimator="tracking"` against CVXPY, quadrature and closed forms."""

from contextlib import suppress

import numpy as np
import pytest
from pydantic import ValidationError

import hjprox as hj
from benchmarks.problems.assorted import least_value
from hjprox.evaluation.local import LocalEvaluator
from hjprox.solving.driver import Run

RNG = np.random.default_rng(0)
A = RNG.standard_normal((12, 5))
LOSS = hj.LeastSquares(operator=A, target=A @ [2, 0, 0, -1, 0] + 0.1 * RNG.standard_normal(12))
SAMPLED = [LOSS, hj.L1(weight=2, prox="hj")]


def solve(terms, shape=5, **options):
    problem = hj.Problem(shape=shape, terms=terms)
    return hj.solve(problem, **{"estimator": "tracking", "seed": 0, **options})


def box(function, **fields):
    return hj.BlackBox(function, batched=True, **fields)


def bowl(points):
    """With `hj.L1()` beside it, its minimum is at 1.5 in each of three unknowns, and is 6.25."""
    return 1 + np.sum((points - 2) ** 2, axis=1)


@pytest.mark.parametrize(
    ("algorithm", "penalties"),
    [
        ("pgd", [hj.L1(weight=2)]),
        ("dys", [hj.GroupL2(weight=2, groups=[[0, 1, 2], [4]]), hj.L1()]),
        ("drs", [hj.L1(weight=2, operator=np.diff(np.eye(5), axis=0)), hj.L2Ball(radius=1)]),
        ("pdhg", [hj.TotalVariation(weight=2), hj.NonNegative()]),
    ],
)
def test_each_splitting_reaches_cvxpys_optimum(algorithm, penalties):
    sampled = [term.model_copy(update={"prox": "hj"}) for term in penalties]
    result = solve([LOSS, *sampled], algorithm=algorithm)
    assert result.success
    assert not result.warnings
    assert result.fun == pytest.approx(least_value((5,), [LOSS, *penalties]), rel=1e-5)
    assert result.violation < 1e-5


def test_kinks_that_are_oblique_and_badly_scaled_are_learned():
    mixing = np.linalg.qr(A)[1] * np.logspace(0, 3, 5)
    result = solve([box(lambda x: 1 + np.abs((x - 3) @ mixing.T).sum(axis=1))])
    assert result.success
    assert result.fun == pytest.approx(1, abs=1e-6)


def test_each_prox_is_one_batch_and_the_history_describes_it():
    batches = []

    class Counting(LocalEvaluator):
        def evaluate(self, slices):
            batches.append((slices[0].term, sum(len(piece.points) for piece in slices)))
            return super().evaluate(slices)

    terms = [box(bowl), box(lambda x: np.abs(x).sum(axis=1))]
    result = solve(terms, 3, evaluator=Counting(), samples=51, max_iterations=4, algorithm="drs")
    # The first batch measures the terms' range, and each step ends with its point's values.
    assert batches == [(0, 10)] + [(0, 51), (1, 51), (0, 2)] * 4
    assert [row.samples for row in result.history] == [51] * 4
    assert all(row.delta > 0 and 1 <= row.effective_samples <= 51 for row in result.history)
    assert result.plan.evaluations_per_batch == 104


def test_left_alone_delta_falls_and_the_batch_follows_the_models_error():
    smooth, kinked = (
        solve([LOSS, box(f)], max_iterations=60).history
        for f in (bowl, lambda x: 20 * np.abs(x).sum(axis=1))
    )
    assert smooth[-1].delta < smooth[0].delta / 100
    assert smooth[-1].effective_samples > 0.8 * smooth[-1].samples
    assert np.mean([row.samples for row in kinked[30:]]) > 1.2 * smooth[-1].samples


def test_at_a_fixed_delta_many_samples_reach_the_fixed_point_of_the_true_mean():
    # One gradient step of length 1 leads to 0.8 from anywhere, so each output is its HJ-Prox.
    grid = np.linspace(-6, 6, 120_001)
    weights = np.exp(-(np.abs(grid) + (grid - 0.8) ** 2 / 2) / 0.3)
    outputs = []

    def noting(points):
        outputs.extend(points[:, 0] if len(points) == 1 else [])
        return np.abs(points[:, 0])

    terms = [hj.LeastSquares(target=0.8), box(noting)]
    result = solve(terms, 1, algorithm="pgd", step=1, delta=0.3, samples=10_000, max_iterations=25)
    assert np.mean(outputs[-15:]) == pytest.approx(weights @ grid / weights.sum(), abs=2e-3)
    assert not result.success


@pytest.mark.parametrize(
    ("delta", "expected"),
    [
        (0.5, [0.5, 0.5, 0.5]),
        ("k^-2.00001", [1, 2**-2.00001, 3**-2.00001]),
        ("1e-1 * k**-3", [0.1, 0.1 / 8, 0.1 / 27]),
        ({"start": 2, "ratio": 0.1, "floor": 0.05}, [2, 0.2, 0.05]),
        ([0.3, 0.2], [0.3, 0.2, 0.2]),
        (lambda k: 1 / k, [1, 1 / 2, 1 / 3]),
    ],
)
@pytest.mark.parametrize("estimator", ["tracking", "paper"])
def test_a_schedule_is_followed_and_survives_json(delta, expected, estimator):
    options = hj.Options(estimator=estimator, delta=delta, samples=20, max_iterations=3)
    again = hj.Options.model_validate_json(options.model_dump_json())
    assert again == options
    assert [row.delta for row in solve(SAMPLED, **dict(again)).history] == pytest.approx(expected)


@pytest.mark.parametrize("delta", ["k^2", "k^-", [], [1, 0], {"power": -1}, {"powr": 2}, 0, np.inf])
def test_a_bad_schedule_is_named(delta):
    with pytest.raises(ValidationError, match="delta"):
        hj.Options(estimator="tracking", delta=delta)


def test_the_default_estimator_takes_no_schedule():
    with pytest.raises(ValidationError, match="needs the estimator 'tracking'"):
        hj.Options(delta="k^-2")


@pytest.mark.parametrize("delta", ["k^-2.00001", 1e-12])
def test_the_papers_schedule_and_a_cold_start_give_the_right_answer(delta):
    result = solve(SAMPLED, delta=delta, max_iterations=200)
    assert result.fun == pytest.approx(least_value((5,), SAMPLED), rel=1e-4)


def test_a_run_that_freezes_in_a_valley_claims_no_success():
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((20, 20)))[0]
    valley = box(lambda x: 1 + np.abs((x - 1) @ turn) @ np.r_[np.ones(19), 1e-3])
    result = solve([valley], 20, samples=20, max_iterations=350)
    assert result.history[-1].delta < 1e-7
    assert result.fun > 1 + 1e-4
    assert not result.success


def test_a_steep_unknown_does_not_loosen_the_test_of_a_flat_one():
    result = solve([box(lambda x: 1 + np.sum((x * [1e4, 1e-3] - 1) ** 2, axis=1))], 2)
    assert result.success
    assert result.fun == pytest.approx(1, abs=1e-6)


def test_an_objective_that_tends_to_zero_converges():
    result = solve([box(lambda x: bowl(x) - 1)], 3)
    assert result.success
    np.testing.assert_allclose(result.x, 2, atol=1e-5)


@pytest.mark.parametrize("delta", [None, 1e-14])
def test_rounded_values_bring_a_warning_and_no_success(delta):
    terms = [box(lambda x: bowl(x).round(2)), hj.L1()]
    result = solve(terms, 3, delta=delta, max_iterations=150)
    assert not result.success
    assert "rounded" in result.warnings[0]
    np.testing.assert_allclose(result.x, 1.5, atol=0.15)


def test_noise_is_found_and_met_with_more_samples():
    rng = np.random.default_rng(0)
    noisy = box(lambda x: bowl(x) + 0.01 * rng.standard_normal(len(x)))
    result = solve([noisy, hj.L1()], 3, max_iterations=100)
    assert "noisy" in result.warnings[0]
    assert result.history[-1].samples > 5 * result.history[0].samples
    np.testing.assert_allclose(result.x, 1.5, atol=0.03)
    assert abs(result.fun - 6.25) < 4 * result.standard_error


@pytest.mark.parametrize("as_domain", [True, False])
def test_samples_keep_inside_bounds(as_domain):
    def inside_only(points):
        assert np.all((points >= 0) & (points <= [1, 3, 0]))
        return bowl(points)

    bounds = hj.Box(lower=0, upper=[1, 3, 0])
    result = solve(
        [box(inside_only, domain=bounds)] if as_domain else [box(inside_only), bounds], 3
    )
    assert result.success
    assert not result.failed_evaluations
    np.testing.assert_allclose(result.x, [1, 2, 0], atol=1e-4)


def test_failures_are_walls_and_no_evidence():
    walled = box(lambda x: np.where((x[:, 0] < 0.5) | (x[:, 0] > 1), np.nan, bowl(x)))
    result = solve([walled, hj.L1()], 3, max_iterations=150)
    assert not result.success
    np.testing.assert_allclose(result.x, [1, 1.5, 1.5], atol=1e-3)
    assert solve([hj.BlackBox(lambda x: 1 / 0)], 2).status == "failed"


def test_a_huge_value_in_place_of_a_failure_does_not_set_the_step():
    walled = box(lambda x: np.where(x[:, 0] > 0.9, 1e20, bowl(x)))
    np.testing.assert_allclose(solve([walled, hj.L1()], 3).x, [0.9, 1.5, 1.5], atol=0.01)


def test_the_answer_is_never_worse_than_the_start():
    problem = hj.Problem(shape=3, x0=1.5, terms=[box(bowl), hj.L1()])
    assert hj.solve(problem, estimator="tracking", max_iterations=2, seed=0).fun == 6.25


def test_a_batch_that_is_sized_to_the_pool_fills_whole_rounds():
    options = hj.Options(estimator="tracking", samples="auto")
    assert [options.sized_for(workers).samples for workers in (2, 16, 1500)] == [1000, 1008, 1500]


def test_a_sampled_set_that_cannot_be_met_is_infeasible():
    terms = [hj.LeastSquares(), hj.Box(lower=1), hj.L2Ball(radius=1, prox="hj")]
    assert solve(terms, 2).status == "infeasible"


class Interrupting(LocalEvaluator):
    """Raises once, at every seventh batch."""

    count = 0

    def evaluate(self, slices):
        self.count += 1
        if not self.count % 7:
            raise TimeoutError
        return super().evaluate(slices)


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ([LOSS, box(bowl), hj.L2Ball(radius=1, prox="hj")], {"algorithm": "pdhg"}),
        ([box(bowl)], {"delta": "k^-2"}),
    ],
)
def test_neither_a_checkpoint_nor_an_interruption_changes_a_bit(terms, options):
    problem = hj.Problem(shape=5, terms=terms)
    options = hj.Options(estimator="tracking", seed=1, max_iterations=45, **options)
    whole = hj.solve(problem, **dict(options)).model_dump_json()
    resumed, broken = (Run(problem, options, e) for e in (LocalEvaluator(), Interrupting()))
    while not resumed.finished:
        (resumed := Run(problem, options, LocalEvaluator(), resumed.checkpoint())).advance()
    while not broken.finished:
        with suppress(TimeoutError):
            broken.advance()
    assert resumed.result().model_dump_json() == broken.result().model_dump_json() == whole


def test_a_budget_is_kept_to_the_last_evaluation():
    assert solve(SAMPLED, samples=20, max_evaluations=26).nit == 1
    assert solve(SAMPLED, samples=20, max_evaluations=100).nfev == 5 + 4 * 21
    with pytest.raises(hj.ProblemError, match="26"):
        solve(SAMPLED, samples=20, max_evaluations=25)
