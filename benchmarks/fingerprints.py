"""A digest of every bit of many runs, to show that a change to the code changed no result.

Run it before and after, on one machine, and compare what it prints.
"""

import hashlib
from itertools import product

import numpy as np

import hjprox as hj
from benchmarks.problems import costly
from benchmarks.problems.assorted import assorted

FIELDS = {"x", "fun", "standard_error", "status", "nit", "nfev", "violation", "history"}
A = np.random.default_rng(0).standard_normal((15, 4))


def squares(x):
    return np.sum((A @ x - 1) ** 2)


def valley(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[1:]) ** 2)


def awkward(seed):
    """Black boxes that reach the branches for noise, rounding, failures and gradients."""
    rng = np.random.default_rng(seed)
    return {
        "nonconvex": hj.BlackBox(lambda x: np.log1p((A @ (x - 3)) ** 2).sum()),
        "valley": hj.BlackBox(
            lambda x: np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[1:]) ** 2)
        ),
        "rounded": hj.BlackBox(lambda x: round(squares(x), 3)),
        "single": hj.BlackBox(lambda x: np.float32(squares(x))),
        "failing": hj.BlackBox(lambda x: -x[0] + x @ x if 0 < x[0] < 0.4 else np.nan),
        "declared": hj.BlackBox(lambda x: squares(x) + 0.1 * rng.normal(), noisy=True),
        "undeclared": hj.BlackBox(lambda x: squares(x) + 0.1 * rng.normal()),
        "gradient": hj.BlackBox(squares, gradient=lambda x: 2 * (A @ x - 1) @ A),
        "flat": hj.BlackBox(lambda x: 1.0),
    }


def runs():
    for seed in range(40):
        yield f"assorted {seed}", assorted(seed).problem, {"seed": seed, "max_iterations": 60}
    for make in (costly.logistic, costly.cvar, costly.heat_sources, costly.maxquad, costly.maxq):
        yield make.__name__, make().problem(), {"seed": 1, "max_iterations": 60}
    for seed, extra in product(range(2), ({}, {"samples": 20}, {"max_evaluations": 47})):
        for name, box in awkward(seed).items():
            problem = hj.Problem(shape=4, terms=[box, hj.L1(weight=0.1)])
            yield f"{name} {seed} {extra}", problem, {"seed": seed, "max_iterations": 30, **extra}
    terms = [hj.Huber(operator=A, target=1.0), hj.L1(prox="hj"), hj.L2Ball(radius=0.2, prox="hj")]
    for algorithm, estimator in product(("drs", "dys", "pdhg"), ("adaptive", "paper")):
        options = {"algorithm": algorithm, "estimator": estimator, "max_iterations": 30}
        yield f"{algorithm} {estimator}", hj.Problem(shape=4, terms=terms), {"seed": 0, **options}


def digest(text):
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def main():
    for name, problem, options in runs():
        result = hj.solve(problem, **options)
        print(name, result.status, result.nfev, digest(result.model_dump_json(include=FIELDS)))
    for estimator in ("adaptive", "paper"):
        found = hj.prox(squares, np.ones(4), t=0.1, delta=0.1, seed=0, estimator=estimator)
        print("prox", estimator, digest(found.model_dump_json()))


if __name__ == "__main__":
    main()
