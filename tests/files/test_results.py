"""What a fit shows: in text, in a notebook, in a figure, and in each saved format."""

import re
from xml.etree import ElementTree

import matplotlib
import numpy as np
import openpyxl
import pandas as pd
import pytest

import hjprox as hj
from hjprox.display.charts import fit_figures, suits_log
from hjprox.display.comparing import compare
from hjprox.display.report import report_html
from hjprox.display.svg import as_svg
from hjprox.display.tables import summarise, verdict
from hjprox.result import Comparison
from hjprox_client.files import FileError, load_job, save_result
from tests.files.fits import (
    FORMULA,
    MARKUP,
    MEASURED,
    TIMES,
    closed_form,
    line_fit,
    with_draws_and_minima,
)

matplotlib.use("agg")


@pytest.fixture
def result():
    return with_draws_and_minima(line_fit())


def tables(result):
    return {
        table.title: {row[0]: dict(zip(table.header, row, strict=True)) for row in table.rows}
        for table in summarise(result)
    }


def test_the_tables_hold_the_closed_form(result):
    (slope, _), covariance, residuals = closed_form()
    shown, errors = tables(result), np.sqrt(covariance.diagonal())
    row = shown["Parameters"]["slope"]
    assert float(row["value"]) == pytest.approx(slope, rel=1e-5, abs=0)
    assert (row["standard error"], row["start"]) == (f"{errors[0]:.2g}", "1e-09")
    assert (row["lower"], row["upper"]) == ("1e-14", "1e-06")
    assert float(row["5%"]) < slope < float(row["95%"])
    notes = [each["note"] for each in shown["Parameters"].values()]
    assert notes == ["", "", "undetermined", "at upper bound", "fixed"]
    fit = shown["Goodness of fit"]["level"]
    assert (fit["measurements"], fit["missing"]) == ("11", "1")
    assert fit["RMS in sigmas"] == f"{np.sqrt(np.mean(residuals**2)):.3g}"
    explained = 1 - np.sum((residuals * 1e-10) ** 2) / (11 * np.nanvar(MEASURED))
    assert fit["R-squared"] == f"{explained:.6g}"
    pair = shown["Strongest correlations"]["slope"]
    assert (pair["and"], pair["correlation"]) == (
        MARKUP,
        f"{covariance[0, 1] / errors.prod():+.3f}",
    )
    assert shown["Single outputs"]["peak"]["measured"] == "2"
    assert shown["Minima"]["2"]["objective"] == "99"


def test_the_text_says_the_status_once_and_has_every_table(result):
    text = str(result)
    assert text.lower().count("converged") == 1
    assert "Undetermined: idle" in text
    assert all(table.title in text for table in summarise(result))
    assert re.search(r"\n  =1\+1 +1 .* at upper bound\n", text)
    assert verdict(hj.Status.RUNNING, "Still running. `x` is so far.") == "`x` is so far."
    assert verdict(hj.Status.BUDGET, "Stopped by it.") == "Stopped by it."


def test_html_keeps_names_as_text_and_needs_nothing_else(result):
    page = report_html(result, MARKUP)
    for html in (page, result._repr_html_()):
        assert "&lt;b&gt;" in html
        assert not re.search(r"<b>|<script|src=|href=|url\(|\bnan\b", html)
    drawn = [ElementTree.fromstring(svg) for svg in re.findall("<svg.*?</svg>", page)]
    assert [svg.get("aria-label") for svg in drawn] == [
        "level",
        "Objective",
        "Draws of slope",
        f"Draws of {MARKUP}",
        "Draws of the most correlated pair",
    ]
    dots = [path.get("d").count("h0") for path in drawn[0] if path.get("stroke-linecap")]
    assert dots == [11, 11]


def test_a_result_with_no_fit_has_a_report_and_stays_text_in_a_notebook():
    result = hj.solve(hj.Problem(shape=2, terms=[hj.LeastSquares(target=[1e-9, 250])]))
    assert result._repr_html_() is None
    assert "<td>250</td>" in report_html(result)
    assert result.plot().axes[0].get_yscale() == "log"
    matplotlib.pyplot.close()


def _broken(p):
    raise ValueError(MARKUP)


def _grid(x):
    return {"y": np.outer(TIMES, x.ravel())[:, :2], "unread": np.full(5, np.inf)}


@pytest.mark.parametrize(
    ("unknowns", "function", "shown"),
    [
        ({"parameters": {"a": 1}}, _broken, "ValueError: &lt;b&gt;"),
        ({"shape": (2, 2), "x0": 1}, _grid, "x[1, 1]"),
    ],
)
def test_a_failed_fit_and_one_with_no_names_are_shown_and_saved(
    unknowns, function, shown, tmp_path
):
    terms = [hj.LeastSquares(output="y", target=np.outer(TIMES, [2, 3]))]
    problem = hj.Problem(simulator=hj.Simulator(function), terms=terms, **unknowns)
    result = hj.solve(problem, seed=0)
    for name in ("r.html", "r.xlsx", "r.csv", "r.outputs.csv", "r.npz"):
        save_result(result, tmp_path / name)
    assert shown in (tmp_path / "r.html").read_text()
    assert "Parameters" in str(result)
    assert compare(result, line_fit()).tables[0].rows[-1][0] == "µ"
    matplotlib.pyplot.close(result.plot())


