"""A fit is right or is no success, and outlasts failures, noise, budgets and restarts."""

import numpy as np
import pytest

import hjprox as hj
from hjprox.evaluation.local import LocalEvaluator
from hjprox.solving.driver import Run
from tests.core.test_checkpoints import finish, stored
from tests.fits.models import (
    ERRORS,
    MEASURED,
    START,
    TIMES,
    Spy,
    by_scipy,
    decay,
    decay_jacobian,
    fit,
)

BEST = by_scipy(lambda x: decay(x) - MEASURED)


def excess(x):
    return np.sum((decay(x) - MEASURED) ** 2) / 2 / BEST.cost - 1


def quiet(function):
    return np.errstate(all="ignore")(function)


HARD = {
    "sizes from 1e-15 to 1e9": (lambda x: x * [1e15, 1e-9, 1], [1e-15, 5e8, 0.2]),
    "tiny, from zero": (lambda x: x * [1e15, 1e12, 1] + [1, 0.5, 0], [0.0, 0.0, 0.0]),
    "huge, from zero": (lambda x: x * [1e-9, 1, 1e-9], [0.0, 0.5, 0.0]),
    "huge, from one": (lambda x: x * [1e-9, 1, 1], [1.0, 1.0, 1.0]),
    "a large offset": (lambda x: x - [0, 1.7e6, 0], [1, 1.7e6 + 0.5, 0.2]),
    "all zero": (lambda x: x, [0.0, 0.0, 0.0]),
    "a saddle": (lambda x: [x[0] * x[1], BEST.x[1], x[2]], [0.0, 0.0, 0.9]),
    "a square at zero": (lambda x: [x[0] ** 2, 1 + x[1], x[2]], [0.0, 0.0, 0.9]),
    "a plateau": (lambda x: x, [1.0, 400.0, 0.2]),
    "at the answer": (lambda x: x, BEST.x),
}


@pytest.mark.parametrize("name", HARD)
def test_hard_starts_and_sizes(name):
    inner, start = HARD[name]
    result = hj.solve(fit(quiet(lambda x: decay(inner(x))), list(start)), seed=0)
    assert result.success and excess(inner(result.x)) < 1e-5, result.message


def test_a_narrow_valley_is_followed_to_its_end():
    days = 1e6 + TIMES
    line = 3 + 2 * TIMES + 0.01 * ERRORS
    term = hj.LeastSquares(output="y", target=line)
    result = hj.solve(fit(lambda x: x[0] + x[1] * days, [1.0, 1.0], [term]), seed=0)
    assert result.success and result.x[1] == pytest.approx(np.polyfit(TIMES, line, 1)[0], 1e-5)


def test_measurements_with_no_error_are_met_to_rounding():
    result = hj.solve(fit(terms=[hj.LeastSquares(output="y", target=decay([2, 1.3, 0]))]), seed=0)
    assert result.success
    np.testing.assert_allclose(result.x, [2, 1.3, 0], atol=1e-12)


def test_outputs_that_never_change_are_no_success():
    result = hj.solve(fit(lambda x: np.full(30, 1e10)), seed=0)
    assert result.status == "stalled" and "no unknown changes" in result.message


def test_an_unknown_that_runs_off_to_a_plateau_is_named():
    term = hj.LeastSquares(output="y", target=[1.1, 1.0, 0.9])
    model = quiet(lambda x: x[0] * (1 - np.exp(-x[1] * np.arange(1, 4))))
    result = hj.solve(fit(model, [1.0, 50.0], [term]), seed=0)
    assert result.status == "stalled" and "x[1] has run onto a plateau" in result.message


def test_a_jacobian_saves_the_stencils_and_a_wrong_one_is_no_success():
    right = hj.solve(fit(jacobian=decay_jacobian), seed=0)
    assert right.success and excess(right.x) < 1e-6 and right.nfev < 20
    wrong = hj.solve(fit(jacobian=lambda x: decay_jacobian(x * [1, 1.5, 1])), seed=0)
    assert not wrong.success and "jacobian" in wrong.message


def failing(x):
    if x[1] > 1.4 or x[0] < 1.01:
        raise ArithmeticError("no convergence")
    return decay(x) if int(1e9 * x[2]) % 6 else np.full(30, np.nan)


@pytest.mark.parametrize("seed", range(3))
def test_failures_at_the_start_in_a_region_and_at_random(seed):
    result = hj.solve(fit(failing), seed=seed)
    assert result.success and excess(result.x) < 1e-5, result.message
    assert result.failed_evaluations and "no convergence" in result.failures[0].message


def test_a_minimum_against_a_wall_of_failures_is_no_success():
    result = hj.solve(fit(lambda x: decay(x) if x[1] < 1 else np.nan * TIMES), seed=0)
    assert result.status == "stalled" and result.nfev < 1000


@pytest.mark.parametrize("declared", [True, False])
def test_noise_is_measured_and_fun_is_a_fresh_mean(declared):
    rng = np.random.default_rng(3)
    problem = fit(lambda x: decay(x) + 1e-3 * rng.standard_normal(30), noisy=declared)
    result = hj.solve(problem, seed=0)
    assert result.success and excess(result.x) < min(result.precision, 1e-2) and result.nfev < 200
    expected = BEST.cost * (1 + excess(result.x)) + 30 * 1e-6 / 2
    assert abs(result.fun - expected) < 4 * result.standard_error < 0.1 * BEST.cost
    assert any("noisy" in warning for warning in result.warnings) != declared
    assert hj.solve(problem, seed=0, tolerance=1e-6).status == "stalled"


def test_a_grid_that_the_digits_do_not_show():
    result = hj.solve(fit(lambda x: np.round(decay(x) * 7e3 * np.pi) / (7e3 * np.pi)), seed=0)
    assert result.success and excess(result.x) < min(result.precision, 1e-4)


