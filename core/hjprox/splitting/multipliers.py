"""Splitting for a few hundred unknowns behind dense, badly conditioned operators.

    minimise  sum_k f_k(a_k + B_k d) + (d - c)' S (d - c) / 2    over |d| <= radius

Give each `f_k` that has no gradient a copy `p_k` of its argument, and a multiplier `y_k`.
Douglas-Rachford, as ADMM, takes one turn on `d` and one on the copies for each update of the
multipliers, and crawls when `B` is ill-conditioned. The method of multipliers minimises over both
at once. The copies drop out through the prox, which leaves the Moreau envelopes:

    v_k = a_k + B_k d + t y_k,    p_k = prox(v_k, t),    slope_k = (v_k - p_k) / t

Their sum has the gradient `sum B_k' slope_k`, and the generalised Hessian
`sum B_k' (I - prox') B_k / t`, so Newton's method minimises it (Li, Sun and Toh, 2018). Then
`y_k = slope_k`, and the steps `t` shrink. A term enters only by its prox, or by its gradient if it
has one. For least squares alone the first step is exact, and is Levenberg and Marquardt's.
`kinks` adds the curvature that keeps Newton's method from meeting them one at a time.

`y_k` is a subgradient at `p_k`, so the planes there give a lower bound. How far they pass below
the functions at `d` is the *slack*, which bounds the error of the minimum.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hjprox.base.arrays import Array
from hjprox.splitting.ball import ball_minimum, singular_axes
from hjprox.splitting.functions import Function
from hjprox.splitting.kinks import Kinks

# The slack may be this share of the decrease, which then changes no decision about the step.
_SLACK_SHARE = 1e-4
# A constraint may be missed by this share of how far its argument moves, or by its rounding.
_MISS, _ROUNDING = 1e-9, 1e-14
# Each round shrinks `t` by this. More would leave Newton's method too many kinks to cross.
_SHRINK = 0.2
# These rounds take `t` from its start to where a prox is lost in rounding.
_MOST_ROUNDS = 24
_MOST_NEWTON_STEPS = 40
_MOST_LINE_STEPS = 30
# Kinks take many Newton steps, which with more unknowns than this use the cheaper Gram matrix.
_MANY = 50
# A line search ends once the slope along the line has fallen to this share.
_LINE_SHARE = 0.01


@dataclass(frozen=True)
class Block:
    """`function(offset + matrix @ d)`."""

    function: Function
    offset: Array
    matrix: Array

    @cached_property
    def lengths(self) -> Array:
        """Of the rows. A function that couples its entries gets their typical one."""
        squares = np.einsum("ij,ij->i", self.matrix, self.matrix)
        typical = squares.mean() or 1.0
        own = np.where(squares > 0, squares, typical) if self.function.entrywise else typical
        return np.asarray(np.sqrt(np.broadcast_to(own, squares.shape)))

    @cached_property
    def _constant_root(self) -> Array:
        hessian = self.function.hessian(len(self.offset))
        if hessian.ndim > 1:
            return _root(self.matrix.T @ hessian @ self.matrix)
        if len(self.matrix) <= 2 * self.matrix.shape[1]:
            return math.sqrt(hessian[0]) * self.matrix
        values, axes = singular_axes(self.matrix)
        return math.sqrt(hessian[0]) * values[:, None] * axes

    def slope(self, v: Array, t: Array) -> Array:
        f = self.function
        return f.gradient(v) if f.curved else (v - f.prox(v, t)) / t

    def root(self, v: Array, t: Array, least: Array | float = 0.0) -> Array:
        """`R`, for which `R'R` is this block's part of the Hessian, given `least` bends."""
        f = self.function
        if f.quadratic:
            return self._constant_root
        if f.entrywise:
            bends = bends_of(f, v) if f.curved else np.maximum(held(f, v, t) / t, least)
            rows = bends > 0
            return np.sqrt(bends[rows])[:, None] * self.matrix[rows]
        # One-sided differences of the prox, at the width that balances rounding and bias.
        p, sizes = f.prox(v, t), np.linalg.norm(self.matrix, axis=0)
        widths = 1e-8 * (np.linalg.norm(v) or t[0]) / np.where(sizes > 0, sizes, 1.0)
        moved = np.array([f.prox(v + column, t) for column in (self.matrix * widths).T])
        return _root(self.matrix.T @ (self.matrix - (moved - p).T / widths) / t[0])


def _root(hessian: Array) -> Array:
    values, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    return np.asarray(np.sqrt(np.maximum(values, 0))[:, None] * axes.T)


