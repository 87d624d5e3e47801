"""Learns curvature from cuts, and tells a smooth stretch between two of them from a kink."""

import numpy as np

from hjprox.arrays import Array
from hjprox.sampling import curvature as bend
from hjprox.sampling.curvature import Secant, dots, energies, times
from hjprox.sampling.surrogate import Cut, Surrogate

SYM = 0.1
REPLAY = 10
CLO, CHI = 0.25, 10.0
KLO, KHI = 0.5, 3.0
SOFT = 0.2
FIRST = 0.2
STIFF, STIFFAT = 3.0, 3.0
DROP = 1
NULLSOFT = 0
SKIP = 1
SYM2 = 0.02
VAL = 0
IDLE = 0.03


def learn_curvature(
    model: Surrogate, cut: Cut, point: Array, accepted: bool, first: bool, slight: Array
) -> Array:
    curvature, step, offset = model.curvature, point - model.anchor, cut.point - point
    foreseen = dots(step, times(curvature, step))
    clear = foreseen > np.maximum(4 * dots(offset, times(curvature, offset)), 1e-300)
    foreseen = np.where(clear, foreseen, 1)
    change = cut.slope - model.slope
    idle = 1.0 * (np.abs(times(curvature, step)) < IDLE * slight).all(axis=1)
    met = dots(step, change) / foreseen
    drop = 2 * (model.level - cut.value + dots(cut.slope, cut.point - model.anchor)) / foreseen
    share = np.clip(drop / np.where(met > 0, met, 1), 0, 1) if DROP else np.ones_like(met)
    if VAL:
        rise = (
            cut.value
            - model.level
            + (model.weights * model.gaps()).sum(axis=1)
            - dots(model.slope, cut.point - model.anchor)
        )
        met = np.minimum(met, 2 * rise / foreseen) if not first else met
    if first:
        overall = np.clip(met, FIRST if accepted else 1, 1e6)
    elif accepted:
        overall = np.clip(met, np.maximum(SOFT, idle), 1)
    else:
        overall = np.clip(drop / STIFFAT, 1, STIFF)
    if step.shape[1] > 1 or first:
        curvature = bend.scaled(curvature, np.where(clear, overall, 1))

    secants: list[Secant] = []
    away, turn = cut.point[:, None] - model.points, cut.slope[:, None] - model.slopes
    total = np.einsum("bki,bki->bk", away, turn)
    below = cut.value[:, None] - model.values - np.einsum("bki,bki->bk", model.slopes, away)
    distance = energies(curvature, away)
    clean = (
        (np.abs(2 * below - total) <= SYM * total)
        & (distance > 0.01 * foreseen[:, None])
        & clear[:, None]
    )
    rows = np.arange(len(step))
    smooth = (clean * model.weights).sum(axis=1) > 0.9 if curvature.ndim == 3 else False & clear
    clean &= smooth[:, None] | (np.abs(2 * below - total) <= SYM2 * total)
    nearest = np.argsort(np.where(clean, distance, np.inf), axis=1)[:, :REPLAY]
    for which in nearest.T[::-1]:
        if clean[rows, which].any() and curvature.ndim == 3:
            secants.append(
                (
                    away[rows, which] * clean[rows, which][:, None],
                    turn[rows, which],
                    np.maximum(CLO, idle),
                    CHI,
                )
            )
    main = (
        step * (clear & ~smooth)[:, None],
        change * share[:, None],
        np.maximum(KLO, idle) if accepted or NULLSOFT else 1.0,
        KHI,
    )
    last = (step * (clear & smooth)[:, None], change, np.maximum(CLO, idle), CHI)
    return bend.learn_secants(curvature, [main, *secants, last] if SKIP else [*secants, main, last])
