"""Large fits: a PDE's field under total variation, and the solver's own time and memory."""

import time
import tracemalloc

import numpy as np
from scipy.linalg import solveh_banded

import hjprox as hj
from benchmarks.fit_peers import Meter
from benchmarks.report import cached, table

CELLS, SOURCES, GAUGES, SIGMA, WEIGHT = 300, 6, 30, 2e-4, 3.0
GAP = 1e-4
_LOADS = np.eye(CELLS - 1)[np.linspace(20, CELLS - 21, SOURCES).astype(int)].T / CELLS
_READ = np.linspace(4, CELLS - 5, GAUGES).astype(int)


def heads(field):
    """Steady flow, `-(k u')' = f` with `k = exp(field)`, at each gauge for each source."""
    k = np.exp(field)
    return solveh_banded([np.r_[0, -k[1:-1]], k[:-1] + k[1:]], _LOADS)[_READ].ravel()


_LAYERS = np.repeat([0.0, 1.0, -0.7, 0.4, -0.2], [50, 70, 60, 80, 40])
MEASURED = heads(_LAYERS) + SIGMA * np.random.default_rng(0).standard_normal(SOURCES * GAUGES)


def misfit(field):
    return np.sum((heads(field) - MEASURED) ** 2) / 2 / SIGMA**2


def objective(field):
    return misfit(field) + WEIGHT * np.abs(np.diff(field)).sum()


def optimum():
    """By damped Gauss-Newton steps from the true field, each solved by CVXPY."""
    import cvxpy as cp

    field, moves = _LAYERS, 1e-5 * np.eye(CELLS)
    for _ in range(12):
        slopes = np.array([heads(field + d) - heads(field - d) for d in moves]).T / 2e-5
        new = cp.Variable(CELLS)
        residuals = (heads(field) - MEASURED + slopes @ (new - field)) / SIGMA
        cp.Problem(
            cp.Minimize(
                cp.sum_squares(residuals) / 2 + WEIGHT * cp.tv(new) + cp.sum_squares(new - field)
            )
        ).solve(cp.CLARABEL)
        field = new.value
    return objective(field)


def field_table(seed):
    best, penalty = cached("the PDE's optimum", optimum), hj.TotalVariation(weight=WEIGHT)
    closest = [np.inf]

    def is_solved(field):
        closest[0] = min(closest[0], objective(field) / best - 1)
        return closest[0] <= GAP

    def solver(meter, terms, simulator):
        problem = hj.Problem(shape=CELLS, simulator=simulator, terms=[*terms, penalty])
        result = hj.solve(problem, seed=seed, max_evaluations=meter.budget)
        return result.x, result.success

    meter = Meter(heads, is_solved, 50 * CELLS)
    term = hj.LeastSquares(output="y", target=MEASURED, sigma=SIGMA)
    ours = meter.run(solver, [term], hj.Simulator(meter))
    rows = [["By its outputs", ours.evaluations, meter.count, closest[0]]]
    closest[0], meter = np.inf, Meter(misfit, is_solved, 10 * min(ours.evaluations, meter.count))
    score = meter.run(solver, [hj.BlackBox(meter)], None)
    rows.append(["As one number", score.evaluations, meter.count, closest[0]])
    print(
        table([f"A field of {CELLS}", "Evaluations to 1e-4", "Made", "Least relative error"], rows)
    )


def _own_costs(count, outputs, loss, traced):
    """Seconds outside the simulator for each batch with a stencil, and the peak in bytes."""
    rng = np.random.default_rng(0)
    mixing, inside = rng.standard_normal((outputs, count)) / np.sqrt(count), [0.0]

    def model(x):
        began = time.process_time()
        values = np.tanh(mixing @ x)
        inside[0] += time.process_time() - began
        return values

    target = model(rng.uniform(0.5, 1.5, count)) + 0.01 * rng.standard_normal(outputs)
    terms = [loss(output="y", target=target, sigma=0.01)]
    problem = hj.Problem(shape=count, x0=0.7, simulator=hj.Simulator(model), terms=terms)
    if traced:
        tracemalloc.start()
    began = time.process_time()
    result = hj.solve(problem, seed=0)
    seconds, peak = time.process_time() - began - inside[0], tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success, result.message
    return seconds / result.nit, peak


def time_table():
    rows = []
    for outputs, loss in (
        (10_000, hj.LeastSquares),
        (10_000, hj.Huber),
        (100_000, hj.LeastSquares),
    ):
        (seconds, _), (_, peak) = (_own_costs(100, outputs, loss, traced) for traced in (0, 1))
        rows.append([f"{outputs:,}, {loss.__name__}", seconds, peak / (8 * 100 * outputs)])
    print(
        table(
            ["100 unknowns, and outputs", "Own seconds a batch", "Peak memory, in Jacobians"], rows
        )
    )
