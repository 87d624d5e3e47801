"""Small simulators that the tests of fits share."""

import numpy as np

import hjprox as hj

TIMES = np.linspace(0.1, 5, 30)
ERRORS = np.random.default_rng(0).standard_normal(len(TIMES))


def decay(x):
    return x[0] * np.exp(-x[1] * TIMES) + x[2]


def decay_jacobian(x):
    fall = np.exp(-x[1] * TIMES)
    return np.column_stack([fall, -x[0] * TIMES * fall, np.ones_like(fall)])


MEASURED = decay([2.0, 1.3, 0.5]) + 0.02 * ERRORS
START = [1.0, 0.5, 0.2]


def fit(model=decay, x0=START, terms=None, **fields):
    terms = terms or [hj.LeastSquares(output="y", target=MEASURED)]
    return hj.Problem(shape=len(x0), x0=x0, simulator=hj.Simulator(model, **fields), terms=terms)


def by_scipy(residuals, x0=START, **more):
    from scipy.optimize import least_squares

    return least_squares(residuals, x0, "3-point", ftol=1e-14, xtol=1e-14, gtol=1e-14, **more)


class Spy:
    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x):
        self.points.append(x.copy())
        return self.function(x)
