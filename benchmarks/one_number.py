"""Nonlinear regressions given as one number, with default options, beside three peers.

NIST's problems count as solved within 1e-4 of the certified sum of squares, in 500 (n + 1)
evaluations. More and Wild's count once a point that was evaluated leaves 1e-3 of the starting gap,
by its exact value, in 100 (n + 1). Every success is then polished by SciPy's `least_squares`, which
is given the exact residuals.
"""

import argparse
import warnings
from contextlib import suppress
from dataclasses import dataclass

import cma
import numpy as np
from scipy.optimize import least_squares, minimize

import hjprox as hj
from benchmarks.problems.fits import more_wild, nist
from benchmarks.report import cached, table

NIST_BUDGET, WILD_BUDGET, WILD_GAP = 500, 100, 1e-3
WRONG = 100
"""A success that a polish improves by this many times its precision is a false one."""


class Over(Exception):
    """A peer has used up its evaluations."""


class Meter:
    """A fit's sum of squares, which notes the evaluation at which the goal is first met."""

    def __init__(self, fit, fault, goal, budget, seed):
        self.fit, self.goal, self.budget = fit, goal, budget * (len(fit.start) + 1)
        self._simulator, self._exact = fit.simulator(fault, seed), fault == "exact"
        self.evaluations, self.met = 0, np.inf

    def __call__(self, x):
        if self.evaluations >= self.budget:
            raise Over
        self.evaluations += 1
        with np.errstate(all="ignore"):
            value = float(np.sum((self._simulator(x) - self.fit.measured) ** 2))
        if np.isinf(self.met) and (value if self._exact else self.fit.squares(x)) <= self.goal:
            self.met = self.evaluations
        return value if np.isfinite(value) else np.inf


@dataclass
class Outcome:
    met: float
    evaluations: int
    right: bool
    """The point that was returned meets the goal."""
    success: bool
    overstated: float
    """What a polish gains, as a multiple of the stated precision."""


def polished(fit, x):
    unit = np.where(x != 0, np.abs(x), 1.0)
    with suppress(ValueError), np.errstate(all="ignore"):
        settings = {"xtol": 1e-14, "ftol": 1e-14, "gtol": None, "max_nfev": 200}
        return 2 * least_squares(lambda z: fit.residuals(z * unit), x / unit, **settings).cost
    return np.inf


def run_hjprox(meter, seed):
    fit = meter.fit
    problem = hj.Problem(shape=len(fit.start), x0=fit.start, terms=[hj.BlackBox(meter)])
    result = hj.solve(problem, seed=seed, max_evaluations=meter.budget)
    value, overstated = fit.squares(result.x), 0.0
    if result.success:
        # An objective that has fallen to zero has no size of its own, as docs/method.md says.
        floor = 1e-4 * fit.squares(fit.start)
        size = floor if value <= hj.Options().tolerance * floor else value
        overstated = (value - polished(fit, result.x)) / (size * result.precision)
    return Outcome(meter.met, result.nfev, value <= meter.goal, result.success, overstated), result


def _unit(start):
    return np.where(start != 0, np.abs(start), 1.0)


def run_nelder_mead(meter, seed):
    options = {"maxfev": meter.budget, "maxiter": meter.budget, "xatol": 0, "fatol": 0}
    minimize(meter, meter.fit.start, method="Nelder-Mead", options=options)


def run_bfgs(meter, seed):
    unit = _unit(meter.fit.start)
    minimize(lambda z: meter(z * unit), meter.fit.start / unit, method="BFGS", options={"gtol": 0})


def run_cma(meter, seed):
    unit, options = _unit(meter.fit.start), {"seed": seed + 1, "verbose": -9, "tolfun": 0}
    strategy = cma.CMAEvolutionStrategy(meter.fit.start / unit, 0.3, options)
    while not strategy.stop() and np.isinf(meter.met):
        points = strategy.ask()
        strategy.tell(points, [min(meter(z * unit), 1e300) for z in points])


PEERS = {"Nelder-Mead": run_nelder_mead, "BFGS, scaled": run_bfgs, "pycma, scaled": run_cma}


def suites(folder, seed):
    """Each suite's name, and a function that makes a fresh meter for each of its problems."""

    def certified(fits):
        return lambda: [Meter(fit, "exact", fit.goal, NIST_BUDGET, seed) for fit in fits]

    def wild(fault):
        goals = [(f, f.best + WILD_GAP * (f.squares(f.start) - f.best)) for f in more_wild()]
        return lambda: [Meter(fit, fault, goal, WILD_BUDGET, seed) for fit, goal in goals]

    fits = nist(folder) if folder else []
    found = {"NIST": certified(fits), "NIST, moved": certified([f.moved(seed) for f in fits])}
    faults = {f"More and Wild, {fault}": wild(fault) for fault in ("noisy", "rippled", "rounded")}
    return (found if fits else {}) | faults


def peer_counts(run, meters, seed):
    for meter in meters:
        with suppress(Over), warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            run(meter, seed)
    return [meter.met for meter in meters]


def _cell(counts):
    median = np.median(counts)
    return f"{np.isfinite(counts).sum()} ({'never' if np.isinf(median) else f'{median:,.0f}'})"


def main(folder=None, seed=0):
    """`folder` holds NIST's files. Without it, only More and Wild's problems are run."""
    solved, verdicts = [], []
    for name, meters in suites(folder, seed).items():
        ours = [run_hjprox(meter, seed)[0] for meter in meters()]
        peers = [
            cached(f"{name} {peer} {seed}", peer_counts, run, meters(), seed)
            for peer, run in PEERS.items()
        ]
        solved.append([f"{name}, of {len(ours)}", *map(_cell, [[o.met for o in ours], *peers])])
        right = [o for o in ours if o.right]
        verdicts.append(
            [
                name,
                f"{sum(o.success for o in right)} of {len(right)}",
                sum(o.overstated > WRONG for o in ours),
                np.median([(o.evaluations - o.met) / o.met for o in right]),
            ]
        )
    print(table(["As one number: solved (median evaluations)", "hjprox", *PEERS], solved))
    header = ["Right answers that are successes", "False successes", "Evaluations after / before"]
    print(table(["hjprox", *header], verdicts))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", help="NIST's .dat files")
    parser.add_argument("--seed", type=int, default=0)
    main(**vars(parser.parse_args()))
