"""The curvature of a model, one matrix for each block, and how it is learned.

Arrays lead with the block axis. Curvature has shape `(blocks, size, size)`, or `(blocks, size)`
when only its diagonal is kept.
"""

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri

from hjprox.arrays import Array

FULL_LIMIT = 1500
"""Past this block size a full matrix costs over a second a batch, so the diagonal is kept."""
# One step may change the curvature along itself by these factors at most. Kinks are the cuts'
# business: a curvature that chased them would soon allow only tiny steps.
_SOFTEST = 0.2
_STIFFEST = 3.0
# After a good step that met less curvature than the model has, all directions soften this far.
_SOFTEST_OVERALL = 0.5
# How far one step's evidence moves the curvature of each axis, on a log scale.
_AXIS_RATE = 0.1
# Keeps the matrix positive definite through rounding.
_RIDGE = 1e-13
_TINY = 1e-300
_ACROSS = 1e4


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


def inverse(curvature: Array) -> Array:
    if curvature.ndim == 2:
        return 1 / curvature
    if len(curvature) == 1:
        factor, failed = dpotrf(curvature[0])
        if not failed:
            upper = dpotri(factor)[0]
            whole: Array = (upper + np.triu(upper, 1).T)[None]
            return whole
    return np.linalg.inv(curvature)


def with_diagonal(curvature: Array, entries: Array, kept: Array) -> Array:
    """Make the diagonal `entries`. Each axis keeps the share `kept` of its correlations."""
    if curvature.ndim == 2:
        return entries
    stretch = kept * np.sqrt(entries / diagonal(curvature))
    return plus_diagonal(
        curvature * stretch[:, :, None] * stretch[:, None], (1 - kept**2) * entries
    )


def learn_secant(curvature: Array, step: Array, change: Array) -> Array:
    """The BFGS update, for a function known to be strongly convex. It leaves a diagonal alone."""
    push = times(curvature, step)
    foreseen, met = float(dots(step, push)[0]), float(dots(step, change)[0])
    if curvature.ndim == 2 or not met > 1e-3 * foreseen > 0:
        return curvature
    updated: Array = curvature + np.outer(change, change) / met - np.outer(push, push) / foreseen
    return plus_diagonal(updated, _RIDGE * diagonal(updated))


def learn_step(curvature: Array, step: Array, change: Array, good: bool, first: bool) -> Array:
    """Learn from the `change` of slope that the model's cuts did not foresee along `step`.

    It is a damped BFGS update, after a rescaling of the whole and of each axis. Blocks whose step
    is zero stay as they are.
    """
    foreseen = dots(step, times(curvature, step))
    moved = foreseen > _TINY
    met = np.where(moved, dots(step, change) / np.where(moved, foreseen, 1), 1)
    if first:
        curvature = scaled(curvature, np.clip(met, 1e-3 if good else 1, 1e6))
    elif good and step.shape[1] > 1:
        curvature = scaled(curvature, np.clip(met, _SOFTEST_OVERALL, 1))
    across = dots(change, times(inverse(curvature), change))
    limit = _ACROSS * dots(step, times(curvature, step))
    change = change * np.sqrt(np.minimum(across, limit) / np.maximum(across, _TINY))[:, None]
    if step.shape[1] > 1 and _AXIS_RATE:
        curvature = _learn_axes(curvature, step, change, moved)

    push = times(curvature, step)
    foreseen = np.where(moved, dots(step, push), 1)
    met = np.where(moved, dots(step, change) / foreseen, 1)
    allowed = np.clip(met, _SOFTEST, _STIFFEST)
    if curvature.ndim == 2:
        return scaled(curvature, allowed if step.shape[1] == 1 else allowed**0.25)
    share = np.divide(1 - allowed, 1 - met, out=np.ones_like(met), where=allowed != met)
    target = (push + share[:, None] * (change - push)) * moved[:, None]
    push, target = push / np.sqrt(foreseen)[:, None], target / np.sqrt(allowed * foreseen)[:, None]
    updated = curvature - push[:, :, None] * push[:, None] + target[:, :, None] * target[:, None]
    return plus_diagonal(updated, _RIDGE * (diagonal(curvature) + target**2))


def _learn_axes(curvature: Array, step: Array, change: Array, moved: Array) -> Array:
    """Rescale each axis by a natural-gradient step on the misfit `s'Hs + y'H^-1 y`.

    One secant pair says a little about every axis at once, which BFGS alone would need as many
    steps as axes to learn. The Fisher metric holds this back where the curvature is oblique.
    """
    covariance = inverse(curvature)
    pulled, pushed = change * times(covariance, change), step * times(curvature, step)
    totals = np.maximum(np.stack([pulled.sum(axis=1), pushed.sum(axis=1)]), _TINY)[..., None]
    trust = np.minimum(totals[0], totals[1]) / totals[1] * moved[:, None]
    misfit = step.shape[1] * trust * (pulled / totals[0] - pushed / totals[1])
    if curvature.ndim == 2:
        result: Array = curvature * np.exp(np.clip(_AXIS_RATE * misfit, -1, 1))
        return result
    fisher = plus_diagonal(curvature * covariance, np.ones_like(step))
    natural = np.linalg.solve(fisher, misfit[..., None])[..., 0]
    stretch = np.exp(np.clip(_AXIS_RATE * natural, -0.5, 0.5))
    result = curvature * stretch[:, :, None] * stretch[:, None]
    return result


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
