"""How long a black box usually takes, and so when a call of it is overdue."""

import math
from collections import defaultdict, deque
from statistics import median

from hjprox.evaluation.protocol import Slice

# A call is overdue at this many times the usual duration, or more. At twice, a second call could
# have been made in the time that it is late by.
_LEAST_FACTOR = 2.0
# A busy machine can hold up any message for this long.
_HICCUP_SECONDS = 0.2
# Enough for a steady median, and few enough to follow a cost that drifts along the run.
_REMEMBERED = 64

_Kind = tuple[bool, int]
"""Whether a call gives gradients, and its number of points."""


class Pace:
    def __init__(self) -> None:
        self.load_seconds = 0.0
        self._factor = _LEAST_FACTOR
        self._calls: defaultdict[_Kind, deque[float]] = defaultdict(
            lambda: deque(maxlen=_REMEMBERED)
        )
        self._first_calls: deque[tuple[_Kind, float]] = deque(maxlen=_REMEMBERED)

    def observe(self, piece: Slice, seconds: float, *, first: bool) -> None:
        """`first` marks a process's first call, which may compile or fill caches."""
        kind = piece.with_gradient, len(piece.points)
        self._calls[kind].append(seconds)
        if first:
            self._first_calls.append((kind, seconds))

    def usual(self, piece: Slice) -> float:
        """The median duration of such a call, or else a bound from calls of other sizes."""
        count = len(piece.points)
        if calls := self._calls.get((piece.with_gradient, count)):
            return median(calls)
        bounds = [
            median(calls) * max(1, count / size)
            for (with_gradient, size), calls in self._calls.items()
            if with_gradient == piece.with_gradient
        ]
        return min(bounds, default=math.inf)

    def allowance(self, usual: float, *, first: bool) -> float:
        """The time after which work that usually takes this long is overdue."""
        return self._factor * (usual + (self._warm_up() if first else 0)) + _HICCUP_SECONDS

    def setup_seconds(self) -> float:
        """What it costs to start the black box anew."""
        return self.load_seconds + self._warm_up()

    def rerun_won(self) -> None:
        self._approach(_LEAST_FACTOR)

    def rerun_lost(self, times_usual: float) -> None:
        """The point itself was slow, so the next one like it is given longer."""
        self._approach(max(times_usual, self._factor))

    def _approach(self, factor: float) -> None:
        """Go half-way in logarithms, so that one odd call decides nothing."""
        self._factor = math.sqrt(self._factor * factor)

    def _warm_up(self) -> float:
        usual = {kind: median(calls) for kind, calls in self._calls.items()}
        excess = [seconds - usual[kind] for kind, seconds in self._first_calls]
        return max(median(excess), 0) if excess else 0
