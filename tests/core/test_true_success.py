"""Black boxes that are not convex, not scaled or not exact: success is true, and timely."""

import numpy as np
import pytest
from scipy.optimize import least_squares, minimize

import hjprox as hj

TIMES = np.linspace(0.5, 10, 30)


def solve(f, x0, *terms, scale=None, **options):
    problem = hj.Problem(shape=len(x0), x0=x0, scale=scale, terms=[hj.BlackBox(f), *terms])
    with np.errstate(all="ignore"):
        return hj.solve(problem, **{"seed": 0, **options})


def fit(model, truth, noise):
    """A sum of squares, and its least value by SciPy from the truth."""
    truth, clean = np.array(truth, float), model(truth)
    seen = clean + noise * np.random.default_rng(0).standard_normal(clean.shape)
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": None}
    best = least_squares(lambda z: (model(z * truth) - seen) / noise, 0 * truth + 1, **tight)
    return (lambda p: float(np.sum(((model(p) - seen) / noise) ** 2))), 2 * best.cost


def is_right(result, best):
    return result.success and abs(result.fun - best) <= 10 * result.precision * abs(best)


SATURATION = fit(lambda p: p[0] * (1 - np.exp(-p[1] * TIMES)), [20, 0.4], 0.2)
WAVE = fit(lambda p: p[0] * np.exp(-p[1] * TIMES) + np.sin(p[2] * TIMES), [3, 0.6, 1.1], 0.03)


@pytest.mark.parametrize("epoch", [1e6, 1.7e9])
@pytest.mark.parametrize("how", ["black box", "scaled", "known"])
def test_a_line_through_timestamps_is_followed_down_its_valley(how, epoch):
    since = np.linspace(0, 3600, 60)
    A = np.c_[np.ones(60), epoch + since]
    y = 0.25 + 2e-5 * since + 1e-4 * np.random.default_rng(0).standard_normal(60)
    best = np.sum((np.polyval(np.polyfit(since, y, 1), since) - y) ** 2) / 2
    if how == "known":
        result = hj.solve(hj.Problem(shape=2, terms=[hj.LeastSquares(operator=A, target=y)]))
    else:
        scale = [1e4, 1e-5] if how == "scaled" else None
        result = solve(lambda p: np.sum((A @ p - y) ** 2) / 2, [0, 0], scale=scale)
    assert result.success
    assert result.fun == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("x0", [[0, 0], [1, 60]], ids=["saddle", "plateau"])
def test_a_start_where_slopes_vanish_is_left(x0):
    assert is_right(solve(SATURATION[0], x0, hj.NonNegative()), SATURATION[1])


def test_a_plateau_that_cannot_be_left_is_named_and_is_no_success():
    def f(p):
        return 2 + np.log1p((p[0] - 30) ** 2) + np.tanh(np.exp(-p[1]))

    result = solve(f, [1, 200])
    assert result.status == "stalled"
    assert "plateau" in result.message and "x[1]" in result.message


@pytest.mark.parametrize("size", [3, 25])
def test_an_unknown_with_no_effect_is_named(size):
    result = solve(lambda x: 1 + np.sum((x[1:] - 2) ** 2), np.ones(size))
    assert is_right(result, 1)
    assert [text for text in result.warnings if "Small changes of x[0] had no effect" in text]


def test_a_parameter_with_no_effect_is_called_by_its_name():
    parameters = {"held": hj.Parameter(start=1, fixed=True), "used": 1.0, "idle": 1.0}
    box = hj.BlackBox(lambda p: 1 + (p["used"] - 2) ** 2)
    result = hj.solve(hj.Problem(parameters=parameters, terms=[box]), seed=0)
    assert "changes of idle had no effect" in result.warnings[0]


def test_a_direction_with_no_effect_is_named():
    result = solve(lambda x: 1 + (x[0] + x[1] - 3) ** 2 + (x[2] - 1) ** 2, [1, 1, 3])
    assert is_right(result, 1)
    assert "a combination of x[0] and x[1] had no effect" in result.warnings[0]


@pytest.mark.parametrize("size", [2, 25])
def test_a_stair_is_climbed_down_or_pointed_out(size):
    result = solve(lambda x: 1 + (int(x[0]) - 30) ** 2 + np.sum((x[1:] - 2) ** 2), [20.5] * size)
    assert result.fun < 20
    assert result.warnings


