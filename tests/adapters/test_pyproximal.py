import sys

import numpy as np
import pylops
import pyproximal
import pytest
from pyproximal.optimization.primal import ADMM, ProximalGradient
from pyproximal.optimization.primaldual import PrimalDual

from hjprox.adapters import pyproximal_operator

RNG = np.random.default_rng(0)
MATRIX = RNG.normal(size=(8, 3))
TARGET = MATRIX @ [2, 0, -1] + 0.1 * RNG.normal(size=8)
STEP = 1 / np.linalg.norm(MATRIX, 2) ** 2
START = np.zeros(3)


def loss():
    return pyproximal.L2(Op=pylops.MatrixMult(MATRIX), b=TARGET, densesolver="numpy")


def sampled_l1(**settings):
    settings = {"delta": 1e-3, "samples": 500, "seed": 0, **settings}
    return pyproximal_operator(lambda points: np.abs(points).sum(axis=1), batched=True, **settings)


SOLVERS = {
    "gradient": lambda l1: ProximalGradient(loss(), l1, START, tau=STEP, niter=40),
    "admm": lambda l1: ADMM(loss(), l1, START, tau=0.3, niter=30)[0],
    "primal-dual": lambda l1: PrimalDual(loss(), l1, pylops.Identity(3), START, 0.5, 1, niter=30),
}


@pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)
def test_pyproximals_solvers_get_the_answer_of_the_exact_prox(solver):
    assert solver(sampled_l1()) == pytest.approx(solver(pyproximal.L1()), abs=0.03)


def test_it_is_an_operator_that_composes():
    operator, exact, x = sampled_l1(), pyproximal.L1(), np.array([3, -0.2, -2])
    assert isinstance(operator, pyproximal.ProxOperator)
    assert operator(x) == exact(x)
    assert (2.0 * operator).prox(x, 0.5) == pytest.approx((2.0 * exact).prox(x, 0.5), abs=0.03)
    with pytest.raises(ValueError, match="single step size"):
        operator.prox(x, np.ones(3))


def test_it_counts_evaluations_and_follows_a_schedule():
    points, calls = [], []

    def function(x):
        points.append(x)
        return abs(x[0])

    operator = pyproximal_operator(function, delta=lambda k: calls.append(k) or 1 / k, samples=50)
    for _ in range(3):
        operator.prox(np.ones(1), 0.5)
    assert (calls, operator.nfev) == ([1, 2, 3], len(points))


def test_a_seed_repeats_the_calls_which_differ_from_each_other():
    first, again = (
        [operator.prox(np.ones(3), 1.0).tolist() for _ in range(2)]
        for operator in (sampled_l1(), sampled_l1())
    )
    assert first == again
    assert first[0] != first[1]


def test_without_pyproximal_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyproximal", None)
    with pytest.raises(ImportError, match="pip install pyproximal"):
        sampled_l1()
