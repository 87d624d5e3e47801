"""The job routes, against the live service."""

import json
import re
import subprocess
import zlib

import cvxpy as cp
import numpy as np
import pytest

import hjprox as hj
from benchmarks.service_objectives import trials as objectives
from hjprox_client import ConflictError, InvalidRequestError, JobFailedError, NotFoundError
from tests.service.problems import (
    SHORT_RUN,
    SOFT_THRESHOLD,
    bits,
    body,
    calls,
    gated,
    refusal,
    refused_field,
    stall,
    unbroken,
    valley,
)


def curl(server, document, *arguments):
    command = ["curl", "-si", "--noproxy", "*", f"{server.url}/v1/jobs", "-d", json.dumps(document)]
    answer = subprocess.run([*command, *arguments], capture_output=True, text=True, check=True)
    head, _, content = answer.stdout.partition("\n\n")
    return int(head.split()[1]), head, json.loads(content)


@pytest.mark.needs("curl")
def test_the_curl_example(server, client):
    token = ("-H", f"Authorization: Bearer {server.token}")
    status, head, job = curl(server, SOFT_THRESHOLD, *token)
    assert (status, job["state"]) == (202, "queued")
    assert f"location: /v1/jobs/{job['id']}" in head.lower()
    np.testing.assert_allclose(client.job(job["id"]).result(120).x, [2, 0], atol=5e-3)

    assert curl(server, SOFT_THRESHOLD)[0] == 401

    status, _, details = curl(server, body({"kind": "least_squares", "target": [1, 2, 3]}), *token)
    assert status == 422
    assert details["errors"][0]["field"] == "problem.terms[0].target"
    assert details["errors"][0]["pointer"] == "#/problem/terms/0/target"


@pytest.mark.parametrize("prox", ["exact", "hj"])
@pytest.mark.parametrize("algorithm", ["pgd", "drs", "dys", "pdhg"])
def test_each_algorithm_matches_cvxpy(client, algorithm, prox):
    rng = np.random.default_rng(1)
    matrix, target = rng.standard_normal((12, 5)), rng.standard_normal(12)
    terms = [hj.LeastSquares(operator=matrix, target=target), hj.L1(weight=1.5, prox=prox)]
    x, constraints = cp.Variable(5), []
    if algorithm != "pgd":
        terms.append(hj.Box(lower=-0.1, upper=0.2))
        constraints = [x >= -0.1, x <= 0.2]
    objective = cp.sum_squares(matrix @ x - target) / 2 + 1.5 * cp.norm1(x)
    best = cp.Problem(cp.Minimize(objective), constraints).solve(solver="CLARABEL")

    job = client.submit(hj.Problem(shape=5, terms=terms), algorithm=algorithm, seed=0)
    result = job.result(200)

    assert result.plan.algorithm == algorithm
    assert result.fun == pytest.approx(best, rel=1e-4)
    np.testing.assert_allclose(result.x, x.value, atol=5e-3)


def test_a_black_box_gives_the_bits_that_it_gives_in_process(client, trials):
    options = {"seed": 3, "max_evaluations": 300}
    assert bits(client.submit(valley(), **options).result(120)) == bits(unbroken(**options))


def test_a_drawn_seed_is_fixed_at_submission(client):
    problem = hj.Problem.model_validate(SOFT_THRESHOLD["problem"])
    job = client.submit(problem)
    seed = job.info.options["seed"]
    assert job.result(120).seed == seed
    assert bits(job.result()) == bits(hj.solve(problem, seed=seed))


def test_a_job_may_be_yaml(http, client):
    text = "problem: {shape: 1, terms: [{kind: least_squares, target: 1e-3}]}"
    job = http.post("/v1/jobs", content=text, headers={"Content-Type": "application/yaml"}).json()
    assert client.job(job["id"]).result(120).x == pytest.approx([1e-3])
    assert http.get(f"/v1/jobs/{job['id']}/request").json()["problem"]["shape"] == 1


def test_a_plan_evaluates_nothing(client, trials, tmp_path):
    plan = client.plan(valley(witness=tmp_path / "calls"))
    assert [term.sampled for term in plan.terms] == [True, False]
    assert plan.evaluations_per_batch > 0 and not calls(tmp_path / "calls")


def test_an_algorithm_that_does_not_fit_is_refused_by_field(http):
    terms = [{"kind": "l2"}, {"kind": "simplex"}]
    assert (
        refused_field(http.post("/v1/jobs", json=body(*terms, algorithm="pgd")))
        == "options.algorithm"
    )


def test_a_pickle_from_another_python_is_refused_with_the_way_out(http):
    function = {"pickle": "AAAA", "python": "3.7", "name": "misfit"}
    answer = http.post("/v1/jobs", json=body({"kind": "black_box", "function": function}))
    assert refused_field(answer) == "problem.terms[0].function"
    assert re.search(r"Python 3\.7.*module:function.*command", answer.json()["detail"])


