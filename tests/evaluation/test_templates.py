"""Programs that read input files and write output files."""

import io
import re
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

import hjprox as hj
from hjprox.evaluation.scratch import ARCHIVE_BYTES
from hjprox.problem import costly_parts
from hjprox.terms.placeholders import Placeholder, Template


def pose(script="true", parameters=None, output="y", **fields):
    fields = {"command": ["sh", "-c", script], "templates": {"deck": "{{ k }}"}} | fields
    return hj.Problem(
        parameters=parameters or {"k": 1.0},
        simulator=hj.Simulator(**fields),
        terms=[hj.LeastSquares(output=output)],
    )


def program(*arguments, **fields):
    """As a worker gets it from the service."""
    sent = pose(*arguments, **fields).model_dump_json(exclude_none=True)
    return costly_parts(hj.Problem.model_validate_json(sent))[0]


def unzipped(outcome):
    with zipfile.ZipFile(io.BytesIO(outcome.folder)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


@pytest.mark.parametrize(
    ("form", "value", "text"),
    [
        ("", 0.1 + 0.2, "0.30000000000000004"),
        ("8.3f", np.pi, "   3.142"),
        ("<11.3E", -1234.56, "-1.235E+03 "),
        ("6.3g", 5.0, "  5.00"),
        ("8", np.pi, "3.141593"),
        ("8", -1.23456789e-9, "-1.23E-9"),
        ("6", 0.123456789, ".12346"),
        ("6", 200.0, "  200."),
        ("5", 12, "   12"),
    ],
)
def test_a_format_fills_its_field(form, value, text):
    assert Placeholder("k", form).write(value) == text


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.floats(-1e30, 1e30), st.lists(st.sampled_from(["9", "12", ".3f", ".2E", ".5g"]), min_size=1)
)
def test_every_placeholder_shows_the_value_that_the_solver_is_given(value, forms):
    template = " ".join(["{{ k }}", *(f"{{{{ k:{form} }}}}" for form in forms)])
    box = program(templates={"deck": template})
    ((written,),) = box.as_written(np.array([[value]])).tolist()
    words = Template(template, ["k"]).text({"k": written}).split()
    assert set(map(float, words)) == {written}
    assert written == pytest.approx(value, rel=6e-3, abs=6e-4)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le"])
def test_all_else_in_a_template_keeps_its_bytes(encoding):
    text = "* 25 °C, 5 µF\r\nR1 {%s} {{1, 2}, {3, 4}} $x %%d \\1\r\n"
    template = Template((text % "{{k}}").encode(encoding), ["k"])
    assert template.content({"k": 2.5}) == (text % "2.5").encode(encoding)


