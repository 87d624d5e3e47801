"""The first model: a point that works, its Jacobian, and the sizes of the unknowns.

Nothing is known yet, so each unknown is moved on its own by a small share of its size. A move that
fails, or changes the outputs wholly, is tried again shorter. One that changes nothing is tried
again longer.
"""

from dataclasses import replace

import numpy as np

from hjprox.base.arrays import Array
from hjprox.models.outputs import noise
from hjprox.models.outputs.curvature import History
from hjprox.models.outputs.frame import Frame
from hjprox.models.outputs.local import Linearisation, Local
from hjprox.models.outputs.observing import Observed, Observer
from hjprox.models.outputs.stencil import inside, jittered, regress
from hjprox.sampling.rounds import Sampling
from hjprox.splitting import evidence

# It clears noise of a part in a thousand, and its bias is far less than the first step's own.
_FIRST_WIDTH = 0.02
# A move that changes the outputs by this share of themselves gives no slope.
_TOO_MUCH = 0.3
_SHORTER, _LONGER = 1e-2, 7.0
# Enough to come down from a size of one to one of 1e-15.
_MOST_ROUNDS = 8
# An unknown is feeble if its natural size is this many of its own. Beyond the second, it is idle.
_FEEBLE, _MOST_FEEBLE = 1e4, 1e13
_SEARCH_POINTS = 8
LEARNED_WIDTHS = "outputs.widths"
# The new problem may be noisier than the earlier one.
_NARROWEST = 1e-4


def first_sizes(observer: Observer, z: Array) -> Array:
    """From `scale`, or else the start. A start at zero says nothing, and is given one."""
    setup, unknowns = observer.setup, observer.unknowns
    lower, upper = unknowns.bounds()
    stated = np.abs(unknowns.to_z(unknowns.origin))
    sizes = np.where(unknowns.logged, 1.0, np.maximum(np.abs(z), stated))
    if setup.problem.scale is not None:
        sizes = setup.scale[unknowns.free] / unknowns.slopes(unknowns.origin)
    return np.minimum(np.where(sizes > 0, sizes, 1.0), upper - lower)


def _first_widths(observer: Observer, sizes: Array) -> Array:
    """A warm start takes those that the earlier run ended with."""
    warm = observer.setup.options.warm_start
    widths = warm.learned.get(LEARNED_WIDTHS) if warm else None
    if widths is None or widths.shape != sizes.shape or not np.all(widths > 0):
        return _FIRST_WIDTH * sizes
    return np.clip(widths, _NARROWEST * sizes, _FIRST_WIDTH * sizes)


def search(
    observer: Observer, z: Array, attempt: int, rng: np.random.Generator
) -> Sampling[Array | None]:
    """The start has failed: try points ever further around it, and take the best that works."""
    unknowns, pieces = observer.unknowns, observer.setup.pieces
    widths = np.geomspace(0.1, 1, _SEARCH_POINTS)[:, None] * 3.0 ** (attempt - 1)
    moves = widths * first_sizes(observer, z) * rng.standard_normal((_SEARCH_POINTS, len(z)))
    moves[1::4] = np.abs(moves[1::4])  # Simulators often need every unknown to be positive.
    points = np.array([evidence.inside(pieces, x) for x in unknowns.to_x(z + moves)])
    seen = yield from observer.observe(None, unknowns.to_z(points))
    if seen.frame is None or not seen.works.any():
        return None
    totals = [seen.frame.total(residuals) for residuals in seen.residuals[seen.works]]
    best: Array = seen.z[seen.works][np.argmin(totals)]
    return best


def begin(observer: Observer, z: Array, rng: np.random.Generator) -> Sampling[Local | None]:
    setup, sizes = observer.setup, first_sizes(observer, z)
    differenced = not all(part.gradient for part in setup.parts.values())
    lower, upper = (side - z for side in observer.unknowns.bounds())
    widths = _first_widths(observer, sizes)
    moves = inside(np.diag(jittered(widths, rng)), lower, upper)[: len(z) * differenced]
    seen = yield from observer.observe(None, np.vstack([z, z + moves]), centres=1, whole=1)
    if (frame := seen.frame) is None or not seen.works[0]:
        return None
    jacobian = seen.jacobians.get(0, np.zeros((frame.size, len(z))))
    centre = Linearisation(
        seen.x[0], seen.z[0], seen.values[0].copy(), seen.residuals[0].copy(), jacobian
    )
    magnitudes = frame.magnitudes(centre.values)
    measured = any(reading.is_measured for reading in frame.readings)
    reference = frame.reference(centre.values)
    rounding = np.empty(0)
    if differenced:
        limit = _TOO_MUCH * max(reference, float(np.linalg.norm(magnitudes)))
        limits = np.where(frame.fitted & (limit > 0) & (measured | (z == 0)), limit, np.inf)
        rounding = noise.rounding(frame, centre.values, seen.values[1:])
        centre = yield from _settle(observer, frame, centre, seen, sizes, limits)
    if frame.fitted and setup.problem.scale is None:
        sizes = yield from _natural_sizes(observer, frame, centre, sizes, reference)
    history, zeros = History(), np.zeros(frame.size)
    if (
        differenced
        and not centre.age
        and not any(f.smoothness for f in frame.functions)
        and not frame.fitted
    ):
        centre, history = yield from _mirror(observer, frame, centre)
    return Local(observer, frame, centre, sizes, reference, history, noise.Noise(rounding), zeros)


