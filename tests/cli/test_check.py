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
    assert (box["failed"], box["value"]) == (0, 9)  # The solver starts at (1, 1), in the domain.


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


BOUNDED = """
def inside(x):
    x = list(x.values()) if isinstance(x, dict) else x
    assert 2 <= x[0] <= 2.001 and x[1] > 0, x
    return sum(x)

def line(p):
    open("runs", "a").write("x")
    return {"level": [p["a"], 2 * p["a"], 3 * p["a"]], "peak": 7.5}
"""
BOX = "{kind: black_box, function: 'bounded.py:inside'}"


@pytest.fixture
def job(folder):
    (folder / "bounded.py").write_text(BOUNDED)

    def write(problem, options=""):
        (folder / "job.yaml").write_text(f"problem: {{{problem}}}\noptions: {{{options}}}")
        return "job.yaml"

    return write


@pytest.mark.parametrize(
    "problem",
    [
        f"shape: 2, scale: 5, terms: [{BOX}, {{kind: box, lower: [2, 1e-9], upper: [2.001, 9]}}]",
        "parameters: {a: {start: 2, lower: 2, upper: 2.001}, b: {start: 1e-9, log: true}}, "
        f"terms: [{BOX}]",
        "parameters: {a: {start: 2, fixed: true}, b: {start: 1e-9, lower: 1e-9}}, "
        f"terms: [{BOX}, {{kind: l1}}]",
    ],
)
def test_no_point_is_outside_the_bounds(hjprox, job, problem):
    (box,) = json.loads(hjprox("check", job(problem), "--json").stdout)["black_boxes"]
    assert (box["failed"], box["warnings"]) == (0, []), box["first_failure"]


def fit(target="[1, null, 7]", simulator="function: 'bounded.py:line'", output="level"):
    term = f"{{kind: least_squares, output: {output}, target: {target}, sigma: 0.5}}"
    return f"parameters: {{a: 2, b: 1}}, simulator: {{{simulator}}}, terms: [{term}]"


def test_a_simulator_runs_once_and_is_shown_beside_its_measurements(hjprox, job, folder):
    done = hjprox("check", job(fit()))
    assert done.returncode == 0 and (folder / "runs").read_text() == "x"
    rows = [line.split() for line in done.stdout.splitlines()]
    for row in ("entry simulated measured residual", "1 2 1 2", "2 4 - -", "3 6 7 -2"):
        assert row.split() in rows
    for text in ("root mean square 2 sigma", "Output peak: 7.5", "keep 3 workers"):
        assert text in done.stdout


def test_an_output_that_does_not_fit_its_measurements_is_a_failure(hjprox, job):
    done = hjprox("check", job(fit(target="[1, 2]")))
    assert done.returncode == 1
    assert "has shape (3,)" in done.stdout and "3 values, from 2 to 6" in done.stdout


def test_the_folder_of_a_programs_failed_run_can_be_kept(hjprox, job, folder):
    (folder / "deck.in").write_text("{{ a:.2f }} {{ b }}")
    program = "command: [sh, -c, 'exit 3'], templates: [deck.in]"
    done = hjprox("check", job(fit(simulator=program, output="y")), "--keep-runs", "kept")
    assert done.returncode == 1 and "exited with status 3" in done.stdout
    assert (folder / "kept/failed-1/deck.in").read_text() == "2.00 1.0"


@pytest.mark.parametrize(("options", "least"), [("samples: auto", 50), ("starts: 7", 21)])
def test_the_options_that_it_advises_do_use_more_workers(hjprox, job, options, least):
    arguments = "--no-evaluate", "--json", "--workers", 64
    plain = json.loads(hjprox("check", job(fit()), *arguments).stdout)["plan"]
    wide = json.loads(hjprox("check", job(fit(), options), *arguments).stdout)["plan"]
    assert options.partition(":")[0] in plain["summary"]
    assert plain["workers"] == 3 and least <= wide["workers"] <= 64
