"""Black boxes as people have them: failing, bounded, badly scaled, rounded and noisy."""

import numpy as np
import pytest

import hjprox as hj
from benchmarks.problems.assorted import least_value

RNG = np.random.default_rng(0)
A = RNG.standard_normal((20, 5))
Y = A @ [1, 0, -2, 0, 0.5] + 0.3 * RNG.standard_normal(20)
LOSSES = {
    "smooth": (lambda x: np.sum((A @ x - Y) ** 2) / 2, hj.LeastSquares(operator=A, target=Y)),
    "kinked": (lambda x: np.abs(A @ x - Y).sum(), hj.L1(operator=A, target=Y)),
}
smooth = LOSSES["smooth"][0]


def solve(*terms, shape=5, x0=None, scale=None, **options):
    problem = hj.Problem(shape=shape, terms=terms, x0=x0, scale=scale)
    return hj.solve(problem, **{"seed": 0, **options})


def recorded(f):
    def function(x):
        function.points.append(x.copy())
        return f(x)

    function.points = []
    return function


def error(x, loss):
    """The relative error of `loss + L1` at `x`."""
    f, term = LOSSES[loss]
    return (f(x) + np.abs(x).sum()) / least_value(5, [term, hj.L1()]) - 1


def test_nan_everywhere_fails_within_a_few_batches():
    result = solve(hj.BlackBox(lambda x: np.nan))
    assert result.status == "failed"
    assert "NaN" in result.message
    assert result.failed_evaluations == result.nfev < 60


@pytest.mark.parametrize("bad", [lambda: np.nan, lambda: np.inf, lambda: -np.inf, lambda: 1 / 0])
def test_a_failing_region_is_counted_shown_and_avoided(bad):
    result = solve(
        hj.BlackBox(lambda x: bad() if x[1] > 0.4 or x[0] > 1.2 else smooth(x)), hj.L1(), scale=5
    )
    assert result.success
    assert error(result.x, "smooth") < 1e-5
    assert result.failed_evaluations > 0
    assert f"{result.failed_evaluations} of {result.nfev}" in result.warnings[-1]
    point = result.failures[0].point
    assert point[1] > 0.4 or point[0] > 1.2


def test_a_minimum_beyond_a_failing_region_is_approached_along_its_edge():
    result = solve(hj.BlackBox(lambda x: np.nan if x[0] > 0.5 else smooth(x)))
    best = least_value(5, [LOSSES["smooth"][1], hj.Box(lower=-99, upper=[0.5, 99, 99, 99, 99])])
    assert result.fun == pytest.approx(best, rel=1e-3)
    assert not result.success


@pytest.mark.parametrize("penalty", [1e3, 1e10, 1e100, 1.7e308])
def test_a_huge_value_that_stands_for_failure(penalty):
    result = solve(
        hj.BlackBox(lambda x: penalty if x[1] > 0.4 or x[0] > 1.2 else smooth(x)), hj.L1(), scale=5
    )
    assert error(result.x, "smooth") < 1e-5


@pytest.mark.parametrize("power", [2, 8])
def test_a_poor_start_does_not_loosen_the_tolerance(power):
    def f(x):
        return 1 + np.sum((x - 1) ** power) + np.abs(A @ (x - 1)).sum()

    result = solve(hj.BlackBox(f), x0=1e3, scale=1)
    assert result.success
    assert result.fun < 1 + 1e-5


def test_a_start_that_fails_is_left():
    result = solve(hj.BlackBox(lambda x: np.sum(x - np.log(x)) if x.min() > 0 else np.nan))
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-2)


def test_scattered_failures_do_not_stop_the_run():
    result = solve(hj.BlackBox(lambda x: smooth(x) if hash(tuple(x)) % 10 else np.nan), hj.L1())
    assert result.success
    assert result.failed_evaluations > 0
    assert error(result.x, "smooth") < 1e-5


def test_seeds():
    box, before = hj.BlackBox(LOSSES["kinked"][0]), np.random.get_state()[1].copy()  # noqa: NPY002
    drawn = solve(box, seed=None, max_iterations=5)
    assert np.array_equal(solve(box, seed=drawn.seed, max_iterations=5).x, drawn.x)
    zero, again, one = (solve(box, seed=seed, max_iterations=5) for seed in (0, 0, 1))
    assert zero.seed == 0
    assert np.array_equal(zero.x, again.x)
    assert not np.array_equal(zero.x, one.x)
    assert np.array_equal(np.random.get_state()[1], before)  # noqa: NPY002


@pytest.mark.parametrize("scale", [[5, 10_000], None])
def test_unknowns_of_very_different_sizes(scale):
    def f(x):
        return (x[0] / 3 - 1) ** 2 + abs(x[1] / 12_000 - x[0] / 3) + 1

    result = solve(hj.BlackBox(f), hj.Box(lower=[0, 500], upper=[10, 20_000]), shape=2, scale=scale)
    assert result.success
    np.testing.assert_allclose(result.x, [3, 12_000], rtol=2e-3)


