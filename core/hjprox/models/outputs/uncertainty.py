"""Error bars from the Jacobian at the answer.

Let `A_k = J_k' phi_k'' J_k` be each smooth term's curvature, with its weight `w_k`, and `A` their
sum. The answer moves by `A^-1` times the change in the gradient, so its covariance is

    A^-1 (sum v_k A_k) A^-1

With a `sigma`, the residuals have the variance one and `v_k = w_k`. With none, `v_k` is the
residuals' weighted mean square per degree of freedom, which gives NIST's `s^2 (J'J)^-1`. A smooth
term on `x` counts as a prior. Equalities, and bounds that the answer touches, are held, so the
errors are those along what they leave free. An axis of `J` whose singular value is within the
error of the differences along it is undetermined.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space, qr

from hjprox.base.arrays import Array
from hjprox.models.outputs.local import Local
from hjprox.planning.readings import Reading
from hjprox.result import Uncertainty
from hjprox.splitting.ball import singular_axes
from hjprox.splitting.multipliers import Block, bends_of
from hjprox.terms.losses import Logistic

# A singular value must pass its own error by this factor, and this share of the largest.
_CLEAR = 2.0
_LEAST_SHARE = 1e-10
# An axis along which the residuals' scatter allows this many sizes is undetermined too.
_WIDEST = 1e3
# An unknown takes part in an undetermined combination from this share of it on.
_PART = 1e-3
# A limit within this share of a size counts as touched.
_TOUCHING = 1e-6
# Residuals this many of their standard deviations larger than `sigma` says are worth a word.
_MISFIT_DEVIATIONS = 4.0


@dataclass(frozen=True)
class Spread:
    """The linear error bars, for moves in units of the sizes."""

    root: Array
    """`root @ root.T` is the covariance."""
    flat: Array
    """The undetermined axes, as rows."""
    variance: float
    """Of the residuals that have no `sigma`. One if all have."""
    freedom: int
    chi_square: float


def _losses(local: Local) -> list[tuple[Reading, Block]]:
    """The terms on outputs that measure a misfit."""
    frame, r = local.frame, local.centre.residuals
    return [
        (reading, Block(f, r[rows], local.jacobian[rows]))
        for reading, f, rows in zip(frame.readings, frame.functions, frame.rows, strict=False)
        if reading.term.factor and not f.constrains and (f.smoothness or not f.curved)
    ]


def _root(block: Block) -> Array:
    return block.root(block.offset, np.ones(1))


def _blocked(block: Block) -> NDArray[np.bool_]:
    """For each side and each entry of a constraint, whether it lies on that edge."""
    reach = _TOUCHING * block.lengths
    sides = block.offset + reach, block.offset - reach
    return np.array([block.function.project(u) != u for u in sides])


def _equalities(block: Block) -> Array:
    """Unit rows for what a constraint holds from both sides: entries, or a simplex's sum."""
    if block.function.entrywise:
        return np.asarray((block.matrix / block.lengths[:, None])[_blocked(block).all(axis=0)])
    u, reach, total = block.offset, _TOUCHING * block.lengths, block.matrix.sum(axis=0)
    sums = [block.function.project(u + side * reach).sum() for side in (1, -1)]
    holds = abs(sums[0] - sums[1]) < 1e-3 * reach.sum() and total.any()
    return np.asarray(total[None] / np.linalg.norm(total)) if holds else block.matrix[:0]


def _is_one_sided(block: Block) -> bool:
    blocked = _blocked(block)
    return bool(np.any(blocked[0] != blocked[1]) if block.function.entrywise else blocked.any())


def _limits(local: Local) -> list[Block]:
    frame, r = local.frame, local.centre.residuals
    parts = zip(frame.functions, frame.rows, strict=True)
    blocks = [Block(f, r[rows], local.jacobian[rows]) for f, rows in parts] + local.known
    return [block for block in blocks if block.function.constrains]


def _at_bound(local: Local) -> NDArray[np.bool_]:
    unknowns, x = local.observer.unknowns, local.centre.x
    result: NDArray[np.bool_] = ((x == unknowns.lower) | (x == unknowns.upper))[unknowns.free]
    return result


def _free_moves(local: Local, holding: bool) -> Array:
    """Orthonormal columns for the moves that keep to the equalities, and perhaps to the bounds."""
    basis = np.eye(len(local.size))[:, ~(_at_bound(local) & holding)]
    rows = [_equalities(block) @ basis for block in _limits(local)]
    held = np.vstack([basis[:0], *rows])
    return basis @ null_space(held, rcond=_TOUCHING) if held.size else basis


def _slopes(block: Block) -> Array:
    """The residuals, in the units of the block's root."""
    f = block.function
    return f.gradient(block.offset) / np.sqrt(f.smoothness) if f.curved else block.offset


