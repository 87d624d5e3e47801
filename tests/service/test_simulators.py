"""Simulators and named parameters, through the service."""

import csv
import io
import json
import sys
import zipfile

import numpy as np
import pytest
import sqlalchemy as sa

import hjprox as hj
from benchmarks.service_objectives import trials as objectives
from hjprox_service.store import tables
from hjprox_service.store.backup import back_up
from hjprox_service.store.checkpoints import Checkpoints
from hjprox_service.store.stored_result import StoredResult
from hjprox_service.tokens import create_token
from tests.service.problems import (
    OBJECTIVES,
    bits,
    fit,
    refusal,
    refused_field,
    scipys_fit,
)
from tests.service.test_security import pickled

LOCAL = {"function": objectives.decay}
READER = {"kind": "least_squares", "output": "level", "target": [1, 2]}


def document(simulator, parameters=None, terms=(READER,), **options):
    problem = {"parameters": parameters or {"a": 1}, "simulator": simulator, "terms": list(terms)}
    return {"problem": problem, "options": options}


def test_a_fit_has_scipys_answer_and_the_whole_result_of_a_local_run(client, trials):
    job = client.submit(fit(), seed=0)
    result, (x, errors) = job.result(120), scipys_fit()
    assert result.success and list(result.parameters) == ["rate", "height"]
    np.testing.assert_allclose(result.x, x, rtol=1e-4)
    np.testing.assert_allclose(result.uncertainty.standard_errors, errors, rtol=1e-2)
    assert result.model_dump_json() == hj.solve(fit(**LOCAL), seed=0).model_dump_json()


def test_a_running_fit_shows_how_far_it_has_got(client, trials, wait_for):
    job = client.submit(fit(seconds=0.15), seed=0)
    wait_for(lambda: job.refresh().history_rows)
    live = job.best()
    job.cancel()
    assert live.status == "running" and [row.name for row in live.estimates] == ["rate", "height"]
    level = objectives.decay(live.parameters)["level"]
    np.testing.assert_allclose(live.comparisons[0].simulated, level, rtol=1e-12)


@pytest.mark.parametrize("jacobian", [None, objectives.decay_jacobian])
def test_outputs_and_jacobians_are_replayed_from_the_journal(stand_in, jacobian):
    service, problem = stand_in(), fit(**LOCAL, jacobian=jacobian)
    job = service.client.submit(problem, seed=0, max_iterations=3)
    assert service.run(job).status == "budget"
    Checkpoints(service.store.jobs.folder(job.id), service.store.disk).discard_newest()

    job.resume(max_iterations=200)
    result = service.run(job)
    assert result.success and bits(result) == bits(hj.solve(problem, seed=0, max_iterations=200))
    assert service.calls == result.nfev


def test_starts_and_draws_go_on_under_a_larger_budget(stand_in):
    service, options = stand_in(), {"seed": 0, "starts": 2, "draws": 600}
    whole = hj.solve(fit(**LOCAL), **options)
    job = service.client.submit(fit(**LOCAL), **options, max_evaluations=whole.nfev - 1)
    assert service.run(job).nfev < whole.nfev
    job.resume(max_evaluations=10 * whole.nfev)
    result = service.run(job)
    assert result.success and result.minima and result.uncertainty.draws.shape == (600, 2)
    np.testing.assert_allclose(result.uncertainty.draws.std(axis=0), scipys_fit()[1], rtol=0.3)


def test_an_outage_changes_no_bit_of_a_fit(stand_in):
    service = stand_in()
    service.is_down = range(11, 13).__contains__
    result = service.run(service.client.submit(fit(**LOCAL), seed=0))
    assert bits(result) == bits(hj.solve(fit(**LOCAL), seed=0)) and service.calls > result.nfev


