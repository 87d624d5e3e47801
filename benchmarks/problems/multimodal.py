"""Fits with many minima, and posteriors that are skewed or curved."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import hjprox as hj

T = np.linspace(0, 10, 80)


@dataclass(frozen=True)
class Boxed:
    """`model` takes the unknowns along its first axis, each of any shape that ends in one."""

    name: str
    model: Callable
    truth: list
    lower: list
    upper: list
    sigma: float = 0.05

    def outputs(self, x):
        """For one point, or for a point in each row."""
        return self.model(*np.asarray(x, float).T[..., None])

    @property
    def measured(self):
        exact = self.outputs(self.truth)
        return exact + self.sigma * np.random.default_rng(1).standard_normal(exact.shape)

    def problem(self, function, start, batched=False):
        box = hj.Box(lower=self.lower, upper=self.upper)
        return hj.Problem(
            shape=len(start),
            x0=start,
            simulator=hj.Simulator(function, domain=box, batched=batched),
            terms=[hj.LeastSquares(output="y", target=self.measured, sigma=self.sigma)],
        )


def _bell(place, width):
    return np.exp(-(((T - place) / width) ** 2))


def _pulse(delay):
    return _bell(delay, 0.8) * np.cos(6 * (T - delay))


def _ringing(height, damping, frequency):
    return height * np.exp(-damping * T) * np.sin(frequency * T)


MANY_MINIMA = [
    Boxed("A tone", lambda a, w, p: a * np.sin(w * T + p), [1, 7.3, 1], [0, 0.5, -4], [3, 15, 4]),
    Boxed(
        "Two tones",
        lambda a, v, b, w: a * np.sin(v * T) + b * np.sin(w * T),
        [1, 2.1, 0.6, 8.4],
        [0, 0.5, 0, 0.5],
        [2, 12, 2, 12],
    ),
    Boxed("Ringing", _ringing, [2, 0.2, 9.1], [0, 0, 0.5], [5, 1, 20]),
    Boxed("A chirp", lambda w, c: np.sin(w * T + c * T**2), [2.2, 0.31], [0.5, 0], [6, 0.6]),
    Boxed(
        "Modulation",
        lambda w, m, v: np.sin(w * T + m * np.sin(v * T)),
        [5.2, 1.5, 1.3],
        [1, 0, 0.3],
        [8, 3, 3],
    ),
    Boxed("A narrow peak", lambda a, m, s: a * _bell(m, s), [1, 7.7, 0.2], [0, 0, 0.1], [3, 10, 1]),
    Boxed(
        "Three peaks",
        lambda a, m, b, n, c, o: a * _bell(m, 0.3) + b * _bell(n, 0.3) + c * _bell(o, 0.3),
        [1, 1.5, 0.6, 4.4, 0.8, 8.6],
        [0, 0] * 3,
        [2, 10] * 3,
    ),
    Boxed(
        "A peak on a wave",
        lambda a, m, b, w: a * _bell(m, 0.25) + b * np.cos(w * T),
        [1.5, 3.1, 0.5, 5.6],
        [0, 0, 0, 0.5],
        [3, 10, 2, 10],
    ),
    Boxed("A delay", lambda a, d: a * _pulse(d), [1, 6.8], [0, 0], [2, 10]),
    Boxed(
        "An echo",
        lambda a, d, b, e: a * _pulse(d) + b * _pulse(e),
        [1, 2.6, 0.5, 7.1],
        [0, 0] * 2,
        [2, 10] * 2,
    ),
]


def _saturating(*p):
    """Independent curves, each with a height and a half-way point."""
    pairs = zip(p[::2], p[1::2], strict=True)
    return np.concatenate([height * T[::4] / (half + T[::4]) for height, half in pairs], axis=-1)


POSTERIORS = [
    Boxed("Saturation", _saturating, [2, 8], [0.1, 0.1], [10, 60], 0.15),
    Boxed(
        "A banana",
        lambda a, b: np.concatenate([a, 5 * (b - a * a)], -1),
        [0, 0],
        [-9] * 2,
        [19] * 2,
        1,
    ),
    Boxed(
        "Decay", lambda a, k, c: a * np.exp(-k * T) + c, [1, 0.2, 0.3], [0, 0, -2], [4, 2, 2], 0.15
    ),
    Boxed(
        "Two decays",
        lambda a, k, b, m: a * np.exp(-k * T) + b * np.exp(-m * T),
        [1, 0.2, 1, 1.5],
        [0, 0, 0, 0.6],
        [3, 0.6, 3, 6],
    ),
    Boxed(
        "Five saturations",
        _saturating,
        [2, 3, 1, 2, 3, 6, 2, 4, 1.5, 1],
        [0.1] * 10,
        [10, 40] * 5,
        0.15,
    ),
]