def _axes(local: Local, roots: list[Array], basis: Array) -> tuple[Array, Array, NDArray[np.bool_]]:
    """Singular values, their axes as rows, and which of them are clear of their errors."""
    if not basis.size:
        return np.empty(0), basis.T, np.empty(0, bool)
    values, axes = singular_axes(np.vstack(roots) @ basis)
    axes, errors = axes @ basis.T, np.zeros(len(values))
    if (moves := local.centre.moves / local.size[: local.centre.moves.shape[1]]).size:
        noisy = ~local.frame.derived & ~local.frame.limited
        weight = max(block.function.smoothness or 1.0 for _, block in _losses(local))
        lengths = np.linalg.norm(moves, axis=1)
        shares = np.linalg.lstsq(moves.T / lengths, axes.T)[0] / lengths[:, None]
        noise = np.sqrt(weight) * np.linalg.norm(local.errors[noisy])
        errors = noise * np.linalg.norm(shares, axis=0)
    scatter = np.sqrt(np.mean([np.mean(_slopes(block) ** 2) for _, block in _losses(local)]))
    least = max(_LEAST_SHARE * values[0], scatter / _WIDEST)
    return values, axes, values > np.maximum(_CLEAR * errors, least)


def _has_sigma(reading: Reading) -> bool:
    return reading.term.sigma is not None or isinstance(reading.term, Logistic)


def _squares(reading: Reading, block: Block) -> float:
    """The weighted squares of the residuals. Huber's are clipped, and scaled for those that are."""
    f, u = block.function, block.offset
    if not f.entrywise:
        return 2 * f.value(u)
    present = ~reading.missing
    inliers = np.count_nonzero(bends_of(f, u)[present]) or 1
    return float(
        np.sum(f.gradient(u)[present] ** 2) / reading.term.factor * present.sum() / inliers
    )


def spread_of(local: Local) -> Spread | None:
    """None if no term measures a misfit."""
    if not (losses := _losses(local)):
        return None
    smooth = [(reading, block, _root(block)) for reading, block in losses if block.function.curved]
    priors = [_root(block) for block in local.known if block.function.curved]
    roots = [root for *_, root in smooth] or [block.matrix for _, block in losses]
    values, axes, clear = _axes(local, roots + priors, _free_moves(local, holding=True))
    whiten = axes[clear].T / values[clear]
    shares = [(root @ whiten).T @ (root @ whiten) for *_, root in smooth]
    counts = [int(np.sum(~reading.missing)) for reading, *_ in smooth]
    left = np.array([count - np.trace(share) for count, share in zip(counts, shares, strict=True)])
    squares = np.array([_squares(reading, block) for reading, block, _ in smooth])
    given = np.array([_has_sigma(reading) for reading, *_ in smooth], bool)
    variance = 1.0 if given.all() else _per(squares[~given].sum(), left[~given].sum())
    weights = np.array([reading.term.factor for reading, *_ in smooth])
    middle = sum(
        v * share for v, share in zip(np.where(given, weights, variance), shares, strict=True)
    )
    for prior in priors:
        middle = middle + (1.0 if given.any() else variance) * (prior @ whiten).T @ (prior @ whiten)
    root = np.full(whiten.shape, np.nan)
    if smooth and np.isfinite(middle).all():
        sizes, turn = np.linalg.eigh(np.reshape(middle, (clear.sum(),) * 2))
        root = whiten @ (turn * np.sqrt(np.maximum(sizes, 0)))
    chi_square = _per(np.sum(squares / np.where(given, weights, 1.0)), left.sum())
    return Spread(root, axes[~clear], variance, round(float(left.sum())), chi_square)


def _per(total: float, freedom: float) -> float:
    return float(total / freedom) if freedom > 0.5 else np.nan


def _combinations(local: Local, flat: Array, units: Array) -> list[str]:
    """The undetermined axes in words, recombined so that each names few unknowns."""
    if not len(flat):
        return []
    unknowns, pivots = local.observer.unknowns, np.sort(qr(flat, pivoting=True)[2][: len(flat)])
    names = []
    for row in np.linalg.solve(flat[:, pivots], flat):
        (places,) = np.nonzero(np.abs(row) > _PART)
        shares = (row * units)[places] / (row * units)[places[0]]
        first, *rest = (unknowns.name(index) for index in unknowns.free[places])
        others = zip(shares[1:], rest, strict=True)
        names.append(first + "".join(f" {'+-'[int(s < 0)]} {abs(s):.3g} {n}" for s, n in others))
    return names


