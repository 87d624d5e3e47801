"""hjprox and its peers on a regression, each set up as its own documentation advises.

All get the same start and the same number of evaluations. A meter scores every point that a solver
evaluates on the exact model, whatever fault the solver sees.
"""

import math
import warnings
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import optimize

import hjprox as hj
from hjprox.evaluation.local import LocalEvaluator

WORKERS = 32


class Over(BaseException):
    """The budget is spent, or the goal is met and nothing more is asked."""


@dataclass
class Score:
    evaluations: float = np.inf
    """Until a point first met the goal."""
    waits: float = np.inf
    stopped: float = np.inf
    """Evaluations until the solver ended by itself, with success, at a point that meets it."""
    solved: bool = False
    """The point that it returned meets the goal."""


class Meter(LocalEvaluator):
    """`is_solved` scores a point. With `whole`, the run goes on to its own end."""

    workers = WORKERS

    def __init__(self, function, is_solved, budget, whole=False):
        super().__init__()
        self._function, self._is_solved, self._whole = function, is_solved, whole
        self.budget, self.count, self.waits, self.score = budget, 0, 0, Score()

    def __call__(self, x):
        if self.count >= self.budget:
            raise Over
        self.count += 1
        if np.isinf(self.score.evaluations) and self._is_solved(x):
            self.score = Score(self.count, self.waits, solved=True)
            if not self._whole:
                raise Over
        return self._function(x)

    def evaluate(self, slices):
        self.waits += math.ceil(sum(len(piece.points) for piece in slices) / self.workers)
        return super().evaluate(slices)

    def in_turn(self, together):
        """For a solver that asks for one point at a time, after this many that it could share."""

        def function(x):
            self.waits += self.count == 0 or self.count >= together
            return self(x)

        return function

    def run(self, solver, *arguments):
        """`solver(meter, *arguments)` gives its answer, and whether it claims success."""
        with suppress(Over), warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            x, success = solver(self, *arguments)
            self.score.solved = bool(self._is_solved(x))
            self.score.stopped = self.count if success and self.score.solved else np.inf
        return self.score


def sizes(start):
    return np.where(start != 0, np.abs(start), 1.0)


def _finite(residuals):
    """Peers stop at a value that is not finite, so they get a large one in its place."""
    return np.clip(np.nan_to_num(residuals, nan=1e50), -1e50, 1e50)


def solve(meter, fit, seed, loss=hj.LeastSquares, **options):
    terms = [loss(output="y", target=fit.measured)]
    problem = hj.Problem(
        shape=len(fit.start), x0=fit.start, simulator=hj.Simulator(meter), terms=terms
    )
    return hj.solve(problem, evaluator=meter, seed=seed, max_evaluations=meter.budget, **options)


def least_squares(meter, fit, fault):
    """With the difference step that suits the fault, which hjprox is never told."""

    def residuals(x):
        meter.waits += 1
        return _finite(meter(x) - fit.measured)

    def together(function, points):
        before, values = meter.waits, list(map(function, points))
        meter.waits = before + math.ceil(len(values) / WORKERS)
        return values

    step = {"exact": None, "rounded": 1e-3}.get(fault, 3e-2)
    tight = {"ftol": 1e-8, "xtol": 1e-8, "gtol": None, "max_nfev": meter.budget}
    found = optimize.least_squares(residuals, fit.start, diff_step=step, workers=together, **tight)
    return found.x, found.success


def dfo_ls(meter, fit, fault):
    import dfols

    size, function = sizes(fit.start), meter.in_turn(len(fit.start) + 1)
    np.random.seed(0)  # noqa: NPY002 (it takes no generator)
    found = dfols.solve(
        lambda w: _finite(function(w * size) - fit.measured),
        fit.start / size,
        maxfun=meter.budget,
        objfun_has_noise=fault == "noisy",
        user_params={"model.abs_tol": 1e-30},
        do_logging=False,
    )
    return (fit.start, False) if found.x is None else (found.x * size, found.flag == 0)


def cobyqa(meter, fit, fault):
    size, function = sizes(fit.start), meter.in_turn(2 * len(fit.start) + 1)
    found = optimize.minimize(
        lambda w: np.sum(_finite(function(w * size) - fit.measured) ** 2),
        fit.start / size,
        method="COBYQA",
        options={"maxfev": meter.budget, "initial_tr_radius": 0.1, "final_tr_radius": 1e-8},
    )
    return found.x * size, found.success


def cobyqa_limited(meter, case, scaled):
    """One run gives the objective and the limits. `scaled` divides by the start's sizes."""
    start, seen = np.array(case.start, float), {}
    size = sizes(start) if scaled else np.ones_like(start)

    def read(name):
        def function(w):
            if w.tobytes() not in seen:
                seen[w.tobytes()] = meter(w * size)
            return seen[w.tobytes()][name]

        return function

    upper = {"above": np.inf, "zero": 0}
    names = [name for name in case.outputs(start) if name in upper]
    found = optimize.minimize(
        read("cost"),
        start / size,
        method="COBYQA",
        bounds=optimize.Bounds(case.lower / size, case.upper / size),
        constraints=[optimize.NonlinearConstraint(read(name), 0, upper[name]) for name in names],
        options={"maxfev": meter.budget, "initial_tr_radius": 0.3 if scaled else 1.0},
    )
    return found.x * size, found.success


PEERS = {"least_squares": least_squares, "DFO-LS": dfo_ls, "COBYQA": cobyqa}
