"""Weighs a bundle's cuts: minimises `w'Mw / 2 - b'w` over the simplex, for each block.

This is the dual of the bundle's prox. The method is an active-set one: minimise on the support's
affine hull, stop at the simplex's boundary if that is met first, and else admit the highest cut
(Wolfe, 1976).

A splitting calls it with one `b` after another, each near the last, so the support rarely changes,
and a call usually costs three small products. Inside, the block axis comes last, because NumPy is
slow over a short last axis.
"""

import numpy as np
from numpy.typing import NDArray

from hjprox.base.arrays import Array

# A cut enters when it is higher than rounding can explain.
_ROUNDING = 1e-13
# Lets a support whose cuts depend on each other be solved; the step then ends at a boundary.
_RIDGE = 1e-12


def _times(matrices: Array, vectors: Array) -> Array:
    if vectors.shape[1] == 1:
        return matrices[..., 0] @ vectors
    product: Array = np.einsum("ijb,jb->ib", matrices, vectors)
    return product


class SimplexProgram:
    def __init__(self, gram: Array, weights: Array) -> None:
        self._by_block, self._gram = gram, np.ascontiguousarray(gram.transpose(1, 2, 0))
        self._weights = weights.T.copy()
        self._support = self._weights > 0
        self._all = np.arange(len(gram))
        self._inverse, self._heaviest = np.empty_like(self._gram), np.empty_like(self._all)
        self._factorise(self._all)

    def _factorise(self, blocks: NDArray[np.intp]) -> None:
        """Invert on the differences of the support's cuts from its heaviest one."""
        support, rows = self._support[:, blocks].T, np.arange(len(blocks))[:, None]
        order = np.argsort(-(self._weights[:, blocks].T + support), axis=1, kind="stable")
        order = order[:, : support.sum(axis=1).max()]
        rest = order[:, 1:]
        live = support[rows, rest]
        both = live[:, :, None] & live[:, None]
        M = self._by_block[blocks[:, None, None], order[:, :, None], order[:, None]]
        reduced = (M[:, 1:, 1:] - M[:, 1:, :1] - M[:, :1, 1:] + M[:, :1, :1]) * both
        sizes = np.einsum("bii->bi", M)
        ridge = _RIDGE * (sizes[:, 1:] + sizes[:, :1]) + 1e-200
        np.einsum("bii->bi", reduced)[...] += np.where(live, ridge, 1)
        self._inverse[..., blocks], self._heaviest[blocks] = 0, order[:, 0]
        self._inverse[rest[:, :, None], rest[:, None], blocks[:, None, None]] = (
            np.linalg.inv(reduced) * both
        )

    def solve(self, heights: Array) -> Array:
        """The weights for these `heights`. Both have one row for each block."""
        heights = np.ascontiguousarray(heights.T)
        blocks = self._pivot(slice(None), heights)
        for _ in range(10 + 2 * len(heights)):
            if not len(blocks):
                break
            self._factorise(blocks)
            blocks = self._pivot(slice(None) if len(self._all) == 1 else blocks, heights)
        if len(blocks):
            self._factorise(blocks)
        return self._weights.T

    def _pivot(self, among: slice | NDArray[np.intp], heights: Array) -> NDArray[np.intp]:
        """Minimise on the support, then drop or add one cut. Returns the blocks that changed."""
        gram, weights, b = self._gram[..., among], self._weights[:, among], heights[:, among]
        blocks, heaviest = self._all[among], (self._heaviest[among], self._all[: b.shape[1]])
        levels = b - _times(gram, weights)
        move = _times(self._inverse[..., among], levels - levels[heaviest])
        move[heaviest] = -move.sum(axis=0)
        moved = weights + move
        blocked = moved.min(axis=0) < 0
        if blocked.any():
            start, way = weights[:, blocked], move[:, blocked]
            room = np.divide(start, -way, out=np.full_like(start, np.inf), where=way < 0)
            leaving = room.argmin(axis=0)
            stopped = np.maximum(start + room.min(axis=0) * way, 0)
            stopped[leaving, np.arange(len(leaving))] = 0
            moved[:, blocked] = stopped / stopped.sum(axis=0)
            self._support[leaving, blocks[blocked]] = False
        self._weights[:, among] = moved
        levels, sizes = b - _times(gram, moved), _ROUNDING * np.abs(b)
        outside = np.where(self._support[:, among], -np.inf, levels - sizes)
        higher = ~blocked & (outside.max(axis=0) > np.sum(moved * (levels + sizes), axis=0))
        if higher.any():
            self._support[outside[:, higher].argmax(axis=0), blocks[higher]] = True
        changed: NDArray[np.intp] = blocks[blocked | higher]
        return changed