def test_the_order_of_parameters_survives_yaml_a_restart_and_an_export(stand_in):
    service, names = stand_in(), ["2", "b", "1", "a"]
    starts = ", ".join(f"'{name}': {place}" for place, name in enumerate(names))
    text = f"problem: {{parameters: {{{starts}}}, terms: [{{kind: l2, target: [5, 6, 7, 8]}}]}}"
    answer = service.http.post("/v1/jobs", content=text, headers={"Content-Type": "text/yaml"})
    job = service.client.job(answer.json()["id"])
    for result in (service.run(job), service.run(job.restart())):
        assert list(result.parameters) == names
        np.testing.assert_allclose(list(result.parameters.values()), [5, 6, 7, 8], atol=1e-4)
    header = service.http.get(f"/v1/jobs/{job.id}/evaluations").text
    assert next(csv.reader([header]))[5:] == names

    twice = '{"problem": {"parameters": {"a": 1, "b": 2, "a": 3}, "terms": [{"kind": "l2"}]}}'
    assert refused_field(service.http.post("/v1/plans", content=twice)) == "problem.parameters.a"


def test_exports_carry_outputs_under_names_that_stay_text(stand_in, tmp_path):
    names = ["=1+1", "value", 'a;"b"']

    def simulate(p):
        a, b, c = p.values()
        if c > 1:
            raise ValueError("-out of range")
        return {"../@up": np.array([[a, b], [a * b, c]]), "@sum": a + b, "value": 2 * c}

    problem = hj.Problem(
        parameters=dict.fromkeys(names, 1.0),
        simulator=hj.Simulator(simulate),
        terms=[
            hj.LeastSquares(output="../@up", target=[[2, 3], [6, 0.5]]),
            hj.BlackBox(lambda u: float(u @ u), operator=np.eye(3)[:2], weight=0.01),
        ],
    )
    service = stand_in()
    job = service.client.submit(problem, seed=0, max_iterations=3)
    result = service.run(job)
    with job.export_evaluations(tmp_path / "all.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    arrays = np.load(job.export_evaluations(tmp_path / "all.npz"))

    assert list(rows[0])[5:] == [
        *("'=1+1", "parameter value", 'a;"b"', "x0", "x1"),
        *(f"../@up[{i},{j}]" for i in (0, 1) for j in (0, 1)),
        *("'@sum", "output value"),
    ]
    assert arrays["parameters"].tolist() == names and not any("/" in n for n in arrays.files)
    assert len(rows) == len(arrays["x"]) == result.nfev
    kinds = set()
    for place, row in enumerate(rows):
        kinds.add(kind := (row["term"], bool(row["error"])))
        curves, x = arrays["output_..%2F@up"][place], arrays["x"][place]
        if kind == ("0", False):
            np.testing.assert_array_equal(curves, simulate(dict(enumerate(x)))["../@up"])
            assert float(row["'@sum"]) == x[0] + x[1] == arrays["output_@sum"][place]
            assert (float(row["parameter value"]), row["x0"], row["value"]) == (x[1], "", "")
        else:
            assert np.isnan(curves).all() and row["'@sum"] == ""
        if kind == ("1", False):
            assert (float(row["x1"]), row["parameter value"]) == (x[1], "")
    assert kinds == {("0", False), ("0", True), ("1", False)}


def test_large_outputs_are_stored_once_in_binary_and_served_either_way(stand_in):
    service, problem = stand_in(), fit(**LOCAL, times=12_000)
    job = service.client.submit(problem, seed=0)
    result, path = service.run(job), f"/v1/jobs/{job.id}/result"
    expected = hj.solve(problem, seed=0).model_dump_json()
    assert result.model_dump_json() == expected
    assert service.http.get(path).json() == json.loads(expected)
    light = service.http.get(path, params={"omit": ["outputs", "comparisons", "learned"]})
    assert len(light.content) < 20_000 and light.json()["parameters"] == result.parameters

    def stored():
        with service.store.database.read() as connection:
            return connection.scalars(sa.select(tables.result_arrays.c.sha256)).all()

    assert set(stored()) == set(StoredResult.of(result, exclude=set()).arrays) != set()
    job.delete()
    assert not stored()


def test_an_array_with_long_rows_and_gaps_is_written_as_json_has_it():
    result = hj.solve(hj.Problem(shape=1, terms=[hj.L2()]))
    field = np.arange(2 * 3 * 40_000.0).reshape(2, 3, -1) / 7
    field[1, 1, :2] = np.nan, np.inf
    pointer = f'{{"sha256":"{"0" * 64}"}}'
    result = result.model_copy(update={"outputs": {"sha256": field}, "warnings": [pointer]})
    text = b"".join(StoredResult.of(result, exclude=set()).json_chunks())
    assert json.loads(text) == json.loads(result.model_dump_json())


def test_without_the_code_scope_a_simulator_runs_only_what_is_registered(idle_api, tmp_path):
    http = idle_api(objectives=OBJECTIVES)
    http.headers["Authorization"] = f"Bearer {create_token(tmp_path / 'data', 'guest')}"
    known, program = {"function": "trials:decay"}, {"command": ["cat", "in"]}
    for simulator, field in [
        ({"function": pickled(print)}, "function"),
        ({"function": "os:system"}, "function"),
        (known | {"jacobian": "os:system"}, "jacobian"),
        (known | {"jacobian": pickled(print)}, "jacobian"),
        (known | {"params": {"times": pickled(print)}}, "params.times"),
        (known | {"resources": {"CPU": 0.1}}, "resources.CPU"),
        (program, "command"),
        (program | {"templates": {"in": "{{ a }}"}, "files": {"more": "1"}}, "command"),
    ]:
        # A simulator that only a term with no weight reads is still a simulator.
        terms = [READER | {"weight": 0}, {"kind": "l2"}]
        for route in ("/v1/jobs", "/v1/plans"):
            answer = http.post(route, json=document(simulator, terms=terms))
            assert refused_field(answer, 403) == f"problem.simulator.{field}"
    for extra in ({"templates": {"in": "{{ a }}"}}, {"files": {"in": "1"}}, {"files": [__file__]}):
        refusal(http.post("/v1/jobs", json=document(known | extra)), 422)
    allowed = document(known | {"jacobian": "trials:decay_jacobian"})
    assert http.post("/v1/jobs", json=allowed).json()["needs_workers"]


def test_limits_cover_a_simulator_before_it_runs_and_once_it_has(stand_in):
    service = stand_in(max_entries=5_000, max_sampled_unknowns=20)
    known, many = {"function": "a:b"}, {f"p{i}": 1 for i in range(21)}
    foreign = {"function": {"pickle": "AAAA", "python": "3.7"}}
    for job, field, cause in [
        (document(known, many), "problem.simulator", "MAX_SAMPLED_UNKNOWNS"),
        (document(known, terms=[READER | {"target": [1] * 2_600}]), "problem.simulator", "ENTRIES"),
        (document(known, starts=2_000), "problem.simulator", "ENTRIES"),
        (document(known, draws=2_000), "options.draws", "ENTRIES"),
        (document(foreign), "problem.simulator.function", "Python 3.7"),
    ]:
        answer = service.http.post("/v1/plans", json=job)
        assert refused_field(answer) == field and cause in answer.json()["detail"]

    wide = hj.Problem(
        shape=2,
        simulator=hj.Simulator(lambda x: np.full(2_000, x[0])),
        terms=[hj.LeastSquares(output="y", target=1)],
    )
    result = service.run(service.client.submit(wide))
    assert result.status == "failed" and service.calls <= 10
    assert "2,000 outputs" in result.message and "HJPROX_MAX_ENTRIES" in result.message


def test_a_programs_best_and_failed_runs_are_kept_served_and_backed_up(stand_in, tmp_path):
    script = "import sys; a = float(open('in').read()); a > 4 and sys.exit('too far'); print(a)"
    simulator = hj.Simulator(
        command=[sys.executable, "-S", "-c", script], templates={"in": "{{ a }}"}
    )
    problem = hj.Problem(
        parameters={"a": 3}, simulator=simulator, terms=[hj.LeastSquares(output="y", target=5)]
    )
    service = stand_in()
    job = service.client.submit(problem, seed=0, max_evaluations=14)
    result = service.run(job)

    best, failed, *_ = job.download_runs(tmp_path / "runs")
    assert (best.name, float((best / "in").read_text())) == ("best", result.x[0])
    assert failed.name.startswith("failed-") and float((failed / "in").read_text()) > 4
    path = f"/v1/jobs/{job.id}/run"
    assert "in" in zipfile.ZipFile(io.BytesIO(service.http.get(path).content)).namelist()
    refusal(service.http.get(path, params={"name": "../../../hjprox.db"}), 404)
    back_up(tmp_path / "data", tmp_path / "copy")
    assert (tmp_path / "copy" / "jobs" / job.id / "runs" / "best.zip").exists()