@pytest.mark.parametrize(
    "options", [{}, {"estimator": "paper", "samples": 50, "max_iterations": 20}, {"samples": 40}]
)
@pytest.mark.parametrize("noisy", [False, True])
def test_no_sample_leaves_the_domain(options, noisy):
    f, rng = recorded(smooth), np.random.default_rng(0)
    domain = hj.Box(lower=[0, 0, -1, 0.2, 0], upper=[0.5, 1, 1, 0.2, 9])
    box = hj.BlackBox(
        lambda x: f(x) + noisy * 1e-3 * rng.standard_normal(), domain=domain, noisy=noisy
    )
    if "estimator" in options:
        domain = hj.Box(lower=-0.3, upper=0.5)
        box = box.model_copy(update={"domain": domain})
    result = solve(box, **{"max_iterations": 40, **options})
    assert len(f.points) == result.nfev > 0
    assert np.all((f.points >= domain.lower) & (f.points <= domain.upper))
    if "estimator" not in options:
        assert smooth(result.x) == pytest.approx(
            least_value(5, [LOSSES["smooth"][1], domain]), rel=1e-3
        )


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("budget", [20, 21, 33, 100])
def test_the_budget_is_never_passed(budget, noisy):
    f = recorded(smooth)
    result = solve(hj.BlackBox(f, noisy=noisy), max_evaluations=budget)
    assert len(f.points) == result.nfev <= budget
    assert np.isfinite(result.fun)


def test_too_small_a_budget_is_refused_with_the_least_that_would_do():
    box = hj.BlackBox(lambda x: np.sum((x - 1) ** 2))
    with pytest.raises(hj.ProblemError, match="least that would do") as caught:
        solve(box, shape=30, max_evaluations=20)
    least = int(str(caught.value).split()[-1])
    assert solve(box, shape=30, max_evaluations=least).fun <= 30


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("factor", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e6), (1, -1e6)])
def test_the_objectives_units_do_not_matter(loss, factor, shift):
    result = solve(hj.BlackBox(lambda x: factor * LOSSES[loss][0](x) + shift), hj.L1(weight=factor))
    assert result.success
    assert error(result.x, loss) < 1e-5


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(
    ("rounding", "accuracy"),
    [(np.float32, 1e-4), (lambda v: float(f"{v:.5e}"), 1e-3), (lambda v: round(v, 3), 1e-2)],
)
def test_rounded_values(loss, rounding, accuracy):
    result = solve(hj.BlackBox(lambda x: rounding(LOSSES[loss][0](x))), hj.L1())
    assert error(result.x, loss) < (max(1e-4, result.precision) if result.success else accuracy)
    assert not result.precision > accuracy
    assert result.success or any("rounded" in warning for warning in result.warnings)


def test_whole_numbers():
    result = solve(hj.BlackBox(lambda x: int(1000 * smooth(x))), hj.L1(weight=1000))
    assert error(result.x, "smooth") < 1e-3


@pytest.mark.parametrize("declared", [True, False])
def test_under_noise_the_point_is_no_lucky_draw_and_its_value_is_a_fresh_mean(declared):
    rng = np.random.default_rng(1)
    box = hj.BlackBox(lambda x: smooth(x) + 0.5 * rng.standard_normal(), noisy=declared)
    result = solve(box, hj.L1(), max_evaluations=3000)
    true = smooth(result.x) + np.abs(result.x).sum()
    assert true - least_value(5, [LOSSES["smooth"][1], hj.L1()]) < 0.05
    assert result.standard_error == pytest.approx(0.5 / np.sqrt(32), rel=0.4)
    assert abs(result.fun - true) < 3.5 * result.standard_error
    assert any("treated as noisy" in warning for warning in result.warnings) != declared


def test_a_noisy_run_that_is_cut_off_claims_no_precision():
    rng = np.random.default_rng(0)
    box = hj.BlackBox(lambda x: smooth(x) + rng.standard_normal(), noisy=True)
    assert np.isnan(solve(box, callback=lambda row: row.iteration == 3).standard_error)


def test_blocks_share_their_evaluations():
    centres = RNG.standard_normal((100, 2))
    box = hj.BlackBox(lambda x: np.linalg.norm(x.reshape(-1, 2), axis=1), block_size=2)
    result = solve(box, hj.LeastSquares(target=centres.ravel()), shape=200)
    shrunk = centres * np.maximum(1 - 1 / np.linalg.norm(centres, axis=1, keepdims=True), 0)
    np.testing.assert_allclose(result.x, shrunk.ravel(), atol=1e-2)
    assert result.nfev < 200


@pytest.mark.parametrize("loss", LOSSES)
def test_a_warm_start_begins_where_the_earlier_run_ended(loss):
    terms = hj.BlackBox(LOSSES[loss][0]), hj.L1()
    first = solve(*terms, x0=30, scale=1)
    second = solve(*terms, x0=30, scale=1, warm_start=first)
    assert second.success
    assert second.history[0].objective == first.fun >= second.fun
    assert second.nfev < first.nfev
