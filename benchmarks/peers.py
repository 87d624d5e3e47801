"""hjprox and its peers on a costly problem, each set up as its own documentation advises.

Every solver gets the same start and the same first step. The peers minimise the black box plus
the known penalties, which cost them nothing. A solver's batches are noted as it asks for them.
"""

import math
import warnings
from contextlib import suppress

import cma
import nevergrad as ng
import numpy as np
from nevergrad.optimization import metamodel
from scipy.optimize import Bounds, LinearConstraint, minimize

import hjprox as hj
from hjprox.evaluation.local import LocalEvaluator

WORKERS = 32
GAPS = (1e-3, 1e-5)
# Nevergrad 1.0.12 calls float() on an array of one entry here, which NumPy 2.4 refuses.
metamodel.float = lambda value: np.asarray(value, float).item()


class Over(Exception):
    """The run has met the last gap, or used up its evaluations."""


class Meter:
    """Counts evaluations and waits, and notes both when a batch ends with a gap first met."""

    def __init__(self, costly, seed, budget, workers=WORKERS):
        self.workers = workers
        self.costly, self.budget, self._rng = costly, budget, np.random.default_rng([seed, 1])
        self.evaluations = self.waits = 0
        self.met, self.answer = {}, costly.x0

    def black_box(self, x):
        noise = self.costly.noise and self.costly.noise * self._rng.standard_normal()
        return self.costly.black_box(x) + noise

    def count(self, size):
        self.evaluations += size
        self.waits += math.ceil(size / self.workers)

    def note(self, objective):
        for gap in GAPS:
            if self.costly.gap(objective) <= gap and not self.costly.noise:
                self.met.setdefault(gap, (self.evaluations, self.waits))
        if GAPS[-1] in self.met or self.evaluations >= self.budget:
            raise Over

    def batch(self, points):
        """Whole objectives, at the points' projections."""
        inside = [self.costly.project(x) for x in points]
        values = [self.black_box(x) + self.costly.penalty(x) for x in inside]
        self.count(len(points))
        self.note(min(values))
        return values


def run_hjprox(meter, seed, **options):
    class Counting(LocalEvaluator):
        def evaluate(self, slices):
            meter.count(sum(len(piece.points) for piece in slices))
            return super().evaluate(slices)

    problem = meter.costly.problem(meter.black_box)
    meter.answer = hj.solve(
        problem,
        evaluator=Counting(),
        seed=seed,
        max_evaluations=meter.budget,
        callback=lambda row: meter.costly.noise == 0 and meter.note(row.objective),
        **options,
    ).x


def _repaired(meter, points):
    """The usual way to give an unconstrained solver a set: project, and charge for the distance."""
    far = [np.sum((x - meter.costly.project(x)) ** 2) for x in points]
    return list(np.add(meter.batch(points), far))


def run_cma(meter, seed, **given):
    costly = meter.costly
    options = {"seed": seed + 1, "verbose": -9, "tolfun": 0, "tolfunhist": 0, "tolx": 1e-13}
    options |= given
    if costly.constraint == "non_negative":
        options["bounds"] = [0, None]
    strategy = cma.CMAEvolutionStrategy(costly.x0, costly.scale, options)
    while not strategy.stop():
        points = strategy.ask()
        strategy.tell(points, _repaired(meter, points))


def run_cma_with_noise_handling(meter, seed):
    """Its answer is the mean of its distribution, as its documentation advises under noise."""
    costly, options = meter.costly, {"seed": seed + 1, "verbose": -9, "tolstagnation": 10**9}

    def keep(strategy):
        meter.answer = strategy.result.xfavorite

    handler = cma.NoiseHandler(costly.x0.size, maxevals=[1, 1, 30])
    cma.fmin2(
        lambda x: meter.batch([x])[0],
        costly.x0,
        costly.scale,
        options,
        noise_handler=handler,
        callback=keep,
    )


def run_ngopt(meter, seed):
    costly = meter.costly
    unknowns = ng.p.Array(init=costly.x0).set_mutation(sigma=costly.scale)
    unknowns.random_state = np.random.RandomState(seed)
    optimiser = ng.optimizers.NGOpt(unknowns, budget=meter.budget, num_workers=WORKERS)
    while True:
        asked = [optimiser.ask() for _ in range(WORKERS)]
        for candidate, value in zip(asked, _repaired(meter, [c.value for c in asked]), strict=True):
            optimiser.tell(candidate, value)


def run_cobyqa(meter, seed):
    costly, size = meter.costly, meter.costly.x0.size
    minimize(
        lambda x: meter.batch([x])[0],
        costly.x0,
        method="COBYQA",
        bounds=Bounds(0, np.inf) if costly.constraint else None,
        constraints=LinearConstraint(np.ones(size), 1, 1) if costly.constraint == "simplex" else (),
        options={
            "initial_tr_radius": costly.scale,
            "final_tr_radius": 1e-10,
            "maxfev": meter.budget,
            "maxiter": meter.budget,
        },
    )


def run_lbfgsb(meter, seed):
    """With forward differences, which it makes as one batch after each value, given `workers`."""
    costly = meter.costly
    bounded = costly.constraint == "non_negative"
    minimize(
        lambda x: _repaired(meter, [x])[0],
        costly.x0,
        method="L-BFGS-B",
        bounds=Bounds(0, np.inf) if bounded else None,
        options={
            "maxfun": meter.budget,
            "maxiter": meter.budget,
            "ftol": 0,
            "gtol": 0,
            "workers": lambda _, points: np.array(_repaired(meter, list(points)))[:, None],
        },
    )


SOLVERS = {
    "hjprox": run_hjprox,
    "pycma": run_cma,
    "NGOpt": run_ngopt,
    "COBYQA": run_cobyqa,
    "L-BFGS-B": run_lbfgsb,
}
DETERMINISTIC = {"COBYQA", "L-BFGS-B"}


def measure(solver, costly, seed, budget, workers=WORKERS):
    meter = Meter(costly, seed, budget, workers)
    with suppress(Over), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        solver(meter, seed)
    return meter
