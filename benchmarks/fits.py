"""Fits of a simulator's outputs, with default options, beside SciPy's solvers and DFO-LS."""

import argparse
from importlib.metadata import version

import numpy as np
from scipy import optimize

import hjprox as hj
from benchmarks import fit_sizes, one_number
from benchmarks.fit_peers import PEERS, WORKERS, Meter, cobyqa_limited, solve
from benchmarks.problems.fits import FAULTS, more_wild, nist
from benchmarks.problems.limited import LIMITED
from benchmarks.report import cached, save, table

NIST_BATCHES, WILD_BATCHES, WILD_GAP = 200, 25, 1e-5
# A success is false if a peer then gains this many times the precision that it stated.
WRONG = 100


def peer_scores(label, peer, meters, fits, fault):
    def run():
        return [meter.run(PEERS[peer], fit, fault) for meter, fit in zip(meters, fits, strict=True)]

    return cached(f"fits {label} {peer} {version('dfo-ls')}", run)


def is_false(fit, result):
    """Whether SciPy, on the exact model, gains far more than the success allowed for."""
    before = fit.squares(result.x)
    with np.errstate(all="ignore"):
        tight = {"ftol": 1e-13, "xtol": 1e-13, "gtol": None, "x_scale": "jac", "max_nfev": 200}
        after = 2 * optimize.least_squares(fit.residuals, result.x, **tight).cost
    vanished = before < 1e-18 * fit.squares(fit.start)
    return result.success and not vanished and before - after > WRONG * result.precision * before


def median(scores, field):
    return np.median([getattr(score, field) for score in scores])


def our_run(meter, fit, seed):
    """The score of a run to its own end, and its result."""
    results = []

    def solver(meter):
        results.append(solve(meter, fit, seed))
        return results[0].x, results[0].success

    return meter.run(solver), results[0]


def nist_tables(folder, seed, profiles):
    rows, honesty, given = [], [], nist(folder)
    moved = [fit.moved(seed + 1) for fit in given]
    for label, fits, fault in (
        ("as given", given, "exact"),
        ("moved by 1%", moved, "exact"),
        ("6 digits", given, "rounded"),
    ):

        def meters(whole, fits=fits, fault=fault):
            for fit in fits:
                budget = NIST_BATCHES * (len(fit.start) + 1)
                yield Meter(
                    fit.simulator(fault), lambda x, f=fit: f.squares(x) <= f.goal, budget, whole
                )

        ours, results = zip(*map(our_run, meters(True), fits, [seed] * len(fits)), strict=True)
        scores = {"hjprox": ours}
        for peer in PEERS if fits is given and fault == "exact" else list(PEERS)[:2]:
            name = f"NIST {label} {seed * (fits is moved)}"
            scores[peer] = peer_scores(name, peer, meters(peer != "COBYQA"), fits, fault)
        profiles[f"NIST, {label}"] = fits, scores
        for name, found in scores.items():
            reached = sum(np.isfinite(score.evaluations) for score in found)
            stop = None if name == "COBYQA" else median(found, "stopped")
            figures = median(found, "evaluations"), median(found, "waits"), stop
            rows.append([label, name, sum(score.solved for score in found), reached, *figures])
        close = [
            # Terms of a sum may come out in another order, and their error bars with them.
            np.allclose(np.sort(r.uncertainty.standard_errors), np.sort(fit.deviations), 0.01, 0)
            for fit, r, score in zip(fits, results, ours, strict=True)
            if score.solved
        ]
        honesty.append([label, f"{sum(close)} of {len(close)}", sum(map(is_false, fits, results))])
    header = ["Solved, of 54", "Any point did", "Median evaluations", "Waits", "To stop"]
    print(table(["NIST", "Solver", *header], rows))
    print(table(["NIST, hjprox", "Standard errors within 1%", "False successes"], honesty))


def wild_meter(fit, fault, seed, value=None, best=None):
    value, best = value or fit.squares, fit.best if best is None else best
    goal = best + WILD_GAP * (value(fit.start) - best)
    budget = WILD_BATCHES * (len(fit.start) + 1)
    return Meter(fit.simulator(fault, seed), lambda x: value(x) <= goal, budget)


def our_solver(meter, fit, seed, loss=hj.LeastSquares):
    result = solve(meter, fit, seed, loss)
    return result.x, result.success


def wide_solver(meter, fit, seed):
    meter.budget = WILD_BATCHES * WORKERS
    result = solve(meter, fit, seed, samples=WORKERS)
    return result.x, result.success