@pytest.mark.parametrize(
    ("model", "output", "complaint"),
    [
        (lambda x: {"level": decay(x)}, "levl", "'levl'; did you mean 'level'"),
        (lambda x: decay(x)[:20], "y", r"'y' has shape (20,)"),
        (lambda x: -decay(x) * np.nan, "y", "'y' holds NaN"),
    ],
)
def test_outputs_that_do_not_fit_fail_at_once_and_are_named(model, output, complaint):
    result = hj.solve(fit(model, terms=[hj.L1(output=output, target=MEASURED)]), seed=0)
    assert result.status == "failed" and complaint in result.message
    assert result.nfev == 1 or "NaN" in complaint


def test_too_many_outputs_times_unknowns_are_refused_before_any_run():
    terms = [hj.L1(output="y", target=np.ones(200_000))]
    with pytest.raises(hj.ProblemError, match="200,000 outputs times 500 unknowns"):
        hj.solve(fit(pytest.fail, [1.0] * 500, terms))


def test_a_budget_is_kept_and_the_best_point_is_returned():
    spy = Spy(decay)
    result = hj.solve(fit(spy), seed=0, max_evaluations=11)
    assert result.status == "budget" and len(spy.points) == result.nfev <= 11
    assert result.fun == pytest.approx(BEST.cost * (1 + excess(result.x)))
    assert excess(result.x) < excess(START) and "not converged" in result.uncertainty.notes[0]


def test_a_batched_simulator_gives_the_same_bits():
    batched = fit(lambda points: np.array([decay(x) for x in points]), batched=True)
    assert hj.solve(batched, seed=0).x.tobytes() == hj.solve(fit(), seed=0).x.tobytes()


@pytest.mark.parametrize("options", [{}, {"starts": 3, "draws": 50, "max_evaluations": 900}])
def test_resuming_after_every_iteration_changes_nothing(options):
    terms = [hj.Huber(output="y", target=MEASURED, sigma=0.02), hj.Box(output="y", upper=2.2)]
    problem, options = fit(failing, terms=terms), hj.Options(seed=3, **options)
    whole = finish(Run(problem, options, LocalEvaluator())).result()
    run = Run(problem, options, LocalEvaluator())
    while not run.finished:
        run = Run(problem, options, LocalEvaluator(), stored(run))
        run.advance()
    assert len(whole.history) > 4
    assert run.result().model_dump_json() == whole.model_dump_json()


@pytest.mark.parametrize(
    ("model", "base"),
    [
        (decay, hj.Parameter(start=1e-14)),
        (decay, hj.Parameter(start=1e-20)),
        (decay, hj.Parameter(start=1e-15, log=True)),
        (lambda x: np.round(decay(x), 3), hj.Parameter(start=1e-6, lower=0)),
        (lambda x: np.round(decay(x), 4), hj.Parameter(start=1e-6, upper=10, log=True)),
        (lambda x: decay(x).astype(np.float32), hj.Parameter(start=1e-10)),
    ],
)
def test_an_unknown_started_decades_too_small_is_found(model, base):
    problem = hj.Problem(
        parameters={"height": 1, "rate": 0.5, "base": base},
        simulator=hj.Simulator(quiet(lambda p: model(list(p.values())))),
        terms=[hj.LeastSquares(output="y", target=MEASURED)],
    )
    result = hj.solve(problem, seed=0)
    assert result.success and excess(result.x) < 0.01


@pytest.mark.parametrize("noise", [0.004, 0.02, 0.3])
def test_loud_noise_and_small_starts_give_no_success_far_from_the_minimum(noise):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        problem = fit(lambda x, r=rng: decay(x) + noise * r.standard_normal(30), [1, 0.2, 0.005])
        result = hj.solve(problem, seed=seed, max_evaluations=1500)
        assert not result.success or excess(result.x) * BEST.cost < 30 * noise**2
        assert result.success or noise > 0.1


@pytest.mark.parametrize("frequency", [1e4, 1e5, 1e7])
def test_a_ripple_in_the_outputs_counts_as_noise(frequency):
    for seed in range(5):
        waves = frequency * np.random.default_rng(seed).standard_normal(3)
        result = hj.solve(fit(lambda x, k=waves: decay(x) * (1 + 1e-3 * np.sin(k @ x))), seed=seed)
        assert result.success and 1e-4 < result.precision < 0.2
        assert excess(result.x) < 3 * result.precision


def test_a_kink_beside_the_answer_is_no_ripple():
    def broken(x):
        return decay(x) + 0.3 * TIMES * max(x[1] - 1.03 * BEST.x[1], 0)

    for start in ([1.0, 9.0, 0.2], [0.1, 20.0, 1.0]):
        result = hj.solve(fit(broken, start), seed=0)
        assert result.success and result.precision == 1e-6 and excess(result.x) < 1e-5


@pytest.mark.parametrize("scatter", [0.02, 0.3])
def test_a_faint_tone_in_the_measurements_is_no_ripple(scatter):
    times = np.linspace(0, 100, 400)

    def tone(x):
        return x[0] + x[1] * np.sin(x[2] * times + x[3])

    for seed in range(12):
        rng, truth = np.random.default_rng(seed), [100, 0.4, 3, 0.5]
        measured = tone(truth) + scatter * rng.standard_normal(len(times))
        start = [90, 0.2, 3 + rng.uniform(-0.02, 0.02), 0.5 + rng.uniform(-0.7, 0.7)]
        terms = [hj.LeastSquares(output="y", target=measured)]
        result = hj.solve(fit(tone, start, terms), seed=seed)
        best = by_scipy(lambda x, m=measured: tone(x) - m, truth).cost
        assert result.success and result.fun < best * (1 + 1e-5)
