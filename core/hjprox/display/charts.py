"""What is drawn of a result: measured beside simulated, the draws, and the run's history."""

import numpy as np
from numpy.typing import NDArray

from hjprox.base.arrays import Array
from hjprox.display.parts import COLOURS, Chart, Figure, Series
from hjprox.display.tables import name_of, strongest_pairs, title_of
from hjprox.result import Comparison, Progress, Result

# A long curve is cut into this many stretches, about two pixels each, and keeps their extremes.
_STRETCHES = 250
# On a linear axis, what is a thousandth of the largest value is under a pixel from zero.
_WIDE_RATIO = 1e3
# An objective that falls by more than this factor hides its tail on a linear axis.
_STEEP_RATIO = 20.0
_MOST_CURVES = 24
_MOST_HISTOGRAMS = 11
_MOST_SCATTERED = 1000
# Fewer simulated values than this are no curve, and are marked as the measured ones are.
_LEAST_FOR_A_LINE = 4


def suits_log(values: Array) -> bool:
    """Whether all are positive, and a linear axis would hide a tenth of them or more.

    One value that happens to lie near zero doesn't call for a log axis.
    """
    known = values[np.isfinite(values)]
    if not known.size or known.min() <= 0:
        return False
    return bool(_WIDE_RATIO * np.quantile(known, 0.1, method="lower") < known.max())


def _extremes(*curves: Array) -> NDArray[np.intp]:
    """The positions to draw, so that no peak or outlier is lost."""
    size = len(curves[0])
    if size <= 4 * _STRETCHES:
        return np.arange(size)
    kept = {0, size - 1}
    for stretch in np.array_split(np.arange(size), _STRETCHES):
        for part in (curve[stretch] for curve in curves):
            if not np.isnan(part).all():
                kept |= {stretch[np.nanargmin(part)], stretch[np.nanargmax(part)]}
    return np.array(sorted(kept))


def fit_figures(result: Result) -> list[Figure]:
    """Each measured curve, and then each curve of the simulator that has no measurements."""
    compared = [
        _compared(each, result)
        for each in result.comparisons[:_MOST_CURVES]
        if each.measured.size > 1
    ]
    read = {each.output for each in result.comparisons}
    alone = [name for name, value in result.outputs.items() if value.size > 1 and name not in read]
    nothing = {name: np.full(result.outputs[name].shape, np.nan) for name in alone[:_MOST_CURVES]}
    unmeasured = [
        Comparison(
            term=-1, output=name, measured=gaps, simulated=result.outputs[name], residuals=gaps
        )
        for name, gaps in nothing.items()
    ]
    return [*compared, *(_compared(each, result) for each in unmeasured)][:_MOST_CURVES]


def _as_curves(array: Array, has_times: bool) -> Array:
    """One curve a row. A table's short side counts its curves, if there are colours enough."""
    grid = np.squeeze(array) if not has_times else array.reshape(len(array), -1)
    if has_times or (grid.ndim == 2 and min(grid.shape) <= len(COLOURS)):
        return grid.T if has_times or len(grid) >= grid.shape[1] else grid
    return array.reshape(1, -1)


def _band(comparison: Comparison, result: Result) -> Array | None:
    """The draws' band is that of the output itself, so it doesn't hold behind an operator."""
    band = result.uncertainty.bands.get(comparison.output) if result.uncertainty else None
    output = result.outputs.get(comparison.output, np.zeros(0))
    if band is None or not np.array_equal(output, comparison.simulated, equal_nan=True):
        return None
    return band


def _compared(comparison: Comparison, result: Result) -> Figure:
    at = comparison.at
    has_times = at is not None and at.shape == comparison.measured.shape[:1]
    has_times = has_times and comparison.measured[0].size <= len(COLOURS)
    band = _band(comparison, result)
    arrays = [comparison.measured, comparison.simulated, comparison.residuals]
    curves = np.stack(
        [_as_curves(a, has_times) for a in (*arrays, *(() if band is None else band))], 1
    )
    x = at if has_times and at is not None else np.arange(1.0, curves.shape[-1] + 1)
    order = np.argsort(x, kind="stable")
    upper, lower = [], []
    for index, curve in enumerate(curves[..., order]):
        kept = _extremes(curve[1], curve[2])
        upper += _beside(x[order][kept], curve[:, kept], index, len(curves))
        lower.append(Series(style="points", x=x[order][kept], y=curve[2, kept], colour=index))
    is_measured = not np.isnan(comparison.measured).all()
    scaled = comparison.sigma is not None
    chart = Chart(
        series=[each for each in upper if np.isfinite(each.y).any()],
        x_label="measured at" if has_times else "measurement" if is_measured else "entry",
        log_x=has_times and _is_geometric(x[order]),
        log_y=comparison.log or suits_log(curves[:, :2]),
        counts=not has_times,
    )
    label = "residual / sigma" if scaled else "log residual" if comparison.log else "residual"
    changes = {"series": lower, "y_label": label, "log_y": False}
    below = chart.model_copy(update=changes | {"levels": [-2.0, 0.0, 2.0] if scaled else [0.0]})
    return Figure(
        title=title_of(comparison, result), chart=chart, below=below if is_measured else None
    )