@pytest.mark.parametrize("seed", [1, 2])
def test_a_delay_cut_to_whole_samples_is_no_silent_success(seed):
    samples = np.arange(200.0)

    def response(gain, lag, delay):
        return gain * (1 - np.exp(-np.maximum(samples - int(delay), 0) / lag))

    seen = response(2, 15, 30) + 0.02 * np.random.default_rng(8).standard_normal(200)
    bounds = hj.Box(lower=[0, 0.1, 0])
    result = solve(lambda p: np.sum((response(*p) - seen) ** 2), [1, 10, 20.5], bounds, seed=seed)
    assert any("x[2] had no effect" in text or "rough" in text for text in result.warnings)


@pytest.mark.parametrize("size", [2, 25])
def test_a_start_where_a_constant_stands_for_failure_is_left(size):
    result = solve(lambda x: 1e10 if x[0] > 2 else 1 + np.sum((x - 1) ** 2), [5.0] * size)
    assert is_right(result, 1)


@pytest.mark.parametrize("prior", [[], [hj.LeastSquares(target=1.0)]])
def test_a_constant_that_stands_for_failure_everywhere_is_no_success(prior):
    result = solve(lambda x: 1e10, [0.0, 0.0], *prior)
    assert result.status == "stalled" and "1e+10 wherever it was sampled" in result.message


@pytest.mark.parametrize("height", [3e-15, 3e9])
def test_the_start_shows_the_size_of_an_unknown(height):
    f, best = fit(
        lambda p: p[0] * np.exp(-(((TIMES - p[1]) / p[2]) ** 2)), [height, 5, 2], height / 30
    )
    result = solve(f, [height / 2, 4.5, 3])
    assert is_right(result, best) and result.nfev < 300


@pytest.mark.parametrize("x0", [[1e-12, 1.0], [1e-12, 1e-12]])
def test_a_start_that_only_stands_for_zero_shows_no_size(x0):
    result = solve(lambda x: 1 + np.sum(np.cosh(x - 2)), x0)
    assert is_right(result, 3) and result.nfev < 200


def test_a_start_at_an_exact_fit_is_a_prompt_success():
    result = solve(lambda p: np.sum((np.exp(-p[0] * TIMES) * p[1] - np.exp(-TIMES)) ** 2), [1, 1])
    assert result.success and result.fun == 0 and result.nfev < 150


def test_a_small_least_value_is_not_taken_for_zero():
    result = solve(lambda x: 1 + (1e4 * x[0] - 1) ** 2 + (1e-3 * x[1] - 1) ** 2, [0, 0])
    assert is_right(result, 1)


def test_a_default_tolerance_follows_the_noise_and_a_given_one_does_not():
    def printed(p):
        return float(f"{WAVE[0](p):.3e}")

    result, strict = (solve(printed, [2, 1, 1], **given) for given in ({}, {"tolerance": 1e-6}))
    assert result.success and 1e-5 < result.precision < 1e-2 and result.nfev < 300
    assert WAVE[0](result.x) <= WAVE[1] * (1 + result.precision)
    assert strict.status == "stalled" and np.isnan(strict.precision)


def test_under_random_noise_a_run_ends_at_the_noise_unless_it_has_a_budget_to_spend():
    rng = np.random.default_rng(0)

    def noisy(p):
        return WAVE[0](p) * (1 + 1e-3 * rng.standard_normal())

    short, long = solve(noisy, [2, 1, 1]), solve(noisy, [2, 1, 1], max_evaluations=1000)
    assert short.nfev < 500 and long.nfev > 950
    for result in (short, long):
        assert result.success and 1e-3 < result.precision < 0.05
        assert WAVE[0](result.x) <= WAVE[1] * (1 + result.precision)


def test_a_ripple_is_smoothed_over():
    def rippled(x):
        return (10 + np.sum((x - 3) ** 2)) * (1 + 2e-3 * np.sin(900 * x).sum())

    result = solve(rippled, [1.0, 1.5, 2.0])
    assert np.sum((result.x - 3) ** 2) < 0.2
    assert result.success and result.precision > 1e-3