def bends_of(function: Function, u: Array) -> Array:
    """The second derivative of a smooth, entrywise function, at each entry."""
    if function.quadratic or not function.smoothness:
        return function.bends(len(u))
    h = 1e-6 * np.abs(u) + 1e-9 * (np.median(np.abs(u)) or 1.0)
    result: Array = (function.gradient(u + h) - function.gradient(u - h)) / (2 * h)
    return result


def held(function: Function, v: Array, t: Array) -> Array:
    """`1 - prox'` for an entrywise function: one where a kink or a bound holds the entry."""
    h = 1e-12 * np.abs(v) + 1e-150  # Thousands of roundings wide, so good to three digits.
    share = 1 - (function.prox(v + h, t) - function.prox(v - h, t)) / (2 * h)
    return np.where(share > 1e-2, share, 0.0)


@dataclass(frozen=True)
class Subproblem:
    blocks: list[Block]
    radius: float
    curvature: Array | None = None
    """`S`, which need not be definite."""
    centre: Array | float = 0.0

    def bend(self, d: Array) -> Array:
        return np.zeros_like(d) if self.curvature is None else self.curvature @ d

    def arguments(self, d: Array) -> list[Array]:
        return [block.offset + block.matrix @ d for block in self.blocks]

    def value(self, d: Array) -> float:
        parts = zip(self.blocks, self.arguments(d), strict=True)
        away = d - self.centre
        return sum(b.function.value(u) for b, u in parts) + float(away @ self.bend(away)) / 2


@dataclass(frozen=True)
class Solution:
    d: Array
    multipliers: list[Array] = field(default_factory=list)
    stiffness: float = 0.0
    """`1 / t` for a row of length one. Zero, like no multipliers, asks for a cold start."""
    steps: list[Array] = field(default_factory=list)
    """`t` for each block."""
    slack: float = np.inf


def _spectrum(problem: Subproblem, root: Array) -> tuple[Array, Array]:
    """The Hessian's eigenvalues, and its axes as rows.

    Only the whole Hessian is made convex: clipping `S` alone would stiffen narrow valleys.
    """
    bend, smooth = problem.curvature, all(block.function.curved for block in problem.blocks)
    if root.shape[1] > _MANY and not smooth:
        curvatures, turn = np.linalg.eigh(root.T @ root + (0.0 if bend is None else bend))
        return np.maximum(curvatures, 1e-15 * curvatures[-1]), turn.T
    values, axes = singular_axes(root)
    if bend is None:
        return values**2, axes
    curvatures, turn = np.linalg.eigh(np.diag(values**2) + axes @ bend @ axes.T)
    return np.maximum(curvatures, 0), turn.T @ axes


def _newton_step(
    problem: Subproblem, d: Array, roots: list[Array], gradient: Array, accuracy: float
) -> tuple[Array, float]:
    """The move to the minimum of the local quadratic within the ball, and what it would gain."""
    curvatures, axes = _spectrum(problem, np.vstack(roots))
    # An axis along which the whole radius gains less than the accuracy is left where it is.
    curvatures = curvatures + accuracy / problem.radius**2
    here, slope = axes @ d, axes @ gradient
    move = ball_minimum(slope - curvatures * here, curvatures, problem.radius) - here
    return move @ axes, -float(move @ (slope + curvatures * move / 2))


def _line_search(
    problem: Subproblem, d: Array, move: Array, shifted: list[Array], steps: list[Array]
) -> float:
    """Where between 0 and 1 the slope along the move vanishes, by the Illinois method."""
    changes = [block.matrix @ move for block in problem.blocks]
    parts = list(zip(problem.blocks, shifted, changes, steps, strict=True))
    tilt, bend = float(move @ problem.bend(d - problem.centre)), float(move @ problem.bend(move))

    def slope(share: float) -> float:
        total = sum(float(w @ b.slope(v + share * w, t)) for b, v, w, t in parts)
        return total + tilt + share * bend

    first, last = slope(0.0), slope(1.0)
    if not first < 0 or last <= -_LINE_SHARE * first:
        return float(first < 0)
    ends, slopes, side = [0.0, 1.0], [first, last], -1
    for _ in range(_MOST_LINE_STEPS):
        share = (ends[0] * slopes[1] - ends[1] * slopes[0]) / (slopes[1] - slopes[0])
        if abs(found := slope(share)) <= -_LINE_SHARE * first:
            return share
        if side == (side := int(found > 0)):
            slopes[1 - side] /= 2
        ends[side], slopes[side] = share, found
    return ends[1]


