"""Real processes are killed in the middle of a batch, and nothing is lost."""

import signal
import subprocess
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import hjprox as hj
from benchmarks.service_objectives import trials as objectives
from benchmarks.service_process import HJPROX, SERVE, ServiceProcess, alive, wait_for
from hjprox_client import JobFailedError
from hjprox_service.store.checkpoints import Checkpoints
from hjprox_service.store.disk import Disk
from tests.service.problems import (
    OBJECTIVES,
    SHORT_RUN,
    bits,
    calls,
    counted,
    fit,
    gated,
    npy,
    stall,
    unbroken,
    valley,
)

pytestmark = pytest.mark.slow

WORKERS = 2


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    data_dir = tmp_path_factory.mktemp("recovery") / "data"
    with ServiceProcess(data_dir, workers=WORKERS, objectives=OBJECTIVES, wait=False) as service:
        yield service


class Stalled:
    """A job that has made some evaluations, and now has every worker hang in one."""

    def __init__(self, client, folder):
        self.witness, self.gate = folder / "calls", folder / "gate"
        problem = gated(self.witness, self.gate)
        self.job = client.submit(problem, **SHORT_RUN)
        stall(client, self.job, self.witness)

    def finish(self, most_repeats=2 * WORKERS):
        self.gate.unlink(missing_ok=True)
        result = self.job.result(200)
        assert bits(result) == bits(unbroken(**SHORT_RUN))
        assert 0 <= len(calls(self.witness)) - result.nfev <= most_repeats


@pytest.fixture
def client(service):
    with service.client(retry_seconds=200) as client:
        yield client


@pytest.fixture
def stalled(client, tmp_path):
    return Stalled(client, tmp_path)


def test_killed_workers(service, stalled):
    workers = service.workers()
    assert len(workers) >= WORKERS
    for worker in workers:
        worker.kill()
    stalled.finish()


def test_a_killed_coordinator(service, client, stalled):
    coordinator, before = service.coordinators()[0], service.descendants()
    coordinator.kill()
    wait_for(lambda: not client.ready())
    assert np.isfinite(stalled.job.best().fun)
    wait_for(lambda: not alive(before))
    stalled.finish()
    with service.http() as http:
        assert "hjprox_coordinator_restarts_total 1.0" in http.get("/metrics").text


def test_a_fit_and_a_prox_call_outlast_the_coordinator(service, client, tmp_path):
    fitted, sampled = tmp_path / "fitted", tmp_path / "sampled"
    call = {"x": [3, 1], "t": 1, "delta": 0.1, "samples": 40, "seed": 0}
    box = counted(seconds=0.1, witness=sampled)
    job = client.submit(fit(seconds=0.1, witness=fitted), seed=0)
    with ThreadPoolExecutor() as threads:
        pending = threads.submit(client.prox, box, **call)
        wait_for(lambda: min(len(calls(fitted)), len(calls(sampled))) > 8)
        service.coordinators()[0].kill()
        assert not (pending.done() or job.refresh().state.ended)
    estimate, result = pending.result(), job.result(200)

    assert estimate.model_dump_json() == hj.prox(objectives.valley, **call).model_dump_json()
    assert bits(result) == bits(hj.solve(fit(objectives.decay), seed=0))
    assert len(calls(fitted) + calls(sampled)) <= result.nfev + estimate.nfev + 2 * 2 * WORKERS


def test_a_killed_head(service, client, stalled):
    before = service.descendants()
    service.heads()[0].kill()
    wait_for(lambda: not client.ready())
    wait_for(lambda: not alive(before))
    stalled.finish()


def test_a_killed_service_takes_its_processes_along_and_its_client_carries_on(service, stalled):
    rows = stalled.job.follow(timeout=250)
    followed = [next(rows)]
    descendants = service.stop(signal.SIGKILL)
    assert len(descendants) > WORKERS
    wait_for(lambda: not alive(descendants), 60)
    service.start()
    stalled.gate.unlink()
    followed += rows
    stalled.finish()
    assert [row.model_dump_json() for row in followed] == bits(stalled.job.result())[-1]


def test_sigterm_lets_evaluations_end_and_repeats_none(service, client, stalled):
    descendants = service.descendants()
    service.process.terminate()
    wait_for(lambda: any("stopping" in event["message"] for event in service.events()))
    with service.http() as http:
        # The evaluations hang at the gate, so the drain lasts, and the API with it.
        for _ in range(10):
            assert http.get(f"/v1/jobs/{stalled.job.id}").json()["state"] == "running"
            time.sleep(0.1)
        assert http.get("/readyz").json()["checks"]["coordinator"] == "the service is stopping"
    stalled.gate.unlink()
    assert service.process.wait(120) == 0
    wait_for(lambda: not alive(descendants), 10)
    assert list(service.data_dir.glob(f"jobs/{stalled.job.id}/checkpoint-*"))
    service.start()
    stalled.finish(most_repeats=0)


