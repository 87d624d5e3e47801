"""Black boxes with known structure beside them, as people with slow simulators have them."""

from collections.abc import Callable
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from sklearn.datasets import load_breast_cancer, load_diabetes

import hjprox as hj
from benchmarks.problems.reference import optimum


@dataclass
class Costly:
    """Minimise `black_box(x) + l1 |x|_1 + variation |diff(x)|_1` over `constraint`."""

    name: str
    black_box: Callable[[np.ndarray], float]
    x0: np.ndarray
    scale: float
    """Every solver's first step."""
    best: float
    l1: float = 0.0
    variation: float = 0.0
    constraint: str | None = None
    """`simplex` or `non_negative`."""
    noise: float = 0.0
    """The standard deviation of what is added to each value that a solver sees."""
    start: float = field(init=False)

    def __post_init__(self):
        self.start = self.black_box(self.x0) + self.penalty(self.x0)

    def penalty(self, x):
        return self.l1 * np.abs(x).sum() + self.variation * np.abs(np.diff(x)).sum()

    def project(self, x):
        if self.constraint == "simplex":
            shifts = (np.cumsum(np.sort(x)[::-1]) - 1) / np.arange(1, x.size + 1)
            return np.maximum(x - shifts.max(), 0)
        return np.maximum(x, 0) if self.constraint else x

    def gap(self, objective):
        """The share of the starting gap that is left."""
        return float((objective - self.best) / (self.start - self.best))

    def error(self, x):
        return self.gap(self.black_box(x) + self.penalty(x))

    def problem(self, function=None):
        terms = [hj.BlackBox(function or self.black_box, noisy=bool(self.noise))]
        terms += [hj.L1(weight=self.l1)] if self.l1 else []
        terms += [hj.TotalVariation(weight=self.variation)] if self.variation else []
        terms += [{"kind": self.constraint}] if self.constraint else []
        return hj.Problem(shape=self.x0.size, x0=self.x0, scale=self.scale, terms=terms)


def _standardise(a):
    return (a - a.mean(0)) / a.std(0)


def logistic():
    """Smooth and ill-conditioned: the Wisconsin diagnostic breast cancer data (Wolberg et al.)."""
    X, y = load_breast_cancer(return_X_y=True)
    A, b = _standardise(X) * (2 * y - 1)[:, None], cp.Variable(30)
    best = optimum(cp.sum(cp.logistic(-A @ b)) / len(A) + 0.01 * cp.norm1(b))
    return Costly(
        "logistic", lambda x: np.logaddexp(0, -A @ x).mean(), np.zeros(30), 0.5, best, l1=0.01
    )


def least_deviations():
    """Piecewise linear: the diabetes data of Efron et al."""
    X, y = map(_standardise, load_diabetes(return_X_y=True))
    b = cp.Variable(10)
    best = optimum(cp.norm1(X @ b - y) / len(y) + 0.02 * cp.norm1(b))
    return Costly(
        "least_deviations", lambda x: np.abs(X @ x - y).mean(), np.zeros(10), 0.3, best, l1=0.02
    )


def cvar(seed=0, n=30):
    """The mean of a portfolio's worst 50 losses in 1,000 scenarios."""
    rng, w = np.random.default_rng(seed), cp.Variable(n)
    R = rng.standard_t(5, (1000, 3)) @ rng.normal(0.5, 0.5, (3, n))
    R += rng.standard_t(5, (1000, n)) * rng.uniform(0.5, 2, n) + rng.uniform(0, 0.3, n)
    best = optimum(cp.sum_largest(-R @ w, 50) / 50, [w >= 0, cp.sum(w) == 1])
    return Costly(
        "cvar",
        lambda x: np.partition(-R @ x, 950)[950:].mean(),
        np.ones(n) / n,
        0.05,
        best,
        constraint="simplex",
    )


def _diffusion(sensors, n, width):
    K = np.exp(
        -((np.linspace(0, 1, sensors)[:, None] - np.linspace(0, 1, n)) ** 2) / (2 * width**2)
    )
    return K / np.linalg.norm(K, 2)