@pytest.mark.parametrize("start", [[-12, 10], [-8, 30], [6, -20], [-5, 40]])
def test_a_ripple_on_the_floor_of_a_valley_holds_no_success(start):
    def valley(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (x[0] - 1) ** 2

    result = solve(lambda x: (1 + valley(x)) * (1 + 1e-3 * np.sin(300 * x.sum())), start)
    assert not result.success or valley(result.x) < 100 * result.precision * result.fun


def test_a_rounded_kink_is_not_taken_for_a_ripple():
    result = solve(lambda x: 5 + np.sqrt(1e-4 + (x - [1, 2]) ** 2).sum(), [3.0, 0.5])
    assert is_right(result, 5.02) and result.precision == 1e-6


@pytest.mark.parametrize("seed", range(6))
def test_kinks_near_a_smooth_minimum_are_not_taken_for_a_ripple(seed):
    rng = np.random.default_rng(seed)
    kinks = 3 + 0.3 * rng.standard_normal((4, 3))
    terms = [hj.BlackBox(lambda x: 0.1 * np.abs(x - kinks).sum()), hj.LeastSquares(target=[3] * 3)]
    result = hj.solve(hj.Problem(shape=3, terms=terms), seed=seed)
    assert result.success and result.precision == 1e-6


def test_kinks_in_a_term_that_is_not_convex_are_not_smoothed_over():
    seen = 20 * (1 - np.exp(-0.4 * TIMES))
    seen[::7] += 3  # Outliers, which the absolute errors pass over.
    result = solve(lambda p: np.abs(p[0] * (1 - np.exp(-p[1] * TIMES)) - seen).sum(), [5, 2])
    assert is_right(result, 15) and result.precision == 1e-6


@pytest.mark.parametrize("seed", range(2))
def test_a_null_step_is_not_repeated_when_the_downshift_lowers_its_cut(seed):
    times, rng = np.linspace(0, 5, 60), np.random.default_rng(seed)
    seen = 3 * np.exp(-0.7 * times) + 1 + 0.1 * rng.standard_normal(1560)[-60:]

    def f(p):
        return np.abs(p[0] * np.exp(-p[1] * times) + p[2] - seen).sum()

    result = solve(f, [1, 2, 0], seed=seed)
    assert is_right(result, minimize(f, result.x, method="Nelder-Mead", tol=1e-12).fun)


def test_kinks_that_look_smooth_from_afar_are_handed_back_to_the_bundle():
    A = np.random.default_rng(0).standard_normal((30, 4))
    result = solve(lambda x: 1 + np.abs(A @ (x - 1)).sum() + np.sum((x - 1) ** 4), [100.0] * 4)
    assert is_right(result, 1) and result.nfev < 800


def test_a_minimum_on_a_bound_of_a_curved_valley():
    result = solve(
        lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [-1.2, 1], hj.Box(upper=[0.5, 9])
    )
    assert is_right(result, 0.25) and result.x[0] == 0.5


def test_a_known_term_beside_a_curved_valley_keeps_its_zeros():
    def f(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 + (x[2] - 0.01) ** 2

    result = solve(f, [-1.2, 1, 1], hj.L1(weight=[0, 0, 0.1]))
    assert is_right(result, 1e-4) and result.x[2] == 0


@pytest.mark.parametrize("x0", [np.linspace(0.1, 0.9, 5), np.zeros(5)], ids=["inside", "corner"])
def test_a_black_box_that_fails_outside_a_known_constraint(x0):
    def f(x):
        ordered = np.all(np.diff(x) >= 0)
        return np.sum(np.cosh(2 * (x - [0.6, 0.4, 0.7, 0.5, 0.9]))) if ordered else np.nan

    result = solve(f, x0, hj.Monotone())
    assert is_right(result, 1 + 4 * np.cosh(0.2))
    assert result.failed_evaluations < result.nfev / 4


@pytest.mark.parametrize("kinked", [False, True])
def test_a_warm_start_reuses_what_was_learned(kinked):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((40, 8)) * np.geomspace(1, 30, 8)

    def f(x):
        return np.sum(np.abs(A @ x - 1) ** (1 if kinked else 2))

    first = solve(f, np.zeros(8), hj.L1(weight=0.5))
    stored = hj.Result.model_validate_json(first.model_dump_json())
    cold, warm = (solve(f, np.zeros(8), hj.L1(weight=0.6), warm_start=w) for w in (None, stored))
    assert is_right(warm, cold.fun) and warm.nfev < 0.5 * cold.nfev


def test_what_a_warm_start_learned_of_another_function_does_not_mislead():
    first = solve(lambda x: 1 + 1e6 * np.abs(x - 1).sum(), np.zeros(3))
    assert is_right(solve(lambda x: 1 + np.abs(x - 3).sum(), np.zeros(3), warm_start=first), 1)
    junk = {"x": first.x, "learned": {key: -np.ones(2) for key in first.learned}}
    assert is_right(solve(lambda x: 1 + np.abs(x - 3).sum(), np.zeros(3), warm_start=junk), 1)


@pytest.mark.parametrize("kinked", [False, True])
def test_a_wide_batch_waits_less_for_the_same_answer(kinked):
    A = np.random.default_rng(0).standard_normal((40, 6)) * np.geomspace(1, 10, 6)

    def f(x):
        return np.abs(A @ x - 1).sum() if kinked else np.logaddexp(0, A @ x - 1).sum()

    narrow, wide = (solve(f, np.ones(6), samples=samples) for samples in (None, 128))
    assert is_right(wide, narrow.fun) and wide.nit < 0.7 * narrow.nit