def test_an_idempotency_key_makes_a_retry_safe(guest):
    http, other, key = guest(), guest(), {"Idempotency-Key": "once"}
    first, again = (http.post("/v1/jobs", json=SOFT_THRESHOLD, headers=key) for _ in range(2))
    assert (again.status_code, again.json()["id"]) == (202, first.json()["id"])
    assert http.get("/v1/jobs").json()["total"] == 1
    changed = http.post("/v1/jobs", json=SOFT_THRESHOLD | {"name": "other"}, headers=key)
    assert refused_field(changed) == "Idempotency-Key"
    theirs = other.post("/v1/jobs", json=SOFT_THRESHOLD, headers=key)
    assert theirs.json()["id"] != first.json()["id"]


def test_the_list_is_paged_and_filtered(idle_api):
    http = idle_api()
    names = ["a", "50%", "b' OR 1=1 --", "ab", "<b>é</b>"]
    ids = [http.post("/v1/jobs", json=SOFT_THRESHOLD | {"name": n}).json()["id"] for n in names]
    http.post(f"/v1/jobs/{ids[0]}/cancel")

    def listed(**params):
        page = http.get("/v1/jobs", params=params).json()
        return [job["name"] for job in page["jobs"]], page["total"], page["next"]

    first, total, cursor = listed(limit=3)
    assert (first, total) == (names[:1:-1], 5)
    assert listed(limit=3, cursor=cursor) == (names[1::-1], 5, None)
    assert http.get("/v1/jobs").json()["jobs"][-1] == http.get(f"/v1/jobs/{ids[0]}").json()
    http.post(f"/v1/jobs/{ids[0]}/resume")
    assert http.get("/v1/jobs").json()["jobs"][-1]["state"] == "queued"
    http.post(f"/v1/jobs/{ids[0]}/cancel")
    assert listed(state="cancelled") == (["a"], 1, None)
    assert listed(name="%") == (["50%"], 1, None)
    assert listed(name="a", state="queued") == (["ab"], 1, None)
    assert refused_field(http.get("/v1/jobs", params={"state": "asleep"})) == "state"


def test_history_is_paged_thinned_and_streamed(client, http, trials):
    job = client.submit(valley(), seed=0, max_evaluations=300)
    rows = [row.model_dump(mode="json") for row in job.result(120).history]
    path = f"/v1/jobs/{job.id}"
    assert len(rows) > 6

    page = http.get(f"{path}/history", params={"after": 2, "limit": 3}).json()
    assert page == {"rows": rows[2:5], "total": len(rows), "next": 5}
    thin = http.get(f"{path}/history", params={"points": 3}).json()["rows"]
    assert len(thin) == 3 and [thin[0], thin[-1]] == [rows[0], rows[-1]]
    assert http.get(f"{path}/result", params={"history": False}).json()["history"] == []

    stream = http.get(f"{path}/events", headers={"Last-Event-ID": "4"})
    assert stream.headers["Content-Type"].startswith("text/event-stream")
    *progress, last = map(json.loads, re.findall(r"^data: (.*)$", stream.text, re.MULTILINE))
    assert (progress, last["state"]) == (rows[4:], "finished")


def test_cancelling_frees_hanging_workers_and_resuming_gives_the_same_bits(
    client, trials, tmp_path, wait_for
):
    witness, gate = tmp_path / "calls", tmp_path / "gate"
    job = client.submit(gated(witness, gate), **SHORT_RUN)
    stall(client, job, witness)
    assert job.best().status == "running" and np.isfinite(job.best().fun)
    with pytest.raises(ConflictError, match="cancel it first"):
        job.delete()

    job.cancel()
    stopped = job.result(30)
    assert (job.state, stopped.status, stopped.success) == ("cancelled", "cancelled", False)
    wait_for(lambda: client.cluster().busy_workers == 0, 30)

    gate.unlink()
    job.resume()
    result = job.result(120)
    assert bits(result) == bits(unbroken(**SHORT_RUN))
    assert len(calls(witness)) <= result.nfev + 2 * 2


def test_a_budget_ended_job_goes_on_under_a_larger_one(client, trials, tmp_path):
    job = client.submit(valley(witness=tmp_path / "calls"), seed=0, max_iterations=5)
    assert job.result(120).status == "budget"
    with pytest.raises(ConflictError, match="larger"):
        job.resume()
    with pytest.raises(InvalidRequestError) as refused:
        job.resume(max_iterations=4)
    assert refused.value.field == "max_iterations"

    job.resume(max_iterations=12)
    result = job.result(120)
    assert bits(result) == bits(unbroken(seed=0, max_iterations=12))
    assert len(calls(tmp_path / "calls")) == result.nfev