def test_templates_files_and_arguments_reach_the_program_when_the_originals_are_gone(
    call, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    originals = {
        "run.sh": b'#!/bin/sh\necho "$(cat in/deck) $1 $(wc -c < mesh/a.bin) $(wc -c)" > out\n',
        "in/deck": b"{{ k:.2f }} {{ steps }}",
        "mesh/a.bin": bytes(range(256)),
    }
    for name, content in originals.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_bytes(content)
    box = program(
        parameters={"k": 1.0, "the depth": 2.0},
        command=["./run.sh", "{{ the depth }}"],
        templates=["in/deck"],
        files=[tmp_path / "run.sh", "mesh"],
        params={"steps": 7},
        outputs={"y": {"read": "out"}, "first": {"read": "./out", "column": 1}},
    )
    for name in originals:
        Path(name).unlink()
    outcome = call(box, [np.pi, np.e])
    assert outcome.values.tolist() == [[3.14, 7, np.e, 256, 0, 3.14]], outcome.errors
    assert outcome.shapes == (("y", (5,)), ("first", (1,)))


def test_a_black_boxs_program_gets_named_parameters_in_each_way(call):
    def value(**fields):
        problem = hj.Problem(parameters={"a": 0, "b": 0}, terms=[hj.BlackBox(**fields)])
        return call(costly_parts(problem)[0], [1.5, 2.5]).values.item()

    assert value(command=["cut", "-d", " ", "-f2"]) == 2.5
    assert value(command=["sh", "-c", "cut -d: -f3 point.json | tr -d }"]) == 2.5
    assert value(command=["cat", "deck"], templates={"deck": "{{ a }} m\nvalue: {{ b }}"}) == 2.5


def test_with_no_placeholders_a_simulator_reads_the_point_and_prints_its_output(call):
    assert call(hj.Simulator(command=["cat"]), [1, 2]).values.tolist() == [[1, 2]]


def test_text_in_params_is_filled_in_as_text(call, tmp_path):
    text = f"{{{{ k }}}} $(touch {tmp_path}/ran)"
    box = program(command=["echo", "{{ note }}"], params={"note": text})
    assert text in call(box, [1]).errors[0]
    assert not (tmp_path / "ran").exists()


BOUNDED = {"k": hj.Parameter(start=1, lower=0.0123, upper=2)}


@pytest.mark.parametrize(
    ("fields", "complaint"),
    [
        (
            {"templates": {"d": "{{ k }}\n{{ K }}"}},
            r"templates.d\n.*line 2: .*'K'; did you mean 'k'",
        ),
        ({"templates": {"d": "{{ 2 * k }}"}}, "never evaluated"),
        ({"templates": {"d": "{{ k.real }}"}}, "unknown placeholder"),
        ({"templates": {"d": "{{ k:%d }}"}}, "is not a format"),
        ({"command": ["run", "{{ j }}"]}, r"command.1\n.*unknown placeholder 'j'"),
        ({"parameters": {"k": 1, "spare": 2}}, r"parameters.spare\n.*nothing uses it"),
        ({"templates": {"d": "k = 1"}}, r"parameters.k\n.*nothing uses it"),
        ({"params": {"k": 3}}, "both a parameter and one of params"),
        ({"templates": {"d": "{{ k:4.3f }}"}}, "too wide"),
        ({"templates": {"d": "{{ k:.2f }}"}, "parameters": BOUNDED}, "bound 0.0123 as 0.01"),
        (
            {"templates": {"d": "{{ k:.2f }}"}, "parameters": {"k": {"start": 1, "log": True}}},
            "small value as 0",
        ),
        ({"outputs": {"level": {}}, "output": "levle"}, "did you mean 'level'"),
        ({"files": {"../up": ""}}, "inside the scratch folder"),
        ({"files": {"a\\..\\..\\up": ""}}, "inside the scratch folder"),
        ({"files": {"/top": ""}}, "inside the scratch folder"),
        ({"files": {"./deck": ""}}, "'deck' is given twice"),
        ({"files": {"deck/a": ""}}, "as the folder of another"),
        ({"files": ["no such file"]}, "there is no file no such file"),
        ({"command": None, "function": abs}, "templates are for a command"),
    ],
)
def test_a_slip_is_refused_before_any_run(fields, complaint):
    with pytest.raises(ValidationError, match=complaint):
        pose(**fields)


def test_a_placeholder_needs_named_parameters(call):
    with pytest.raises(hj.BlackBoxError, match=r"templates\.in: line 1: .*name them"):
        call(hj.BlackBox(command=["cat", "in"], templates={"in": "{{ x }}"}), [1])


def test_json_cannot_name_a_file_to_read():
    with pytest.raises(ValidationError, match="Paths are read only from a job file"):
        hj.Simulator.model_validate({"command": ["cat"], "files": [__file__]})
    sent = hj.Simulator.model_validate({"command": ["cat"], "files": {"a": __file__}})
    assert sent.files == {"a": __file__.encode()}


@pytest.mark.parametrize(
    ("script", "fields", "complaint"),
    [
        ("echo no licence; touch log", {}, "missing: the program wrote only log\n.*\nno licence"),
        ("touch out", {}, "'y' in out: it is empty"),
        ("echo 1 > out; exit 2", {}, "exited with status 2"),
        ("true", {"files": {"out": "1"}}, "would be stale"),
        ("true", {"templates": {"out": "{{ k }}"}}, "it is stale"),
        ("mkfifo out", {}, "not a plain file"),
        ("ln -s OUTSIDE out", {}, "outside the scratch folder"),
        ("true", {"templates": {"deck": "{{ k:5.2f }}"}}, "k = 100.0 is too wide"),
    ],
)
def test_a_run_that_leaves_no_fresh_output_fails_with_its_reason(
    call, tmp_path, script, fields, complaint
):
    (tmp_path / "outside").write_text("1")
    script = script.replace("OUTSIDE", str(tmp_path / "outside"))
    outcome = call(program(script, outputs={"y": {"read": "out"}}, **fields), [100])
    assert re.search(complaint, outcome.errors[0])


def test_an_archive_holds_what_fits_and_nothing_from_outside(call, tmp_path):
    (tmp_path / "outside").write_text("1")
    script = (
        f"mkdir sub; echo 2 > sub/small; head -c 5000000 /dev/urandom > big; ln -s {tmp_path} link;"
        f"ln -s {tmp_path}/outside; echo slow >&2; cat deck"
    )
    box = program(script, files={"mesh": "0"})
    assert call(box, [4]).folder is None
    outcome = call(box.keeping_folders(), [4])
    files = unzipped(outcome)
    assert len(outcome.folder) < ARCHIVE_BYTES
    assert (files["deck"], files["sub/small"], files["hjprox-stderr.txt"]) == (
        b"4.0",
        b"2\n",
        b"slow\n",
    )
    assert not {"big", "mesh", "outside", "link/outside"} & set(files)
    assert b"big: no room for its 5,000,000 bytes" in files["hjprox-left-out.txt"]


def test_a_run_that_times_out_leaves_its_archive_too(call):
    outcome = call(program("echo half > log; sleep 600", timeout=1.5).keeping_folders(), [4])
    assert "timed out" in outcome.errors[0]
    assert unzipped(outcome)["log"] == b"half\n"
