"""Evaluations and waits that a costly black box needs, beside four peers."""

import argparse
import math
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from benchmarks import peers
from benchmarks.peers import DETERMINISTIC, GAPS, SOLVERS, WORKERS
from benchmarks.problems.costly import FURTHER, HEADLINE, noisy_huber
from benchmarks.report import cached, save, table

BUDGET = 200_000
# Past this many unknowns, the own work of COBYQA and NGOpt takes hours for such a budget.
MOST_UNKNOWNS = {"COBYQA": 30, "NGOpt": 30}
NOISY_BUDGETS = (1000, 10_000)
MEASURES = ("Evaluations", f"Waits on {WORKERS} workers")


@cache
def built(make):
    return make()


def run(make, name, seed, budget):
    """For each gap and measure: the count when it was met, or else the count at the end."""
    with threadpool_limits(1):
        meter = peers.measure(SOLVERS[name], built(make), seed, budget)
    counts = [meter.met.get(gap, (meter.evaluations, meter.waits)) for gap in GAPS]
    # A run that ended of itself would never have met the gap. One that was cut off might have.
    cut_off = meter.evaluations >= budget
    missed = np.array([gap not in meter.met for gap in GAPS])
    return np.where(missed[:, None] & (not cut_off), np.inf, counts), missed


def run_peer(make, name, seed, budget):
    return cached(f"{make.__name__} {name} {seed} {budget}", run, make, name, seed, budget)


def seeds_for(make, name, seeds):
    if built(make).x0.size > MOST_UNKNOWNS.get(name, np.inf):
        return []
    return seeds[: 1 if name in DETERMINISTIC else None]


def peer_budget(ours, factor):
    """`factor` times our evaluations to the last gap, rounded up to two digits for the cache."""
    budget = factor * min(median(ours, len(GAPS) - 1, 0)[0], BUDGET)
    unit = 10 ** (len(str(int(budget))) - 2)
    return math.ceil(budget / unit) * unit


def median(runs, gap, measure):
    """The median count, and whether it is only a lower bound."""
    counts = np.array([counts[gap, measure] for counts, _ in runs])
    missed = np.array([missed[gap] for _, missed in runs])
    return np.median(counts), np.median(np.where(missed, np.inf, counts)) > np.median(counts)


def cell(runs, measure):
    if not runs:
        return "not run"
    medians = [median(runs, gap, measure) for gap in range(len(GAPS))]
    return " / ".join(
        "never" if np.isinf(m) else ">" * int(low) + f"{m:,.0f}" for m, low in medians
    )


def draw_profiles(results, makers, names):
    """Over the problems on which every solver ran."""
    makers = [make for make in makers if all(results[make, name] for name in names)]
    figure = Figure(figsize=(10, 7), layout="constrained")
    for (measure, gap), axes in np.ndenumerate(figure.subplots(2, 2, sharey=True)):
        for name in names:
            costs, shares = [], []
            for make in makers:
                unit = 1 if measure else built(make).x0.size + 1
                for counts, missed in results[make, name]:
                    costs.append(np.inf if missed[gap] else counts[gap, measure] / unit)
                    shares.append(1 / len(results[make, name]) / len(makers))
            grid = np.geomspace(1, 1e4, 400)
            axes.semilogx(grid, (np.array(costs) <= grid[:, None]) @ shares, label=name)
        axes.set(
            xlabel=MEASURES[measure] + ("" if measure else " / (unknowns + 1)"),
            ylabel="Share of runs that met it",
            title=f"Gap {GAPS[gap]:.0e}",
        )
        axes.grid(alpha=0.3)
    figure.axes[0].legend()
    save(figure, "costly")


def summarise(results, names):
    ours = np.array(
        [[median(results[make, "hjprox"], g, 0)[0] for g in (0, 1)] for make in HEADLINE]
    )
    ratios = [median(results[make, "pycma"], 0, 0)[0] for make in HEADLINE] / ours[:, 0]
    runs = [[results[make, name] for name in names] for make in HEADLINE]
    waits = np.array([[median(own, 0, 1)[0] if own else np.inf for own in row] for row in runs])
    rows = [
        [
            "pycma's evaluations over ours at 1e-3: geometric mean, at least",
            np.exp(np.log(ratios).mean()),
        ],
        ["The same, worst problem", ratios.min()],
        ["Our evaluations to 1e-5, worst problem", ours[:, 1].max()],
        [
            "Problems with fewer waits at 1e-3 than every peer",
            np.sum(waits[:, 0] < waits[:, 1:].min(axis=1)),
        ],
    ]
    print(table(["On the first five problems", "Measured"], rows))


def noisy(seeds):
    costly, rows = noisy_huber(), []
    for budget in NOISY_BUDGETS:
        errors = [
            [costly.error(peers.measure(solver, costly, seed, budget).answer) for seed in seeds]
            for solver in (peers.run_hjprox, peers.run_cma_with_noise_handling)
        ]
        rows.append([budget, *np.median(errors, axis=1)])
    print(
        table(
            ["Evaluations of noisy_huber", "Gap left by hjprox", "By pycma with noise handling"],
            rows,
        )
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--factor", type=int, default=10, help="a peer's evaluations over ours")
    parser.add_argument("--without", nargs="*", default=[], choices=list(SOLVERS)[2:], help="peers")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--headline", action="store_true", help="only the first five problems")
    arguments = parser.parse_args()
    makers, seeds = HEADLINE + ([] if arguments.headline else FURTHER), range(arguments.seeds)
    names = [name for name in SOLVERS if name not in arguments.without]
    with ProcessPoolExecutor(arguments.processes) as pool:
        ours = {m: [pool.submit(run, m, "hjprox", seed, BUDGET) for seed in seeds] for m in makers}
        results = {(make, "hjprox"): [f.result() for f in runs] for make, runs in ours.items()}
        futures = {
            (make, name): [
                pool.submit(
                    run_peer,
                    make,
                    name,
                    seed,
                    peer_budget(results[make, "hjprox"], arguments.factor),
                )
                for seed in seeds_for(make, name, seeds)
            ]
            for make in makers
            for name in names[1:]
        }
        results |= {key: [future.result() for future in runs] for key, runs in futures.items()}
    for measure, title in enumerate(MEASURES):
        rows = [
            [
                make.__name__,
                built(make).x0.size,
                *(cell(results[make, name], measure) for name in names),
            ]
            for make in makers
        ]
        print(table([f"{title} to 1e-3 / 1e-5", "n", *names], rows))
    summarise(results, names)
    noisy(seeds)
    draw_profiles(results, makers, names)


if __name__ == "__main__":
    main()
