"""`hj.prox` and the PyProximal operator on real workers."""

import numpy as np
import pytest

import hjprox as hj
from hjprox.adapters import pyproximal_operator

CALL = {"t": 0.5, "delta": 0.05, "samples": 24, "seed": 0}
X = np.array([2.0, -0.1])


class Norm:
    """Leaves a mark in a file each time that it is unpickled."""

    def __init__(self, marks, weight):
        self.marks, self.weight = marks, weight

    def __setstate__(self, state):
        vars(self).update(state)
        with self.marks.open("a") as file:
            file.write("x")

    def __call__(self, y):
        return self.weight * np.abs(y).sum()


@pytest.mark.parametrize("estimator", ["adaptive", "paper"])
@pytest.mark.parametrize(
    "f",
    [
        lambda y: np.abs(y).sum(),
        "numpy.linalg:norm",
        pytest.param(hj.BlackBox(command=["awk", "{print $1^2}"]), marks=pytest.mark.needs("awk")),
    ],
    ids=["function", "name", "program"],
)
def test_a_call_has_the_bits_of_the_local_one(job, f, estimator):
    here, there = (hj.prox(f, X, estimator=estimator, evaluator=e, **CALL) for e in (None, job))
    assert there.model_dump_json() == here.model_dump_json()


def test_functions_that_take_turns_are_each_shipped_once(job, tmp_path):
    functions = [Norm(tmp_path / name, weight) for name, weight in (("f", 1), ("g", 2))]
    operators = [pyproximal_operator(f, delta=0.05, samples=60, evaluator=job) for f in functions]
    for _ in range(5):
        for f, operator in zip(functions, operators, strict=True):
            operator.prox(X, 0.5)
            hj.prox(f, X, evaluator=job, **CALL)
            assert operator(X) == f(X)
    assert {f.marks.read_text() for f in functions} <= {"x", "xx"}  # Once on each of two workers.


def test_a_function_that_has_changed_is_shipped_again(job, tmp_path):
    f = Norm(tmp_path / "marks", 1)
    before = hj.prox(f, X, evaluator=job, **CALL)
    f.weight = 3
    after = hj.prox(f, X, evaluator=job, **CALL)
    assert after.x.tolist() == hj.prox(f, X, **CALL).x.tolist() != before.x.tolist()


def test_the_tracking_estimator_has_the_bits_of_the_local_run(job):
    problem = hj.Problem(shape=2, terms=[hj.LeastSquares(target=X), hj.BlackBox(np.linalg.norm)])
    options = {"estimator": "tracking", "seed": 0, "max_iterations": 10}
    here, there = (hj.solve(problem, evaluator=e, **options) for e in (None, job))
    assert there.model_dump_json() == here.model_dump_json()
