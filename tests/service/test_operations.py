"""Readiness, metrics, logs, and starting up."""

import socket
import time
import zlib
from types import SimpleNamespace

import pytest
from prometheus_client.parser import text_string_to_metric_families
from pydantic import ValidationError

import hjprox as hj
from benchmarks.service_process import ServiceProcess
from hjprox_service.coordinator.__main__ import _Coordinator
from hjprox_service.errors import ServiceError
from hjprox_service.server import temporary_service
from hjprox_service.settings import Settings
from hjprox_service.store.database import FILE_NAME
from tests.service.problems import SOFT_THRESHOLD, valley

EVALUATIONS = "hjprox_evaluations_total"


def metrics(http):
    families = text_string_to_metric_families(http.get("/metrics").text)
    return {s.name: s.value for family in families for s in family.samples if not s.labels}


def test_metrics_count_what_happens(client, http, trials, tmp_path, wait_for):
    def fickle(x):
        return (x**2).sum() if zlib.crc32(x) % 5 != 1 else float("nan")

    def settled():
        # Counters come with each heartbeat, so the last test's may still be on their way.
        first, deadline = metrics(http), time.monotonic() + 1.2
        wait_for(lambda: time.monotonic() > deadline)
        return first if first[EVALUATIONS] == metrics(http)[EVALUATIONS] else None

    before = wait_for(settled)
    problem = hj.Problem(shape=6, x0=1, scale=1, terms=[hj.BlackBox(fickle)])
    result = client.submit(problem, seed=0, max_iterations=5).result(120)
    wait_for(lambda: metrics(http)[EVALUATIONS] == before[EVALUATIONS] + result.nfev)
    grown = {name: value - before[name] for name, value in metrics(http).items()}
    assert grown["hjprox_evaluation_failures_total"] == result.failed_evaluations > 0
    assert grown["hjprox_batch_seconds_count"] >= result.nit

    (tmp_path / "gate").touch()
    job = client.submit(valley(gate=tmp_path / "gate"))
    wait_for(lambda: metrics(http)["hjprox_busy_workers"] == 2)
    cluster = client.cluster()
    job.cancel()
    assert cluster.ready and cluster.workers >= 2 and cluster.running_jobs >= 1
    assert cluster.nodes[0].resources["CPU"] >= 2


def test_the_log_tells_a_jobs_life_under_its_id(server, client, wait_for):
    job = client.submit(hj.Problem(shape=1, terms=[hj.L2(target=1)]), name="two\nlines")
    job.wait(120)

    def story():
        events = [event for event in server.events() if event.get("job") == job.id]
        return sorted(event["message"].split()[1] for event in events)

    wait_for(lambda: story() == ["ended", "started", "submitted"])


def test_readiness_names_what_is_wrong(http, idle_api, tmp_path):
    assert http.get("/readyz").json() == {
        "ready": True,
        "checks": {"store": "ok", "coordinator": "ok", "ray": "ok"},
    }
    alone = idle_api()
    alone.post("/v1/jobs", json=SOFT_THRESHOLD)
    answer = alone.get("/readyz")
    assert (answer.status_code, alone.get("/healthz").status_code) == (503, 200)
    assert [check == "ok" for check in answer.json()["checks"].values()] == [True, False, False]
    assert (metrics(alone)["hjprox_ready"], metrics(alone)["hjprox_queue_depth"]) == (0, 1)
    (tmp_path / "data" / FILE_NAME).unlink()
    assert alone.get("/readyz").json()["checks"]["store"] == "the store can't be read"


def test_readiness_shows_no_traceback_to_a_caller_with_no_token(idle_api):
    http = idle_api()
    service, cause = http.app.state.service, 'workers fail to start: File "/srv/secret.py"'
    pool = {"ready": False, "message": cause, "workers": [], "busy": 0, "nodes": [], "waiting": {}}
    coordinator = _Coordinator(None, service.settings)
    coordinator._scheduler.pool = SimpleNamespace(status=lambda: SimpleNamespace(**pool))
    service.supervisor._last = time.monotonic(), coordinator._heartbeat()

    assert http.get("/v1/cluster").json()["message"] == cause
    del http.headers["Authorization"]
    answer = http.get("/readyz")
    assert answer.status_code == 503 and "secret" not in answer.text
    assert "no worker is up" in answer.json()["checks"]["ray"]


def test_with_no_ray_it_says_so_and_runs_the_jobs_that_need_none(tmp_path, wait_for):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        with (
            ServiceProcess(tmp_path / "data", ray_address=address, wait=False) as service,
            service.client() as client,
            service.http() as http,
        ):
            costly = client.submit(valley())
            assert client.submit(hj.Problem(shape=1, terms=[hj.L2(target=1)])).result(120).success
            wait_for(lambda: "Waiting: Ray can't be reached" in costly.refresh().message)
            checks = http.get("/readyz").json()["checks"]
            assert [check == "ok" for check in checks.values()] == [True, True, False]
            assert costly.state == "queued"
            assert metrics(http)["hjprox_coordinator_restarts_total"] == 0
            assert sum(address in event["message"] for event in service.events()) == 1


def test_an_address_that_could_be_no_head_is_refused():
    with pytest.raises(ValidationError, match="host and port"):
        Settings(ray_address="no port")


def test_a_port_in_use_gets_a_clear_error():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with (
            pytest.raises(ServiceError, match=f"port {port}.*in use"),
            temporary_service(port=port),
        ):
            pass


def test_settings_come_from_the_environment_and_never_show_the_token(monkeypatch):
    monkeypatch.setenv("HJPROX_MAX_TERMS", "7")
    monkeypatch.setenv("HJPROX_TOKEN", "")
    assert (Settings().max_terms, Settings().token) == (7, None)
    monkeypatch.setenv("HJPROX_TOKEN", "open-sesame\n")
    assert "sesame" not in repr(Settings()) + Settings().model_dump_json()
    monkeypatch.setenv("HJPROX_TOKEN", "open-sesame-\N{SNOWMAN}")
    with pytest.raises(ValidationError, match="printable ASCII") as refused:
        Settings()
    assert "sesame" not in str(refused.value)
