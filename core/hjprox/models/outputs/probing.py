"""The wider look that a claim must survive.

A model with a fresh Jacobian that has nothing left to gain may still stand on a saddle, on a
plateau, or on a wrong `jacobian`. Each shows along the axes that the model knows least about. Along
a weak axis, one probe goes as far as should raise the objective by a hundredth. Along a flat one,
where the model foresees no change over a whole size, probes go both ways at several distances.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hjprox.base.arrays import Array
from hjprox.models.outputs.local import Local
from hjprox.models.outputs.stencil import inside
from hjprox.splitting import evidence
from hjprox.splitting.ball import singular_axes

# This many of the weakest axes are looked at, and of those that aren't flat this many probed.
_MOST_AXES, _MOST_WEAK = 4, 2
_RISE = 1e-2
# An axis is flat if a whole size changes the model by no more than this many thresholds.
_FLAT = 10.0
# In sizes. Towards zero, 0.9 and its like leave a tenth and a thousandth of an unknown.
_LADDER = np.array([0.1, 0.3, 0.9, 0.999, 10.0])


@dataclass(frozen=True)
class Probes:
    moves: Array
    ladders: NDArray[np.intp]
    """For each move: which flat axis it follows, from 1 and with the sign of its side, or 0."""
    axes: Array
    """The flat axes."""


def _rise(local: Local, d: Array, move: Array) -> float:
    there = d + move
    return local.modelled(there, local.predict(there, 0.0)[0])


def _weak_axes(local: Local, y: Array) -> tuple[Array, Array]:
    """Axes as rows, weakest first, and the curvature along each that `J` doesn't show."""
    count = len(local.size)
    bends = local.curvature.weighted(y) if local.curvature else np.zeros((count, count))
    rows = local.jacobian
    if not local.frame.fitted:
        lengths = np.linalg.norm(rows, axis=1, keepdims=True)
        rows = rows / np.where(lengths > 0, lengths, 1.0)
    axes = singular_axes(rows)[1][::-1][:_MOST_AXES]
    return axes, np.maximum(np.sum(axes @ bends * axes, axis=1), 0) * (not local.frame.fitted)


def place(
    local: Local, d: Array, y: Array, unit: float, threshold: float, rng: np.random.Generator
) -> Probes:
    """Probes around the point `d`. A change in the objective below `threshold` doesn't count."""
    lower, upper = (side - d for side in local.limits)
    level, zero = _rise(local, d, 0 * d), np.zeros((0, len(d)))
    weak, flat = [zero], []
    for axis, bend in zip(*_weak_axes(local, y), strict=True):
        move = inside(rng.choice([-1.0, 1.0]) * axis[None], lower, upper)[0]
        if abs(_rise(local, d, move) - level) + bend / 2 <= _FLAT * threshold:
            flat.append(axis)
            continue
        if len(weak) > _MOST_WEAK:
            continue
        wanted, share = max(_RISE * unit, _FLAT * threshold), 0.5
        while share > 1e-12 and _rise(local, d, share * move) - level + bend * share**2 > wanted:
            share /= 3
        weak.append(share * move[None])
    if len(flat) > 1:
        # A product of two unknowns that are both zero changes only when both move.
        flat += [np.sum(flat, axis=0), np.sum(flat, axis=0) - 2 * flat[0]]
    ladders, sides = [zero], [0] * (len(weak) - 1)
    for number, axis in enumerate(flat, 1):
        for side in (number, -number):
            moves = np.clip(np.sign(side) * _LADDER[:, None] * axis, lower, upper)
            moves = np.unique(moves[np.abs(moves @ axis) > _LADDER[0] / 2], axis=0)
            ladders.append(moves)
            sides += [side] * len(moves)
    moves = np.vstack([*weak, *ladders])
    return Probes(moves, np.array(sides, int), np.reshape(flat, (-1, len(d))))


def within_sets(local: Local, z: Array) -> Array:
    """Points moved onto the known constraints that act directly on the unknowns."""
    setup = local.observer.setup
    if not any(piece.direct and piece.function.constrains for piece in setup.known):
        return z
    x = [evidence.inside(setup.pieces, row) for row in setup.unknowns.to_x(z)]
    return setup.unknowns.to_z(np.reshape(x, (len(z), len(setup.start))))


def plateau(local: Local, probes: Probes, rises: Array, threshold: float) -> str:
    """Names an unknown that has no effect on one side of here, and has on the other.

    Such a point is where a run comes to rest after it has run off. `rises` is NaN for a failure.
    """
    unknowns = local.observer.unknowns
    for number, axis in enumerate(probes.axes, 1):
        sides = [np.abs(rises[probes.ladders == side]) for side in (number, -number)]
        sides = [side[~np.isnan(side)] for side in sides]
        if all(map(len, sides)):
            calm, steep = sorted(side.max() for side in sides)
            if calm <= _FLAT * threshold < steep / _FLAT:
                name = unknowns.name(unknowns.free[np.argmax(np.abs(axis))])
                return (
                    f"{name} has run onto a plateau, where it no longer changes the objective. "
                    "Start it elsewhere, bound it or fix it"
                )
    return ""