def test_a_converged_job_goes_on_only_under_another_tolerance(client, trials, tmp_path):
    job = client.submit(valley(size=3, witness=tmp_path / "calls"), seed=0, tolerance=1e-2)
    rough = job.result(120)
    assert rough.success and rough.fun > 1 + 1e-6
    assert job.cancel().state == "finished"
    with pytest.raises(ConflictError, match=r"another tolerance.*warm_start"):
        job.resume(max_iterations=10**6)
    with pytest.raises(InvalidRequestError) as refused:
        job.resume(tolerance=2)
    assert refused.value.field == "tolerance"

    assert job.resume(tolerance=1e-7).options["tolerance"] == 1e-7
    fine = job.result(120)
    assert fine.success and fine.fun == pytest.approx(1, abs=1e-6)
    assert bits(fine)[-1][: len(rough.history)] == bits(rough)[-1]
    assert len(calls(tmp_path / "calls")) == fine.nfev > rough.nfev


def test_a_stalled_job_is_resumed_as_it_is_and_then_with_a_looser_tolerance(stand_in):
    def rough(x):
        return objectives.valley(x) + 1e-4 * (zlib.crc32(x) / 2**32)

    service = stand_in()
    job = service.client.submit(valley(rough, 1), seed=0, tolerance=1e-12)
    first = service.run(job)
    job.resume()
    second = service.run(job)
    assert first.status == second.status == "stalled" and second.nfev > first.nfev

    job.resume(tolerance=1e-2)
    last = service.run(job)
    assert last.success and last.fun == pytest.approx(1, abs=1e-2)
    assert service.calls == last.nfev


def test_a_job_is_started_again_from_its_answer(client, http):
    size = 1_500  # So that its `x` is stored apart from its JSON.
    target = np.linspace(-2, 2, size)
    terms = [hj.Huber(target=target), hj.L1(weight=0.5)]
    first = client.submit(hj.Problem(shape=size, terms=terms), name="first", max_iterations=2)
    start = first.result(120)

    second = first.restart(max_iterations=500)
    assert second.id != first.id and second.info.name == "first"
    assert second.info.options == first.info.options | {"max_iterations": 500}
    expected = hj.solve(
        hj.Problem(shape=size, terms=terms), warm_start=start, max_iterations=500, seed=start.seed
    )
    first.delete()
    assert bits(second.result(120)) == bits(expected) and expected.success
    wrong = http.post(f"/v1/jobs/{second.id}/restart", json={"tolerence": 0.1})
    assert refused_field(wrong) == "options.tolerence"


def test_auto_samples_are_settled_once_to_the_pool(client, trials):
    job = client.submit(valley(size=2), seed=0, samples="auto", max_iterations=3)
    result = job.result(120)
    assert job.info.options["samples"] == client.cluster().workers == 2
    assert bits(result) == bits(hj.solve(valley(objectives.valley, 2), **job.info.options))


def test_a_job_cancelled_in_the_queue_has_no_result_and_can_be_resumed(idle_api):
    http = idle_api()
    path = http.post("/v1/jobs", json=SOFT_THRESHOLD).headers["Location"]
    assert http.post(f"{path}/cancel").json()["state"] == "cancelled"
    assert "has not started" in refusal(http.get(f"{path}/result"), 409)["detail"]
    assert [http.post(f"{path}/resume").json()["state"] for _ in range(2)] == ["queued"] * 2


def test_a_job_whose_evaluations_all_fail_is_failed(client):
    def broken(x):
        raise ArithmeticError("the mesh collapsed")

    job = client.submit(hj.Problem(shape=2, terms=[hj.BlackBox(broken)]))
    with pytest.raises(JobFailedError) as failed:
        job.result(120)
    assert job.state == "failed" and job.info.failed_evaluations == failed.value.result.nfev > 0
    assert "the mesh collapsed" in failed.value.result.failures[0].message


def test_a_job_that_lacked_its_module_is_resumed_once_that_is_there(server, client):
    job = client.submit(hj.Problem(shape=2, terms=[hj.BlackBox("late_arrival:f")]), seed=0)
    with pytest.raises(JobFailedError, match="late_arrival"):
        job.result(120)
    (server.objectives / "late_arrival.py").write_text("def f(x): return ((x - 1) ** 2).sum()")
    job.resume()
    np.testing.assert_allclose(job.result(120).x, [1, 1], atol=1e-2)


def test_deleting_a_job_frees_its_space(server, client, trials):
    def size():
        return sum(path.stat().st_size for path in server.data_dir.rglob("*") if path.is_file())

    rng = np.random.default_rng()
    terms = [
        hj.BlackBox("trials:valley"),
        hj.LeastSquares(operator=rng.random((50_000, 4))),
        *(hj.LeastSquares(operator=rng.random((2_500, 4))) for _ in range(10)),
    ]
    before = size()
    first, second = (
        client.submit(hj.Problem(shape=4, terms=terms), max_iterations=2) for _ in "12"
    )
    assert first.result(120).nit and second.result(120).nit
    assert size() > before + 5e6

    first.delete()
    second.resume(max_iterations=3)
    assert second.wait(120).state == "finished"
    second.delete()
    assert size() < before + 2e5
    with pytest.raises(NotFoundError):
        client.job(first.id)
