"""Wide batches, several starts and draws from the posterior."""

import numpy as np
import pytest

import hjprox as hj
from tests.fits.models import ERRORS, TIMES, Spy, fit


def test_a_wide_batch_waits_less_for_as_good_an_answer():
    narrow, wide = (hj.solve(fit(), seed=0, samples=samples) for samples in (None, 64))
    assert wide.success and wide.nit < narrow.nit and wide.fun <= narrow.fun * (1 + 1e-6)
    assert max(row.samples for row in wide.history) <= 64


def wells(x):
    """Their squares sum to Himmelblau's function, whose four minima are known."""
    return np.array([x[0] ** 2 + x[1] - 11, x[0] + x[1] ** 2 - 7, 1.0])


@pytest.mark.parametrize("kind", ["simulator", "black box"])
def test_starts_find_each_minimum_once(kind):
    parameters = {name: hj.Parameter(start=1, lower=-5, upper=5) for name in "ab"}
    spy = Spy(lambda p: wells([p["a"], p["b"]]))
    simulator, term = hj.Simulator(spy), hj.LeastSquares(output="y")
    if kind == "black box":
        simulator, term = None, hj.BlackBox(lambda p: spy(p) @ wells([p["a"], p["b"]]) / 2)
    problem = hj.Problem(parameters=parameters, simulator=simulator, terms=[term])
    result = hj.solve(problem, starts=16, seed=0)
    known = [[-3.779310, -3.283186], [-2.805118, 3.131312], [3, 2], [3.584428, -1.848126]]
    np.testing.assert_allclose(sorted(m.x.tolist() for m in result.minima), known, atol=2e-3)
    assert result.success and np.array_equal(result.x, result.minima[0].x)
    assert 12 <= sum(m.starts for m in result.minima) <= 16 and result.nfev == len(spy.points)
    assert result.nfev < 16 * hj.solve(problem, seed=0).nfev


def test_noise_does_not_split_one_minimum_into_many():
    rng = np.random.default_rng(0)
    model = hj.Simulator(lambda p: wells([p["a"], p["b"]]) + 1e-3 * rng.standard_normal(3))
    parameters = {name: hj.Parameter(start=1, lower=0, upper=5) for name in "ab"}
    terms = [hj.LeastSquares(output="y")]
    result = hj.solve(
        hj.Problem(parameters=parameters, simulator=model, terms=terms), starts=8, seed=0
    )
    [minimum] = result.minima
    np.testing.assert_allclose(minimum.x, [3, 2], atol=0.02)


def test_starts_find_a_frequency_over_decades_that_one_start_misses():
    term = hj.LeastSquares(output="y", target=np.sin(4 * TIMES) + 0.05 * ERRORS)
    problem = hj.Problem(
        parameters={"w": hj.Parameter(start=0.5, lower=0.1, upper=10, log=True)},
        simulator=hj.Simulator(lambda p: np.sin(p["w"] * TIMES)),
        terms=[term],
    )
    assert abs(hj.solve(problem, seed=0).x[0] - 4) > 1
    result = hj.solve(problem, seed=0, starts=20)
    assert result.success and result.x[0] == pytest.approx(4, abs=0.02)
    assert [m.fun for m in result.minima] == sorted(m.fun for m in result.minima)


def saturation(height, half):
    return np.multiply.outer(height, TIMES) / np.add.outer(half, TIMES)


@pytest.mark.parametrize("log", [False, True])
def test_draws_from_a_skewed_and_bounded_posterior_match_quadrature(log):
    measured = saturation(2.0, 4.0) + 0.15 * ERRORS
    problem = hj.Problem(
        parameters={
            "height": hj.Parameter(start=1, lower=0.1, upper=8),
            "half": hj.Parameter(start=1, lower=0.1, upper=40, log=log),
        },
        simulator=hj.Simulator(lambda p: saturation(p["height"], p["half"]), batched=True),
        terms=[hj.LeastSquares(output="y", target=measured, sigma=0.15)],
    )
    result = hj.solve(problem, seed=0, draws=1000)
    grid = np.reshape(np.meshgrid(np.linspace(0.1, 8, 300), np.linspace(0.1, 40, 300)), (2, -1))
    curves = saturation(*grid)
    weights = np.exp(-np.sum((curves - measured) ** 2, axis=1) / 2 / 0.15**2)
    exact = {"axis": 0, "weights": weights, "method": "inverted_cdf"}
    ends, band = (np.quantile(a, [0.05, 0.95], **exact) for a in (grid.T, curves[:, -1]))
    draws = result.uncertainty.draws
    assert result.success and draws.shape == (1000, 2) and draws[:, 0].max() <= 8
    assert np.all(np.abs(np.quantile(draws, [0.05, 0.95], axis=0) - ends) < 0.1 * np.ptp(ends, 0))
    assert np.all(np.abs(result.uncertainty.bands["y"][:, -1] - band) < 0.15 * np.ptp(band))
    assert "linear error bars disagree" in result.warnings[0]


def test_draws_of_a_linear_fit_agree_with_its_error_bars():
    term = hj.LeastSquares(output="y", target=TIMES + 0.1 * ERRORS)
    result = hj.solve(fit(lambda x: x[0] + x[1] * TIMES, [1.0, 2.0], [term]), seed=0, draws=1000)
    covariance = np.cov(result.uncertainty.draws.T)
    np.testing.assert_allclose(covariance, result.uncertainty.covariance, rtol=0.15)
    assert not result.warnings and result.uncertainty.effective_draws == 1000


def test_draws_need_a_simulator():
    with pytest.raises(hj.ProblemError, match="draws need a simulator"):
        hj.solve(hj.Problem(shape=1, terms=[hj.BlackBox(abs)]), draws=10)


@pytest.mark.parametrize(
    "terms",
    [
        [hj.LeastSquares(output="y", target=[0.2, 0.3, 0.5], sigma=0.05, weight=4)],
        [hj.LeastSquares(output="y", target=[0.2, 0.3, 0.5], sigma=0.05), hj.Simplex()],
    ],
    ids=["weight", "simplex"],
)
def test_draws_and_error_bars_use_the_same_variances(terms):
    found = hj.solve(fit(lambda x: x, [0.4, 0.4, 0.2], terms), seed=0, draws=500).uncertainty
    np.testing.assert_allclose(found.draws.std(axis=0), found.standard_errors, rtol=0.12)


def test_draws_take_the_variance_of_a_term_with_no_sigma_from_its_residuals():
    precise = 0.2 + 1e-3 * ERRORS
    terms = [
        hj.LeastSquares(output="y", operator=[[0, 1]], target=0.3, sigma=0.05),
        hj.LeastSquares(output="y", operator=[[1, 0]] * 30, target=precise),
    ]
    draws = hj.solve(fit(lambda x: x, [0.4, 0.4], terms), seed=0, draws=500).uncertainty.draws
    np.testing.assert_allclose(draws.std(axis=0), [precise.std(ddof=1) / 30**0.5, 0.05], rtol=0.12)
