import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import hjprox as hj
from hjprox.evaluation.local import LocalEvaluator
from hjprox.evaluation.protocol import Slice
from hjprox_workers import PoolLost, RayEvaluator


def await_file(path):
    while not path.exists():
        time.sleep(0.01)


@pytest.mark.needs("awk")
def test_outcomes_are_those_made_in_process(job):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(300, 300))

    def chain(x):
        x += 1
        if x[0, 0] > 2:
            raise ValueError("out of range")
        return np.linalg.norm(matrix @ matrix * x[0, 0])

    plain = hj.BlackBox(chain, gradient=np.sin)
    blocks = hj.BlackBox(lambda x: np.cos(x).sum(axis=2), batched=True, block_size=3)
    program = hj.BlackBox(command=["awk", "{print $1 * $6}"])
    slices = [
        *(Slice(0, plain, 0, rng.normal(size=(1, 2, 3)), k % 3 == 0) for k in range(30)),
        *(Slice(1, blocks, 0, rng.normal(size=(k, 2, 3))) for k in range(1, 30)),
        *(Slice(2, program, 0, rng.normal(size=(1, 2, 3))) for _ in range(3)),
    ]
    with LocalEvaluator() as local:
        expected = dict(local.evaluate(slices))
    assert any(outcome.errors for outcome in expected.values())
    for _ in range(2):  # The second time, costs are known and slices share messages.
        found = dict(job.evaluate(slices))
        assert found.keys() == expected.keys()
        for index, outcome in expected.items():
            np.testing.assert_array_equal(found[index].values, outcome.values, strict=True)
            np.testing.assert_equal(found[index].gradients, outcome.gradients)
            assert found[index].errors == outcome.errors


def test_a_class_is_set_up_once_on_each_worker(job, run, tmp_path):
    class Simulator:
        def __init__(self, table):
            with (tmp_path / "set-ups").open("a") as log:
                print(os.getpid(), table.nbytes, file=log)

        def __call__(self, x):
            return os.getpid()

    box = hj.BlackBox(Simulator, params={"table": np.ones(500_000)}, rerun_stragglers=False)
    pids = set()
    while len(pids) < 2:
        pids |= {int(outcome.values[0, 0]) for outcome in run(job, box, range(8))}
    run(job, box, range(50))
    set_ups = (tmp_path / "set-ups").read_text().splitlines()
    assert sorted(set_ups) == sorted(f"{pid} 4000000" for pid in pids)


def test_no_more_workers_set_it_up_than_its_batches_fill(job, run, tmp_path):
    class Simulator:
        def __init__(self):
            (tmp_path / str(os.getpid())).touch()

        def __call__(self, x):
            return os.getpid()

    box = hj.BlackBox(Simulator, rerun_stragglers=False)
    pids = {int(run(job, box, [0])[0].values[0, 0]) for _ in range(20)}
    assert len(pids) == len(list(tmp_path.iterdir())) == 1


def test_a_straggler_holds_up_no_other_evaluation(job, batch, tmp_path):
    def straggle(x):
        if x[0] == 0:
            await_file(tmp_path / "go")
        return 0

    outcomes = job.evaluate(batch(hj.BlackBox(straggle), range(20)))
    assert {next(outcomes)[0] for _ in range(19)} == set(range(1, 20))
    (tmp_path / "go").touch()
    assert [index for index, _ in outcomes] == [0]


@pytest.mark.parametrize("seemed_cheap", [False, True])
def test_at_most_two_costly_evaluations_a_worker_go_unreported(
    pool, job, batch, run, wait_for, tmp_path, seemed_cheap
):
    def costly(x):
        if x[0] >= 0:
            (tmp_path / str(x[0])).touch()
            time.sleep(0.3)
        return 0

    box = hj.BlackBox(costly)
    if seemed_cheap:
        run(job, box, [-1] * 100)
    outcomes = job.evaluate(batch(box, range(20)))
    next(outcomes)
    wait_for(lambda: len(list(tmp_path.iterdir())) >= 4 and not pool.status().busy)
    assert len(list(tmp_path.iterdir())) == 4
    assert pool.status().queued == 16


def test_a_newcomer_gets_its_share_beside_a_job_with_a_long_queue(pool, job, batch, run):
    hog = job.evaluate(batch(hj.BlackBox(lambda x: time.sleep(0.3) or 0), range(1000)))
    next(hog)
    taken = []

    def consume():
        for outcome in hog:
            taken.append(outcome)

    with ThreadPoolExecutor() as threads, pool.evaluator("quick") as quick:
        threads.submit(consume)
        box = hj.BlackBox(lambda x: x[0])
        for _ in range(100):
            run(quick, box, range(4))
        job.cancel()
    # Had the quick job queued for each batch, the other would have finished a call between any two.
    assert len(taken) < 80


def test_resources_go_to_ray_and_limit_how_many_run_at_once(pool, job, run):
    import ray

    box = hj.BlackBox(lambda x: int(os.environ["OMP_NUM_THREADS"]), resources={"CPU": 2})
    total = ray.cluster_resources()["CPU"]
    assert [outcome.values[0, 0] for outcome in run(job, box, range(3))] == [2] * 3
    reserved = [worker.resources for worker in pool.status().workers]
    assert reserved.count({"CPU": 2}) == min(2, total // 2)


def test_black_boxes_are_only_mildly_nice(job, run):
    assert run(job, hj.BlackBox(lambda x: os.nice(0)), [0])[0].values == min(os.nice(0) + 5, 19)


def test_a_request_that_no_node_meets_is_reported(job, run):
    with pytest.raises(hj.BlackBoxError, match=r"no node meets.*licence: 2.*licence: 0"):
        run(job, hj.BlackBox(np.sum, resources={"licence": 2}), [1])


def test_a_missing_import_on_the_workers_is_named(job, run):
    with pytest.raises(hj.BlackBoxError, match="needs the module 'no_such_solver'"):
        run(job, hj.BlackBox("no_such_solver:misfit"), [1])


def test_workers_do_not_import_from_the_folder_that_the_pool_started_in(job, run):
    here = str(Path.cwd())
    assert run(job, hj.BlackBox(lambda x: here in sys.path), [1])[0].values[0, 0] == 0


def test_a_second_pool_in_one_process_is_refused(pool):
    with pytest.raises(PoolLost, match="already has workers"):
        RayEvaluator()


def test_automatic_batches_are_as_wide_as_the_pool(pool, job):
    assert pool.workers == job.workers == 2
    problem = hj.Problem(shape=1, terms=[hj.BlackBox(lambda x: np.cosh(x[0] - 1))])
    options = {"seed": 0, "max_evaluations": 30}
    sized = hj.solve(problem, samples="auto", evaluator=job, **options)
    assert sized.x.tobytes() == hj.solve(problem, samples=2, **options).x.tobytes()
