"""Named parameters with bounds, logarithms and fixed values, for simulators and black boxes."""

import numpy as np
import pytest
from pydantic import ValidationError

import hjprox as hj
from tests.fits.models import MEASURED, Spy, by_scipy, decay

PARAMETERS = {
    "height": hj.Parameter(start=1, lower=0, upper=1.8),
    "rate": hj.Parameter(start=1e-11, lower=1e-14, upper=1e-6, log=True),
    "base": hj.Parameter(start=0.5, fixed=True),
}
PRIOR = hj.LeastSquares(operator=[[0, 1e9, 0]], target=2.0, weight=0.3)


def curve(p):
    return decay([p["height"], 1e9 * p["rate"], p["base"]])


@pytest.mark.parametrize("prior", [False, True])
@pytest.mark.parametrize("kind", ["simulator", "black box"])
def test_bounds_hold_and_a_prior_acts_on_the_value_not_its_logarithm(kind, prior):
    spy = Spy(curve)
    simulator, misfit = hj.Simulator(spy), hj.LeastSquares(output="y", target=MEASURED)
    if kind == "black box":
        simulator, misfit = None, hj.BlackBox(lambda p: np.sum((spy(p) - MEASURED) ** 2) / 2)
    terms = [misfit, PRIOR][: 1 + prior]
    result = hj.solve(hj.Problem(parameters=PARAMETERS, simulator=simulator, terms=terms), seed=0)
    best = by_scipy(
        lambda k: np.r_[decay([1.8, k[0], 0.5]) - MEASURED, prior * 0.3**0.5 * (k - 2)], [1.0]
    )
    assert result.success and result.fun == pytest.approx(best.cost, rel=1e-5)
    assert result.parameters == dict(zip(PARAMETERS, result.x, strict=True))
    assert (result.parameters["height"], result.parameters["base"]) == (1.8, 0.5)
    assert result.parameters["rate"] == pytest.approx(1e-9 * best.x[0], rel=1e-3)
    assert [each.at_bound for each in result.estimates] == [True, False, False]
    for p in spy.points:
        assert 0 <= p["height"] <= 1.8 and 1e-14 <= p["rate"] <= 1e-6 and p["base"] == 0.5
        assert type(p["rate"]) is float


def test_a_gradient_by_name_is_carried_to_the_logarithm():
    box = hj.BlackBox(
        lambda p: np.log(p["k"] / 1e-7) ** 2 + (p["a"] - 2) ** 2 + 1,
        gradient=lambda p: {"k": 2 * np.log(p["k"] / 1e-7) / p["k"], "a": 2 * (p["a"] - 2)},
    )
    parameters = {"k": hj.Parameter(start=1, log=True), "a": 0}
    result = hj.solve(hj.Problem(parameters=parameters, terms=[box]), seed=0)
    assert result.success
    np.testing.assert_allclose(result.x, [1e-7, 2], rtol=5e-3)


def test_known_terms_alone_take_names_and_bounds():
    terms = [hj.LeastSquares(target=[3, 1, 7])]
    result = hj.solve(hj.Problem(parameters=PARAMETERS, terms=terms))
    assert result.parameters == {"height": 1.8, "rate": 1e-6, "base": 0.5}


def test_a_warm_start_is_in_the_users_units():
    terms = [hj.LeastSquares(output="y", target=MEASURED)]
    problem = hj.Problem(parameters=PARAMETERS, simulator=hj.Simulator(curve), terms=terms)
    cold = hj.solve(problem, seed=0)
    warm = hj.solve(problem, seed=0, warm_start=cold)
    assert warm.success and warm.nfev <= cold.nfev / 2
    assert warm.fun == pytest.approx(cold.fun, rel=1e-6)


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: hj.Parameter(start=0, log=True), "start must be positive"),
        (lambda: hj.Parameter(start=2, upper=1), r"start \(2\) is above upper"),
        (lambda: hj.Huber(output="level", sigma=0), "sigma for the output 'level'"),
        (lambda: hj.L1(output="i", target=[1, -2], log=True), r"\[1\].*'i'.*no logarithm"),
        (lambda: hj.L1(target=[1, np.nan]), "NaN"),
        (lambda: hj.L1(sigma=1), "reads an output"),
        (lambda: hj.Problem(shape=1, terms=[hj.L1(output="y")]), "no simulator"),
        (lambda: hj.Problem(shape=1, simulator=hj.Simulator(abs), terms=[hj.L1()]), "no term"),
        (lambda: hj.Problem(parameters={"a": 1}, x0=1, terms=[hj.L1()]), "leave x0 out"),
        (lambda: hj.Problem(terms=[hj.L1()]), "shape"),
    ],
)
def test_mistakes_are_named(make, complaint):
    with pytest.raises(ValidationError, match=complaint):
        make()
