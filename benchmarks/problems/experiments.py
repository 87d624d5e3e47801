"""The five experiments of Di, Chi and Wu Fung (arXiv:2509.07914), at their published sizes.

The paper gives no weights or noise levels, so those are ours.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import hjprox as hj
from benchmarks.problems.reference import optimum


@dataclass
class Experiment:
    name: str
    algorithm: str
    """The one that the paper uses."""
    truth: np.ndarray
    loss: hj.LeastSquares
    penalties: list
    functions: list[Callable]
    """The penalties again, in plain NumPy, for points counted by the first axis."""
    forward: Callable
    """The loss's operator, in plain NumPy."""
    reference: Callable[[], float]

    @cached_property
    def best(self):
        return self.reference()

    def misfit(self, points):
        residuals = (self.forward(points) - self.loss.target).reshape(len(points), -1)
        return 0.5 * np.sum(residuals**2, axis=1)

    def objective(self, x):
        return float(sum(f(x[None])[0] for f in [self.misfit, *self.functions]))

    def problem(self, mode):
        """`exact`, `hj` (penalties sampled by blocks) or `opaque` (each gives one number)."""
        if mode == "opaque":
            penalties = [hj.BlackBox(f, batched=True) for f in self.functions]
        else:
            penalties = [term.model_copy(update={"prox": mode}) for term in self.penalties]
        return hj.Problem(shape=self.truth.shape, terms=[self.loss, *penalties])


def _norms(weight, axis):
    return lambda points: weight * np.linalg.norm(points, axis=axis).sum(axis=1)


def _l1(weight):
    return lambda points: weight * np.abs(points).sum(axis=1)


def lasso(seed=0, n=500):
    rng, truth, b = np.random.default_rng(seed), np.zeros(n), cp.Variable(n)
    X, truth[400:410] = rng.standard_normal((250, n)), 1
    y = X @ truth + 0.5 * rng.standard_normal(250)
    return Experiment(
        "LASSO",
        "pgd",
        truth,
        hj.LeastSquares(operator=X, target=y),
        [hj.L1(weight=25)],
        [_l1(25)],
        lambda points: points @ X.T,
        lambda: optimum(0.5 * cp.sum_squares(X @ b - y) + 25 * cp.norm1(b)),
    )


def multitask(seed=0):
    rng, B = np.random.default_rng(seed), cp.Variable((30, 9))
    X = rng.standard_normal((50, 30))
    truth = rng.standard_normal((30, 2)) @ rng.standard_normal((2, 9))
    truth[10:], truth[:, 6:] = 0, 0
    Y = X @ truth + 0.5 * rng.standard_normal((50, 9))
    lines = 6 * cp.sum(cp.norm(B, axis=1)) + 4 * cp.sum(cp.norm(B, axis=0))
    return Experiment(
        "Multitask",
        "drs",
        truth,
        hj.LeastSquares(operator=X, target=Y),
        [hj.Nuclear(weight=8), hj.GroupL2(weight=6, axis=1), hj.GroupL2(weight=4, axis=0)],
        [lambda points: 8 * np.linalg.norm(points, "nuc", axis=(1, 2)), _norms(6, 2), _norms(4, 1)],
        lambda points: X @ points,
        lambda: optimum(0.5 * cp.sum_squares(X @ B - Y) + 8 * cp.normNuc(B) + lines),
    )


def fused_lasso(seed=0, n=256):
    s, b = np.linspace(0, 1, n), cp.Variable(n)
    truth = np.sqrt(s * (1 - s)) * np.sin(2.1 * np.pi / (s + 0.05))
    y = truth + 0.1 * np.random.default_rng(seed).standard_normal(n)
    return Experiment(
        "Fused LASSO",
        "drs",
        truth,
        hj.LeastSquares(target=y),
        [hj.L1(weight=0.3, operator=hj.Difference(order=3))],
        [lambda points: _l1(0.3)(np.diff(points, 3))],
        lambda points: points,
        lambda: optimum(0.5 * cp.sum_squares(b - y) + 0.3 * cp.norm1(cp.diff(b, 3))),
    )


def sparse_group_lasso(seed=0):
    rng, truth, b = np.random.default_rng(seed), np.zeros(60), cp.Variable(60)
    X, truth[10:15], truth[40:47] = rng.standard_normal((300, 60)), 2, -1.5
    y = X @ truth + rng.standard_normal(300)
    groups = np.arange(60).reshape(6, 10).tolist()
    penalty = 40 * sum(cp.norm(b[group]) for group in groups) + 15 * cp.norm1(b)
    return Experiment(
        "Sparse group LASSO",
        "dys",
        truth,
        hj.LeastSquares(operator=X, target=y),
        [hj.GroupL2(weight=40, groups=groups), hj.L1(weight=15)],
        [lambda points: _norms(40, 2)(points.reshape(-1, 6, 10)), _l1(15)],
        lambda points: points @ X.T,
        lambda: optimum(0.5 * cp.sum_squares(X @ b - y) + penalty),
    )


def _blur(images):
    for axis in (1, 2):
        images = 0.5 * images + 0.25 * (np.roll(images, 1, axis) + np.roll(images, -1, axis))
    return images


def _variation(images):
    down = np.diff(images, axis=1, append=images[:, -1:])
    across = np.diff(images, axis=2, append=images[:, :, -1:])
    return 0.03 * np.sqrt(down**2 + across**2).sum(axis=(1, 2))


def total_variation(seed=0, side=64):
    """A disc and a bar, under a periodic 3 by 3 binomial blur."""
    i, j = np.mgrid[:side, :side] / side
    bar = (abs(i - 0.72) < 0.14) & (abs(j - 0.65) < 0.22)
    truth = 1.0 * (np.hypot(i - 0.35, j - 0.4) < 0.2) + 0.6 * bar
    y = _blur(truth[None])[0] + 0.05 * np.random.default_rng(seed).standard_normal((side, side))

    def reference():
        eye, b = np.eye(side), cp.Variable(side * side)
        smooth = sp.csr_array(0.5 * eye + 0.25 * (np.roll(eye, 1, 0) + np.roll(eye, -1, 0)))
        step = sp.csr_array(np.diff(eye, axis=0, append=eye[-1:]))
        slopes = cp.vstack(
            [sp.kron(step, eye, "csr") @ b, sp.kron(sp.csr_array(eye), step, "csr") @ b]
        )
        misfit = 0.5 * cp.sum_squares(sp.kron(smooth, smooth, "csr") @ b - y.ravel())
        return optimum(misfit + 0.03 * cp.sum(cp.norm(slopes, axis=0)))

    blur = hj.Convolution(kernel=np.outer([1, 2, 1], [1, 2, 1]) / 16)
    return Experiment(
        "Total variation",
        "pdhg",
        truth,
        hj.LeastSquares(operator=blur, target=y),
        [hj.TotalVariation(weight=0.03)],
        [_variation],
        _blur,
        reference,
    )


EXPERIMENTS = [lasso, multitask, fused_lasso, sparse_group_lasso, total_variation]
