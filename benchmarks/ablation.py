"""What each of the bundle's heuristics is worth: evaluations to success with it switched off."""

import argparse
from unittest.mock import patch

import numpy as np

import hjprox as hj
from benchmarks.report import line

# The constant that switches each off, and the value that does so.
SWITCHES = {
    "Skipping active unknowns": ("active_set._MOST_AGGREGATED", -1),
    "Replaying old secants": ("secants._REPLAYED", 0),
    "Softening after a serious step": ("secants._SOFTEST", 1.0),
    "Stiffening after a null step": ("secants._STIFFEST", 1.0),
    "A floor under softening": ("secants._NEGLIGIBLE", 0.0),
    "Longer steps at an unproved kink": ("updates._SOFTEN", 1.0),
    "Ruling out a repeated null step": ("updates._RULED_OUT", -np.inf),
    "Audits on the way": ("model._AUDIT_FALL", 0.0),
    "Central differences": ("model._CENTRAL_BELOW", -np.inf),
    "Measuring a jump in noise again": ("drawing._NOISE_JUMP", np.inf),
    "Fading the downshift": ("convexity._FADE", 1.0),
}
MOST_ITERATIONS = 150


def problems(seed):
    """Kinked, or too large for the quadratic, so that the bundle does the work."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((60, 24)) + rng.standard_normal((60, 1))
    B, y, t = A[:, :6] * np.geomspace(1, 10, 6), rng.standard_normal(60), np.linspace(0, 5, 60)
    decay = 3 * np.exp(-0.7 * t) + 1 + 0.1 * y
    boxes = [
        (lambda x: np.abs(B @ x - y).sum(), np.zeros(6), []),
        (lambda x: np.max((B @ x - y) ** 2), np.zeros(6), []),
        (lambda x: float(f"{np.abs(B @ x - y).sum():.6e}"), np.zeros(6), []),
        (lambda x: np.abs(B @ x - y).sum() + np.sum(x**4), np.full(6, 100.0), []),
        (lambda x: np.abs(x[0] * np.exp(-x[1] * t) + x[2] - decay).sum(), np.array([1, 2, 0]), []),
        (lambda x: np.logaddexp(0, A @ x - y).sum() + x @ x, np.zeros(24), []),
        (lambda x: np.log1p((A @ x - 3 * y) ** 2).sum(), np.zeros(24), []),
        (lambda x: np.sum((A @ x - y) ** 2), np.zeros(24), [hj.L1(weight=15)]),
    ]
    return [
        hj.Problem(shape=len(x0), x0=x0, terms=[hj.BlackBox(f), *more]) for f, x0, more in boxes
    ]


def measure(seeds):
    with np.errstate(all="ignore"):
        results = [
            hj.solve(problem, seed=seed, max_iterations=MOST_ITERATIONS)
            for seed in range(seeds)
            for problem in problems(seed)
        ]
    return np.array([r.nfev for r in results]), sum(r.success for r in results)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=4)
    seeds = parser.parse_args().seeds
    usual, successes = measure(seeds)
    print(
        line(
            ["Switched off", "Evaluations, geometric mean", "Worst run", f"Successes ({successes})"]
        )
    )
    print(line(["---"] * 4))
    for name, (constant, value) in SWITCHES.items():
        with patch(f"hjprox.models.bundle.{constant}", value):
            counts, successes = measure(seeds)
        ratios = counts / usual
        changes = np.exp(np.log(ratios).mean()) - 1, ratios.max() - 1
        print(line([name, *(f"{change:+.1%}" for change in changes), successes]), flush=True)


if __name__ == "__main__":
    main()
