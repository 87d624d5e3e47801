"""Whole fits of a program, and the folders that they leave."""

import io
import zipfile

import numpy as np
import pytest

import hjprox as hj
from hjprox.evaluation import kept
from hjprox.evaluation.protocol import Outcome, Slice

TIMES = np.array([0.5, 1.5, 2.5, 3.5])
LINE = """{ if ($1 < least) { print "too shallow" > "/dev/stderr"; exit 1 }
    for (t = 0; t <= 4; t += 0.8) printf "%g %.17g\\n", t, $1 + $2 * t > "out.txt" }"""


def pose(measured, start=1.0):
    simulator = hj.Simulator(
        command=["awk", "-v", "least=0.99", LINE, "deck.in"],
        templates={"deck.in": "{{ depth:10.5f }}{{ rate:10.3E }}\n"},
        outputs={"level": {"read": "out.txt", "column": 2, "along": 1, "at": TIMES}},
    )
    terms = [hj.LeastSquares(output="level", target=measured)]
    return hj.Problem(parameters={"depth": start, "rate": 1.0}, simulator=simulator, terms=terms)


@pytest.mark.needs("awk")
def test_the_answer_is_as_it_was_written_in_the_best_runs_folder(tmp_path):
    measured = np.pi + np.e * TIMES + [0.1, -0.1, -0.1, 0.1]
    (tmp_path / "failed-77").mkdir()
    (tmp_path / "failed-77/hjprox-command.txt").touch()
    result = hj.solve(pose(measured, start=0.98), seed=0, keep_runs=tmp_path)
    assert result.success, result.message
    assert result.x == pytest.approx([np.pi, np.e], abs=1e-3)
    assert [float(word) for word in (tmp_path / "best/deck.in").read_text().split()] == [*result.x]
    assert (tmp_path / "failed-1/hjprox-stderr.txt").read_text() == "too shallow\n"
    assert len(list(tmp_path.iterdir())) == 1 + min(result.failed_evaluations, 5)


def test_a_folder_of_the_users_own_is_never_replaced(tmp_path):
    (tmp_path / "best").mkdir()
    (tmp_path / "best/thesis.tex").write_text("mine")
    with pytest.raises(FileExistsError, match="not a kept run's"):
        hj.solve(pose(TIMES), keep_runs=tmp_path)
    assert (tmp_path / "best/thesis.tex").read_text() == "mine"


class Backwards:
    """Finishes a batch in reverse. A negative point fails, and an archive names its point."""

    def evaluate(self, slices):
        for index, piece in reversed(list(enumerate(slices))):
            x, file = piece.points.item(), io.BytesIO()
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(f"{x:g}", "")
            errors = {0: "negative"} if x < 0 else {}
            values = np.array([[np.nan if errors else x]])
            yield index, Outcome(values, 0.0, errors, folder=file.getvalue())


def test_the_first_failures_and_the_best_outlast_many_runs_and_a_restart(tmp_path, monkeypatch):
    monkeypatch.setattr(kept, "_RECENT_BYTES", 10 * kept._SMALLEST_FILE)
    box = hj.Simulator(command=["true"])

    def run(keeper, first, points):
        slices = [Slice(0, box, first + n, np.array([[x]], float)) for n, x in enumerate(points)]
        assert all(outcome.folder is None for _, outcome in keeper.evaluate(slices))

    def names():
        return {k: zipfile.ZipFile(v).namelist()[0] for k, v in kept.kept_runs(tmp_path).items()}

    run(kept.KeptRuns(Backwards(), tmp_path), 0, [3, *range(-1, -13, -1)])
    restarted = kept.KeptRuns(Backwards(), tmp_path)
    restarted.mark(np.array([3.0]))
    run(restarted, 13, range(10, 50))
    assert len(list(tmp_path.rglob("*.zip"))) == 10 + 6
    restarted.finish(np.array([3.0]))
    assert names() == {"best": "3"} | {f"failed-{n + 1}": f"-{n}" for n in range(1, 6)}
    assert len(list(tmp_path.rglob("*.zip"))) == 1 + 6
    restarted.finish(np.array([49.0]))
    assert "best" not in names()


@pytest.mark.needs("awk")
@pytest.mark.parametrize(("others", "best"), [([], [2, -1]), ([hj.L1(weight=0.2)], [1.9, -0.9])])
def test_a_black_boxs_program_is_minimised_by_named_parameters(others, best):
    script = '{ printf "value: %.17g\\n", 1 + ($1 - 2)^2 + ($2 + 1)^2 }'
    box = hj.BlackBox(command=["awk", script, "in"], templates={"in": "{{ a }} {{ b }}"})
    result = hj.solve(hj.Problem(parameters={"b": 1, "a": 1}, terms=[box, *others]), seed=0)
    assert [result.parameters[name] for name in "ab"] == pytest.approx(best, abs=1e-2)
