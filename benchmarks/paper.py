"""The paper's five experiments with every estimator, beside CVXPY's optimum.

`--workers` times the paper's iteration through a real service in their place.
"""

import argparse
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import hjprox as hj
from benchmarks.problems.experiments import EXPERIMENTS, multitask
from benchmarks.report import line, save, table
from benchmarks.service_process import ServiceProcess, wait_for
from hjprox.planning.plan import make_plan

NAMED = {make.__name__: make for make in EXPERIMENTS}
ACCURACY = 1e-4


@dataclass(frozen=True)
class Mode:
    title: str
    statement: str
    """`exact`, `hj`, `opaque` or `split`."""
    estimator: str = "adaptive"


MODES = {
    "exact": Mode("Exact proxes", "exact"),
    "hj": Mode('`adaptive`, `prox="hj"`', "hj"),
    "opaque": Mode("`adaptive`, black boxes", "opaque"),
    "split": Mode("`adaptive`, the paper's own split", "split"),
    "tracking": Mode('`tracking`, `prox="hj"`', "hj", "tracking"),
    "tracking-opaque": Mode("`tracking`, black boxes", "opaque", "tracking"),
    "paper": Mode("`paper`", "hj", "paper"),
}
COLUMNS = [
    "Mode",
    "Problem",
    "Worst error",
    "Successes",
    "Iterations to 1e-4",
    "Evaluations to 1e-4",
    "Most evaluations",
    "Most seconds",
    "Most MB",
]


@dataclass
class Outcome:
    result: hj.Result
    objective: float
    seconds: float
    megabytes: float


def own_split(experiment):
    """Loss with nuclear norm against rows with columns, each side one black box."""
    nuclear, rows, columns = experiment.functions
    sides = [lambda B: experiment.misfit(B) + nuclear(B), lambda B: rows(B) + columns(B)]
    return hj.Problem(
        shape=experiment.truth.shape, terms=[hj.BlackBox(f, batched=True) for f in sides]
    )


def stated(experiment, mode):
    return (
        own_split(experiment) if mode.statement == "split" else experiment.problem(mode.statement)
    )


def algorithms(experiment, mode, both):
    """The paper's, and with `both` the one that `auto` takes if that is another."""
    chosen = make_plan(stated(experiment, mode), hj.Options(estimator=mode.estimator)).algorithm
    return dict.fromkeys([experiment.algorithm, chosen] if both else [experiment.algorithm])


def run(make, mode, algorithm, seed, budget, enough):
    """The run is stopped once its objective has fallen to `enough`."""
    experiment, options = make(), {}
    if mode.estimator == "adaptive" and mode.statement in ("opaque", "split"):
        options = {"max_evaluations": budget}
    # A thousand samples of a whole image for each of a thousand steps would take minutes.
    wide = mode.estimator == "paper" or mode == MODES["tracking-opaque"]
    if wide and experiment.truth.size > 1000:
        options = {"max_iterations": 200}
    options["callback"] = lambda row: row.objective <= enough
    problem = stated(experiment, mode)
    began = time.process_time()
    result = hj.solve(problem, algorithm=algorithm, estimator=mode.estimator, seed=seed, **options)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return Outcome(result, experiment.objective(result.x), time.process_time() - began, peak)


def cost(result, best):
    """The iterations and evaluations at which the error first fell to `ACCURACY`."""
    reached = (row for row in result.history if row.objective / best - 1 <= ACCURACY)
    return next(((row.iteration, row.evaluations) for row in reached), (np.inf, np.inf))


def summarise(mode, experiment, outcomes):
    return [
        mode.title,
        experiment.name,
        max(abs(o.objective / experiment.best - 1) for o in outcomes),
        f"{sum(o.result.success for o in outcomes)} of {len(outcomes)}",
        *np.max([cost(o.result, experiment.best) for o in outcomes], axis=0),
        max(o.result.nfev for o in outcomes),
        round(max(o.seconds for o in outcomes), 1),
        max(o.megabytes for o in outcomes),
    ]


def draw_solution(axes, truth, x):
    if x.ndim == 2:
        axes.imshow(x, vmin=truth.min(), vmax=truth.max(), aspect="auto")
    else:
        axes.plot(x, linewidth=1)
        axes.set_ylim(truth.min() - np.ptp(truth) / 4, truth.max() + np.ptp(truth) / 4)


