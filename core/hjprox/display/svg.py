"""Charts as inline SVG, which needs no script, and so shows in any notebook, mail or printout."""

import math
from dataclasses import dataclass
from html import escape
from typing import Self

import numpy as np

from hjprox.base.arrays import Array
from hjprox.display.parts import COLOURS, Chart, Figure, Series

_WIDTH, _LEFT, _RIGHT = 480, 72, 18
_TOP, _HEIGHT, _LOWER_HEIGHT, _GAP, _FOOT = 6, 190, 80, 14, 38
_MARGIN = 0.04
# Points shrink once there are so many that they would hide each other.
_MOST_LARGE_POINTS = 150


@dataclass(frozen=True)
class _Axis:
    """`low` and `high` are powers of ten on a log axis. They are drawn at `start` and `end`."""

    low: float
    high: float
    log: bool
    start: float
    end: float

    @classmethod
    def around(cls, values: list[Array], log: bool, start: float, end: float) -> Self:
        scaled = _scaled(np.concatenate([np.ravel(each) for each in values]), log)
        known = scaled[np.isfinite(scaled)]
        low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 1.0)
        is_flat = high - low <= 1e-12 * abs(high)
        room = (abs(high) / 10 or 1.0) if is_flat else _MARGIN * high - _MARGIN * low
        return cls(low - room, high + room, log, start, end)

    def place(self, values: Array) -> Array:
        share = (_scaled(values, self.log) - self.low) / (self.high - self.low)
        return self.start + share * (self.end - self.start)

    def ticks(self, most: int, whole: bool = False) -> list[tuple[float, str]]:
        if self.log and math.floor(self.high) > math.ceil(self.low):
            values = [10.0**power for power in _round_steps(self.low, self.high, most, whole=True)]
        else:
            ends = (10**self.low, 10**self.high) if self.log else (self.low, self.high)
            values = _round_steps(*ends, most, whole)
        places = self.place(np.array(values)).tolist()
        return list(zip(places, _labels(values), strict=True))


def _scaled(values: Array, log: bool) -> Array:
    with np.errstate(all="ignore"):
        return np.log10(values) if log else values


def _round_steps(low: float, high: float, most: int, whole: bool) -> list[float]:
    """The multiples of 1, 2 or 5 times a power of ten that lie between the two."""
    least = max(high / most - low / most, 1.0 if whole else 1e-300)
    power = 10.0 ** math.floor(math.log10(least))
    step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= least)
    return [n * step for n in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _labels(values: list[float]) -> list[str]:
    """As few digits as tell the values apart."""
    for digits in range(5, 16):
        labels = [
            f"{value:.{digits}g}".replace("e-0", "e-").replace("e+0", "e") for value in values
        ]
        if len(set(labels)) == len(labels):
            break
    return [label.replace("e+", "e") for label in labels]


def _text(x: float, y: float, text: str, anchor: str, turned: bool = False) -> str:
    turn = f' transform="rotate(-90 {x:.1f} {y:.1f})"' if turned else ""
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}"{turn}>{escape(text)}</text>'


def _path(x: Array, y: Array) -> str:
    """A line through the points, broken where one is unknown."""
    known = np.isfinite(x) & np.isfinite(y)
    moves = np.where(np.append(False, known[:-1]), "L", "M")
    return "".join(
        f"{m}{a:.1f} {b:.1f}" for m, a, b in zip(moves[known], x[known], y[known], strict=True)
    )


def _series(series: Series, across: _Axis, up: _Axis) -> str:
    x, y, colour = across.place(series.x), up.place(series.y), COLOURS[series.colour % len(COLOURS)]
    if series.style == "band":
        known = np.isfinite(y).all(axis=0)
        x, y = x[known], y[:, known]
        outline = _path(np.append(x, x[::-1]), np.append(y[0], y[1, ::-1]))
        return f'<path d="{outline}" fill="{colour}" fill-opacity=".35"/>'
    if series.style == "line":
        return f'<path d="{_path(x, y)}" fill="none" stroke="{colour}" stroke-width="1.6"/>'
    # A line of no length with round ends is a dot, in a tenth of the bytes of a circle.
    dots = _path(x, y).replace("L", "M").replace("M", "h0M")[2:]
    size = 5.5 if len(x) <= _MOST_LARGE_POINTS else 2.5
    style = f'stroke="{colour}" stroke-width="{size}" stroke-linecap="round"'
    return f'<path d="{dots}h0" {style}/>' if dots else ""


def _panel(chart: Chart, across: _Axis, top: float, height: float) -> list[str]:
    heights = [*(each.y for each in chart.series), np.array(chart.levels)]
    up = _Axis.around(heights, chart.log_y, top + height, top)
    ticks = up.ticks(7 if height == _HEIGHT else 4)
    grid = [f"M{_LEFT} {y:.1f}H{across.end}" for y, _ in ticks]
    grid += [f"M{x:.1f} {top}v{height}" for x, _ in across.ticks(6, chart.counts)]
    levels = [f"M{_LEFT} {y:.1f}H{across.end}" for y in up.place(np.array(chart.levels))]
    return [
        f'<path d="{"".join(grid)}" stroke="currentColor" opacity=".13"/>',
        f'<path d="{"".join(levels)}" stroke="currentColor" opacity=".5" stroke-dasharray="4 3"/>',
        *(_text(_LEFT - 5, y + 3.5, label, "end") for y, label in ticks),
        _text(11, top + height / 2, chart.y_label, "middle", turned=True),
        *(_series(each, across, up) for each in chart.series),
    ]


def as_svg(figure: Figure) -> str:
    chart, bottom = figure.chart, _TOP + _HEIGHT
    spread = [each.x for each in chart.series] or [np.zeros(0)]
    across = _Axis.around(spread, chart.log_x, _LEFT, _WIDTH - _RIGHT)
    parts = _panel(chart, across, _TOP, _HEIGHT)
    if figure.below:
        parts += _panel(figure.below, across, bottom + _GAP, _LOWER_HEIGHT)
        bottom += _GAP + _LOWER_HEIGHT
    parts += [_text(x, bottom + 14, label, "middle") for x, label in across.ticks(6, chart.counts)]
    parts.append(_text((across.start + across.end) / 2, bottom + 31, chart.x_label, "middle"))
    return (
        f'<svg viewBox="0 0 {_WIDTH} {bottom + _FOOT}" role="img" font-size="11" '
        f'fill="currentColor" aria-label="{escape(figure.title)}">{"".join(parts)}</svg>'
    )
