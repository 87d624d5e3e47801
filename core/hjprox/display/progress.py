"""A run's progress: a bar in a terminal or notebook, and plain lines in a pipe."""

from __future__ import annotations

import math
import sys
import threading
import time
from typing import TYPE_CHECKING, Any, Self

from hjprox.display.text import describe_progress

if TYPE_CHECKING:
    from hjprox.options import Options
    from hjprox.result import Progress

# Lines come quickly at first and then thin out, so that a night's log stays readable.
_FIRST_GAP_SECONDS = 1.0
_LONGEST_GAP_SECONDS = 60.0
_GAP_GROWTH = 1.5
# A batch may take minutes, and a bar whose clock stands still looks hung.
_TICK_SECONDS = 1.0
_BAR_FORMAT = "{percentage:3.0f}%|{bar}| {elapsed} {desc}"


class ProgressBar:
    """Call it with each `Progress`, inside a `with` block. It writes to standard error.

    A run ends at its tolerance or at a budget, so the bar shows whichever is nearest.
    """

    def __init__(self, options: Options) -> None:
        self._options = options
        self._bar: Any = None
        self._unshown: Progress | None = None
        self._largest_residual = 0.0
        self._started = time.monotonic()
        self._next_line = self._started
        self._gap = _FIRST_GAP_SECONDS
        self._closed = threading.Event()
        self._clock = threading.Thread(target=self._tick, name="progress bar", daemon=True)

    def __enter__(self) -> Self:
        if _in_notebook() or (sys.stderr is not None and sys.stderr.isatty()):
            self._bar = _open_bar()
            self._clock.start()
        return self

    def __call__(self, progress: Progress) -> None:
        if self._bar is not None:
            self._bar.set_description_str(describe_progress(progress, brief=True), refresh=False)
            self._bar.n = self._fraction(progress)
            self._bar.update(0)
        elif time.monotonic() >= self._next_line:
            self._write_line(progress)
        else:
            self._unshown = progress

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._closed.set()
            self._clock.join()
            self._bar.close()
        elif self._unshown is not None:
            self._write_line(self._unshown)

    def _tick(self) -> None:
        while not self._closed.wait(_TICK_SECONDS):
            # A Ctrl-C in the middle of a redraw leaves tqdm's lock taken.
            self._bar.refresh(nolock=True)

    def _write_line(self, progress: Progress) -> None:
        print(describe_progress(progress), file=sys.stderr, flush=True)
        self._unshown = None
        self._next_line = time.monotonic() + self._gap
        self._gap = min(self._gap * _GAP_GROWTH, _LONGEST_GAP_SECONDS)

    def _fraction(self, progress: Progress) -> float:
        options = self._options
        budgets = [
            (progress.evaluations, options.max_evaluations),
            (progress.iteration, options.max_iterations),
            (time.monotonic() - self._started, options.max_seconds),
        ]
        spent = [used / budget for used, budget in budgets if budget]
        return min(1.0, max([self._digits_gained(progress.residual, options.tolerance), *spent]))

    def _digits_gained(self, residual: float, tolerance: float) -> float:
        """The share of the way from the largest residual to the tolerance, on a log scale."""
        if not math.isfinite(residual):
            return 0.0
        if residual <= tolerance:
            return 1.0
        self._largest_residual = largest = max(self._largest_residual, residual)
        return math.log(largest / residual) / math.log(largest / tolerance)


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _open_bar() -> Any:
    # The text bar redraws in place in every notebook front end. The widget needs ipywidgets,
    # and shows nothing once the notebook is saved.
    from tqdm import tqdm

    if _in_notebook():
        return tqdm(total=1.0, miniters=0, bar_format=_BAR_FORMAT.replace("{bar}", "{bar:20}"))
    return tqdm(total=1.0, miniters=0, bar_format=_BAR_FORMAT, dynamic_ncols=True)
