"""Mixes a model's cuts: minimises `w'Mw / 2 - b'w` over the simplex, for each block.

An active-set method. A splitting calls it with one `b` after another, each near the last, so the
support rarely changes, and a call usually costs three small products.
"""

import numpy as np
from numpy.typing import NDArray

from hjprox.arrays import Array
from hjprox.sampling.curvature import dots, times

# A cut enters when it is higher than rounding can explain.
_ROUNDING = 1e-13
# Lets a support whose cuts depend on each other be solved; the step then ends at a boundary.
_RIDGE = 1e-12


class Mixer:
    def __init__(self, gram: Array, weights: Array) -> None:
        self._gram, self.weights = gram, weights.copy()
        self._support = weights > 0
        self._all = np.arange(len(gram))
        self._order, self._inverse = self._factorise(self._all, 1)

    def _factorise(self, blocks: NDArray[np.intp], width: int) -> tuple[NDArray[np.intp], Array]:
        """The support, heaviest cut first, and the inverse on differences from that cut."""
        support = self._support[blocks]
        width = max(width, int(support.sum(axis=1).max()))
        order = np.argsort(-(self.weights[blocks] + support), axis=1, kind="stable")[:, :width]
        live = support[np.arange(len(blocks))[:, None], order[:, 1:]]
        both = live[:, :, None] & live[:, None]
        M = self._gram[blocks[:, None, None], order[:, :, None], order[:, None]]
        reduced = (M[:, 1:, 1:] - M[:, 1:, :1] - M[:, :1, 1:] + M[:, :1, :1]) * both
        sizes = np.einsum("bii->bi", M)
        ridge = _RIDGE * (sizes[:, 1:] + sizes[:, :1]) + 1e-200
        np.einsum("bii->bi", reduced)[...] += np.where(live, ridge, 1)
        return order, np.linalg.inv(reduced) * both

    def solve(self, heights: Array) -> Array:
        blocks = self._pivot(slice(None), heights)
        for _ in range(10 + 2 * heights.shape[1]):
            if not len(blocks):
                break
            single = len(self._all) == 1
            order, inverse = self._factorise(blocks, 1 if single else self._order.shape[1])
            if single:
                self._order, self._inverse = order, inverse
            elif order.shape[1] > self._order.shape[1]:
                self._order, self._inverse = self._factorise(self._all, 1)
            else:
                self._order[blocks], self._inverse[blocks] = order, inverse
            blocks = self._pivot(slice(None) if single else blocks, heights)
        return self.weights

    def _pivot(self, among: slice | NDArray[np.intp], heights: Array) -> NDArray[np.intp]:
        """Minimise on the support, then drop or add one cut. Returns the blocks that changed."""
        gram, weights, order, b = (
            self._gram[among],
            self.weights[among],
            self._order[among],
            heights[among],
        )
        rows = self._all[: len(b), None]
        levels = (b - times(gram, weights))[rows, order]
        move = np.zeros_like(weights)
        move[rows, order[:, 1:]] = gained = times(
            self._inverse[among], levels[:, 1:] - levels[:, :1]
        )
        move[rows[:, 0], order[:, 0]] = -gained.sum(axis=1)
        moved, blocks = weights + move, self._all[among]
        blocked = (moved < 0).any(axis=1)
        if blocked.any():
            start, way = weights[blocked], move[blocked]
            room = np.divide(start, -way, out=np.full_like(start, np.inf), where=way < 0)
            leaving = room.argmin(axis=1)
            stopped = np.maximum(start + room.min(axis=1, keepdims=True) * way, 0)
            stopped[np.arange(len(stopped)), leaving] = 0
            moved[blocked] = stopped / stopped.sum(axis=1, keepdims=True)
            self._support[blocks[blocked], leaving] = False
        self.weights[among] = moved
        levels = b - times(gram, moved)
        outside = np.where(self._support[among], -np.inf, levels)
        entering = outside.argmax(axis=1)
        margin = _ROUNDING * (np.abs(b[rows[:, 0], entering]) + dots(moved, np.abs(b)))
        higher = ~blocked & (outside[rows[:, 0], entering] > dots(moved, levels) + margin)
        self._support[blocks[higher], entering[higher]] = True
        changed: NDArray[np.intp] = blocks[blocked | higher]
        return changed
