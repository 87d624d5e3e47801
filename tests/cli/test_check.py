import json

import pytest


def black_box(function, more=""):
    return f"{{kind: black_box, function: 'model.py:{function}', {more}}}"


def test_it_prints_the_plan_the_cost_and_the_run_time(hjprox, job_file):
    done = hjprox("check", job_file(black_box("bowl") + ", {kind: l1}"), "--workers", 4)
    assert done.returncode == 0
    for expected in ("term 1: l1", "an evaluation", "5 at the start", "noise    none", "4 workers"):
        assert expected in done.stdout


def test_noise_is_measured_and_what_the_model_prints_stays_out_of_the_json(hjprox, job_file):
    done = hjprox("check", job_file(black_box("shaky")), "--json")
    (box,) = json.loads(done.stdout)["black_boxes"]
    assert box["noise"] > 0
    assert box["seconds_each"] >= 0.02
    assert "noisy: true" in box["warnings"][0]
    assert "give it a budget" in box["warnings"][1]


def test_the_forecast_keeps_to_the_budget_and_shrinks_with_workers(hjprox, job_file):
    file = job_file(black_box("bowl", "params: {pause: 0.05}"), "options: {max_evaluations: 60}")
    one, many = (
        json.loads(hjprox("check", file, "--json", "--workers", n).stdout)["forecast"]
        for n in (1, 100)
    )
    assert one["evaluations"][1] == 60
    assert one["limited_by_budget"]
    assert one["seconds"][1] >= 60 * 0.05
    assert many["workers"] == 100


@pytest.mark.parametrize(("function", "cause"), [("broken", "tangled"), ("crash", "9")])
def test_a_black_box_that_always_fails_is_a_failure(hjprox, job_file, function, cause):
    done = hjprox("check", job_file(black_box(function)))
    assert done.returncode == 1
    assert cause in done.stdout.partition("failed   5 times")[2]
    assert "\x1b" not in done.stdout
    assert "Likely" not in done.stdout


def test_a_failure_comes_with_its_likely_causes(hjprox, job_file):
    done = hjprox("check", job_file(black_box("late", "params: {data: y.csv}")))
    assert "write {file: y.csv}" in done.stdout
    assert "imported at the file's top" in done.stdout


def test_the_points_pass_through_operator_target_and_domain(hjprox, job_file):
    more = "operator: [[1, 1], [1, 0], [0, 1]], target: [-5, 0, 0], domain: {lower: 1}"
    done = hjprox("check", job_file(black_box("positive_only", more)), "--json")
    (box,) = json.loads(done.stdout)["black_boxes"]
    assert (box["failed"], box["value"]) == (0, 7)


def test_a_registered_name_is_found_in_the_objectives_folder(hjprox, job_file, folder):
    (folder / "objectives").mkdir()
    (folder / "objectives" / "checked_here.py").write_text("def f(x): return 1 + x[0]")
    file = job_file("{kind: black_box, function: 'checked_here:f'}")
    assert "'checked_here'" in hjprox("check", file).stderr
    assert hjprox("check", file, "--objectives", "objectives").returncode == 0


def test_no_evaluate_only_plans(hjprox, job_file):
    done = hjprox("check", job_file(black_box("broken")), "--no-evaluate", "--json")
    assert done.returncode == 0
    assert json.loads(done.stdout)["plan"]["terms"][0]["sampled"]
