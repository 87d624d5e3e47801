"""Ways to choose the next governing point from a step. Each keeps its memory in plain fields."""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg.lapack import dposv

from hjprox.base.arrays import Array
from hjprox.base.storing import stored

_MEMORY = 12
# Keeps the extrapolation bounded where the map is nearly a translation.
_REGULARISATION = 1e-12


def _empty() -> Array:
    return np.empty(0)


@stored("last", "streak")
@dataclass
class Momentum:
    """FISTA's extrapolation, restarted when it points uphill (O'Donoghue and Candes, 2015)."""

    last: Array = field(default_factory=_empty)
    streak: int = 0

    def next(self, z: Array, image: Array, weights: Array) -> Array:
        moved = image - (self.last if self.streak else z)
        self.streak = 1 if (weights * (z - image)) @ (weights * moved) > 0 else self.streak + 1
        self.last = image
        return image + (self.streak - 1) / (self.streak + 2) * moved


@stored("image", "residual", "image_changes", "residual_changes", "gram", "seen")
@dataclass
class Anderson:
    """Anderson's extrapolation. One that raises the residual is undone, so none can do harm."""

    image: Array = field(default_factory=_empty)
    residual: Array = field(default_factory=_empty)
    image_changes: Array = field(default_factory=_empty)
    residual_changes: Array = field(default_factory=_empty)
    gram: Array = field(default_factory=_empty)
    seen: int = 0
    """Steps since the memory was cleared."""

    def next(self, z: Array, image: Array, weights: Array) -> Array:
        residual = weights * (image - z)
        if self.seen > 1 and not residual @ residual <= self.residual @ self.residual:
            self.seen = 0
            return self.image
        last_image, last_residual = self.image, self.residual
        self.image, self.residual, self.seen = image, residual, self.seen + 1
        if self.seen == 1:
            return image
        if not self.gram.size:
            self.image_changes, self.residual_changes = np.zeros((2, _MEMORY, len(z)))
            self.gram = np.zeros((_MEMORY, _MEMORY))
        row, held = (self.seen - 2) % _MEMORY, min(self.seen - 1, _MEMORY)
        self.image_changes[row] = moved = image - last_image
        self.residual_changes[row] = residual - last_residual
        changes, moved = self.residual_changes[:held], weights * moved
        self.gram[row, :held] = self.gram[:held, row] = changes @ changes[row]
        self.gram[row, row] += _REGULARISATION * (self.gram[row, row] + moved @ moved)
        _, mix, singular = dposv(self.gram[:held, :held], changes @ residual)
        if singular:
            self.seen = 0
            return image
        result: Array = image - mix @ self.image_changes[:held]
        return result
