"""An objective that any token may use, as "decay:misfit". Workers find it in /objectives."""

import numpy as np

TIMES = np.linspace(0, 4, 20)


def misfit(x, amplitude=3.0, rate=0.7):
    """How far the curve x[0] * exp(-x[1] * t) is from one with this amplitude and rate."""
    residual = x[0] * np.exp(-x[1] * TIMES) - amplitude * np.exp(-rate * TIMES)
    return residual @ residual