def test_a_backup_made_mid_job_is_restored(service, client, tmp_path):
    target = np.random.default_rng(0).random(20_000)
    finished = client.submit(hj.Problem(shape=len(target), terms=[hj.LeastSquares(target=target)]))
    answer, stalled = bits(finished.result(200)), Stalled(client, tmp_path)
    command = [*HJPROX, "backup", tmp_path / "backup", "--data-dir", service.data_dir]
    subprocess.run(command, check=True, timeout=120)
    stalled.job.cancel()
    stalled.job.wait(120)
    finished.delete()

    with (
        ServiceProcess(tmp_path / "backup", objectives=OBJECTIVES, wait=False) as restored,
        restored.client() as other,
        restored.http() as http,
    ):
        assert bits(other.job(finished.id).result()) == answer
        loss = http.get(f"/v1/jobs/{finished.id}/request").json()["problem"]["terms"][0]
        assert http.get(f"/v1/arrays/{loss['target']['sha256']}").content == npy(target)
        stalled.job = other.job(stalled.job.id)
        stalled.finish()


def test_a_second_service_on_the_folder_is_refused(service):
    environment = service.environment() | {"HJPROX_PORT": "0"}
    second = subprocess.run(SERVE, env=environment, capture_output=True, text=True, timeout=120)
    assert second.returncode == 2 and "Traceback" not in second.stderr
    assert f"another hjprox service is using the data folder {service.data_dir}" in second.stderr
    assert service.process.poll() is None


@pytest.mark.parametrize("how", ["segfault", "exit", "memory"])
def test_a_point_that_kills_its_process_fails_alone(client, how):
    seen = []
    hj.solve(valley(lambda x: seen.append(x) or objectives.valley(x)), seed=1)
    assert Counter(point.tobytes() for point in seen)[seen[30].tobytes()] == 1
    params = {"how": how, "mine": seen[30].tolist()}
    resources = {"memory": 300e6} if how == "memory" else {}
    box = hj.BlackBox("trials:mined", params=params, resources=resources)
    mined = client.submit(hj.Problem(shape=6, terms=[box, hj.NonNegative()]), seed=1)
    bystander = client.submit(valley(seconds=0.005), seed=1)

    result = mined.result(200)
    assert result.failed_evaluations == 1
    assert result.fun == pytest.approx(1, abs=1e-3)
    np.testing.assert_array_equal(result.failures[0].point, seen[30])
    assert bits(bystander.result(200)) == bits(unbroken(seed=1))


def checkpoints(service, job):
    paths = service.data_dir.glob(f"jobs/{job.id}/checkpoint-*")
    return sorted(paths, key=lambda path: int(path.name.split("-")[1]))


@pytest.mark.parametrize(("damaged", "fallback"), [(1, "the checkpoint before"), (2, "its start")])
def test_a_damaged_checkpoint_costs_no_evaluation(service, client, tmp_path, damaged, fallback):
    job = client.submit(valley(witness=tmp_path / "calls"), seed=1, max_iterations=3)
    job.wait(200)
    job.resume(max_iterations=6)
    job.wait(200)
    assert len(checkpoints(service, job)) == 2
    for path in checkpoints(service, job)[-damaged:]:
        content = bytearray(path.read_bytes())
        content[len(content) // 2] ^= 1
        path.write_bytes(content)

    job.resume(max_iterations=9)
    result = job.result(200)
    assert bits(result) == bits(unbroken(seed=1, max_iterations=9))
    assert len(calls(tmp_path / "calls")) == result.nfev
    assert f"damaged, so the job went on from {fallback}" in result.warnings[-1]


def test_a_checkpoint_from_a_later_release_is_refused_and_kept(service, client):
    job = client.submit(valley(), seed=1, max_iterations=3)
    before = job.result(200)
    stored = Checkpoints(service.data_dir / "jobs" / job.id, Disk(service.data_dir, 0))
    stored.save(stored.load()[0] | {"format": np.array(99)})
    kept = checkpoints(service, job)

    job.resume(max_iterations=6)
    with pytest.raises(JobFailedError, match="format 99") as failed:
        job.result(200)
    assert failed.value.result.fun == before.fun and checkpoints(service, job) == kept


def test_a_damaged_array_fails_its_job_until_it_is_uploaded_again(service, client):
    rng = np.random.default_rng(0)
    term = hj.L1(operator=rng.random((5_000, 3)), target=rng.random(5_000))
    problem = hj.Problem(shape=3, terms=[term])
    others = set(service.data_dir.glob("arrays/*"))
    job = client.submit(problem, max_iterations=2)
    job.wait(200)
    (path,) = set(service.data_dir.glob("arrays/*")) - others
    path.write_bytes(path.read_bytes()[:-8] + bytes(8))

    job.resume(max_iterations=4)
    with pytest.raises(JobFailedError, match="damaged"):
        job.result(200)
    client.plan(problem)
    job.resume()
    assert job.result(200).nit == 4