def test_the_figure_has_the_table_and_the_fit_above_its_residuals(result):
    figure = result.plot()
    figure.canvas.draw()
    above, below = figure.subfigs
    fit, residuals = below.axes[:2]
    np.testing.assert_array_equal(fit.lines[0].get_ydata(), MEASURED)
    np.testing.assert_array_equal(fit.lines[1].get_ydata(), result.outputs["level"])
    np.testing.assert_array_equal(residuals.lines[0].get_ydata(), result.comparisons[0].residuals)
    assert MARKUP in above.texts[0].get_text()
    matplotlib.pyplot.close(figure)


def charted(measured, simulated=None, **fields):
    simulated = measured if simulated is None else simulated
    arrays = {"measured": measured, "simulated": simulated, "residuals": simulated - measured}
    comparisons = [Comparison(term=0, output="y", **arrays, **fields)]
    changes = {"comparisons": comparisons, "outputs": {}}
    (figure,) = fit_figures(line_fit().model_copy(update=changes))
    assert "nan" not in as_svg(figure)
    return figure


def test_log_axes_are_for_what_a_linear_one_would_hide():
    assert suits_log(np.geomspace(1e-9, 1, 30))
    assert not suits_log(np.array([1e-9, *np.linspace(1, 2, 30)]))
    assert not suits_log(np.array([0, 1e-9, 1]))
    level = np.linspace(1, 2, 20)
    assert charted(level, log=True, at=np.geomspace(1, 1e6, 20)).chart.log_x
    even = charted(level, at=np.linspace(1000, 1, 20)).chart
    assert (even.log_x, even.log_y, even.series[0].y[0]) == (False, False, 2)


def test_a_long_curve_is_thinned_and_keeps_its_outlier():
    simulated = np.sin(np.arange(100_000) / 5000)
    measured = simulated + (np.arange(100_000) == 54_321)
    (residuals,) = charted(measured, simulated).below.series
    assert len(residuals.x) <= 1002
    assert residuals.x[residuals.y.argmin()] == 54_322


@pytest.mark.parametrize(("shape", "curves"), [((20, 3), 3), ((2, 20), 2), ((20, 20), 1)])
@pytest.mark.parametrize("value", [0.0, 1e300, 1e-300])
def test_a_table_of_measurements_is_a_curve_for_each_column(shape, curves, value):
    assert len(charted(np.full(shape, value)).below.series) == curves


def test_two_results_are_compared_by_name(result):
    error = result.estimates[0].standard_error
    x = result.x + np.array([5 * error, 0, 0, 0, 0])
    other = result.model_copy(update={"x": x[::-1], "estimates": result.estimates[::-1]})
    view = compare(result, other)
    parameters = view.tables[0]
    assert [row[-1] for row in parameters.rows[:2]] == [f"{5 / np.sqrt(2):.2g}", "0"]
    assert parameters.marked == [0]
    labels = [series.label for series in view.figures[0].chart.series]
    assert labels == ["measured", "simulated A", "simulated B"]


def read_csv(path):
    """Older versions of pandas round the last digit."""
    numbers = ("value", "standard_error", "measured", "simulated")
    return pd.read_csv(path, converters=dict.fromkeys(numbers, lambda text: float(text or "nan")))


def test_saved_tables_carry_names_errors_and_outputs(result, tmp_path):
    for name in ("r.csv", "r.outputs.csv", "r.xlsx", "r.npz"):
        save_result(result, tmp_path / name)
    names, errors = list(result.parameters), result.uncertainty.standard_errors
    sheets = pd.read_excel(tmp_path / "r.xlsx", sheet_name=None)
    from_csv = read_csv(tmp_path / "r.csv")
    assert from_csv["name"].tolist() == [f"'{n}" if n == FORMULA else n for n in names]
    assert sheets["Parameters"]["name"].tolist() == list(sheets["Draws"]) == names
    assert openpyxl.load_workbook(tmp_path / "r.xlsx")["Parameters"]["A5"].data_type == "s"
    for table in (from_csv, sheets["Parameters"]):
        assert table["value"].tolist() == result.x.tolist()
        np.testing.assert_array_equal(table["standard_error"], [*errors[:2], *[np.nan] * 3])
    for table in (read_csv(tmp_path / "r.outputs.csv"), sheets["Outputs"]):
        level = table[table["output"] == "level"]
        np.testing.assert_array_equal(level["measured"], MEASURED)
        np.testing.assert_array_equal(level["simulated"], result.outputs["level"])
    with np.load(tmp_path / "r.npz", allow_pickle=False) as saved:
        arrays = dict(saved)
    assert (arrays["names"].tolist(), arrays["undetermined"].tolist()) == (names, ["idle"])
    np.testing.assert_array_equal(arrays["standard_errors"], errors)
    np.testing.assert_array_equal(arrays["outputs_level"], result.outputs["level"])
    np.testing.assert_array_equal(arrays["term_0_measured"], MEASURED)
    assert (arrays["draws"].shape, arrays["minima_fun"][1]) == ((400, 5), 99)


@pytest.mark.parametrize("suffix", [".json", ".csv", ".npz", ".xlsx"])
def test_a_saved_result_starts_a_job_by_its_names(result, tmp_path, suffix):
    save_result(result, tmp_path / f"r{suffix}")

    def start(parameters):
        problem = f"problem: {{parameters: {parameters}, terms: [{{kind: l1}}]}}"
        (tmp_path / "job.yaml").write_text(f"{problem}\noptions: {{warm_start: r{suffix}}}")
        return load_job(tmp_path / "job.yaml").options.warm_start.x.tolist()

    found = start(f"{{µ: 1, new: {{start: 5}}, '{FORMULA}': 0, slope: 1}}")
    assert found == [7, 5, 1, result.parameters["slope"]]
    with pytest.raises(FileError, match="none of this job's parameters"):
        start("{other: 1}")
