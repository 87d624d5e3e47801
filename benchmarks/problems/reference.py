"""Optima from CVXPY."""

import warnings

import cvxpy as cp


def optimum(objective, constraints=(), accuracy=1e-10):
    """The least value, by Clarabel: infinite if there is none, as CVXPY has it."""
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It warns when it ends between 1e-8 and this accuracy.
        problem.solve(
            solver="CLARABEL", tol_gap_abs=accuracy, tol_gap_rel=accuracy, tol_feas=accuracy
        )
    return float(problem.value)
