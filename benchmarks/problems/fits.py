"""Nonlinear regressions with known answers: NIST's, and those of More and Wild.

NIST's Statistical Reference Datasets are read from a folder of its `.dat` files. More and Wild's
53 problems (SIAM J. Optim. 20, 2009) come from the `optimagic` package.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.polynomial.polynomial import polyval

NOISE = 1e-3
FAULTS = ("exact", "rounded", "noisy", "rippled")


@dataclass(frozen=True)
class Fit:
    """Minimise the sum of the squares of `model(x) - measured`."""

    name: str
    model: Callable
    measured: np.ndarray
    start: np.ndarray
    best: float
    """The least sum of squares that is known."""
    answer: np.ndarray | None = None
    deviations: np.ndarray | None = None
    """The certified standard errors."""

    def outputs(self, x):
        with np.errstate(all="ignore"):
            return np.asarray(self.model(np.array(x, float)), float)

    def residuals(self, x):
        return self.outputs(x) - self.measured

    def squares(self, x):
        with np.errstate(all="ignore"):
            total = float(np.sum(self.residuals(x) ** 2))
        return total if np.isfinite(total) else np.inf

    @property
    def goal(self):
        """A NIST problem counts as solved at this sum of squares."""
        return self.best + 1e-4 * max(self.best, 1e-14)

    def moved(self, seed):
        """The same problem from a start about 1% away."""
        rng = np.random.default_rng([seed, *self.name.encode()])
        return replace(self, start=self.start * (1 + 0.01 * rng.standard_normal(len(self.start))))

    def simulator(self, fault="exact", seed=0):
        """The model as a solver sees it, with one of `FAULTS`."""
        rng = np.random.default_rng([seed, 1])
        return {
            "exact": self.outputs,
            "rounded": lambda x: rounded(self.outputs(x), 6),
            "noisy": lambda x: _noisy(self.outputs(x), rng),
            "rippled": lambda x: self.outputs(x) * np.sqrt(1 + NOISE * ripple(x)),
        }[fault]


def rounded(values, digits):
    """As a program would print them."""
    return np.array([float(f"{value:.{digits - 1}e}") for value in values.tolist()])


def _noisy(values, rng):
    return values * (1 + NOISE * rng.standard_normal(values.shape))


def ripple(x):
    """More and Wild's repeatable noise, between -1 and 1."""
    one, two, most = (np.linalg.norm(x, order) for order in (1, 2, np.inf))
    wave = 0.9 * np.sin(100 * one) * np.cos(100 * most) + 0.1 * np.cos(two)
    return wave * (4 * wave**2 - 3)


def _ratio(b, x):
    split = (len(b) + 1) // 2
    return polyval(x, b[:split]) / polyval(x, [1, *b[split:]])


def _enso(b, x):
    angles = 2 * np.pi * x[:, None] / np.array([12, b[3], b[6]])
    return b[0] + np.cos(angles) @ b[[1, 4, 7]] + np.sin(angles) @ b[[2, 5, 8]]


def _gauss(b, x):
    bells = np.exp(-(((x[:, None] - b[[3, 6]]) / b[[4, 7]]) ** 2))
    return b[0] * np.exp(-b[1] * x) + bells @ b[[2, 5]]


def _saturation(b, x):
    return b[0] * (1 - np.exp(-b[1] * x))


# By how the file's name begins.
_MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut": lambda b, x: np.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * np.exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss": _gauss,
    "Hahn1": _ratio,
    "Kirby2": _ratio,
    "Lanczos": lambda b, x: np.exp(-np.outer(x, b[1::2])) @ b[::2],
    "MGH09": lambda b, x: b[0] * x * (x + b[1]) / (x * (x + b[2]) + b[3]),
    "MGH10": lambda b, x: b[0] * np.exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + np.exp(-np.outer(x, b[3:])) @ b[1:3],
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - 1 / (1 + b[1] * x / 2) ** 2),
    "Misra1c": lambda b, x: b[0] * (1 - 1 / np.sqrt(1 + 2 * b[1] * x)),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[:, 0] * np.exp(-b[2] * x[:, 1]),
    "Rat42": lambda b, x: b[0] / (1 + np.exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] * (1 + np.exp(b[1] - b[2] * x)) ** (-1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - np.arctan(b[2] / (x - b[3])) / np.pi,
    "Thurber": _ratio,
}
_HEADER_LINES = 60


def _read(path):
    text = path.read_text()
    *starts, answer, deviations = np.loadtxt(re.findall(r"(?m)^ *b\d+ *=(.*)", text)).T
    rows = np.loadtxt(text.splitlines()[_HEADER_LINES:])
    measured, x = np.log(rows[:, 0]) if path.stem == "Nelson" else rows[:, 0], rows[:, 1:].squeeze()
    best = float(re.search(r"Residual Sum of Squares:(.*)", text)[1])
    (model,) = (model for name, model in _MODELS.items() if path.stem.startswith(name))
    for number, start in enumerate(starts, 1):
        name = f"{path.stem}/{number}"
        fit = Fit(name, lambda b: model(b, x), measured, start, best, answer, deviations)
        assert np.isclose(fit.squares(answer), best, rtol=1e-6, atol=1e-19), name
        yield fit


def nist(folder):
    """27 problems from two starts each."""
    return [fit for path in sorted(Path(folder).glob("*.dat")) for fit in _read(path)]


def more_wild():
    from optimagic.benchmarking.more_wild import MORE_WILD_PROBLEMS

    fits = []
    for name, entry in MORE_WILD_PROBLEMS.items():
        if name != "brown_almost_linear_medium":  # The package's own addition.
            start, model = np.array(entry["start_x"], float), entry["fun"]
            model = getattr(model, "__wrapped__", model)
            best = float(entry["solution_criterion"])
            fits.append(Fit(name, model, np.zeros(len(model(start))), start, best))
    return fits
