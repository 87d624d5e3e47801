"""Job files that fit a simulator, and the text in them that must stay text."""

import json

import numpy as np
import pytest

import hjprox as hj
from hjprox_client.files import FileError, load_job
from hjprox_client.files.documents import parse_document

FILES = {
    "deck.cir": "R {{ N }} {{ on }} {{ 1e3 }} {{ file }}\n",
    "run.sh": "#!/bin/sh\n",
    "mesh/fine.msh": "nodes",
    "model.py": "def curve(p): return [p['N']]\ndef slopes(p): return [[1]]\n",
    "scope.log": "time,NO,sd\n2024-03-01 0:00,1.5,0.1\n2024-03-01 0:30,,\n2024-03-01 1:00,2,0.2\n",
}
FIT = """
problem:
  parameters: {N: 1, on: 2, 1e3: {start: 3, lower: 1e-3, log: yes}, file: 4}
  simulator:
    command: [./run.sh, ./mesh, ./outside.txt]
    templates: deck.cir
    files: [run.sh, mesh]
    outputs:
      file: {read: out.csv, label: 3.10}
      007:
        {read: iv.txt, column: NO, along: 1, at: {file: scope.log, column: time, time_unit: h}}
  terms:
    - kind: least_squares
      output: 007
      target: {file: scope.log, column: NO}
      sigma: {file: scope.log, column: sd}
"""
FIT_TOML = """
[problem.parameters]
N = 1
on = 2
1e3 = {start = 3, lower = 1e-3, log = true}
file = 4

[problem.simulator]
command = ["./run.sh", "./mesh", "./outside.txt"]
templates = {"deck.cir" = {file = "deck.cir"}}
files = ["run.sh", "mesh"]
outputs.file = {read = "out.csv", label = 3.10}

[problem.simulator.outputs.007]
read = "iv.txt"
column = "NO"
along = 1
at = {file = "scope.log", column = "time", time_unit = "h", since = 2024-03-01T00:00:00}

[[problem.terms]]
kind = "least_squares"
output = "007"
target = {file = "scope.log", column = "NO"}
sigma = {file = "scope.log", column = "sd"}
"""
FUNCTION = """
problem:
  parameters: {N: 1, command: 2}
  simulator: {function: model.py:curve, jacobian: model.py:slopes}
  terms: [{kind: least_squares, output: y, target: 1}]
"""


@pytest.fixture
def load(tmp_path):
    (tmp_path / "mesh").mkdir()
    for name, content in FILES.items():
        (tmp_path / name).write_text(content)

    def load(text, name="job.yaml"):
        (tmp_path / name).write_text(text)
        return load_job(tmp_path / name)

    return load


@pytest.mark.parametrize(("text", "name"), [(FIT, "job.yaml"), (FIT_TOML, "job.toml")])
def test_a_program_comes_with_its_files_and_measurements(load, tmp_path, text, name):
    (tmp_path / "deck.cir").write_text("R {{ N }} {{ on }} {{ 1e3 }} {{ file }}")
    problem = load(text, name).problem
    simulator, (term,) = problem.simulator, problem.terms
    assert list(problem.parameters) == ["N", "on", "1e3", "file"]
    assert problem.parameters["1e3"] == hj.Parameter(start=3, lower=1e-3, log=True)
    assert simulator.command == ["./run.sh", "./mesh", str(tmp_path / "outside.txt")]
    assert simulator.templates == {"deck.cir": (tmp_path / "deck.cir").read_bytes()}
    assert simulator.files == {"run.sh": b"#!/bin/sh\n", "mesh/fine.msh": b"nodes"}
    labelled, curve = simulator.outputs["file"], simulator.outputs[term.output]
    assert (labelled.read, labelled.label, term.output) == ("out.csv", "3.10", "007")
    assert (curve.read, curve.column, curve.along) == ("iv.txt", "NO", 1)
    assert curve.at.tolist() == [0, 0.5, 1]
    np.testing.assert_array_equal([term.target, term.sigma], [[1.5, np.nan, 2], [0.1, np.nan, 0.2]])


def test_a_simulator_and_its_jacobian_come_from_a_script(load):
    simulator = load(FUNCTION).problem.simulator
    assert (simulator.function({"N": 5}), simulator.jacobian({})) == ([5], [[1]])


@pytest.mark.parametrize(
    ("text", "name", "complaint"),
    [
        (FIT.replace("      output: 007\n", ""), "job.yaml", r"target: .*row 3.*has no value"),
        (FIT.replace("column: time, time_unit: h", "column: NO"), "job.yaml", "at: .*has no value"),
        (FIT.replace("deck.cir", "dekc.cir"), "job.yaml", r"there is no file .*dekc\.cir"),
        (FIT.replace("./mesh", "{{ N }}"), "job.yaml", 'line 5.*quote a word.*"{{ rate }}"'),
        (FIT_TOML.replace('"iv.txt"', "iv.txt"), "job.toml", "line 15, column 8: .*text is quoted"),
        (FIT_TOML.replace("on = 2", "N = 2"), "job.toml", "line 4"),
        ("parameters: {a: 1}\nproblem: {}", "job.yaml", "parameters belongs under"),
    ],
)
def test_mistakes_are_named(load, text, name, complaint):
    with pytest.raises(FileError, match=complaint):
        load(text, name)


WORDS = ["007", "3.10", "on", "NO", "true", "1e3", "1_000", "+5", "null", "~", "-0", ".5"]


def test_a_command_keeps_each_word_as_it_was_written(load):
    term = f"{{kind: black_box, command: [sim, {', '.join(WORDS)}]}}"
    job = load(f"name: 1.10\nproblem: {{shape: 1, terms: [{term}]}}")
    assert (job.name, job.problem.terms[0].command[1:]) == ("1.10", WORDS)
    as_json = parse_document('{"command": ["sim", 3.10, true, 7]}', is_json=True)
    assert as_json["command"] == ["sim", "3.10", "true", "7"]


def test_params_keep_their_text_here_and_after_the_trip_to_the_service(load):
    params = "{a: 007, b: on, c: NO, d: true, e: 7, f: null, version: 3.10, no: [0.50, {1: off}]}"
    term = f"{{kind: black_box, function: 'm:f', params: {params}}}"
    problem = load(f"problem: {{shape: 1, terms: [{term}]}}").problem
    sent = problem.model_dump_json()
    assert "pickle" not in sent
    for each in (problem, hj.Problem.model_validate(json.loads(sent))):
        found = each.terms[0].params
        assert list(found.values())[:6] == ["007", "on", "NO", True, 7, None]
        assert (f"{found['version']}", found["version"] * 2) == ("3.10", 6.2)
        assert found["no"] == [0.5, {"1": "off"}]


def test_an_alias_is_a_number_in_one_place_and_text_in_another():
    data = parse_document("weight: &w 0.50\ncommand: [sim, *w]\nparams: {n: !!int 007}")
    assert data == {"weight": 0.5, "command": ["sim", "0.50"], "params": {"n": 7}}
