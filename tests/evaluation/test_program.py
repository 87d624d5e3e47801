import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hjprox import BlackBox, BlackBoxError
from hjprox.evaluation.values import read_values


def shell(script, **fields):
    return BlackBox(command=["sh", "-c", script], **fields)


@pytest.mark.parametrize(
    ("output", "value"),
    [
        ("1.5", 1.5),
        ("  1.5D-03\r\n\n", 1.5e-3),
        ("-.15q+1", -1.5),
        ("0.15-102", 0.15e-102),
        ("starting\n10 iterations\n2.5\ndone", 2.5),
        ("1 0.5\n2 0.25\n0.125", 0.125),
        ("value: 1\n42\n VALUE = 2.0D0\n43\nbye", 2),
        ("+Infinity", np.inf),
        ("value: NaN", np.nan),
    ],
)
def test_the_value_is_found_among_log_lines(output, value):
    np.testing.assert_equal(read_values(output.splitlines(), 1, 1), [[value]])


@pytest.mark.parametrize(
    ("output", "complaint"),
    [
        ("", "no value"),
        ("misfit 1.5", "no value"),
        ("1\n2\ndone", "several lines of numbers"),
        ("7\nvalue: ********", "not a number"),
        ("100\n********", "not a number"),
        ("value: 1,5", "not a number"),
        ("value: 1 2", "2 numbers for a point; expected 1"),
    ],
)
def test_doubtful_output_is_refused(output, complaint):
    with pytest.raises(ValueError, match=complaint):
        read_values(output.splitlines(), 1, 1)


@settings(derandomize=True, deadline=None)
@given(st.floats(allow_nan=False))
def test_no_bit_is_lost_in_reading(value):
    for text in (repr(value), f"{value:.17E}".replace("E", "D")):
        assert read_values([text], 1, 1)[0, 0] == value


def test_the_point_arrives_exactly_on_stdin_and_in_a_file(call):
    point = [[0.1 + 0.2, -1e-300], [np.pi, 5e-324]]
    for command in (["cat"], ["cat", "point.txt"]):
        outcome = call(BlackBox(command=command, block_size=1), point)
        assert outcome.values.tolist() == [np.ravel(point).tolist()]


@pytest.mark.needs("awk")
def test_a_batched_program_gets_a_line_for_each_point(call):
    box = BlackBox(command=["awk", '{print "log"; print "value:", $1 * $2}'], batched=True)
    assert call(box, [1, 2], [3, 4], [5, 6]).values.tolist() == [[2], [12], [30]]


def test_params_arrive_as_json(call):
    script = "import json; print(sum(json.load(open('params.json'))['data']))"
    box = BlackBox(command=[sys.executable, "-Sc", script], params={"data": np.arange(4.0)})
    assert call(box, [0]).values[0, 0] == 6


def test_each_call_has_a_fresh_scratch_folder_that_is_removed(call, tmp_path):
    box = shell(f"pwd >> {tmp_path}/folders; ls | wc -l; touch litter")
    assert [call(box, [0]).values[0, 0] for _ in range(2)] == [2, 2]
    folders = (tmp_path / "folders").read_text().splitlines()
    assert [Path(folder).exists() for folder in folders] == [False, False]


def test_arguments_meet_no_shell(call, tmp_path):
    word = f"$(touch {tmp_path}/ran); *"
    assert word in call(BlackBox(command=["echo", word]), [0]).errors[0]
    assert not (tmp_path / "ran").exists()


def test_a_failure_shows_the_status_and_stderr_even_if_a_value_was_printed(call):
    outcome = call(shell(r"echo 1.5; printf 'singular \377 matrix' >&2; exit 3"), [0])
    assert np.isnan(outcome.values[0, 0])
    assert "exited with status 3" in outcome.errors[0]
    assert "singular \ufffd matrix" in outcome.errors[0]


def test_a_timeout_shows_stderr_so_far(call):
    report = call(shell("echo meshing >&2; sleep 600", timeout=1.5), [0]).errors[0]
    assert "timed out" in report and "meshing" in report


def test_a_program_killed_once_from_outside_is_run_again(call, tmp_path):
    box = shell(f"mkdir {tmp_path}/once && kill -9 $$; echo 2")
    assert call(box, [0]).values[0, 0] == 2


def test_a_program_is_found_in_the_objectives_folder(call, objectives):
    program = objectives / "simulate"
    program.write_text("#!/bin/sh\necho 8\n")
    with pytest.raises(BlackBoxError, match="not executable"):
        call(BlackBox(command=["./simulate"]), [0])
    assert "as a full path" in call(BlackBox(command=["sh", "simulate"]), [0]).errors[0]
    program.chmod(0o755)
    assert call(BlackBox(command=["./simulate"]), [0]).values[0, 0] == 8
    with pytest.raises(BlackBoxError, match=r"not found.*each argument on its own"):
        call(BlackBox(command=["./simulate --fast"]), [0])


@pytest.mark.needs("cc")
def test_the_example_in_c_recovers_its_conductances():
    example = Path(__file__).parents[2] / "examples/external_program/calibrate.py"
    output = subprocess.check_output([sys.executable, example], text=True)
    found = [float(word) for word in output.partition("conductances:")[2].split()]
    np.testing.assert_allclose(found, [1, 1, 2.5, 2.5, 2.5], atol=0.05)


def test_endless_chatter_takes_little_disk_and_an_early_value_is_still_found(call):
    chatter = "yes 'still iterating, with no end in sight' | head -c 5000000"
    report = call(shell(f"{chatter}; {chatter} >&2; echo >&2; du -sk .. >&2; exit 1"), [0]).errors[
        0
    ]
    assert int(report.split()[-2]) < 1200
    assert call(shell(f"echo value: 3; {chatter}"), [0]).values[0, 0] == 3


def test_a_child_left_holding_the_output_does_not_hold_up_the_run(call):
    assert call(shell("sleep 600 & echo 4", timeout=100), [0]).values[0, 0] == 4


def test_braces_in_a_script_stay_plain_text_with_no_named_parameters(call):
    assert call(shell("echo '{{ x }}' | wc -c"), [0]).values[0, 0] == 8


def test_pandas_objects_arrive_with_their_labels_and_gaps(call, tmp_path):
    days = pd.to_datetime(["2024-03-01", "2024-03-02"]).rename("day")
    params = {
        "table": pd.DataFrame({"level": [1.5, np.nan], "well": ["007", "B"]}, index=days),
        "rates": pd.Series({"north": 1, "south": 2}),
        "times": pd.Series([0.5, 1.0]),
    }
    box = shell(f"cp params.json {tmp_path}; echo 0", params=params)
    assert not call(BlackBox.model_validate_json(box.model_dump_json()), [0]).errors
    assert json.loads((tmp_path / "params.json").read_text()) == {
        "table": {
            "day": ["2024-03-01T00:00:00", "2024-03-02T00:00:00"],
            "level": [1.5, None],
            "well": ["007", "B"],
        },
        "rates": {"north": 1, "south": 2},
        "times": [0.5, 1.0],
    }
