"""Black boxes that the service's tests and benchmarks register by name."""

import ctypes
import hashlib
import os
import time
from pathlib import Path

import numpy as np


def valley(x, seconds=0.0, witness=None, gate=None, free_calls=0):
    """Convex and kinked, so that a run takes many batches. Its minimum, 1, is at (1, 2, ...) / n.

    Each call adds a line that stands for its point to the file `witness`, and then waits for as
    long as the file `gate` exists, unless it is among the first `free_calls` lines.
    """
    if witness:
        with Path(witness).open("a") as file:
            file.write(hashlib.sha256(x.tobytes()).hexdigest()[:24] + "\n")
        if gate and len(Path(witness).read_text().split()) <= free_calls:
            gate = None
    while gate and Path(gate).exists():
        time.sleep(0.02)
    time.sleep(seconds)
    offset = x - np.arange(1, x.size + 1) / x.size
    return 1 + np.abs(np.cumsum(offset)).sum() + (offset**2).sum()


def mined(x, how, mine):
    """`valley`, but for the one point `mine`, where it takes its process down."""
    if np.array_equal(x, mine):
        if how == "segfault":
            ctypes.string_at(0)
        elif how == "exit":
            os._exit(3)
        hoard = []
        for _ in range(400):
            hoard.append(np.ones(2**20))
            time.sleep(0.005)
        time.sleep(60)
    return valley(x)


def decay(p, times=12, seconds=0.0, witness=None):
    """A simulator: a curve over the times 0 to 4, and its sum. `witness` is as for `valley`."""
    valley(np.array(list(p.values())), seconds, witness)
    level = p["height"] * np.exp(-p["rate"] * np.linspace(0, 4, times))
    return {"level": level, "total": level.sum()}


def decay_jacobian(p, times=12, **_):
    level = decay(p, times)["level"]
    slopes = {"rate": -np.linspace(0, 4, times) * level, "height": level / p["height"]}
    return {"level": slopes, "total": {name: slope.sum() for name, slope in slopes.items()}}
