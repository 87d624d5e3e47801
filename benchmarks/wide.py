"""What spare workers buy: wide batches, several starts, draws from the posterior, and crowds."""

import argparse

import numpy as np
from scipy import optimize

import hjprox as hj
from benchmarks import crowd, wide_batches
from benchmarks.fit_peers import Meter, solve
from benchmarks.fits import wild_meter
from benchmarks.problems.fits import more_wild
from benchmarks.problems.multimodal import MANY_MINIMA, POSTERIORS
from benchmarks.report import cached, table

WIDTH, STARTS, SEEDS, DRAWS = 256, 24, 3, 1000


def fits_table():
    def solver(meter, fit, samples):
        # Only waits are compared, so the budget is the same number of batches.
        meter.budget, meter.workers = meter.budget * WIDTH, WIDTH
        result = solve(meter, fit, 0, samples=samples, max_iterations=50)
        return result.x, result.success

    waits = np.array(
        [
            [
                wild_meter(fit, "exact", 0).run(solver, fit, samples).waits
                for samples in (None, WIDTH)
            ]
            for fit in more_wild()
        ]
    )
    both = waits[np.isfinite(waits).all(axis=1)]
    rows = zip(
        ("default", f"samples={WIDTH}"),
        np.isfinite(waits).sum(0),
        np.exp(np.log(both).mean(0)),
        strict=True,
    )
    print(table(["More and Wild's fits", "Solved", "Mean waits to 1e-5"], rows))


def _random_starts(meter, case, start, rng):
    measured, bounds = case.measured, (case.lower, case.upper)
    while True:
        optimize.least_squares(lambda x: meter(x) - measured, start, bounds=bounds, ftol=1e-6)
        start = rng.uniform(*bounds)


def _restarted_cma(meter, case, start, rng):
    import cma

    lower, width, measured = (
        np.array(case.lower),
        np.subtract(case.upper, case.lower),
        case.measured,
    )
    starts = iter([(start - lower) / width, *rng.uniform(size=(30, len(start)))])
    settings = {"bounds": [0, 1], "verbose": -9, "seed": rng.integers(1, 2**30), "tolfun": 1e-5}

    def misfit(w):
        return np.sum((meter(lower + width * w) - measured) ** 2)

    cma.fmin2(misfit, lambda: next(starts), 0.25, settings, restarts=9)
    return start, False


def minima_table():
    rows = []
    for case in MANY_MINIMA:
        measured, found = case.measured, np.zeros(4)
        best = optimize.least_squares(
            lambda x, c=case, m=measured: c.outputs(x) - m, case.truth
        ).cost

        def is_solved(x, case=case, measured=measured, best=best):
            return np.sum((case.outputs(x) - measured) ** 2) / 2 <= 1.01 * best

        for seed in range(SEEDS):
            rng = np.random.default_rng(seed)
            start = rng.uniform(case.lower, case.upper)
            result = hj.solve(case.problem(case.outputs, start), starts=STARTS, seed=seed)
            peers = [
                Meter(case.outputs, is_solved, result.nfev).run(peer, case, start, rng).solved
                for peer in (_random_starts, _restarted_cma)
            ]
            found += [result.nfev / SEEDS, is_solved(result.x), *peers]
        rows.append([case.name, *found.round()])
    rows.append(["All", None, *np.sum([row[2:] for row in rows], axis=0)])
    header = [
        "Evaluations",
        f"hjprox, starts={STARTS}",
        "least_squares, random starts",
        "pycma, restarts",
    ]
    print(table([f"Global minimum found, of {SEEDS}", *header], rows))


def by_emcee(case):
    """The intervals from a long run, and the waits of one that emcee's docs would call enough."""
    import emcee

    measured, count = case.measured, len(case.truth)

    def log_density(points):
        inside = np.all((points >= case.lower) & (points <= case.upper), axis=1)
        residuals = case.outputs(np.clip(points, case.lower, case.upper)) - measured
        return np.where(inside, -np.sum(residuals**2, axis=1) / 2 / case.sigma**2, -np.inf)

    np.random.seed(0)  # noqa: NPY002 (it takes no generator)
    walkers = case.truth + 1e-3 * np.random.default_rng(0).uniform(size=(WIDTH, count))
    sampler = emcee.EnsembleSampler(WIDTH, count, log_density, vectorize=True)
    sampler.run_mcmc(walkers, 2000 * count)
    lag = sampler.get_autocorr_time(discard=400 * count, thin=5, tol=0).max()
    chain = sampler.get_chain(discard=400 * count, thin=10, flat=True)
    # A step waits for each half of the walkers, and the advice is 50 times the lag.
    return np.quantile(chain, [0.05, 0.95], axis=0), 2 * 50 * lag


def draws_table():
    rows = []
    for case in POSTERIORS:
        ends, peer_waits = cached(f"emcee {case.name}", by_emcee, case)
        start, errors, waits = np.add(case.truth, 0.1), [], []
        for seed in range(SEEDS):
            meter = Meter(case.outputs, lambda x: False, np.inf)
            meter.workers = WIDTH // 2  # As many as emcee's half of its walkers.
            problem = case.problem(case.outputs, start, batched=True)
            result = hj.solve(problem, evaluator=meter, draws=DRAWS, seed=seed)
            found = np.quantile(result.uncertainty.draws, [0.05, 0.95], axis=0)
            errors.append(np.max(np.abs(found - ends) / np.ptp(ends, axis=0)))
            waits.append(meter.waits)
        rows.append([case.name, len(start), max(errors), max(waits), round(peer_waits)])
    header = ["Unknowns", "Worst error, in widths", "Waits on 128 workers", "emcee's"]
    print(table([f"{DRAWS} draws", *header], rows))


def main(only=None):
    parts = {
        "boxes": wide_batches.main,
        "fits": fits_table,
        "minima": minima_table,
        "draws": draws_table,
        "crowd": crowd.main,
    }
    for name in only or parts:
        parts[name]()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", help="boxes, fits, minima, draws, crowd")
    main(**vars(parser.parse_args()))
