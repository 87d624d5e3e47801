"""How much less a black box waits with 256 workers, beside pycma with as large a population."""

import argparse
from functools import partial

import numpy as np

from benchmarks import peers
from benchmarks.problems.costly import FURTHER, HEADLINE
from benchmarks.report import cached, table

WORKERS, MOST_UNKNOWNS, GAP = 256, 30, 1e-5
MOST_WAITS = 300


def waits(solver, costly, seed, most=MOST_WAITS):
    meter = peers.measure(solver, costly, seed, most * WORKERS, WORKERS)
    return meter.met[GAP][1] if GAP in meter.met else np.inf


def main(seeds=3, without=()):
    narrow, wide = peers.run_hjprox, partial(peers.run_hjprox, samples=WORKERS)
    population, rows = partial(peers.run_cma, popsize=WORKERS), []
    for costly in (make() for make in HEADLINE + FURTHER if make.__name__ not in without):
        if costly.x0.size <= MOST_UNKNOWNS:
            ours = [
                np.median([waits(s, costly, seed) for seed in range(seeds)]) for s in (narrow, wide)
            ]
            # It gets three times our waits, which is enough to tell which has fewer.
            most = int(min(3 * ours[1], MOST_WAITS))
            theirs = np.median(
                [
                    cached(
                        f"wide {costly.name} {seed} {most}", waits, population, costly, seed, most
                    )
                    for seed in range(seeds)
                ]
            )
            rows.append(
                [costly.name, costly.x0.size, *ours, theirs if theirs <= most else f">{most}"]
            )
    print(table([f"Waits to {GAP:g}", "n", "Default", f"samples={WORKERS}", "pycma"], rows))
    gain = np.exp(np.mean([np.log(row[2] / row[3]) for row in rows]))
    print(f"The wide batch waits {gain:.2f} times less, as a geometric mean.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--without", nargs="*", default=[], help="problems to leave out")
    main(**vars(parser.parse_args()))
