"""One HJ-Prox call on the service's workers."""

import asyncio
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import numpy as np
import pytest

import hjprox as hj
from benchmarks.service_objectives import trials as objectives
from hjprox_client import AsyncClient, ConflictError, JobFailedError
from hjprox_service.tokens import create_token
from tests.service.problems import OBJECTIVES, calls, counted, npy, refusal, refused_field, upload
from tests.service.test_security import pickled

CALL = {"t": 1.0, "delta": 0.01, "samples": 200, "seed": 0}
BODY = {"f": "trials:valley", "x": [3.0, -0.2]} | CALL
EXAMPLE = Path(__file__).parents[2] / "examples" / "pyproximal_cluster.py"


def l1(points):
    return np.abs(points).sum(axis=-1)


def same(remote, local):
    return remote.model_dump_json() == local.model_dump_json() and remote.x.shape == local.x.shape


@pytest.mark.parametrize(
    ("f", "x", "more"),
    [
        (l1, [3, -0.2], {}),
        (l1, 3.0, {"batched": True, "estimator": "paper"}),
        (lambda x: np.inf if x.min() < 0 else x.sum(), [[2.0], [1.1]], {}),
        (hj.BlackBox(np.abs, block_size=1, weight=2, domain=hj.Box(upper=0.5)), [3, -3], {}),
    ],
)
def test_it_has_the_bits_of_the_local_call_and_leaves_no_job(server, guest, f, x, more):
    with server.client(token=guest(code=True).token) as client:
        assert same(client.prox(f, x, **CALL, **more), hj.prox(f, x, **CALL, **more))
        assert not client.jobs()


def test_it_is_awaited_and_soft_thresholds(server):
    async def both():
        async with AsyncClient(server.url, token=server.token) as client:
            each = (client.prox(l1, [x], t=1, delta=0.01, samples=300) for x in (3, -2))
            return await asyncio.gather(*each)

    estimates = asyncio.run(both())
    np.testing.assert_allclose([e.x[0] for e in estimates], [2, -1], atol=0.03)
    again = hj.prox(l1, [3], t=1, delta=0.01, samples=300, seed=estimates[0].seed)
    assert same(estimates[0], again)


def test_repeated_calls_upload_and_load_a_function_once_but_never_run_it_stale(
    client, tmp_path, monkeypatch
):
    loads, centre, sent = tmp_path / "loads", np.zeros(2), []

    class Distance:
        def __init__(self):
            with loads.open("a") as file:
                file.write(f"{os.getpid()}\n")

        def __call__(self, x):
            return np.abs(x - centre).sum()

    send = httpx.Client.send
    monkeypatch.setattr(httpx.Client, "send", lambda h, r, **k: sent.append(r) or send(h, r, **k))
    for start in range(4):
        client.prox(Distance, [start, 1], **CALL)
    assert 1 <= len(calls(loads)) <= client.cluster().workers
    assert [request.method for request in sent if b"pickle" in request.content] == ["PUT"]

    centre += 5
    assert same(client.prox(Distance, [0, 1], **CALL), hj.prox(Distance, [0, 1], **CALL))


def test_a_function_that_the_service_has_freed_is_uploaded_again(server, client):
    def own(x):
        return (x**4).sum()

    before = set(server.data_dir.glob("arrays/*"))
    first = client.prox(own, [1.0], **CALL)
    (function,) = set(server.data_dir.glob("arrays/*")) - before
    function.unlink()
    assert same(client.prox(own, [1.0], **CALL), first)


def test_a_key_keeps_the_call_for_a_second_run(client, trials, tmp_path):
    box, key = counted(witness=tmp_path / "calls"), "kept"
    call = {"t": 1, "delta": 0.1, "samples": 50, "name": "kept call", "idempotency_key": key}
    first, again = (client.prox(box, [1, 2], **call) for _ in range(2))
    assert same(first, again) and len(calls(tmp_path / "calls")) == first.nfev
    (job,) = client.jobs(name="kept call")
    assert (job.info.kind, job.info.options["seed"]) == ("prox", first.seed)
    assert len(np.load(job.export_evaluations(tmp_path / "all.npz"))["x"]) == first.nfev
    with pytest.raises(ConflictError, match="another call"):
        job.resume()


