"""Tables and charts as plain data, so that text, HTML, Matplotlib and the page show the same."""

import math
from typing import Literal

from pydantic import Field

from hjprox.base.arrays import MeasuredArray
from hjprox.result import Report

UNKNOWN = "-"
COLOURS = ("#3b6fd8", "#d9730d", "#1e9468", "#c2408f", "#7e5bd0", "#b58900", "#1b9ab3", "#d2463c")
"""Each can be told from the others, on white and on black."""


class Table(Report):
    title: str
    header: list[str] = Field(default_factory=list)
    rows: list[list[str]] = Field(default_factory=list)
    words: list[int] = Field(default_factory=lambda: [0])
    """The columns that hold words. The others hold numbers."""
    marked: list[int] = Field(default_factory=list)
    """The rows that call for a second look."""
    notes: list[str] = Field(default_factory=list)


class Series(Report):
    style: Literal["points", "line", "band"]
    x: MeasuredArray
    y: MeasuredArray
    """For a band, two rows: its lower and its upper edge."""
    label: str = ""
    colour: int = 0


class Chart(Report):
    series: list[Series]
    x_label: str = ""
    y_label: str = ""
    log_x: bool = False
    log_y: bool = False
    counts: bool = False
    """The x axis counts things, so it has only whole numbers."""
    levels: list[float] = Field(default_factory=list)
    """Heights at which a dashed line is drawn."""


class Figure(Report):
    title: str
    chart: Chart
    below: Chart | None = None
    """A lower chart with the same x axis."""


class View(Report):
    tables: list[Table]
    figures: list[Figure]


def number(value: float | None, digits: int = 6) -> str:
    if value is None or not math.isfinite(value):
        return UNKNOWN
    return f"{value + 0.0:.{digits}g}"


def measured(value: float, error: float) -> str:
    """`value` to six digits, or as far as the second digit of its error."""
    if not (value and math.isfinite(value) and 0 < error < math.inf):
        return number(value)
    needed = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return number(value, min(max(needed, 6), 12))


def percent(share: float) -> str:
    if not math.isfinite(share):
        return UNKNOWN
    return f"{100 * share:.2g}%" if abs(share) < 0.995 else f"{float(f'{100 * share:.3g}'):g}%"


def table(
    title: str, columns: dict[str, list[str]], words: tuple[str, ...], **rest: object
) -> Table:
    """A table of the columns that have anything to say. The first always holds words."""
    kept = [name for name, cells in columns.items() if set(cells) - {"", UNKNOWN}]
    fields = {
        "title": title,
        "header": kept,
        "rows": list(zip(*(columns[name] for name in kept), strict=True)),
        "words": [n for n, name in enumerate(kept) if n == 0 or name in words],
    }
    return Table.model_validate(fields | rest)