def wild_table(seed, profiles):
    fits, rows = more_wild(), []
    for fault in FAULTS:
        scores = {
            "hjprox": [wild_meter(fit, fault, seed).run(our_solver, fit, seed) for fit in fits]
        }
        for peer in PEERS:
            meters = (wild_meter(fit, fault, seed) for fit in fits)
            scores[peer] = peer_scores(f"More and Wild {fault} {seed}", peer, meters, fits, fault)
        profiles[f"More and Wild, {fault}"] = fits, scores
        pairs = zip(scores["hjprox"], scores["DFO-LS"], strict=True)
        waits = np.array([(a.waits, b.waits) for a, b in pairs if a.solved and b.solved])
        share = np.exp(np.log(waits[:, 0] / waits[:, 1]).mean())
        solved = [sum(score.solved for score in found) for found in scores.values()]
        wide = (wild_meter(fit, fault, seed).run(wide_solver, fit, seed) for fit in fits)
        pairs = zip(wide, scores["DFO-LS"], strict=True)
        shares = [a.waits / b.waits for a, b in pairs if a.solved and b.solved]
        rows.append(
            [fault, *solved, *np.median(waits, axis=0), share, np.exp(np.log(shares).mean())]
        )
    header = ["Median waits: hjprox", "DFO-LS", "Mean share", f"With samples={WORKERS}"]
    print(table(["More and Wild: solved, of 53", "hjprox", *PEERS, *header], rows))


def least_absolute(fit):
    """The least L1 misfit that SLSQP finds, on the smooth form, from two starts."""
    count, found = len(fit.start), []
    with np.errstate(all="ignore"):
        for x in (optimize.least_squares(fit.residuals, fit.start).x, fit.start):
            unit = np.abs(fit.residuals(x)).mean() or 1.0

            def gaps(w, unit=unit):
                r = fit.residuals(w[:count]) / unit
                return np.r_[w[count:] - r, w[count:] + r]

            w = np.r_[x, np.abs(fit.residuals(x)) / unit]
            slope = np.r_[np.zeros(count), np.ones(len(w) - count)]
            limits, settings = {"type": "ineq", "fun": gaps}, {"ftol": 1e-12, "maxiter": 150}
            w = optimize.minimize(
                slope.dot, w, jac=lambda w, s=slope: s, constraints=limits, options=settings
            ).x
            found += [np.abs(fit.residuals(at)).sum() for at in (x, w[:count])]
    return np.nanmin(found)


def absolute_table(seed):
    fits, solved = more_wild(), 0
    bests = cached("More and Wild, least L1", lambda: [least_absolute(fit) for fit in fits])
    for fit, best in zip(fits, bests, strict=True):
        meter = wild_meter(fit, "exact", seed, lambda x, f=fit: np.abs(f.residuals(x)).sum(), best)
        solved += meter.run(our_solver, fit, seed, hj.L1).solved
    print(table(["More and Wild", "Solved, of 53"], [["Under the L1 loss", solved]]))


def limited_table(seed):
    def ours(meter, case):
        result = hj.solve(case.problem(meter), seed=seed, max_evaluations=meter.budget)
        return result.x, result.success

    def meter(case):
        return Meter(case.outputs, case.is_solved, 100 * (len(case.start) + 1), whole=True)

    rows = []
    for case in LIMITED:
        own = meter(case).run(ours, case)
        peers = [
            cached(f"COBYQA {case.name} {scaled}", meter(case).run, cobyqa_limited, case, scaled)
            for scaled in (False, True)
        ]
        rows.append([case.name, own.evaluations, *(peer.evaluations for peer in peers)])
    counts = np.array([row[1:] for row in rows])
    shared = counts[np.isfinite(counts).all(axis=1)]
    rows.append(["Mean, where all solve", *np.exp(np.log(shared).mean(axis=0))])
    print(table(["With limits: evaluations to solve", "hjprox", "COBYQA", "COBYQA, scaled"], rows))


def draw(profiles):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(14, 6.5), layout="constrained")
    panels = figure.subplots(2, 4, sharey=True).ravel()
    for axes, (title, (fits, scores)) in zip(panels, profiles.items(), strict=False):
        batch = np.array([len(fit.start) + 1 for fit in fits])
        most = NIST_BATCHES if title.startswith("NIST") else WILD_BATCHES
        marks = np.geomspace(1, most, 200)
        for name, found in scores.items():
            costs = np.array([score.evaluations for score in found]) / batch
            axes.step(marks, np.sum(costs <= marks[:, None], axis=1), where="post", label=name)
        axes.set(title=title, xscale="log", xlabel="evaluations / (n + 1)", ylabel="solved")
    panels[0].legend()
    for axes in panels[len(profiles) :]:
        axes.remove()
    save(figure, "fits")


def main(folder=None, seed=0, only=None):
    profiles = {}
    parts = {
        "nist": lambda: folder and nist_tables(folder, seed, profiles),
        "wild": lambda: wild_table(seed, profiles),
        "absolute": lambda: absolute_table(seed),
        "limits": lambda: limited_table(seed),
        "field": lambda: fit_sizes.field_table(seed),
        "time": fit_sizes.time_table,
        "one-number": lambda: one_number.main(folder, seed),
    }
    for name in only or parts:
        parts[name]()
    if profiles:
        draw(profiles)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", help="NIST's .dat files. Without it they are left out")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--only", nargs="+", help="nist, wild, absolute, limits, field, time, one-number"
    )
    main(**vars(parser.parse_args()))