def _notes(local: Local, spread: Spread, settled: bool) -> list[str]:
    unknowns, losses, notes = local.observer.unknowns, _losses(local), []
    if not settled:
        notes.append("The fit has not converged, so these error bars are only a guide.")
    for index in unknowns.free[_at_bound(local)]:
        notes.append(
            f"{unknowns.name(index)} is at a bound, so its error is one-sided and it has no error "
            "bar. The others' take it as held there."
        )
    if any(_is_one_sided(block) for block in _limits(local)):
        notes.append("The answer lies on the edge of a constraint, which the error bars ignore.")
    rough = [f"terms[{reading.index}]" for reading, block in losses if not block.function.curved]
    if any(not (block.function.curved or block.function.constrains) for block in local.known):
        rough.append("a penalty on the unknowns")
    if rough:
        notes.append(
            f"The error bars leave out what is not smooth ({', '.join(rough)}), as that has no "
            "curvature at its kinks. Ask for `draws`, which take every term as it is."
        )
    if local.frame.boxes:
        notes.append("The error bars leave out the black boxes, whose curvature is not known.")
    if len(spread.flat):
        notes.append("The outputs don't change when the unknowns move as `undetermined` says.")
    if np.isnan(spread.variance):
        notes.append("Too few measurements are left over to estimate their errors. Give `sigma`.")
    given = all(_has_sigma(reading) for reading, _ in losses)
    if given and spread.chi_square > 1 + _MISFIT_DEVIATIONS * np.sqrt(2 / max(spread.freedom, 1)):
        notes.append(
            f"The residuals are {np.sqrt(spread.chi_square):.3g} times as large as `sigma` says. "
            "The error bars take `sigma` as given, so they are too small, or the model is wrong."
        )
    return notes


def assess(local: Local, settled: bool) -> Uncertainty | None:
    """The error bars in the user's units."""
    if (spread := spread_of(local)) is None:
        return None
    unknowns, x = local.observer.unknowns, local.centre.x
    units = local.size * unknowns.slopes(x)
    root = np.zeros((len(x), spread.root.shape[1]))
    root[unknowns.free] = units[:, None] * spread.root
    covariance = root @ root.T
    fixed = np.setdiff1d(np.arange(len(x)), unknowns.free)
    covariance[fixed], covariance[:, fixed] = 0.0, 0.0
    lost = unknowns.free[np.linalg.norm(spread.flat, axis=0) > _PART]
    for places, variance in ((unknowns.free[_at_bound(local)], np.nan), (lost, np.inf)):
        covariance[places], covariance[:, places] = np.nan, np.nan
        covariance[places, places] = variance
    return Uncertainty(
        standard_errors=np.sqrt(covariance.diagonal()).reshape(unknowns.shape),
        covariance=covariance,
        undetermined=_combinations(local, spread.flat, units),
        notes=_notes(local, spread, settled),
        degrees_of_freedom=spread.freedom,
        reduced_chi_square=spread.chi_square,
    )


def without_error_bars(local: Local) -> Uncertainty:
    """For draws from an objective that measures no misfit."""
    unknowns = local.observer.unknowns
    errors, count = np.full(unknowns.shape, np.nan), len(unknowns.origin)
    return Uncertainty(standard_errors=errors, covariance=np.full((count, count), np.nan))


def _temperatures(local: Local) -> Array:
    """What divides each costly term in the posterior, and lastly the known terms.

    They are the `v_k` of the error bars, so that both agree on a linear fit.
    """
    losses, frame, spread = _losses(local), local.frame, spread_of(local)
    variance = spread.variance if spread else 1.0
    if losses and not any(block.function.curved for _, block in losses):
        # For a loss that grows as the residual does, that is its mean, as for Laplace's errors.
        count = sum(int(np.sum(~reading.missing)) for reading, _ in losses)
        variance = _per(frame.total(local.centre.residuals), count - len(local.size))
    given = any(_has_sigma(reading) for reading, _ in losses)
    temperatures = np.full(len(frame.functions) + 1, 1.0 if given else variance)
    for reading, block in losses:
        place = [each.index for each in frame.readings].index(reading.index)
        if _has_sigma(reading):
            temperatures[place] = reading.term.factor
        elif block.function.curved and reading.term.target is not None:
            temperatures[place] = variance
    return temperatures


def first_proposal(local: Local) -> tuple[Array, Array]:
    """A square root of the posterior's rough covariance, in sizes, and its temperatures."""
    basis, temperatures = _free_moves(local, holding=False), _temperatures(local)
    if not (np.all(temperatures > 0) and basis.size):
        return basis[:, :0], temperatures
    places = [reading.index for reading in local.frame.readings]
    blocks = [(block, temperatures[places.index(r.index)]) for r, block in _losses(local)]
    roots = [np.eye(len(local.size))]  # No spread beyond one size.
    for block, temperature in blocks + [(block, temperatures[-1]) for block in local.known]:
        if block.function.curved:
            roots.append(_root(block) / np.sqrt(temperature))
        elif not block.function.constrains:
            slope = block.function.value(np.ones(len(block.offset))) / len(block.offset)
            roots.append(block.matrix * slope / temperature)
    values, axes = singular_axes(np.vstack(roots) @ basis)
    return basis @ axes.T / values, temperatures
