"""Exact proxes: time to an error of 1e-6 beside PyProximal, and the cost of ten times the size."""

import time
import tracemalloc
from contextlib import suppress

import numpy as np
import pylops
import pyproximal
import scipy.sparse as sp
from pyproximal.optimization.primal import ProximalGradient
from pyproximal.optimization.primaldual import PrimalDual
from threadpoolctl import threadpool_limits

import hjprox as hj
from benchmarks.problems.experiments import fused_lasso, lasso, total_variation
from benchmarks.report import table

ERROR = 1e-6
REPEATS = 3


def fista(experiment, iterations, callback=None):
    X, y = experiment.loss.operator, experiment.loss.target
    operator = pylops.MatrixMult(X)
    smoothness = 1.03 * abs((operator.H @ operator).eigs(1, symmetric=True, tol=1e-2)[0])
    loss, penalty = (
        pyproximal.L2(Op=operator, b=y),
        pyproximal.L1(sigma=experiment.penalties[0].weight),
    )
    ProximalGradient(
        loss,
        penalty,
        np.zeros(X.shape[1]),
        tau=1 / smoothness,
        niter=iterations,
        acceleration="fista",
        callback=callback,
    )


def chambolle_pock(experiment, iterations, callback=None, tau=0.1):
    """The blur is stacked with the gradient, so that no step needs an inner solve.

    Of the steps 1, 0.3, 0.1 and 0.03, this one is quickest.
    """
    y = experiment.loss.target
    blur = pylops.FunctionOperator(
        *[lambda x: experiment.forward(x.reshape(1, *y.shape)).ravel()] * 2, y.size
    )
    stacked = pylops.VStack([blur, pylops.Gradient(y.shape, kind="forward", edge=False)])
    parts = [
        pyproximal.L2(b=y.ravel()),
        pyproximal.L21(ndim=2, sigma=experiment.penalties[0].weight),
    ]
    g = pyproximal.VStack(parts, nn=[y.size, 2 * y.size])
    PrimalDual(
        pyproximal.Quadratic(),
        g,
        stacked,
        np.zeros(y.size),
        tau,
        0.99 / (9 * tau),
        niter=iterations,
        callback=callback,
    )


def iterations_needed(peer, experiment):
    """Found in a run of its own, so that the timed run need not compute the objective."""
    errors = []

    def watch(x):
        errors.append(experiment.objective(x.reshape(experiment.truth.shape)) / experiment.best - 1)
        if errors[-1] <= ERROR:
            raise StopIteration

    with suppress(StopIteration):
        peer(experiment, 30_000, watch)
    return len(errors)


def fastest(job):
    times = []
    for _ in range(REPEATS):
        began = time.process_time()
        job()
        times.append(time.process_time() - began)
    return min(times)


def race(experiment, peer):
    problem, needed = experiment.problem("exact"), iterations_needed(peer, experiment)
    theirs = fastest(lambda: peer(experiment, needed))
    ours = fastest(
        lambda: hj.solve(problem, callback=lambda row: row.objective / experiment.best - 1 <= ERROR)
    )
    return [
        experiment.name,
        1e3 * ours,
        1e3 * fastest(lambda: hj.solve(problem)),
        1e3 * theirs,
        needed,
    ]


def sparse_regression(size):
    rng = np.random.default_rng(0)
    X = sp.random_array((size, size), density=10 / size, rng=rng)
    return hj.Problem(
        shape=size,
        terms=[hj.LeastSquares(operator=X, target=rng.standard_normal(size)), hj.L1(weight=0.1)],
    )


def iteration_cost(problem):
    """Milliseconds for an iteration, set-up aside, and the peak of megabytes allocated."""
    short, long = (
        fastest(lambda n=n: hj.solve(problem, max_iterations=n, tolerance=1e-15)) for n in (10, 70)
    )
    tracemalloc.start()
    hj.solve(problem, max_iterations=20)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return 1e3 * (long - short) / 60, peak / 2**20


def main():
    rows = [race(lasso(), fista), race(total_variation(), chambolle_pock)]
    print(
        table(
            [
                "Problem",
                "hjprox to 1e-6, ms",
                "Until it reports success",
                "PyProximal to 1e-6",
                "Its iterations",
            ],
            rows,
        )
    )
    pairs = {
        "LASSO, 250 rows": [lasso(n=n).problem("exact") for n in (5000, 50_000)],
        "Sparse LASSO": [sparse_regression(n) for n in (10_000, 100_000)],
        "Fused LASSO": [fused_lasso(n=n).problem("exact") for n in (2560, 25_600)],
        "Total variation": [total_variation(side=side).problem("exact") for side in (64, 202)],
    }
    rows = []
    for name, problems in pairs.items():
        (ms, mb), (more_ms, more_mb) = map(iteration_cost, problems)
        rows.append([name, int(np.prod(problems[0].shape)), ms, more_ms / ms, mb, more_mb / mb])
    print(
        table(
            ["Problem", "Unknowns", "ms an iteration", "Growth at 10 times", "MB", "Growth"], rows
        )
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
