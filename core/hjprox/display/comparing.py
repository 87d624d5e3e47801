"""Two results side by side."""

import math

import numpy as np

from hjprox.display.charts import fit_figures, history_figure, history_series
from hjprox.display.parts import Chart, Figure, Series, Table, View, measured, number, table
from hjprox.display.tables import MOST_ROWS, errors_of, names_of
from hjprox.result import Result

_SIDES = ("A", "B")
# Two estimates that are further apart, in standard errors, disagree at the 5% level.
_DISAGREEMENT = 2.0


def compare(first: Result, second: Result) -> View:
    tables = [_unknowns(first, second), _runs(first, second)]
    return View(tables=tables, figures=[*_fits(first, second), *_histories(first, second)])


def _runs(*results: Result) -> Table:
    fits = [result.uncertainty for result in results]
    rows = [
        ["objective", *(number(result.fun, 10) for result in results)],
        ["violation", *(number(result.violation or None, 3) for result in results)],
        [
            "reduced chi-square",
            *(number(fit.reduced_chi_square if fit else None, 4) for fit in fits),
        ],
        ["evaluations", *(f"{result.nfev:,}" for result in results)],
        ["iterations", *(f"{result.nit:,}" for result in results)],
    ]
    known = [row for row in rows if set(row[1:]) != {number(None)}]
    return Table(title="Runs", header=["", *_SIDES], rows=known)


def _by_name(result: Result) -> dict[str, tuple[float, float]]:
    names = names_of(result, None if result.estimates else MOST_ROWS)
    pairs = zip(result.x.ravel()[: len(names)].tolist(), errors_of(result).tolist(), strict=False)
    return dict(zip(names, pairs, strict=True))


def _unknowns(first: Result, second: Result) -> Table:
    sides = _by_name(first), _by_name(second)
    names = list(sides[0] | sides[1])
    a, b = ([side.get(name, (math.nan, math.nan)) for name in names] for side in sides)
    columns = {"name": names}
    for label, pairs in zip(_SIDES, (a, b), strict=True):
        columns[label] = [measured(*pair) for pair in pairs]
        columns[f"error of {label}"] = [number(error, 2) for _, error in pairs]
    (x, dx), (y, dy) = np.array(a).T, np.array(b).T
    with np.errstate(all="ignore"):
        distances = np.abs(y - x) / np.hypot(dx, dy)
    columns["B - A"] = [number(change, 3) for change in y - x]
    columns["in errors"] = [number(distance, 2) for distance in distances]
    notes = []
    if max(first.x.size, second.x.size) > len(names):
        notes.append(f"These are the first {len(names)} unknowns.")
        if first.x.shape == second.x.shape:
            notes.append(
                f"Of all, the largest difference is {np.abs(second.x - first.x).max():.3g}."
            )
    marked = np.flatnonzero(distances > _DISAGREEMENT).tolist()
    if marked:
        notes.append(f"The marked ones differ by more than {_DISAGREEMENT:g} standard errors.")
    return table("Parameters", columns, (), marked=marked, notes=notes)


def _fits(first: Result, second: Result) -> list[Figure]:
    """One chart for an output that both have, and one for each otherwise."""
    ours, theirs = ({each.title: each for each in fit_figures(r)} for r in (first, second))
    figures = []
    for title in ours | theirs:
        a, b = ours.get(title), theirs.get(title)
        if a and b and a.below and b.below and _is_one_curve(a.below, b.below):
            below = a.below.model_copy(update={"series": _sided(a.below, b.below, "")})
            data = [each for each in a.chart.series if each.label == "measured"]
            others = [each for each in b.chart.series if each.label == "measured"]
            if not all(np.array_equal(p.y, q.y, True) for p, q in zip(data, others, strict=True)):
                data += [
                    each.model_copy(update={"label": "measured B", "colour": 3}) for each in others
                ]
            chart = a.chart.model_copy(
                update={"series": data + _sided(a.chart, b.chart, "simulated")}
            )
            figures.append(Figure(title=title, chart=chart, below=below))
            continue
        for label, figure in zip(_SIDES, (a, b), strict=True):
            figures += [figure.model_copy(update={"title": f"{title}, {label}"})] if figure else []
    return figures


def _is_one_curve(a: Chart, b: Chart) -> bool:
    alike = (a.x_label, a.y_label) == (b.x_label, b.y_label)
    return alike and len(a.series) == len(b.series) == 1


def _sided(a: Chart, b: Chart, label: str) -> list[Series]:
    return [
        each.model_copy(update={"label": label and f"{label} {side}", "colour": colour})
        for colour, (side, chart) in enumerate(zip(_SIDES, (a, b), strict=True), 1)
        for each in chart.series
        if each.label == label
    ]


def _histories(*results: Result) -> list[Figure]:
    counted = all(result.nfev for result in results)
    series = [
        history_series(result.history, counted).model_copy(update={"label": side, "colour": colour})
        for colour, (side, result) in enumerate(zip(_SIDES, results, strict=True), 1)
        if result.history
    ]
    return [history_figure(series, counted)] if series else []
