"""The deployment, seen from outside. The tests share one stack, and the last removes it."""

import json
import subprocess
import time
from contextlib import contextmanager

import httpx
import numpy as np
import pytest

import hjprox as hj
from tests.cluster.stack import ROOT, Stack, inspect, inventory, run

pytestmark = [pytest.mark.cluster, pytest.mark.timeout(1800)]

PATIENCE = 300
# It is as slow as the test wishes, and leaves a mark in each container where it runs.
PACED = """
import time
from pathlib import Path
import numpy as np

def misfit(x, mark):
    Path("/tmp", mark).touch()
    time.sleep(float(Path("/objectives/seconds").read_text()))
    return np.abs(x - np.linspace(-1, 1, 12)).max() + np.sum(np.diff(x) ** 2)
"""
OPTIONS = {"seed": 0, "max_evaluations": 1000, "tolerance": 1e-14}
IN_PROCESS = """
import json, sys
import hjprox as hj
sys.path.append("/objectives")
problem, options = json.load(sys.stdin)
print(hj.solve(hj.Problem.model_validate(problem), **options).model_dump_json())
"""


def paced(mark):
    box = hj.BlackBox("paced:misfit", params={"mark": mark})
    return hj.Problem(shape=12, terms=[box, hj.L1(weight=0.1)])


def bits(result):
    return result.x.tobytes(), result.fun, result.nfev, result.nit, result.failed_evaluations


def set_pace(stack, seconds):
    draft = stack.objectives / "draft"
    draft.write_text(str(seconds))
    draft.replace(stack.objectives / "seconds")


def succeeds_in(container, *command):
    done = subprocess.run(["docker", "exec", container, *command], capture_output=True)
    return done.returncode == 0


@pytest.fixture(scope="module")
def before():
    """What the engine held at first, with one more volume that is not the stack's."""
    bystander = run("docker", "volume", "create")
    yield inventory()
    run("docker", "volume", "rm", bystander)


@pytest.fixture(scope="module")
def stack(before, tmp_path_factory, wait_for):
    stack = Stack(tmp_path_factory.mktemp("stack"))
    (stack.objectives / "paced.py").write_text(PACED)
    set_pace(stack, 0)
    try:
        stack.make_base_image()
        stack.up(workers=1)
        wait_for(lambda: succeeds_in(*stack.containers("api"), "ls", "/data/token"), PATIENCE)
        yield stack
    finally:
        stack.remove()


@pytest.fixture(scope="module")
def expected(stack):
    """The result of `hj.solve` in one process, on the same image."""
    output = run(
        *("docker", "run", "--rm", "-i", "--network=none"),
        *(f"--volume={stack.objectives}:/objectives:ro", stack.name, "python", "-c", IN_PROCESS),
        input=json.dumps([paced("in-process").model_dump(mode="json"), OPTIONS]),
    )
    result = hj.Result.model_validate_json(output)
    # Long enough, at a slow pace, to outlast whatever a test does meanwhile.
    assert result.nfev > 600 and not result.failed_evaluations
    return bits(result)


@pytest.fixture(scope="module")
def client(stack):
    with stack.client() as client:
        yield client


@pytest.fixture
def scale(stack, client, wait_for):
    def scale(workers):
        stack.up(workers)
        wait_for(lambda: (now := client.cluster()).ready and now.workers == workers, PATIENCE)

    return scale


@pytest.fixture
def running_job(stack, client, expected, wait_for, request):
    """Holds a job mid-run. On leaving, the job must finish with the bits of an unbroken run."""
    mark = request.node.name

    def marked():
        return [c for c in stack.containers("worker") if succeeds_in(c, "ls", f"/tmp/{mark}")]

    @contextmanager
    def running_job():
        set_pace(stack, 0.05)
        try:
            job = client.submit(paced(mark), **OPTIONS)
            wait_for(lambda: job.refresh().history_rows > 1, PATIENCE)
            set_pace(stack, 1)
            wait_for(lambda: client.cluster().busy_workers, PATIENCE)
            yield marked
            assert not job.refresh().state.ended
        finally:
            set_pace(stack, 0)
        assert bits(job.result(PATIENCE)) == expected

    return running_job


def test_scaling_mid_job_puts_the_new_containers_to_work(stack, scale, running_job, wait_for):
    scale(1)
    with running_job() as marked:
        assert len(marked()) == 1
        stack.up(workers=3)
        wait_for(lambda: len(marked()) == 3, PATIENCE)
        scale(2)


def test_a_worker_container_killed(scale, running_job, wait_for):
    scale(2)
    with running_job() as marked:
        wait_for(lambda: len(marked()) == 2, PATIENCE)
        run("docker", "kill", marked()[0])


def test_a_worker_cut_off_from_the_network(stack, client, scale, running_job, wait_for):
    scale(2)
    network = f"{stack.name}_ray"
    with running_job() as marked:
        wait_for(lambda: len(marked()) == 2, PATIENCE)
        victim = marked()[0]
        run("docker", "network", "disconnect", network, victim)
    wait_for(lambda: client.cluster().workers == 1, PATIENCE)
    run("docker", "network", "connect", network, victim)
    wait_for(lambda: client.cluster().workers == 2, PATIENCE)


def test_the_head_restarted(stack, client, scale, running_job, wait_for):
    def nodes():
        return {node.id for node in client.cluster().nodes}

    scale(2)
    old = nodes()
    with running_job():
        stack.compose("restart", "ray-head")
        # Workers go on for a while with no head, and must not be let finish the job that way.
        wait_for(lambda: (new := nodes()) and new.isdisjoint(old), PATIENCE)