def heat_sources(seed=0, n=100):
    """Three point sources, seen by 40 sensors after diffusion."""
    K, b = _diffusion(40, n, 0.03), cp.Variable(n)
    y = K[:, [n // 5, n // 2, 3 * n // 4]] @ [1, 0.7, 1.3]
    y += 0.003 * np.random.default_rng(seed).standard_normal(40)
    best = optimum(0.5 * cp.sum_squares(K @ b - y) + 0.002 * cp.sum(b), [b >= 0])
    return Costly(
        "heat_sources",
        lambda x: 0.5 * np.sum((K @ x - y) ** 2),
        np.zeros(n),
        0.1,
        best,
        l1=0.002,
        constraint="non_negative",
    )


def maxquad():
    """Lemarechal's MAXQUAD, started where all five pieces meet."""
    i, A, c = np.arange(1.0, 11), np.empty((5, 10, 10)), np.empty((5, 10))
    for k in range(1, 6):
        upper = np.triu(np.exp(i[:, None] / i) * np.cos(i[:, None] * i) * np.sin(k), 1)
        off = upper + upper.T
        A[k - 1] = off + np.diag(i / 10 * abs(np.sin(k)) + np.abs(off).sum(1))
        c[k - 1] = np.exp(i / k) * np.sin(i * k)
    b = cp.Variable(10)
    best = optimum(cp.maximum(*(cp.quad_form(b, a) - v @ b for a, v in zip(A, c, strict=True))))
    return Costly("maxquad", lambda x: np.max(A @ x @ x - c @ x), np.zeros(10), 0.3, best)


def chained_lq(n=20):
    """Chained LQ (Haarala, Miettinen and Makela, 2004), whose minimum is `-(n - 1) sqrt(2)`."""

    def f(x):
        a, b = x[:-1], x[1:]
        return np.sum(-a - b + np.maximum(a * a + b * b - 1, 0))

    return Costly("chained_lq", f, np.full(n, -0.5), 0.5, -(n - 1) * np.sqrt(2))


def chained_cb3(n=20):
    """Chained CB3 I (from the same collection), whose minimum is `2 (n - 1)`."""

    def f(x):
        a, b = x[:-1], x[1:]
        return np.max([a**4 + b**2, (2 - a) ** 2 + (2 - b) ** 2, 2 * np.exp(b - a)], axis=0).sum()

    return Costly("chained_cb3", f, np.full(n, 2.0), 0.5, 2.0 * (n - 1))


def maxq(n=20):
    """The generalised MAXQ (from the same collection), whose minimum is 0."""
    i = np.arange(1.0, n + 1)
    return Costly("maxq", lambda x: np.max(x * x), np.where(i <= n / 2, i, -i), 5.0, 0.0)


def epidemic(seed=0):
    """Fits an SEIR model's rates to case counts, with an adaptive Runge-Kutta solver inside.

    The unknowns are the logs of four periods' contact rates, and of two rates of passage.
    """
    days = np.arange(2.0, 61, 2)

    def log_infected(x):
        rates = np.exp(np.clip(x, -8, 2))

        def flow(t, state):
            s, e, i = state
            contacts = np.interp(t, [0, 20, 40, 60], rates[:4]) * s * i
            return [-contacts, contacts - rates[4] * e, rates[4] * e - rates[5] * i]

        path = solve_ivp(flow, (0, 60), [0.999, 0, 0.001], t_eval=days, rtol=1e-7, atol=1e-11).y
        return np.log(np.maximum(path[1:], 0) + 1e-6).ravel()

    seen = log_infected(np.log([0.7, 0.5, 0.2, 0.35, 0.3, 0.15]))
    seen += 0.05 * np.random.default_rng(seed).standard_normal(seen.size)
    x0 = np.log([0.4, 0.4, 0.4, 0.4, 0.2, 0.2])
    fit = least_squares(lambda x: log_infected(x) - seen, x0, "3-point", diff_step=1e-4, ftol=1e-12)
    return Costly(
        "epidemic", lambda x: 0.5 * np.sum((log_infected(x) - seen) ** 2), x0, 0.3, fit.cost
    )


def sparse_poisson(seed=0, n=300):
    """Poisson regression with 300 correlated features, 8 of which matter."""
    rng, truth, b = np.random.default_rng(seed), np.zeros(n), cp.Variable(n)
    X = _standardise(rng.standard_normal((400, n)) + 0.5 * rng.standard_normal((400, 1)))
    truth[rng.choice(n, 8, replace=False)] = rng.choice([-0.3, 0.3], 8)
    y = rng.poisson(np.exp(X @ truth))
    best = optimum((cp.sum(cp.exp(X @ b)) - y @ X @ b) / 400 + 0.1 * cp.norm1(b))
    return Costly(
        "sparse_poisson",
        lambda x: np.mean(np.exp(np.minimum(X @ x, 50)) - y * (X @ x)),
        np.zeros(n),
        0.1,
        best,
        l1=0.1,
    )


def layers(seed=0, n=60):
    """A layered profile seen through a blur, with a total variation prior."""
    K, b = _diffusion(30, n, 0.04), cp.Variable(n)
    y = K @ np.repeat([0.0, 1.0, 0.4, 1.5, 0.2], n // 5)
    y += 0.02 * np.random.default_rng(seed).standard_normal(30)
    best = optimum(0.5 * cp.sum_squares(K @ b - y) + 0.01 * cp.norm1(cp.diff(b)))
    return Costly(
        "layers", lambda x: 0.5 * np.sum((K @ x - y) ** 2), np.zeros(n), 0.5, best, variation=0.01
    )


def robust_fit(seed=0, n=15):
    """Mildly nonconvex: regression with the Cauchy loss, with a tenth of the data gone wild."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((200, n)) @ (np.eye(n) + 0.3 * rng.standard_normal((n, n)))
    truth = rng.standard_normal(n)
    y = X @ truth + 0.3 * rng.standard_normal(200) + 10 * (rng.random(200) < 0.1)
    fit = least_squares(lambda x: X @ x - y, truth, loss="cauchy", ftol=1e-14, xtol=1e-14)
    return Costly(
        "robust_fit", lambda x: 0.5 * np.log1p((X @ x - y) ** 2).sum(), np.zeros(n), 0.5, fit.cost
    )


def noisy_huber(seed=0, n=10):
    """Huber regression on the diabetes data, seen through noise of 1% of the starting gap."""
    X, y = map(_standardise, load_diabetes(return_X_y=True))
    b = cp.Variable(n)
    best = optimum(cp.sum(cp.huber(X @ b - y, 1)) / (2 * len(y)) + 0.02 * cp.norm1(b))

    def f(x):
        size = np.abs(X @ x - y)
        return np.mean(np.where(size < 1, size**2 / 2, size - 0.5))

    noise = 0.01 * (f(np.zeros(n)) - best)
    return Costly("noisy_huber", f, np.zeros(n), 0.3, best, l1=0.02, noise=noise)


HEADLINE = [logistic, least_deviations, cvar, heat_sources, maxquad]
FURTHER = [chained_lq, chained_cb3, maxq, epidemic, sparse_poisson, layers, robust_fit]
