"""Whether `success` can be trusted: seeded random problems, beside CVXPY's optimum."""

import argparse
import sys
from collections import defaultdict

import numpy as np

import hjprox as hj
from benchmarks.problems.assorted import assorted
from benchmarks.report import table

TOLERANCE = hj.Options().tolerance
WRONG = 100
"""A success this many times its tolerance from the optimum is a false one."""


def trial(seed):
    """The problem, the result, and its error as a multiple of the tolerance."""
    case = assorted(seed)
    result = hj.solve(case.problem, seed=seed)
    if not np.isfinite(case.best):
        return case, result, np.inf
    # An optimum of zero has no size of its own, so a small share of the first gap stands in.
    size = max(abs(case.best), 1e-4 * abs(case.objective(np.zeros(case.problem.shape)) - case.best))
    error = max(abs(case.objective(result.x) - case.best) / size, case.violation(result.x))
    return case, result, error / TOLERANCE


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=200)
    arguments = parser.parse_args()
    groups = defaultdict(list)
    for seed in range(arguments.first, arguments.first + arguments.count):
        case, result, error = trial(seed)
        feasible = np.isfinite(case.best)
        for group in (case.mode, "all feasible") if feasible else ("no optimum",):
            groups[group].append((result.success, error))
        if error > WRONG if result.success else feasible:
            kinds = ", ".join(term.kind for term in case.terms)
            print(f"Seed {seed} ({case.mode}: {kinds}) {result.status}, {error:.2g} tolerances off")
    rows = []
    for name, runs in sorted(groups.items()):
        errors = [error for success, error in runs if success]
        rows.append(
            [
                name,
                len(runs),
                len(errors),
                sum(e > WRONG for e in errors),
                max(errors, default=None),
            ]
        )
    print(
        table(
            ["Problems", "Runs", "Successes", "False successes", "Worst success, in tolerances"],
            rows,
        )
    )
    return int(any(row[3] for row in rows))


if __name__ == "__main__":
    sys.exit(main())