def test_the_api_restarted(stack, scale, running_job):
    scale(2)
    with running_job():
        stack.compose("restart", "api")


def test_a_stop_waits_for_a_long_drain_and_keeps_the_workers_until_then(
    stack, scale, running_job, monkeypatch
):
    monkeypatch.setenv("HJPROX_DRAIN_SECONDS", "200")
    scale(2)
    [api], workers = stack.containers("api"), stack.containers("worker")
    with running_job():
        set_pace(stack, 50)
        time.sleep(5)
        stack.compose("stop")
        state = inspect(api)["State"]
        assert state["ExitCode"] == 0
        assert all(inspect(each)["State"]["FinishedAt"] > state["FinishedAt"] for each in workers)
        set_pace(stack, 1)
        monkeypatch.undo()
        stack.up(workers=2)


def test_down_then_up(stack, scale, running_job):
    scale(2)
    token = stack.token()
    with running_job():
        stack.compose("down")
        stack.up(workers=2)
    assert stack.token() == token


def test_a_backup_made_mid_job_restores_into_a_new_volume(stack, scale, running_job, tmp_path):
    scale(2)
    tar = ("run", "--rm", "--no-deps", "-T", "api", "tar", "-C", "/data")
    with running_job(), (tmp_path / "jobs.tar").open("w+b") as backup:
        stack.compose("stop", "api")
        stack.compose(*tar, "-cf", "-", ".", stdout=backup)
        stack.compose("down", "--volumes")
        backup.seek(0)
        stack.compose(*tar, "-xf", "-", stdin=backup)
        stack.up(workers=2)


def test_every_container_is_healthy_and_none_runs_as_root(stack, scale, wait_for):
    scale(2)
    containers = [c for name in ("api", "ray-head", "worker") for c in stack.containers(name)]
    assert [run("docker", "exec", c, "id", "-u") for c in containers] == ["10001"] * 4
    wait_for(
        lambda: all(inspect(c)["State"]["Health"]["Status"] == "healthy" for c in containers),
        PATIENCE,
    )


def test_no_request_gets_in_without_the_token(stack):
    with httpx.Client(base_url=stack.url, trust_env=False) as http:
        for headers in ({}, {"Authorization": "Bearer not-the-token"}):
            assert http.post("/v1/jobs", json={}, headers=headers).status_code == 401
            for path in ("/v1/jobs", "/v1/cluster", "/metrics"):
                assert http.get(path, headers=headers).status_code == 401


def test_only_the_api_is_published_and_ray_stays_on_its_internal_network(stack):
    def published(container):
        ports = inspect(container)["NetworkSettings"]["Ports"]
        return [binding for bindings in ports.values() for binding in bindings or []]

    [api] = stack.containers("api")
    assert published(api) == [{"HostIp": "127.0.0.1", "HostPort": str(stack.port)}]
    assert inspect(f"{stack.name}_ray")["Internal"]
    for container in stack.containers("ray-head") + stack.containers("worker"):
        assert published(container) == []
        assert list(inspect(container)["NetworkSettings"]["Networks"]) == [f"{stack.name}_ray"]


def test_ray_wants_its_own_token(stack):
    worker = stack.containers("worker")[0]
    ask = "from ray._raylet import GcsClient as C; C('ray-head:6379').get_all_node_info(20)"
    assert succeeds_in(worker, "python", "-c", ask)
    assert not succeeds_in(worker, "env", "RAY_AUTH_TOKEN=not-the-token", "python", "-c", ask)


def test_workers_have_neither_the_jobs_nor_the_api_token(stack):
    token = stack.token()
    for worker in stack.containers("worker"):
        details = inspect(worker)
        mounts = {(mount["Destination"], mount["RW"]) for mount in details["Mounts"]}
        assert mounts == {("/objectives", False), ("/secrets", False)}
        assert token not in json.dumps(details)
        assert token != run("docker", "exec", worker, "cat", "/secrets/ray-token")
        assert run("docker", "exec", worker, "ls", "-A", "/data") == ""


def test_the_example_of_a_mounted_objective(stack, client):
    [api] = stack.containers("api")
    run("docker", "cp", ROOT / "examples/docker/decay.yaml", f"{api}:/tmp/")
    stack.compose("exec", "-T", "api", "hjprox", "submit", "/tmp/decay.yaml")
    [job] = client.jobs(name="decay")
    np.testing.assert_allclose(job.result(PATIENCE).x, [2.0, 0.5], atol=0.02)


def test_the_example_of_workers_with_a_package_and_a_simulator(stack, client, scale):
    stack.use_own_workers()
    scale(2)
    simulator = hj.BlackBox(command=["cooling"], domain=hj.Box(lower=0.1, upper=10))
    package = hj.BlackBox("mpmath:norm")
    problem = hj.Problem(shape=5, x0=[2.0] * 5, scale=0.5, terms=[simulator])
    result = client.submit(problem, seed=0, max_evaluations=600).result(PATIENCE)
    np.testing.assert_allclose(result.x, [1, 1, 2.5, 2.5, 2.5], atol=0.05)
    problem = hj.Problem(shape=2, x0=[3.0, 4.0], terms=[package])
    result = client.submit(problem, seed=0, max_evaluations=100).result(PATIENCE)
    assert result.fun < 5 and not result.failed_evaluations


def test_it_removes_what_it_made_and_nothing_else(stack, before):
    during = inventory()
    assert all(during[kind] > before[kind] for kind in before)
    stack.remove()
    assert inventory() == before
