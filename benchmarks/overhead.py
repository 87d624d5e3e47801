"""The solver's own time for a batch, beside pycma's for as many evaluations."""

import time

import cma
import numpy as np
from threadpoolctl import threadpool_limits

import hjprox as hj
from benchmarks.report import table

BATCHES = 30


class Timed:
    """A loss whose own processor time is kept apart."""

    def __init__(self, size, power):
        rng = np.random.default_rng(0)
        self.A, self.power, self.seconds = (
            rng.standard_normal((size, size)) / np.sqrt(size),
            power,
            0.0,
        )
        self.y = self.A @ (rng.random(size) < 0.2) + 0.1 * rng.standard_normal(size)

    def value(self, x):
        began = time.process_time()
        value = np.sum(np.abs(self.A @ x - self.y) ** self.power)
        self.seconds += time.process_time() - began
        return value


def ours(size, power, penalty):
    loss, marks = Timed(size, power), []
    problem = hj.Problem(shape=size, terms=[hj.BlackBox(loss.value), penalty])
    hj.solve(
        problem,
        seed=0,
        max_iterations=BATCHES,
        callback=lambda _: marks.append(time.process_time() - loss.seconds),
    )
    return 1e3 * np.diff(marks)


def theirs(size):
    loss, strategy = (
        Timed(size, 2),
        cma.CMAEvolutionStrategy(np.zeros(size), 1, {"verbose": -9, "seed": 1}),
    )
    began = time.process_time()
    while strategy.countevals < 10 * size:
        points = strategy.ask()
        strategy.tell(points, [loss.value(x) for x in points])
    return 1e3 * (time.process_time() - began - loss.seconds) * (size + 2) / strategy.countevals


def main():
    rows = []
    for size in (100, 1000):
        peer = theirs(size)
        for name, power, penalty in (
            ("Smooth, with L1", 2, hj.L1(weight=0.1)),
            ("Kinked, with L1", 1, hj.L1(weight=0.1)),
            ("Smooth, with total variation", 2, hj.TotalVariation(weight=0.1)),
        ):
            times = ours(size, power, penalty)
            rows.append([name, size, times.mean(), times.max(), peer])
    print(
        table(
            ["Black box", "Unknowns", "Mean ms a batch", "Most", "pycma, as many evaluations"], rows
        )
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
