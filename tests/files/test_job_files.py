import json
import subprocess
import sys

import numpy as np
import pytest

import hjprox as hj
from hjprox_client.files import FileError, load_job, read_array, save_result

FILES = {
    "X.csv": "1,2\n3,4\n5,7\n",
    "data.csv": "t;y\n0;1,5\n1;2,5\n2;4\n",
    "gappy.csv": "y\n1.5\n\n2.5\n4\n",
    "short.csv": "y\n1.5\n\n4\n",
    "helper.py": "OFFSET = 10\n",
    "model.py": "import helper\ndef misfit(x, y=0): return sum(x) + helper.OFFSET\nN = 1\n",
    "broken.py": "\nimport no_such_package\n",
    "garbled.py": "def f(:\n",
}


@pytest.fixture
def load(tmp_path):
    for name, content in FILES.items():
        (tmp_path / name).write_text(content)

    def load(term, rest="", name="job.yaml"):
        (tmp_path / name).write_text(f"problem:\n  shape: 2\n  terms:\n    - {term}\n{rest}")
        return load_job(tmp_path / name)

    return load


def test_pointers_are_relative_to_the_job_file(load):
    job = load("{kind: least_squares, operator: X.csv, target: {file: data.csv, column: y}}")
    assert job.name == "job"
    assert job.problem.terms[0].operator.tolist() == [[1, 2], [3, 4], [5, 7]]
    assert job.problem.terms[0].target.tolist() == [1.5, 2.5, 4]


def test_pointers_may_be_listed_and_name_any_text_file(load, tmp_path):
    (tmp_path / "ROW1").write_text("1.5 2\n")
    job = load("{kind: l1, operator: [ROW1, {file: ROW1}]}")
    assert job.problem.terms[0].operator.tolist() == [[1.5, 2], [1.5, 2]]


def test_json_gives_what_yaml_gives(load, tmp_path):
    from_yaml = load("{kind: l1, operator: X.csv}", "options: {seed: 3}")
    document = {"problem": {"shape": 2, "terms": [{"kind": "l1", "operator": "X.csv"}]}}
    text = json.dumps(document | {"options": {"seed": 3}})
    (tmp_path / "job.json").write_bytes(text.encode("utf-16"))
    from_json = load_job(tmp_path / "job.json")
    assert from_json.problem.model_dump_json() == from_yaml.problem.model_dump_json()
    assert from_json.options == from_yaml.options


def test_yaml_numbers_are_as_people_mean_them(load):
    params = "{a: 1e-3, b: -2E5, c: 010, d: 1:30, e: 2024-01-02, f: 20_000, g: data.csv}"
    job = load(
        f"{{kind: black_box, function: 'm:f', params: {params}}}",
        "options: {tolerance: 1e-3, max_evaluations: 2e4}",
    )
    expected = [1e-3, -2e5, "010", "1:30", "2024-01-02", 20_000, "data.csv"]
    assert list(job.problem.terms[0].params.values()) == expected
    assert (job.options.tolerance, job.options.max_evaluations) == (1e-3, 20_000)


def test_a_script_and_its_neighbours_travel_by_value(load, tmp_path):
    job = load("{kind: black_box, function: model.py:misfit, params: {y: {file: data.csv}}}")
    box = job.problem.terms[0]
    assert box.params["y"].tolist() == [[0, 1.5], [1, 2.5], [2, 4]]
    assert not {"model", "helper"} & set(sys.modules)
    pickled = json.loads(box.model_dump_json())["function"]["pickle"]
    elsewhere = "import base64, pickle; print(pickle.loads(base64.b64decode(input()))([1, 2]))"
    answer = subprocess.check_output(
        [sys.executable, "-I", "-c", elsewhere], input=pickled.encode()
    )
    assert int(answer) == 13


def test_an_edited_script_is_read_again(load, tmp_path):
    term = "{kind: black_box, function: model.py:misfit}"
    first = load(term)
    (tmp_path / "helper.py").write_text("OFFSET = 2000\n")
    assert [job.problem.terms[0].function([0]) for job in (first, load(term))] == [10, 2000]


def test_relative_words_of_a_command_become_absolute(load, tmp_path):
    job = load("{kind: black_box, command: [./simulate, -n, 3, ./data.csv, data.csv]}")
    words = [str(tmp_path / "simulate"), "-n", "3", str(tmp_path / "data.csv"), "data.csv"]
    assert job.problem.terms[0].command == words


def test_a_blank_row_is_skipped_when_the_length_proves_that_right(load):
    job = load("{kind: least_squares, operator: X.csv, target: gappy.csv}")
    assert job.problem.terms[0].target.tolist() == [1.5, 2.5, 4]


BOMB = "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(9))


