"""The paper's five experiments in every mode, beside CVXPY's optimum."""

import argparse
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

import hjprox as hj
from benchmarks.problems.experiments import EXPERIMENTS, multitask
from benchmarks.report import line, save, table
from hjprox.planning.plan import make_plan

NAMED = {make.__name__: make for make in EXPERIMENTS}
MODES = {
    "exact": "Exact proxes",
    "hj": '`prox="hj"`',
    "opaque": "Black boxes",
    "paper": '`estimator="paper"`',
    "split": "The paper's own split",
}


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
        own_split(experiment)
        if mode == "split"
        else experiment.problem(mode.replace("paper", "hj"))
    )


def algorithms(experiment, mode):
    """The paper's, and the one that `auto` takes if that is another."""
    options = hj.Options(estimator="paper" if mode == "paper" else "adaptive")
    return dict.fromkeys(
        [experiment.algorithm, make_plan(stated(experiment, mode), options).algorithm]
    )


def run(make, mode, algorithm, seed, budget):
    experiment = make()
    options = {"max_evaluations": budget} if mode in ("opaque", "split") else {}
    if mode == "paper":
        # A thousand samples of a whole image for each of a thousand steps would take minutes.
        options = {
            "estimator": "paper",
            "max_iterations": 200 if experiment.truth.size > 1000 else 1000,
        }
    problem = stated(experiment, mode)
    began = time.process_time()
    result = hj.solve(problem, algorithm=algorithm, seed=seed, **options)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return Outcome(result, experiment.objective(result.x), time.process_time() - began, peak)


def draw(experiments, outcomes):
    figure = Figure(figsize=(16, 2.9 * len(experiments)), layout="constrained")
    for (make, experiment), row in zip(
        experiments.items(), figure.subplots(len(experiments), 5, squeeze=False), strict=True
    ):
        results = {
            mode: outcomes[make, mode][0].result for mode in MODES if (make, mode) in outcomes
        }
        shown = {"Truth": experiment.truth} | {
            MODES[m].strip("`"): results[m].x for m in ("exact", "hj", "paper") if m in results
        }
        for axes, (title, x) in zip(row, shown.items(), strict=False):
            if x.ndim == 2:
                axes.imshow(
                    x, vmin=experiment.truth.min(), vmax=experiment.truth.max(), aspect="auto"
                )
            else:
                axes.plot(x, linewidth=1)
            axes.set_title(f"{experiment.name}: {title}", fontsize=10)
        for mode, result in results.items():
            errors = np.array([step.objective for step in result.history]) / experiment.best - 1
            row[-1].loglog(
                [step.iteration for step in result.history],
                np.maximum(errors, 1e-10),
                label=MODES[mode].strip("`"),
            )
        row[-1].set(xlabel="Iteration (one batch, if sampled)", ylabel="Relative error")
        row[-1].legend(fontsize=7)
    save(figure, "paper")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--modes", nargs="+", choices=MODES, default=list(MODES))
    parser.add_argument("--problems", nargs="+", choices=NAMED, default=list(NAMED))
    parser.add_argument("--budget", type=int, default=500_000, help="evaluations of black boxes")
    arguments = parser.parse_args()
    experiments = {NAMED[name]: NAMED[name]() for name in arguments.problems}
    # A process for each run, so that its peak memory is its own.
    with ProcessPoolExecutor(arguments.processes, max_tasks_per_child=1) as pool:
        futures = {
            (make, mode): [
                pool.submit(run, make, mode, algorithm, seed, arguments.budget)
                for seed in range(1 if mode == "exact" else arguments.seeds)
                for algorithm in algorithms(experiments[make], mode)
            ]
            for mode in arguments.modes
            for make in experiments
            if mode != "split" or make is multitask
        }
        print(
            table(
                [
                    "Mode",
                    "Problem",
                    "Worst error",
                    "Successes",
                    "Most evaluations",
                    "Most seconds",
                    "Most MB",
                ],
                [],
            ).rstrip()
        )
        outcomes = {}
        for (make, mode), runs in futures.items():
            outcomes[make, mode] = done = [future.result() for future in runs]
            row = [
                MODES[mode],
                experiments[make].name,
                max(abs(o.objective / experiments[make].best - 1) for o in done),
                f"{sum(o.result.success for o in done)} of {len(done)}",
                max(o.result.nfev for o in done),
                round(max(o.seconds for o in done), 1),
                max(o.megabytes for o in done),
            ]
            print(line(row), flush=True)
    draw(experiments, outcomes)


if __name__ == "__main__":
    main()