def draw(experiments, outcomes):
    """Each experiment's solutions side by side, and every mode's convergence, for seed 0."""
    figure = Figure(figsize=(17, 2.9 * len(experiments)), layout="constrained")
    rows = figure.subplots(len(experiments), 5, squeeze=False, width_ratios=[2, 2, 2, 2, 3])
    for (make, experiment), row in zip(experiments.items(), rows, strict=True):
        results = {name: done[0].result for (own, name), done in outcomes.items() if own is make}
        shown = {"truth": experiment.truth}
        shown |= {
            name: results[name].x for name in ("exact", "paper", "tracking") if name in results
        }
        for axes, (name, x) in zip(row, shown.items(), strict=False):
            draw_solution(axes, experiment.truth, x)
            axes.set_title(f"{experiment.name}: {name}", fontsize=10)
        for name, result in results.items():
            errors = np.array([step.objective for step in result.history]) / experiment.best - 1
            row[-1].loglog(
                [step.iteration for step in result.history],
                np.maximum(errors, 1e-10),
                color=f"C{list(MODES).index(name)}",
                label=MODES[name].title.replace("`", ""),
            )
        row[-1].set(xlabel="Iteration", ylabel="Relative error")
        row[-1].legend(fontsize=7, loc="lower left")
    save(figure, "paper")


def waiting(x, seconds):
    time.sleep(seconds)
    return float(np.abs(x).sum())


def time_workers(workers, samples=1000, seconds=0.02, iterations=20):
    """The share of the ideal speed, for a whole job from its submission to its result."""
    rng = np.random.default_rng(0)
    loss = hj.LeastSquares(operator=rng.standard_normal((60, 30)), target=rng.standard_normal(60))
    problem = hj.Problem(shape=30, terms=[loss, hj.BlackBox(waiting, params={"seconds": seconds})])
    options = {"estimator": "tracking", "samples": samples, "seed": 0}
    with (
        tempfile.TemporaryDirectory() as folder,
        ServiceProcess(Path(folder, "data"), workers=workers) as server,
        server.client() as client,
    ):
        wait_for(lambda: client.cluster().workers == workers, 300)
        client.submit(problem, max_iterations=2, **options).result()  # Every worker is now up.
        began = time.perf_counter()
        result = client.submit(problem, max_iterations=iterations, **options).result()
        taken = time.perf_counter() - began
    ideal = result.nfev * seconds / workers
    row = [workers, result.nfev, taken, ideal, f"{ideal / taken:.0%}"]
    print(table(["Workers", "Evaluations", "Seconds", "Ideal", "Share of the ideal"], [row]))


def compare(arguments):
    experiments = {NAMED[name]: NAMED[name]() for name in arguments.problems}
    enough = {
        make: experiment.best * (1 + ACCURACY) if arguments.quick else -np.inf
        for make, experiment in experiments.items()
    }
    # A process for each run, so that its peak memory is its own.
    with ProcessPoolExecutor(arguments.processes, max_tasks_per_child=1) as pool:
        futures = {
            (make, name): [
                pool.submit(run, make, MODES[name], algorithm, seed, arguments.budget, enough[make])
                for seed in range(1 if name == "exact" else arguments.seeds)
                for algorithm in algorithms(experiment, MODES[name], not arguments.own_algorithm)
            ]
            for name in arguments.modes
            for make, experiment in experiments.items()
            if name != "split" or make is multitask
        }
        print(table(COLUMNS, []).rstrip())
        outcomes = {}
        for (make, name), runs in futures.items():
            outcomes[make, name] = done = [future.result() for future in runs]
            print(line(summarise(MODES[name], experiments[make], done)), flush=True)
    draw(experiments, outcomes)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--modes", nargs="+", choices=MODES, default=list(MODES))
    parser.add_argument("--problems", nargs="+", choices=NAMED, default=list(NAMED))
    parser.add_argument("--budget", type=int, default=500_000, help="for `adaptive` black boxes")
    parser.add_argument("--own-algorithm", action="store_true", help="the paper's, without `auto`")
    parser.add_argument("--quick", action="store_true", help="stop each run at an error of 1e-4")
    parser.add_argument("--workers", type=int, help="time a job on this many workers that wait")
    arguments = parser.parse_args()
    if arguments.workers:
        time_workers(arguments.workers)
    else:
        compare(arguments)


if __name__ == "__main__":
    main()