def _descend(
    problem: Subproblem,
    d: Array,
    duals: list[Array],
    steps: list[Array],
    kinks: dict[int, Kinks],
    accuracy: float,
    enough: float,
) -> tuple[Array, list[Array], float]:
    """Minimise the envelopes until no more than `enough` is left.

    Returns the point, the slopes there and what is left to gain.
    """
    blocks = problem.blocks
    for count in range(_MOST_NEWTON_STEPS + 1):
        shifted = [u + t * y for u, t, y in zip(problem.arguments(d), steps, duals, strict=True)]
        slopes = [b.slope(v, t) for b, v, t in zip(blocks, shifted, steps, strict=True)]
        gradient = sum(y @ b.matrix for b, y in zip(blocks, slopes, strict=True))
        gradient = gradient + problem.bend(d - problem.centre)
        bends = {k: each.bends(shifted[k], steps[k], slopes[k]) for k, each in kinks.items()}
        roots = [b.root(shifted[k], steps[k], bends.get(k, 0.0)) for k, b in enumerate(blocks)]
        move, gain = _newton_step(problem, d, roots, gradient, accuracy)
        for k, each in kinks.items():
            changes = bends[k] * (blocks[k].matrix @ move)
            gain += each.follow(shifted[k], steps[k], slopes[k], changes)
        if count == _MOST_NEWTON_STEPS or (count and gain <= max(accuracy, enough)):
            break
        if not (share := _line_search(problem, d, move, shifted, steps)):
            return d, slopes, 0.0
        d = d + share * move
    return d, slopes, max(gain, 0.0)


def _slack(block: Block, d: Array, before: Array, y: Array, t: Array) -> tuple[float, bool]:
    """The block's slack, and whether it is a constraint that doesn't hold yet."""
    f, u = block.function, block.offset + block.matrix @ d
    if f.curved:
        return 0.0, False
    p = f.prox(u + t * before, t)
    if not f.constrains:
        return abs(f.value(u) - f.value(p) - float(y @ (u - p))), False
    rounding = _ROUNDING * (np.abs(block.offset) + block.lengths)  # A move of one is a whole size.
    allowed = _MISS * block.lengths * np.linalg.norm(d) + rounding
    return float(np.abs(y) @ np.abs(u - p)), bool(np.any(np.abs(u - p) > allowed))


def _first_stiffness(problem: Subproblem, d: Array) -> float:
    """The objective's own change across the ball, over the square of the radius."""
    here, change = problem.value(d), 0.0
    pattern = np.sign(np.sin(np.arange(1, len(d) + 1) ** 2.0)) / np.sqrt(len(d))
    for move in (pattern, -pattern, np.abs(pattern)):
        change = max(change, abs(problem.value(d + problem.radius * move) - here))
    return (change or 1.0) / problem.radius**2


def minimise(problem: Subproblem, start: Solution, accuracy: float) -> Solution:
    """`accuracy` is an error in the minimum that is too small to matter."""
    blocks, d = problem.blocks, start.d
    d = d * min(1.0, problem.radius / (float(np.linalg.norm(d)) or 1.0))
    rough = [not block.function.curved for block in blocks]
    stiffness = start.stiffness or (_first_stiffness(problem, d) if any(rough) else 1.0)
    duals = start.multipliers or [np.zeros(len(block.offset)) for block in blocks]
    level = problem.value(np.zeros_like(d))
    wanted = accuracy + _SLACK_SHARE**2 * abs(level - problem.value(d))
    # A round need not be solved far beyond the slack that it will leave anyway.
    slack = _SLACK_SHARE * stiffness * problem.radius**2 * (any(rough) and not start.multipliers)
    kinks = {
        k: Kinks.near(f, u)
        for k, (block, u) in enumerate(zip(blocks, problem.arguments(d), strict=True))
        if (f := block.function).entrywise and not (f.curved or f.constrains)
    }
    for _ in range(_MOST_ROUNDS):
        steps = [
            b.lengths**2 / stiffness if r else np.zeros(1)
            for b, r in zip(blocks, rough, strict=True)
        ]
        d, slopes, left = _descend(problem, d, duals, steps, kinks, wanted / 10, slack / 100)
        found = [
            _slack(block, d, before, after, t)
            for block, before, after, t in zip(blocks, duals, slopes, steps, strict=True)
        ]
        duals, slack = slopes, left + sum(part for part, _ in found)
        wanted = accuracy + _SLACK_SHARE * abs(level - problem.value(d))
        if not any(rough) or (slack <= wanted and not any(broken for _, broken in found)):
            break
        stiffness /= _SHRINK
    return Solution(d, duals, stiffness, steps, slack)
