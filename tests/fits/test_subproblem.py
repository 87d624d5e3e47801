"""The convex problem that each step of a fit solves, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest

import hjprox as hj
from hjprox.splitting import multipliers
from hjprox.splitting.functions import Exact
from hjprox.splitting.multipliers import Block, Solution, Subproblem

CELLS, GAUGES = 120, 12


@pytest.mark.parametrize("seed", range(3))
def test_many_kinks_that_the_data_leave_loose_take_few_newton_steps(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    means = 30 * np.repeat(np.eye(GAUGES), CELLS // GAUGES, axis=1)
    means *= 1 + 1e-2 * rng.standard_normal(means.shape)
    differences, start = np.diff(np.eye(CELLS), axis=0), 0.03 * rng.standard_normal(CELLS)
    offset = means @ (start - np.repeat([0.0, 0.2, -0.1], CELLS // 3))
    loss, penalty = hj.LeastSquares(), hj.L1()
    blocks = [
        Block(Exact(loss, (GAUGES,), 1.0, None), offset, means),
        Block(Exact(penalty, (CELLS - 1,), 1.0, None), differences @ start, differences),
    ]
    steps, step = [], multipliers._newton_step
    monkeypatch.setattr(multipliers, "_newton_step", lambda *a: steps.append(1) or step(*a))
    problem = Subproblem(blocks, radius=10.0)
    found = multipliers.minimise(problem, Solution(np.zeros(CELLS)), 1e-9)

    d = cp.Variable(CELLS)
    objective = cp.sum_squares(offset + means @ d) / 2 + cp.tv(start + d)
    best = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    assert -1e-6 < problem.value(found.d) - best <= found.slack + 1e-6
    assert found.slack < 1e-4 * problem.value(0 * found.d)
    assert len(steps) < 40
