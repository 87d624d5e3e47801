"""Error bars against their formulas, with the exact Jacobian."""

import numpy as np
import pytest

import hjprox as hj
from benchmarks.problems.fits import rounded
from tests.fits.models import ERRORS, MEASURED, TIMES, decay, decay_jacobian, fit


def inverse(x, prior=0.0):
    return np.linalg.inv(decay_jacobian(x).T @ decay_jacobian(x) + prior)


@pytest.mark.parametrize("weight", [1, 7])
@pytest.mark.parametrize("sigma", [None, 0.05])
def test_sigma_is_taken_as_given_or_estimated_and_a_weight_changes_nothing(sigma, weight):
    term = hj.LeastSquares(output="y", target=MEASURED, sigma=sigma, weight=weight)
    result = hj.solve(fit(terms=[term]), seed=0)
    variance = sigma**2 if sigma else np.sum((decay(result.x) - MEASURED) ** 2) / 27
    np.testing.assert_allclose(result.uncertainty.covariance, variance * inverse(result.x), 2e-3)
    np.testing.assert_allclose(np.diag(result.uncertainty.correlation), 1)
    np.testing.assert_array_equal(result.outputs["y"], decay(result.x))
    assert not result.uncertainty.notes and not result.uncertainty.undetermined


@pytest.mark.parametrize(
    "model", [lambda x: rounded(decay(x), 6), lambda x: decay(x).astype(np.float32)]
)
def test_rounded_outputs_need_no_step_size(model):
    exact, result = hj.solve(fit(), seed=0), hj.solve(fit(model), seed=0)
    assert result.success and result.nfev < 2 * exact.nfev
    errors = exact.uncertainty.standard_errors
    assert np.all(np.abs(result.x - exact.x) < 0.02 * errors)
    np.testing.assert_allclose(result.uncertainty.standard_errors, errors, rtol=0.01)


def test_a_smooth_prior_adds_its_curvature():
    terms = [hj.LeastSquares(output="y", target=MEASURED, sigma=1), hj.LeastSquares(weight=3)]
    result = hj.solve(fit(terms=terms), seed=0)
    np.testing.assert_allclose(
        result.uncertainty.covariance, inverse(result.x, 3 * np.eye(3)), 2e-3
    )


@pytest.mark.parametrize("digits", [17, 7])
def test_undetermined_combinations_are_named_and_the_rest_keep_their_bars(digits):
    def model(p):
        return rounded(decay([p["gain"] * p["dose"], p["rate"], p["base"]]), digits)

    parameters = {"gain": 1, "rate": 0.5, "dose": 3, "base": 0.2, "idle": 4}
    terms = [hj.LeastSquares(output="y", target=MEASURED)]
    problem = hj.Problem(parameters=parameters, simulator=hj.Simulator(model), terms=terms)
    result, plain = hj.solve(problem, seed=0), hj.solve(fit(), seed=0)
    assert result.success and result.fun == pytest.approx(plain.fun, rel=1e-4)
    ratio = result.parameters["dose"] / result.parameters["gain"]
    (first, sign, share, second), idle = (text.split() for text in result.uncertainty.undetermined)
    assert (first, sign, second, idle) == ("gain", "-", "dose", ["idle"])
    assert float(share) == pytest.approx(ratio, rel=0.02)
    assert [each.undetermined for each in result.estimates] == [True, False, True, False, True]
    errors = result.uncertainty.standard_errors[[1, 3]]
    np.testing.assert_allclose(errors, plain.uncertainty.standard_errors[1:], rtol=0.01)
    assert "idle" in result.warnings[-1]


@pytest.mark.parametrize(
    ("extra", "word"),
    [
        (hj.Box(upper=[1.5, 9, 9]), r"x[0] is at a bound"),
        (hj.L1(weight=0.01), "not smooth"),
        (hj.Box(output="y", upper=2.0), "edge of a constraint"),
    ],
)
def test_error_bars_that_would_mislead_say_why(extra, word):
    result = hj.solve(fit(terms=[hj.LeastSquares(output="y", target=MEASURED), extra]), seed=0)
    assert result.success and word in " ".join(result.uncertainty.notes)
    assert np.isnan(result.uncertainty.standard_errors[0]) == ("bound" in word)


def test_a_sigma_that_is_too_small_is_noticed():
    term = hj.LeastSquares(output="y", target=TIMES + ERRORS, sigma=0.1)
    uncertainty = hj.solve(fit(lambda x: x[0] * TIMES, [3.0], [term]), seed=0).uncertainty
    assert uncertainty.reduced_chi_square > 30 and "as large as `sigma`" in uncertainty.notes[0]


def test_the_size_of_an_outlier_does_not_change_a_robust_fit_or_its_bars():
    def solved(outlier):
        measured = MEASURED + outlier * (np.arange(30) == 11)
        term = hj.Huber(output="y", target=measured, sigma=0.02)
        return hj.solve(fit(terms=[term]), seed=0, tolerance=1e-12)

    near, far = solved(1.0), solved(1e5)
    bars = near.uncertainty.standard_errors
    assert np.all(np.abs(far.x - near.x) < 0.05 * bars)
    np.testing.assert_allclose(far.uncertainty.standard_errors, bars, 0.02)
