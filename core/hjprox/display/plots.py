"""A result as a Matplotlib figure: the solution, and how the run got there."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hjprox.base.arrays import Array
from hjprox.base.reprs import draw
from hjprox.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Past this many unknowns, bars get too thin to tell apart and a line reads better.
_MOST_BARS = 60
# An objective that falls by more than this factor hides its tail on a linear axis.
_LOG_SCALE_RATIO = 20.0
_PANEL_INCHES = (4.2, 3.4)


@draw.register(Result)
def plot_result(result: Result) -> Figure:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("plotting needs Matplotlib: pip install matplotlib") from error

    width, height = _PANEL_INCHES
    figure, (solution, objective, residual) = plt.subplots(
        1, 3, figsize=(3 * width, height), layout="constrained"
    )
    if "inline" in plt.get_backend():
        # A notebook shows a cell's value and then each open figure, which would make two of it.
        vars(figure)["_repr_mimebundle_"] = lambda **_: plt.close(figure)
    figure.suptitle(f"{result.status.value}: objective {result.fun:.8g}")
    _draw_solution(solution, result.x)

    counter, label = ("evaluations",) * 2 if result.nfev else ("iteration", "iterations")
    spent = np.array([getattr(row, counter) for row in result.history])
    values = np.array([row.objective for row in result.history])
    objective.plot(spent, values)
    objective.set(title="Objective", xlabel=label)
    finite = values[np.isfinite(values)]
    if finite.size and 0 < _LOG_SCALE_RATIO * finite.min() < finite.max():
        objective.set_yscale("log")

    residuals = np.array([row.residual for row in result.history])
    known = np.isfinite(residuals) & (residuals > 0)
    residual.plot(spent[known], residuals[known])
    residual.set(title="Residual", xlabel=label, yscale="log" if known.any() else "linear")
    return figure


def _draw_solution(axes: Axes, x: Array) -> None:
    x = np.squeeze(x)
    axes.set_title("Solution")
    if x.ndim >= 2:
        axes.figure.colorbar(axes.imshow(x.reshape(len(x), -1), aspect="auto"), ax=axes)
        return
    if x.size <= _MOST_BARS:
        axes.bar(np.arange(x.size), x.ravel())
    else:
        axes.plot(x)
    axes.set_xlabel("index")
    axes.locator_params(axis="x", integer=True)
