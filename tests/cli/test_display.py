import subprocess
import sys
import types

import matplotlib
import numpy as np
import pytest
import scipy.sparse as sp

import hjprox as hj
from hjprox.display.progress import ProgressBar

matplotlib.use("agg")


def row(iteration, residual=1.0):
    figures = {"objective": 2.5, "residual": residual, "delta": 1, "effective_samples": 9}
    return hj.Progress(iteration=iteration, evaluations=10 * iteration, **figures)


def solved(shape):
    target = np.arange(np.prod(shape)).reshape(shape)
    return hj.solve(hj.Problem(shape=shape, terms=[hj.LeastSquares(target=target), hj.L1()]))


def test_a_pipe_gets_a_few_plain_lines_with_the_first_and_the_last(capsys):
    with ProgressBar(hj.Options()) as bar:
        for iteration in range(1, 2001):
            bar(row(iteration))
    lines = capsys.readouterr().err.split("\n")[:-1]
    assert lines[0] == "iteration 1, 10 evaluations, objective 2.5, residual 1.0e+00"
    assert lines[-1].startswith("iteration 2,000, 20,000 evaluations")
    assert len(lines) < 50


@pytest.mark.parametrize(
    ("options", "residual", "shown"),
    [({}, 1e-3, " 50%|"), ({"max_evaluations": 25}, 1e-3, " 80%|"), ({}, np.nan, "  0%|")],
)
def test_a_notebook_gets_a_bar_to_the_nearer_end(monkeypatch, capsys, options, residual, shown):
    shell = types.SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    with ProgressBar(hj.Options(**options)) as bar:
        bar(row(1))
        bar(row(2, residual))
    assert capsys.readouterr().err.split("\r")[-1].startswith(shown)


def test_a_large_result_reads_on_one_screen():
    result = solved((100, 100))
    assert "status: converged" in repr(result)
    assert len(repr(result).splitlines()) < 25
    assert "term 1: l1" in repr(result.plan)


def test_a_problem_reads_much_as_it_was_typed():
    terms = [
        hj.BlackBox(solved, params={"readings": np.ones((40, 3))}, domain=hj.Box(lower=0)),
        hj.LeastSquares(operator=sp.eye_array(30), target=np.ones(30)),
        hj.L1(weight=0.5, operator=hj.Difference(order=2)),
    ]
    assert repr(hj.Problem(shape=30, terms=terms)).splitlines() == [
        "Problem(",
        "    shape=(30,),",
        "    terms=[",
        "        BlackBox(",
        "            function=solved,",
        "            params={'readings': <array (40, 3)>},",
        "            domain=Box(lower=0.0),",
        "        ),",
        "        LeastSquares(operator=<sparse (30, 30), 30 stored>, target=<array (30,)>),",
        "        L1(weight=0.5, operator=Difference(order=2)),",
        "    ],",
        ")",
    ]
    assert str(hj.Options(seed=0)) == "Options(seed=0)"


@pytest.mark.parametrize(
    ("shape", "artists"),
    [
        ((1,), "patches"),
        ((5, 1), "patches"),
        ((99,), "lines"),
        ((3, 4), "images"),
        ((2, 2, 2), "images"),
    ],
)
def test_the_solution_is_drawn_by_its_shape(shape, artists):
    result = solved(shape)
    figure = result.plot()
    figure.canvas.draw()
    solution, objective = figure.axes[:2]
    assert [name for name in ("patches", "lines", "images") if getattr(solution, name)] == [artists]
    assert objective.lines[0].get_ydata()[-1] == result.history[-1].objective
    matplotlib.pyplot.close(figure)


def test_optional_libraries_load_only_when_they_are_used():
    code = (
        "import sys, hjprox.adapters; sys.exit(bool({'matplotlib', 'pyproximal'} & {*sys.modules}))"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
