"""`least_squares` and nonlinear constraints, beside SciPy's own answers."""

import numpy as np
import pytest
from scipy import optimize

from hjprox.adapters import least_squares, scipy_method
from tests.fits.models import MEASURED, START, decay, decay_jacobian

OUTLYING = MEASURED + np.eye(30)[7]


def residuals(x, measured, *, gain):
    return gain * (decay(x) - measured)


@pytest.mark.parametrize("jac", ["2-point", lambda x, _, gain: gain * decay_jacobian(x)])
@pytest.mark.parametrize("loss", ["linear", "huber", "soft_l1", "cauchy"])
def test_it_takes_scipys_arguments_and_gives_scipys_result(loss, jac):
    given = {"jac": jac, "bounds": (0, [1.9, 9, 9]), "loss": loss, "f_scale": 0.1}
    given |= {"args": (OUTLYING,), "kwargs": {"gain": 2}, "xtol": 1e-12, "method": "dogbox"}
    ours = least_squares(residuals, START, **given)
    theirs = optimize.least_squares(residuals, START, ftol=1e-13, **given)
    assert ours.success and ours.status > 0 and set(theirs) <= set(ours)
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-6)
    np.testing.assert_allclose(ours.fun, theirs.fun, atol=1e-3)
    np.testing.assert_allclose(ours.grad, theirs.grad, atol=1e-2)
    np.testing.assert_array_equal(ours.active_mask, theirs.active_mask)
    assert ours.hjprox.uncertainty.standard_errors[1] > 0


def test_a_budget_a_callback_and_a_start_outside():
    def fun(x):
        return decay(x) - MEASURED

    def stop(intermediate_result):
        assert intermediate_result.cost == pytest.approx(np.sum(intermediate_result.fun**2) / 2)
        raise StopIteration

    short = least_squares(fun, START, max_nfev=9)
    assert (short.status, short.success) == (0, False) and short.nfev <= 9
    np.testing.assert_allclose(least_squares(fun, START).jac[:, 2], 1, rtol=1e-4)
    assert least_squares(fun, START, callback=stop).status == -2
    with pytest.raises(ValueError, match="outside"):
        least_squares(fun, START, bounds=(2, 3))


PRICE, LOAD = np.array([1, 2, 3, 1, 2.0]), np.array([4, 1, 2, 3, 1.0])


@pytest.mark.parametrize(
    "limit",
    [
        optimize.NonlinearConstraint(lambda x: np.sum(LOAD / x), -np.inf, 5),
        {"type": "eq", "fun": lambda x, most: most - np.sum(LOAD / x), "args": (5,)},
    ],
)
def test_a_nonlinear_constraint_meets_lagranges_answer(limit):
    found = optimize.minimize(
        lambda x: PRICE @ x,
        np.full(5, 3.0),
        method=scipy_method,
        bounds=[(0.1, 10)] * 5,
        constraints=limit,
        options={"seed": 0},
    )
    assert found.success and found.maxcv < 1e-6
    assert found.fun == pytest.approx(np.sum(np.sqrt(PRICE * LOAD)) ** 2 / 5, rel=1e-6)
