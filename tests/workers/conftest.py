import numpy as np
import pytest

from hjprox.evaluation.protocol import Slice
from hjprox_workers.pool import Pool


@pytest.fixture(scope="session")
def shared_pool():
    with Pool(workers=2) as pool:
        yield pool


@pytest.fixture
def pool(shared_pool, wait_for):
    """Two plain workers, both idle."""

    def states():
        return [(worker.state, worker.resources) for worker in shared_pool.status().workers]

    wait_for(lambda: states() == [("idle", {"CPU": 1})] * 2, 120)
    return shared_pool


@pytest.fixture
def job(pool):
    with pool.evaluator("job") as evaluator:
        yield evaluator


@pytest.fixture(scope="session")
def batch():
    """Makes a slice for each number."""
    return lambda box, numbers: [
        Slice(0, box, serial, np.array([[number]], dtype=float))
        for serial, number in enumerate(numbers)
    ]


@pytest.fixture(scope="session")
def run(batch):
    """Evaluates a black box at some numbers, and returns the outcomes in their order."""

    def run(evaluator, box, numbers):
        finished = sorted(evaluator.evaluate(batch(box, numbers)), key=lambda pair: pair[0])
        assert [index for index, _ in finished] == list(range(len(numbers)))
        return [outcome for _, outcome in finished]

    return run
