import numpy as np
import pytest

from hjprox.evaluation.local import LocalEvaluator
from hjprox.evaluation.protocol import Slice


@pytest.fixture(scope="session")
def objectives(tmp_path_factory):
    return tmp_path_factory.mktemp("objectives")


@pytest.fixture(scope="session")
def call(objectives):
    """Evaluates one slice. All tests share the evaluator, whose first process is slow to start."""

    def call(box, *points, with_gradient=False):
        piece = Slice(0, box, 0, np.array(points, dtype=float), with_gradient)
        [(_, outcome)] = evaluator.evaluate([piece])
        return outcome

    with LocalEvaluator(objectives) as evaluator:
        yield call
