"""The curvature of a model, one matrix `H` for each block, and how it is learned.

Arrays lead with the block axis. Curvature has shape `(blocks, size, size)`, or `(blocks, size)`
when only its diagonal is kept.

A secant is a step `s` with its change of slope `y`. In coordinates where `H = I` and `|s| = 1`, let
`m = s'y` and `r = |y - m s|`. The BFGS update then changes only the plane of `s` and `y`, to

    [[m, r], [r, 1 + r^2 / m]].

Clipping that matrix's eigenvalues bounds the change of `H` in every direction, and keeps it
positive definite whatever `y` is.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dpotrf, dpotri

from hjprox.base.arrays import Array

FULL_LIMIT = 1500
"""Past this block size a full matrix costs over a second a batch, so the diagonal is kept."""
# Keeps the matrix positive definite through rounding.
_RIDGE = 1e-14
_TINY = 1e-300

Secant = tuple[Array, Array, Array | float, float]
"""A step, the change of slope along it, and the least and most that it may scale the curvature."""


def times(matrices: Array, vectors: Array) -> Array:
    """Each block's matrix, full or diagonal, times its vector."""
    if matrices.ndim == 2:
        return matrices * vectors
    if len(matrices) == 1:
        product: Array = (matrices[0] @ vectors[0])[None]
    else:
        product = np.einsum("bij,bj->bi", matrices, vectors)
    return product


def dots(a: Array, b: Array) -> Array:
    result: Array = np.einsum("bi,bi->b", a, b)
    return result


def diagonal(curvature: Array) -> Array:
    return curvature if curvature.ndim == 2 else np.einsum("bii->bi", curvature)


def from_diagonal(entries: Array) -> Array:
    size = entries.shape[1]
    return entries[:, :, None] * np.eye(size) if 1 < size <= FULL_LIMIT else entries


def plus_diagonal(curvature: Array, entries: Array) -> Array:
    total = curvature.copy()
    diagonal(total)[...] += entries
    return total


def scaled(curvature: Array, factors: Array) -> Array:
    """Each block's curvature times its own factor."""
    return curvature * factors.reshape(-1, *[1] * (curvature.ndim - 1))


def stretched(curvature: Array, factors: Array) -> Array:
    """The curvature once each entry's unit is divided by its factor."""
    if curvature.ndim == 2:
        return curvature * factors**2
    return curvature * factors[:, :, None] * factors[:, None]


def inverse(curvature: Array) -> Array:
    if curvature.ndim == 2:
        return 1 / curvature
    if len(curvature) == 1:
        factor, failed = dpotrf(curvature[0])
        if not failed:
            upper = dpotri(factor)[0]
            whole: Array = (upper + np.triu(upper, 1).T)[None]
            return whole
    return np.asarray(np.linalg.inv(curvature), float)


def with_diagonal(curvature: Array, entries: Array, kept: Array) -> Array:
    """Make the diagonal `entries`. Each axis keeps the share `kept` of its correlations."""
    if curvature.ndim == 2:
        return entries
    stretch = kept * np.sqrt(entries / diagonal(curvature))
    return plus_diagonal(
        curvature * stretch[:, :, None] * stretch[:, None], (1 - kept**2) * entries
    )


def squared_norms(curvature: Array, steps: Array) -> Array:
    """`s' curvature s` for several steps in each block: `(blocks, steps, size)`."""
    pushed = steps @ curvature if curvature.ndim == 3 else steps * curvature[:, None]
    result: Array = np.einsum("bki,bki->bk", steps, pushed)
    return result


def learn_secants(curvature: Array, secants: list[Secant]) -> Array:
    """BFGS updates, each held within its limits in every direction. A zero step teaches nothing.

    An update acts in the plane of the step and the change, so the limits cost a 2 by 2 problem.
    """
    before, secants = curvature, [secant for secant in secants if secant[0].any()]
    covariance = inverse(curvature) if secants else curvature
    for step, change, least, most in secants:
        push = times(curvature, step)
        moved = dots(step, push) > _TINY
        length = np.sqrt(np.where(moved, dots(step, push), 1))[:, None]
        step, push, change = step / length, push / length, change * moved[:, None] / length
        met = np.where(moved, dots(step, change), 1)
        if curvature.ndim == 2:
            # Along one step a diagonal is seen only in the mean, so it follows with caution.
            curvature = scaled(
                curvature, np.clip(met, least, most) ** (1 if step.shape[1] == 1 else 0.25)
            )
            continue
        across = change - met[:, None] * push
        aside = times(covariance, across)
        turn = np.sqrt(np.maximum(dots(across, aside), _TINY))
        met = np.maximum(met, least / 2)
        plane = np.stack([met, turn, turn, 1 + turn**2 / met], axis=1).reshape(-1, 2, 2)
        factors, axes = np.linalg.eigh(plane)
        factors = np.clip(factors.T, least, most).T[:, None]
        pushes = np.stack([push, across / turn[:, None]], axis=2) @ axes
        steps = np.stack([step, aside / turn[:, None]], axis=2) @ axes
        curvature = curvature + (pushes * (factors - 1)) @ pushes.mT
        covariance = covariance + (steps * (1 / factors - 1)) @ steps.mT
    if curvature.ndim == 3:  # Rounding's asymmetry would outlast a curvature that then shrinks.
        curvature = (curvature + curvature.mT) / 2
    curvature = np.where(
        is_definite(curvature).reshape(-1, *[1] * (before.ndim - 1)), curvature, before
    )
    return plus_diagonal(curvature, _RIDGE * diagonal(curvature))


def is_definite(curvature: Array) -> NDArray[np.bool]:
    """For each block. Many updates in a row can stretch a matrix past what rounding allows."""
    sound = np.asarray(np.isfinite(curvature).reshape(len(curvature), -1).all(axis=1))
    if curvature.ndim == 3:
        try:
            np.linalg.cholesky(curvature)
        except np.linalg.LinAlgError:
            sound &= [not dpotrf(block)[1] for block in curvature]
    return sound


def learn_pairs(curvature: Array, directions: Array, even: Array, rate: float) -> Array:
    """Learn from how far mirrored pairs rose, along directions that the curvature keeps apart."""
    full = directions.ndim == 3
    pushes = curvature @ directions if full else times(curvature, directions)
    foreseen = np.sum(directions * pushes, axis=1) if full else diagonal(curvature) * directions**2
    # Linear in the ratio, so that noise in it averages out.
    ratio = 1 + rate * (np.clip(2 * even / foreseen, -0.5, 10) - 1)
    if curvature.ndim == 2:
        result: Array = curvature * ratio
    elif full:
        root = np.linalg.cholesky(curvature)
        turned = np.linalg.qr(root.swapaxes(1, 2) @ directions)[0]
        stretched = root @ turned * np.sqrt(ratio)[:, None]
        result = plus_diagonal(stretched @ stretched.swapaxes(1, 2), _RIDGE * diagonal(curvature))
    else:
        result = curvature * np.sqrt(ratio[:, :, None] * ratio[:, None])
    return result
