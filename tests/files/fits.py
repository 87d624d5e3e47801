"""A small fit with a known answer, and awkward names, for the tests of what a result shows."""

import functools

import numpy as np

import hjprox as hj
from hjprox.result import Minimum

MARKUP, FORMULA = "<b>$\\a$</b>", "=1+1"
TIMES = np.arange(1.0, 13)
MEASURED = 3e-9 * TIMES + 2e-9 + np.random.default_rng(0).normal(0, 1e-10, 12)
MEASURED[4] = np.nan
SIGMA = 1e-10


def _line(p):
    level = p["slope"] * TIMES + p[MARKUP]
    return {"level": level, "peak": level.max() + p[FORMULA]}


@functools.cache
def line_fit():
    """`slope` and `MARKUP` are those of a straight line, `idle` does nothing, and `cap` is held."""
    parameters = {
        "slope": hj.Parameter(start=1e-9, lower=1e-14, upper=1e-6, log=True),
        MARKUP: 1e-9,
        "idle": 1.0,
        FORMULA: hj.Parameter(start=0.5, upper=1),
        "µ": hj.Parameter(start=7, fixed=True),
    }
    terms = [
        hj.LeastSquares(output="level", target=MEASURED, sigma=SIGMA),
        hj.LeastSquares(output="peak", target=2, sigma=1),
    ]
    problem = hj.Problem(parameters=parameters, simulator=hj.Simulator(_line), terms=terms)
    return hj.solve(problem, seed=0, tolerance=1e-10)


def closed_form():
    """The line's coefficients, their covariance, and its residuals in sigmas."""
    known = ~np.isnan(MEASURED)
    design = np.column_stack([TIMES, np.ones(12)])[known]
    x = np.linalg.lstsq(design, MEASURED[known])[0]
    return x, SIGMA**2 * np.linalg.inv(design.T @ design), (design @ x - MEASURED[known]) / SIGMA


def with_draws_and_minima(result):
    x, covariance, _ = closed_form()
    draws = np.tile(result.x, (400, 1))
    draws[:, :2] = np.random.default_rng(0).multivariate_normal(x, covariance, 400)
    levels = draws[:, :1] * TIMES + draws[:, 1:2]
    posterior = {
        "draws": draws,
        "intervals": np.quantile(draws, [0.05, 0.95], axis=0),
        "bands": {"level": np.quantile(levels, [0.05, 0.95], axis=0)},
        "effective_draws": 400.0,
    }
    minima = [Minimum(x=result.x, fun=result.fun, starts=3), Minimum(x=2 * result.x, fun=99)]
    uncertainty = result.uncertainty.model_copy(update=posterior)
    return result.model_copy(update={"uncertainty": uncertainty, "minima": minima})