@pytest.mark.parametrize(
    ("term", "rest", "complaint"),
    [
        ("{kind: least_square}", "", r"terms\[0\].kind: .*did you mean 'least_squares'"),
        ("{kind: l1, wieght: 2}", "", r"terms\[0\].wieght: .*did you mean 'weight'"),
        ("{kind: l1}", "option: {seed: 1}", "did you mean 'options'"),
        ("{kind: l1}", "options: {max_evals: 1}", "did you mean 'max_evaluations'"),
        ("{kind: l1}", "shape: 3", "shape belongs under"),
        ("{kind: l1, target: {file: data.csv, colum: y}}", "", "target.colum: .*'column'"),
        ("{kind: l1, target: {file: data.csv, column: y}}", "", r"target has shape \(3,\)"),
        ("{kind: l1, operator: X.csv, target: short.csv}", "", "row 3, column 1: the row is blank"),
        ("{kind: l1, target: absent.csv}", "", r"terms\[0\].target: .*absent.csv: No such file"),
        ("{kind: l1, target: book.xls}", "", "save it as one of"),
        ("{kind: l1, weight: 1, weight: 2}", "", "line 4: 'weight' is given twice"),
        ("{kind: l1", "", "line 5, column 1"),
        ("{kind: l1}", "options:\n\tseed: 1", "line 6, column 1: .*not tabs"),
        ("{kind: l1}", "a0: &a0 [1]\n" + BOMB, "aliases repeat"),
        ("{kind: l1}", "name: &a [*a]", "contains itself"),
        ("!!python/name:os.getcwd", "", "could not determine a constructor"),
        ("{kind: black_box, function: model.py:misft}", "", "did you mean 'misfit'"),
        ("{kind: black_box, function: model.py}", "", "name the function too"),
        ("{kind: black_box, command: ./sim -v}", "", r"list its words: \[./sim, -v\]"),
        ("{kind: black_box, function: model.py:N}", "", "can't be called"),
        ("{kind: black_box, function: broken.py:f}", "", "line 2: .*'no_such_package'"),
        ("{kind: black_box, function: garbled.py:f}", "", "line 1: SyntaxError"),
    ],
)
def test_mistakes_are_named(load, term, rest, complaint):
    with pytest.raises(FileError, match=rf"job\.yaml: .*{complaint}"):
        load(term, rest)


def test_a_code_page_may_hold_comments_but_no_values(tmp_path):
    path, job = tmp_path / "job.yaml", "problem: {shape: 1, terms: [{kind: l1}]}\n"
    path.write_bytes(f"# проба\n{job}".encode("cp1251"))
    assert load_job(path).problem.shape == (1,)
    path.write_bytes(f"name: проба\n{job}".encode("cp1251"))
    with pytest.raises(FileError, match="save the file as UTF-8"):
        load_job(path)


@pytest.mark.parametrize("suffix", [".json", ".csv", ".npz", ".xlsx"])
@pytest.mark.parametrize("shape", [(1,), (3,), (2, 2), (1, 3), (3, 1), (2, 2, 2)])
def test_a_saved_result_starts_the_next_job_bit_for_bit(tmp_path, suffix, shape):
    target = np.random.default_rng(0).normal(size=shape)
    result = hj.solve(hj.Problem(shape=shape, terms=[hj.LeastSquares(target=target)]))
    save_result(result, tmp_path / f"first{suffix}")
    (tmp_path / "job.yaml").write_text(
        f"problem: {{shape: {list(shape)}, terms: [{{kind: l1}}]}}\n"
        f"options: {{warm_start: first{suffix}}}"
    )
    assert load_job(tmp_path / "job.yaml").options.warm_start.x.tolist() == result.x.tolist()


def test_saved_results_hold_the_run(tmp_path):
    result = hj.solve(hj.Problem(shape=2, terms=[hj.LeastSquares(target=[3, 0.5]), hj.L1()]))
    for name in ("r.json", "r.npz", "r.csv"):
        save_result(result, tmp_path / name)
    again = hj.Result.model_validate_json((tmp_path / "r.json").read_bytes())
    assert again.model_dump_json() == result.model_dump_json()
    with np.load(tmp_path / "r.npz", allow_pickle=False) as saved:
        arrays = dict(saved)
    assert (arrays["fun"], arrays["status"]) == (result.fun, "converged")
    assert arrays["history_objective"].tolist() == [row.objective for row in result.history]
    assert read_array(tmp_path / "r.csv", column="x").tolist() == result.x.tolist()
    with pytest.raises(FileError, match="must end in"):
        save_result(result, tmp_path / "r.ods")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["r.csv", "r.json", "r.npz"]


@pytest.mark.parametrize(
    ("name", "content", "complaint"),
    [
        ("job.json", '{"problem": {},\n}', "line 2, column 1: .*no comma after the last"),
        ("job.json", '// mine\n{"problem": {}}', "line 1, column 1: JSON has no comments"),
        ("model.py", "def f(x): return 1", "expected a job file in YAML, TOML or JSON"),
        ("job.json", " \n", "the file is empty"),
        ("job.yaml", "name:\xa0x\nproblem: {}", "line 1 has a no-break space"),
        ("job.yaml", "name: x\npro\x00blem: {}", "line 2 holds a zero byte"),
    ],
)
def test_slips_of_editing_are_named(tmp_path, name, content, complaint):
    (tmp_path / name).write_bytes(content.encode())
    with pytest.raises(FileError, match=complaint):
        load_job(tmp_path / name)


def test_a_script_as_windows_saves_it(load, tmp_path):
    (tmp_path / "SIM.PY").write_bytes("def f(x):\r\n    return 'é'\r\n".encode("utf-16"))
    assert load("{kind: black_box, function: SIM.PY:f}").problem.terms[0].function(0) == "é"
