"""A result as a Matplotlib figure: the answer, the fit, and how the run got there."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hjprox.base.arrays import Array
from hjprox.base.reprs import draw
from hjprox.display import parts
from hjprox.display.charts import draw_figures, fit_figures, run_figures, suits_log
from hjprox.display.tables import summarise
from hjprox.display.text import describe_table
from hjprox.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure
    from matplotlib.gridspec import SubplotSpec

# Past this many unknowns, bars get too thin to tell apart and a line reads better.
_MOST_BARS = 60
_PANEL_INCHES = (4.2, 3.4)
_COLUMNS = 3
_MOST_PANELS = 12
_MOST_TABLE_ROWS = 20
_TABLE_POINTS = 8.5
_LINE_INCHES = 0.15
_CHARACTER_INCHES = 0.075
_TITLE_INCHES = 0.2


@draw.register(Result)
def plot_result(result: Result) -> Figure:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("plotting needs Matplotlib: pip install matplotlib") from error

    figure = plt.figure(layout="constrained")
    figure.suptitle(f"{result.status.value}: objective {result.fun:.8g}")
    (_draw_fit if result.estimates or result.outputs or result.minima else _draw_plain)(
        figure, result
    )
    if "inline" in plt.get_backend():
        # A notebook shows a cell's value and then each open figure, which would make two of it.
        vars(figure)["_repr_mimebundle_"] = lambda **_: plt.close(figure)
    return figure


def _draw_fit(figure: Figure, result: Result) -> None:
    """The tables in two columns, above the charts."""
    texts = _in_two_columns([*map(describe_table, summarise(result, _MOST_TABLE_ROWS))])
    run = run_figures(result)
    panels = [*fit_figures(result), *draw_figures(result)][: _MOST_PANELS - len(run)] + run
    columns = min(max(len(panels), 2), _COLUMNS)
    rows = max(-(-len(panels) // columns), 1)
    head = _TITLE_INCHES + _LINE_INCHES * max(text.count("\n") + 2 for text in texts)
    height = head + rows * _PANEL_INCHES[1]
    first, second = (_CHARACTER_INCHES * (max(map(len, t.split("\n"))) + 4) for t in texts)
    width = max(_COLUMNS * _PANEL_INCHES[0], first + second)
    figure.set_size_inches(width, height)
    halves = figure.add_gridspec(2, 1, height_ratios=(head, height - head))
    above, below = (figure.add_subfigure(halves[n]) for n in range(2))
    grid = below.add_gridspec(rows, columns)
    for index, panel in enumerate(panels):
        _draw_panel(below, grid[divmod(index, columns)], panel)
    middle = min(max(width / 2, first), width - second) / width
    for left, text in zip((0.01, middle), texts, strict=True):
        style = {"family": "monospace", "size": _TABLE_POINTS, "va": "top"}
        above.text(left, 1 - _TITLE_INCHES / head, text, style, parse_math=False)


def _in_two_columns(blocks: list[str]) -> list[str]:
    cuts = ((blocks[:cut], blocks[cut:]) for cut in range(len(blocks), -1, -1))
    columns = [["\n\n".join(side) for side in cut] for cut in cuts]
    return min(columns, key=lambda texts: max(text.count("\n") for text in texts))


def _draw_panel(figure: SubFigure, place: SubplotSpec, panel: parts.Figure) -> None:
    if panel.below is None:
        axes = lowest = figure.add_subplot(place)
    else:
        halves = place.subgridspec(2, 1, height_ratios=(5, 2))
        axes = figure.add_subplot(halves[0])
        lowest = figure.add_subplot(halves[1], sharex=axes)
        axes.tick_params(labelbottom=False)
        _draw_chart(lowest, panel.below)
    _draw_chart(axes, panel.chart)
    axes.set_title(panel.title, parse_math=False)
    lowest.set_xlabel(panel.chart.x_label, parse_math=False)


def _draw_chart(axes: Axes, chart: parts.Chart) -> None:
    for series in chart.series:
        x, y, colour = series.x, series.y, parts.COLOURS[series.colour % len(parts.COLOURS)]
        if series.style == "band":
            axes.fill_between(x, y[0], y[1], color=colour, alpha=0.35, lw=0, label=series.label)
        else:
            mark = "-" if series.style == "line" else "."
            axes.plot(x, y, mark, color=colour, label=series.label)
    for level in chart.levels:
        axes.axhline(level, color="grey", linestyle="--", linewidth=0.7)
    axes.set_ylabel(chart.y_label, parse_math=False)
    if chart.log_x:
        axes.set_xscale("log")
    else:
        axes.locator_params(axis="x", nbins=5, integer=chart.counts)
    if chart.log_y:
        axes.set_yscale("log", nonpositive="mask")
    if any(series.label for series in chart.series):
        axes.legend(fontsize="small")


def _draw_plain(figure: Figure, result: Result) -> None:
    width, height = _PANEL_INCHES
    figure.set_size_inches(_COLUMNS * width, height)
    grid = figure.add_gridspec(1, _COLUMNS)
    solution, objective, residual = (figure.add_subplot(grid[n]) for n in range(_COLUMNS))
    _draw_solution(solution, result.x)
    if result.history:
        _draw_chart(objective, run_figures(result)[-1].chart)

    counter, label = ("evaluations",) * 2 if result.nfev else ("iteration", "iterations")
    objective.set(title="Objective", xlabel=label)
    spent = np.array([getattr(row, counter) for row in result.history])
    residuals = np.array([row.residual for row in result.history])
    known = np.isfinite(residuals) & (residuals > 0)
    residual.plot(spent[known], residuals[known])
    residual.set(title="Residual", xlabel=label, yscale="log" if known.any() else "linear")


def _draw_solution(axes: Axes, x: Array) -> None:
    x = np.squeeze(x)
    axes.set_title("Solution")
    if x.ndim >= 2:
        axes.figure.colorbar(axes.imshow(x.reshape(len(x), -1), aspect="auto"), ax=axes)
        return
    if suits_log(x):
        axes.semilogy(x, "o" if x.size <= _MOST_BARS else "-")
    elif x.size <= _MOST_BARS:
        axes.bar(np.arange(x.size), x.ravel())
    else:
        axes.plot(x)
    axes.set_xlabel("index")
    axes.locator_params(axis="x", integer=True)