def _is_geometric(x: Array) -> bool:
    """Whether sorted points, such as frequencies, lie more evenly on a log axis."""
    if x[0] <= 0 or x[-1] < _STEEP_RATIO * x[0]:
        return False
    median = float(np.median(x))
    linear, log = (median - x[0]) / (x[-1] - x[0]), np.log(median / x[0]) / np.log(x[-1] / x[0])
    return bool(abs(log - 0.5) < abs(linear - 0.5))


def _beside(x: Array, curve: Array, index: int, count: int) -> list[Series]:
    """Measured values are points, and the simulated ones a line through them."""
    data, model, _, *band = curve
    # One curve has a colour for each of the two. Several have one colour each.
    colour, suffix = (index, f" {index + 1}") if count > 1 else (1, "")
    is_line = len(x) >= _LEAST_FOR_A_LINE or count > 1
    series = [
        Series(style="points", x=x, y=data, label=f"measured{suffix}", colour=index),
        Series(
            style="line" if is_line else "points",
            x=x,
            y=model,
            label="simulated" * (index == 0),
            colour=colour,
        ),
    ]
    label = "5% to 95% of draws" * (index == 0)
    return (
        [Series(style="band", x=x, y=np.array(band), label=label, colour=colour), *series]
        if band
        else series
    )


def draw_figures(result: Result) -> list[Figure]:
    """A histogram for each unknown, and the draws of the two that are most correlated."""
    if result.uncertainty is None or result.uncertainty.draws is None:
        return []
    draws = result.uncertainty.draws.reshape(len(result.uncertainty.draws), -1)
    varied = np.flatnonzero(np.ptp(draws, axis=0) > 0).tolist()
    logs = {n: bool(0 < _STEEP_RATIO * draws[:, n].min() < draws[:, n].max()) for n in varied}
    logs = {n: logs[n] and bool(result.estimates) and result.estimates[n].log for n in varied}
    figures = [
        _histogram(name_of(result, n), draws[:, n], logs[n]) for n in varied[:_MOST_HISTOGRAMS]
    ]
    if len(varied) < 2:
        return figures
    for pair in strongest_pairs(np.asarray(np.corrcoef(draws[:, varied].T)), 1):
        across, up = (varied[n] for n in pair)
        some = draws[:: -(-len(draws) // _MOST_SCATTERED)]
        chart = Chart(
            series=[Series(style="points", x=some[:, across], y=some[:, up])],
            x_label=name_of(result, across),
            y_label=name_of(result, up),
            log_x=logs[across],
            log_y=logs[up],
        )
        figures.append(Figure(title="Draws of the most correlated pair", chart=chart))
    return figures


def _histogram(name: str, values: Array, log: bool) -> Figure:
    # Rice's rule. Evenly spaced edges may coincide where the draws differ in their last bits.
    bins = round(2 * len(values) ** (1 / 3))
    edges = np.unique((np.geomspace if log else np.linspace)(values.min(), values.max(), bins + 1))
    heights = np.repeat(np.histogram(values, edges)[0], 2)
    bars = Series(style="band", x=np.repeat(edges, 2)[1:-1], y=np.array([0 * heights, heights]))
    chart = Chart(series=[bars], x_label=name, y_label="draws", log_x=log)
    return Figure(title=f"Draws of {name}", chart=chart)


def history_series(history: list[Progress], by_evaluations: bool) -> Series:
    spent = np.array([row.evaluations if by_evaluations else row.iteration for row in history])
    values = np.array([row.objective for row in history])
    kept = _extremes(values)
    return Series(style="line" if len(kept) > 1 else "points", x=spent[kept], y=values[kept])


def history_figure(series: list[Series], by_evaluations: bool) -> Figure:
    values = np.concatenate([each.y for each in series])
    known = values[np.isfinite(values)]
    is_steep = bool(known.size and 0 < _STEEP_RATIO * known.min() < known.max())
    label = "evaluations" if by_evaluations else "iterations"
    chart = Chart(series=series, x_label=label, log_y=is_steep, counts=True)
    return Figure(title="Objective", chart=chart)


def run_figures(result: Result) -> list[Figure]:
    """The solution, unless a table shows it, and the objective along the run."""
    figures = []
    if not (result.estimates or result.uncertainty):
        x = result.x.ravel()
        kept = _extremes(x)
        series = Series(style="points" if x.size <= _STRETCHES else "line", x=kept * 1.0, y=x[kept])
        chart = Chart(series=[series], x_label="index", log_y=suits_log(x), counts=True)
        figures.append(Figure(title="Solution", chart=chart))
    if result.history:
        counted = result.nfev > 0
        figures.append(history_figure([history_series(result.history, counted)], counted))
    return figures
