"""Problems with nonlinear limits, from Hock and Schittkowski's collection (1981)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import hjprox as hj


@dataclass(frozen=True)
class Limited:
    name: str
    run: Callable
    """Gives the objective, the values that must not be negative, and those that must be zero."""
    start: list
    best: float
    lower: object = -np.inf
    upper: object = np.inf

    def outputs(self, x):
        with np.errstate(all="ignore"):
            cost, *limits = self.run(*x)
        named = zip(("above", "zero"), limits, strict=True)
        return {"cost": cost} | {name: np.array(values) for name, values in named if values}

    def violation(self, x):
        found = self.outputs(x)
        return max(0, np.max(-found.get("above", 0)), np.max(np.abs(found.get("zero", 0))))

    def is_solved(self, x):
        error = self.outputs(x)["cost"] - self.best
        return error <= 1e-5 * max(abs(self.best), 1) and self.violation(x) <= 1e-5

    def problem(self, function=None):
        limits = {"above": hj.NonNegative(output="above"), "zero": hj.Affine(output="zero")}
        terms = [limits[name] for name in self.outputs(self.start) if name in limits]
        box = hj.Box(lower=self.lower, upper=self.upper)
        return hj.Problem(
            shape=len(self.start),
            x0=self.start,
            simulator=hj.Simulator(function or self.outputs, domain=box),
            terms=[hj.Linear(output="cost", coefficients=1), *terms],
        )


def _hs18(a, b):
    return a * a / 100 + b * b, [a * b - 25, a * a + b * b - 25], []


def _hs39(a, b, c, d):
    return -a, [], [b - a**3 - c * c, a * a - b - d * d]


def _hs43(a, b, c, d):
    cost = a * a + b * b + 2 * c * c + d * d - 5 * a - 5 * b - 21 * c + 7 * d
    first = 8 - a * a - b * b - c * c - d * d - a + b - c + d
    second = 10 - a * a - 2 * b * b - c * c - 2 * d * d + a + d
    return cost, [first, second, 5 - 2 * a * a - b * b - c * c - 2 * a + b + d], []


def _hs65(a, b, c):
    return (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2, [48 - a * a - b * b - c * c], []


def _hs71(a, b, c, d):
    return a * d * (a + b + c) + c, [a * b * c * d - 25], [a * a + b * b + c * c + d * d - 40]


def _hs77(a, b, c, d, e):
    cost = (a - 1) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6
    return cost, [], [a * a * d + np.sin(d - e) - 8**0.5, b + c**4 * d * d - 8 - 2**0.5]


def _hs83(a, b, c, d, e):
    cost = 5.3578547 * c * c + 0.8356891 * a * e + 37.293239 * a - 40792.141
    u = 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e
    v = 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c * c
    w = 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d
    return cost, [u, 92 - u, v - 90, 110 - v, w - 20, 25 - w], []


def _hs100(a, b, c, d, e, f, g):
    cost = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    cost += 7 * f * f + g**4 - 4 * f * g - 10 * f - 8 * g
    above = [
        127 - 2 * a * a - 3 * b**4 - c - 4 * d * d - 5 * e,
        282 - 7 * a - 3 * b - 10 * c * c - d + e,
        196 - 23 * a - b * b - 6 * f * f + 8 * g,
        3 * a * b - 4 * a * a - b * b - 2 * c * c - 5 * f + 11 * g,
    ]
    return cost, above, []


def _hs106(a, b, c, d, e, f, g, h):
    linear = [1 - (d + f) / 400, 1 - (e + g - d) / 400, 1 - (h - e) / 100]
    first = a * f - 833.33252 * d - 100 * a + 83333.333
    curved = [first, b * g - 1250 * e - b * d + 1250 * d, c * h - 1250000 - c * e + 2500 * e]
    return a + b + c, linear + curved, []


def _hs113(a, b, c, d, e, f, g, h, i, j):
    cost = a * a + b * b + a * b - 14 * a - 16 * b + (c - 10) ** 2 + 4 * (d - 5) ** 2 + (e - 3) ** 2
    cost += 2 * (f - 1) ** 2 + 5 * g * g + 7 * (h - 11) ** 2 + 2 * (i - 10) ** 2 + (j - 7) ** 2 + 45
    above = [
        105 - 4 * a - 5 * b + 3 * g - 9 * h,
        8 * b - 10 * a + 17 * g - 2 * h,
        8 * a - 2 * b - 5 * i + 2 * j + 12,
        120 - 3 * (a - 2) ** 2 - 4 * (b - 3) ** 2 - 2 * c * c + 7 * d,
        40 - 5 * a * a - 8 * b - (c - 6) ** 2 + 2 * d,
        30 - (a - 8) ** 2 / 2 - 2 * (b - 4) ** 2 - 3 * e * e + f,
        2 * a * b - a * a - 2 * (b - 2) ** 2 - 14 * e + 6 * f,
        3 * a - 6 * b - 12 * (i - 8) ** 2 + 7 * j,
    ]
    return cost, above, []


LIMITED = [
    Limited("HS18", _hs18, [2, 2], 5.0, [2, 0], 50),
    Limited("HS39", _hs39, [2, 2, 2, 2], -1.0),
    Limited("HS43", _hs43, [0, 0, 0, 0], -44.0),
    Limited("HS65", _hs65, [-4.5, 4.5, 0], 0.9535288567, [-4.5, -4.5, -5], [4.5, 4.5, 5]),
    Limited("HS71", _hs71, [1, 5, 5, 1], 17.0140173, 1, 5),
    Limited("HS77", _hs77, [2] * 5, 0.24150513),
    Limited(
        "HS83", _hs83, [78, 33, 27, 27, 27], -30665.53867, [78, 33, 27, 27, 27], [102, *[45] * 4]
    ),
    Limited("HS100", _hs100, [1, 2, 0, 4, 0, 1, 1], 680.6300573),
    Limited(
        "HS106",
        _hs106,
        [5000, 5000, 5000, 200, 350, 150, 225, 425],
        7049.248021,
        [100, 1000, 1000, *[10] * 5],
        [*[10000] * 3, *[1000] * 5],
    ),
    Limited("HS113", _hs113, [2, 3, 5, 5, 1, 2, 7, 3, 6, 10], 24.3062091),
]
