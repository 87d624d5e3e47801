"""A run that is stopped, stored and resumed ends with the same bits as one that wasn't."""

import io

import numpy as np
import pytest

import hjprox as hj
from hjprox.evaluation.local import LocalEvaluator
from hjprox.solving.checkpoint import FORMAT, CheckpointError
from hjprox.solving.driver import Run

A = np.random.default_rng(0).standard_normal((15, 4))
LOSS = hj.Huber(operator=A, target=1.0)
CASES = {
    "exact": ([LOSS, hj.L1(operator=hj.Difference()), hj.L2Ball(radius=0.2)], {}),
    "momentum": ([LOSS, hj.L1()], {"algorithm": "pgd", "tolerance": 1e-10}),
    "sampled": ([LOSS, hj.L1(prox="hj"), hj.L2Ball(radius=0.2, prox="hj")], {"algorithm": "pdhg"}),
    "nonconvex": ([hj.BlackBox(lambda x: np.log1p((A @ (x - 3)) ** 2).sum()), hj.L1()], {}),
    "rounded": (
        [hj.BlackBox(lambda x: round(np.sum((A @ x - 1) ** 2), 3))],
        {"max_iterations": 15},
    ),
    "failing": (
        [hj.BlackBox(lambda x: -x[0] + x @ x if 0 < x[0] < 0.4 else np.nan)],
        {"max_iterations": 15},
    ),
    "paper": ([LOSS, hj.L1(prox="hj")], {"estimator": "paper", "samples": 20, "max_iterations": 9}),
}


def stored(run):
    file = io.BytesIO()
    np.savez(file, **run.checkpoint())
    return dict(np.load(io.BytesIO(file.getvalue()), allow_pickle=False))


def finish(run):
    while not run.finished:
        run.advance()
    return run


@pytest.mark.parametrize("case", CASES)
def test_resuming_after_every_iteration_changes_nothing(case):
    terms, options = CASES[case]
    problem, options = hj.Problem(shape=4, terms=terms), hj.Options(seed=3, **options)
    whole = finish(Run(problem, options, LocalEvaluator())).result()
    run = Run(problem, options, LocalEvaluator())
    while not run.finished:
        run = Run(problem, options, LocalEvaluator(), stored(run))
        run.advance()
    assert len(whole.history) > 2
    assert run.result().model_dump_json() == whole.model_dump_json()


@pytest.mark.parametrize(
    ("case", "budget"), [("exact", {"max_iterations": 13}), ("nonconvex", {"max_evaluations": 40})]
)
def test_a_larger_budget_goes_on_as_if_it_had_been_there_from_the_start(case, budget):
    problem = hj.Problem(shape=4, terms=CASES[case][0])
    short = finish(Run(problem, hj.Options(seed=3, **budget), LocalEvaluator()))
    assert short.result().status == "budget"
    resumed = finish(Run(problem, hj.Options(seed=3), LocalEvaluator(), stored(short))).result()
    assert resumed.model_dump_json() == hj.solve(problem, seed=3).model_dump_json()


def test_a_newer_or_foreign_checkpoint_is_refused():
    problem, options = hj.Problem(shape=4, terms=[LOSS]), hj.Options()
    table = stored(Run(problem, options, LocalEvaluator()))
    with pytest.raises(CheckpointError, match=f"format {FORMAT + 1}"):
        Run(problem, options, LocalEvaluator(), {**table, "format": np.array(FORMAT + 1)})
    with pytest.raises(CheckpointError, match="another problem"):
        Run(hj.Problem(shape=3, terms=[hj.L1()]), options, LocalEvaluator(), table)


def reopened(run, problem, **options):
    run = Run(problem, hj.Options(seed=3, **options), LocalEvaluator(), stored(run))
    run.reopen()
    return finish(run)


@pytest.mark.parametrize("loss", [LOSS, hj.BlackBox(lambda x: np.abs(A @ x - 1).sum())])
def test_a_converged_run_goes_on_under_a_finer_tolerance(loss):
    problem = hj.Problem(shape=4, terms=[loss, hj.L1(operator=hj.Difference())])
    run = finish(Run(problem, hj.Options(seed=3, tolerance=1e-2), LocalEvaluator()))
    rough, fine = run.result(), reopened(run, problem, tolerance=1e-8).result()
    assert (rough.success, rough.precision, fine.success, fine.precision) == (1, 1e-2, 1, 1e-8)
    assert fine.nit > rough.nit
    assert [row.objective for row in fine.history[: len(rough.history)]] == [
        row.objective for row in rough.history
    ]
    assert fine.fun == pytest.approx(hj.solve(problem, seed=0, tolerance=1e-8).fun, rel=1e-7)


def test_a_stalled_run_ends_again_unless_it_is_reopened():
    problem = hj.Problem(shape=4, terms=CASES["rounded"][0])
    options = hj.Options(seed=3, tolerance=1e-9)
    run = finish(Run(problem, options, LocalEvaluator()))
    stalled = run.result()
    again = finish(Run(problem, options, LocalEvaluator(), stored(run))).result()
    assert stalled.status == "stalled" and again.model_dump_json() == stalled.model_dump_json()
    assert reopened(run, problem, tolerance=1e-9).result().nit > stalled.nit + 10
    looser = reopened(run, problem, tolerance=1e-2).result()
    assert looser.success and looser.nfev < 1.2 * stalled.nfev