def _mirror(
    observer: Observer, frame: Frame, centre: Linearisation
) -> Sampling[tuple[Linearisation, History]]:
    """With no loss to give the first step its curvature, fit a parabola along each unknown."""
    z, first = centre.z, centre.moves.diagonal()
    lower, upper = observer.unknowns.bounds()
    second = np.where((z - first >= lower) & (z - first <= upper), -first, first / 2)
    seen = yield from observer.observe(frame, z + np.diag(second), whole=0)
    second = (seen.z - z).diagonal()
    usable = seen.works & (second != 0) & (second != first) & ~frame.derived[:, None]
    with np.errstate(all="ignore"):
        slopes = (seen.residuals - centre.residuals).T / second
        bends = np.where(usable, 2 * (centre.jacobian - slopes) / (first - second), 0.0)
    jacobian = centre.jacobian - bends * first / 2
    return replace(centre, jacobian=jacobian), History(diagonal=bends)


def _natural_sizes(
    observer: Observer, frame: Frame, centre: Linearisation, sizes: Array, reference: float
) -> Sampling[Array]:
    """An unknown's natural size is the change that would make up the measurements.

    One that starts at zero takes it. If it is far above the start, it is tested with a long move:
    an unknown that is still linear there was merely started too small.
    """
    unknowns, z, slopes = observer.unknowns, centre.z, np.linalg.norm(centre.jacobian, axis=0)
    known = ~unknowns.logged & (slopes * sizes > reference / _MOST_FEEBLE) & (reference > 0)
    natural = np.where(known, reference / np.where(known, slopes, 1.0), sizes)
    sizes = np.where((z == 0) & (natural <= _FEEBLE * sizes), natural, sizes)
    if (feeble := np.flatnonzero(natural > _FEEBLE * sizes)).size:
        moves = np.diag(_FIRST_WIDTH * natural * np.where(z < 0, -1, 1))[feeble]
        moves = inside(moves, *(side - z for side in unknowns.bounds()))
        seen = yield from observer.observe(frame, z + moves)
        expected = (seen.z - z) @ centre.jacobian.T
        misses = np.linalg.norm(seen.residuals - centre.residuals - expected, axis=1)
        linear = seen.works & (misses < _TOO_MUCH * np.linalg.norm(expected, axis=1))
        sizes[feeble[linear]] = natural[feeble[linear]]
    return sizes


def _settle(
    observer: Observer,
    frame: Frame,
    centre: Linearisation,
    seen: Observed,
    sizes: Array,
    limits: Array,
) -> Sampling[Linearisation]:
    """Try each poor move again, until all are sound. `limits` bounds the change that each makes."""
    z, rows, asked = centre.z, ~frame.derived, np.arange(len(sizes))
    lower, upper = (side - z for side in observer.unknowns.bounds())
    moves, residuals = np.zeros((len(z), len(z))), np.tile(centre.residuals, (len(z), 1))
    widths, trend = _FIRST_WIDTH * sizes, np.zeros(len(z))
    for turn in range(_MOST_ROUNDS + 1):
        found = slice(-len(asked), None)
        works, tried = seen.works[found], seen.z[found] - z
        moves[asked[works]] = tried[works]
        residuals[asked[works]] = np.where(rows, seen.residuals[found], centre.residuals)[works]
        changes = np.linalg.norm(residuals[asked] - centre.residuals, axis=1)
        shorter = (~works | (changes > limits[asked])) & (trend[asked] <= 0)
        longer = works & (changes == 0) & (trend[asked] >= 0) & (_LONGER * widths < sizes)[asked]
        # A failure may lie on one side only, so the other is tried before a shorter move.
        widths[asked] *= np.where(longer, _LONGER, np.where(works | bool(turn), _SHORTER, 1.0))
        trend[asked] = longer * 1.0 - shorter
        signs = np.where(tried[np.arange(len(asked)), asked] < 0, -1, 1) * np.where(works, 1, -1)
        asked, signs = asked[shorter | longer], signs[shorter | longer]
        if turn == _MOST_ROUNDS or not len(asked):
            break
        again = inside(signs[:, None] * np.diag(widths)[asked], lower, upper)
        seen = yield from observer.observe(frame, z + again, whole=0)
    found_centre = regress(centre, moves, residuals, sizes)
    if rows.all():
        return found_centre
    jacobian = np.where(rows[:, None], found_centre.jacobian, centre.jacobian)
    return replace(found_centre, jacobian=jacobian)