def test_a_call_whose_samples_all_fail_raises_what_the_local_one_does(client):
    with pytest.raises(hj.BlackBoxError, match="ZeroDivisionError") as failed:
        client.prox(lambda x: 1 / 0, [1.0], **CALL)
    assert isinstance(failed.value, JobFailedError) and failed.value.job.state == "failed"


def test_a_long_call_is_polled_cancelled_and_resumed_for_no_second_payment(
    client, guest, trials, tmp_path, wait_for
):
    http, witness, gate = guest(), tmp_path / "calls", tmp_path / "gate"
    gate.touch()
    params = {"witness": str(witness), "gate": str(gate), "free_calls": 20, "seconds": 0.06}
    call = BODY | {"f": counted(**params).model_dump(mode="json"), "samples": 30}
    answer = http.post("/v1/prox", json=call, params={"wait": 0})
    assert (answer.status_code, answer.json()["estimate"]) == (202, None)
    job = client.job(answer.json()["job"]["id"])
    wait_for(lambda: len(calls(witness)) > 20)
    job.cancel()
    assert job.wait(60).state == "cancelled"

    gate.unlink()
    job.resume()
    done = wait_for(lambda: http.get(answer.headers["Location"]).json()["estimate"])
    local = hj.prox(objectives.valley, BODY["x"], **CALL | {"samples": 30})
    assert done == local.model_dump(mode="json")
    assert len(calls(witness)) <= local.nfev + 2 * 2


def test_an_outage_changes_no_bit_of_a_call(stand_in, wait_for):
    service = stand_in()
    service.is_down = {7, 8, 9, 40}.__contains__
    with ThreadPoolExecutor() as threads:
        remote = threads.submit(service.client.prox, l1, [3, 1], **CALL, idempotency_key="k")
        service.run(wait_for(service.client.jobs)[0])
    assert same(remote.result(), hj.prox(l1, [3, 1], **CALL))


def test_it_is_under_the_scopes_and_limits_of_jobs(idle_api, tmp_path):
    http = idle_api(objectives=OBJECTIVES, max_queued_jobs=1)
    http.params = {"wait": 0}

    def function(content):
        pointer = upload(http, content)[1]
        assert http.put(f"/v1/functions/{pointer['sha256']}", content=content).status_code == 204
        return pointer

    owners = function(b'{"function": "trials:valley"}')
    http.headers["Authorization"] = f"Bearer {create_token(tmp_path / 'data', 'guest')}"
    for changes, status, field in [
        ({"f": "os:system"}, 403, "f.function"),
        ({"f": pickled(print)}, 403, "f.function"),
        ({"f": {"command": ["true"]}}, 403, "f.command"),
        ({"f": function(b'{"command": ["true"]}')}, 403, "f.command"),
        ({"f": owners}, 422, "f"),
        ({"f": upload(http, npy(np.ones(2)))[1]}, 422, "f"),
        ({"f": {"sha256": "../token"}}, 422, "f"),
        ({"samples": 10**7}, 422, "samples"),
        ({"x": [0] * 5_001}, 422, "x"),
        ({"x": [0] * 1_000, "samples": 10**6}, 422, "samples"),
        ({"delta": 0}, 422, "delta"),
    ]:
        assert refused_field(http.post("/v1/prox", json=BODY | changes), status) == field

    key = {"Idempotency-Key": "one"}
    job = http.post("/v1/prox", json=BODY, headers=key).json()["job"]
    refusal(http.post("/v1/prox", json=BODY), 429)
    assert refused_field(http.post("/v1/jobs", json=BODY, headers=key)) == "Idempotency-Key"
    assert refused_field(http.post(f"/v1/jobs/{job['id']}/resume", json={"tolerance": 0.1}))


@pytest.mark.slow
def test_the_example_of_pyproximal_on_a_cluster(server):
    command, environment = [sys.executable, EXAMPLE], os.environ | server.env
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=280)
    assert done.returncode == 0, done.stdout + done.stderr
    assert float(done.stdout.split()[-1]) < 0.02
