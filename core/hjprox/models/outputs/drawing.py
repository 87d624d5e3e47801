"""Draws a batch around the model's minimum, and measures a Jacobian on it."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from hjprox.base.arrays import Array
from hjprox.models.outputs import noise, probing, ripple
from hjprox.models.outputs.local import Linearisation, Local
from hjprox.models.outputs.observing import Observed
from hjprox.models.outputs.probing import Probes
from hjprox.models.outputs.state import CHECK, FULL, BatchPlan
from hjprox.models.outputs.stencil import Design, inside, jittered, regress
from hjprox.sampling.rounds import Sampling
from hjprox.splitting.ball import singular_axes

Rows = NDArray[np.intp]

# A line for the noise is this share of the stencil, so that its cubic term is 3e-5 of theirs.
_LINE_SHARE = 0.03
# Where noise is not measured, a check's moves are no shorter. Their bias then costs a gap of 1e-10.
_CHECK_WIDTH = 1e-5
# A neighbour lies this share of the step away, which is about the length of the next step.
_NEIGHBOUR = 0.2
# A plateau doesn't begin within this share of a size.
_SHORT = 1e-3
# Moves that fail are tried again this many times, each time reversed and shorter.
_RETRIES = 3
_SHORTER = 0.3


@dataclass(frozen=True)
class Site:
    """A point of a batch, and the moves of its stencil, in `z`."""

    z: Array
    moves: Array


@dataclass(frozen=True)
class Batch:
    sites: list[Site]
    decrease: float
    """What the model predicts at the first."""
    line: Array
    """The move along which noise is measured from the first site, if it is."""
    rays: Array
    """The moves from there that look for a ripple, one a row."""
    probes: Probes | None = None


@dataclass(frozen=True)
class Trial:
    """An evaluated batch."""

    local: Local
    """The model that drew it, with the noise that it showed."""
    point: Linearisation | None
    """At the best site. None if they all failed."""
    step: Array
    """The move to that site."""
    decrease: float
    others: list[Linearisation]
    """At the other sites."""
    probes: Probes | None = None
    probed: list[Linearisation | None] | None = None
    contradicted: bool = False
    """The user's derivatives disagree with the values on the line."""

    @property
    def length(self) -> float:
        return float(np.linalg.norm(self.step / self.local.size))


def _stencil(local: Local, plan: BatchPlan, z: Array, rng: np.random.Generator) -> Array:
    """The moves around a site. Under random noise, spare room goes to repeats of them and of it."""
    if not plan.stencil or local.frame.derived.all():
        return np.empty((0, len(z)))
    design = Design(local, (z - local.centre.z) / local.size)
    repeats = max(local.sites // 3, plan.repeats) if local.is_random else 0
    mirrored = plan.mirrored or bool(repeats)
    least = design.step_widths() if plan.kind != CHECK else _CHECK_WIDTH * (not plan.listen)
    if plan.kind != CHECK and np.array_equal(z, local.centre.z):
        least = max(_CHECK_WIDTH, _LINE_SHARE * local.narrowest)
    widths = np.maximum(design.clear_widths(mirrored), least)
    moves = [design.moves(widths, mirrored, rng) for _ in range(max(repeats, 1))]
    moves.append(np.zeros((repeats * len(z), len(z))))
    return np.asarray(np.vstack(moves) * local.size)


def _line(local: Local, d: Array, rng: np.random.Generator) -> Array:
    if local.frame.derived.all():
        across = _CHECK_WIDTH * 10 * rng.standard_normal(len(d))
    else:
        design = Design(local, d)
        widths = np.maximum(design.clear_widths(False), design.step_widths())
        across = rng.choice([-1.0, 1.0], len(d)) * np.maximum(widths, _CHECK_WIDTH) @ design.axes
    line = np.sign(across) * np.maximum(_LINE_SHARE * np.abs(across), 8 * local.resolution)
    return np.asarray(inside(line[None], *(side - d for side in local.limits))[0] * local.size)


def _neighbours(local: Local, d: Array, count: int, rng: np.random.Generator) -> Array:
    """Sites around the candidate, whose Jacobians give its curvature along the weakest axes."""
    axes = singular_axes(local.jacobian)[1][::-1][:count]
    moves = jittered(np.full(len(axes), _NEIGHBOUR * np.linalg.norm(d)), rng)[:, None] * axes
    moves = inside(moves, *(side - d for side in local.limits))
    return probing.within_sets(local, local.centre.z + (d + moves) * local.size)


def lay_out(local: Local, plan: BatchPlan, rng: np.random.Generator) -> Batch:
    d, places = (plan.candidate - local.centre.z) / local.size, [plan.candidate, *plan.others]
    if plan.kind == FULL and d.any() and local.sites > len(places) and not local.is_random:
        places += list(_neighbours(local, d, local.sites - len(places), rng))
    sites = [Site(z, _stencil(local, plan, z, rng)) for z in places]
    line = _line(local, d, rng) if plan.listen else np.empty(0)
    far = plan.listen and (plan.far or local.noise.rippled) and not local.is_random
    rays = ripple.rays(local, d, rng) if far else np.empty((0, len(d)))
    return Batch(sites, plan.decrease, line, rays)


def evaluate(local: Local, batch: Batch) -> Sampling[Trial]:
    """One wait, and more only for moves of the best site's stencil that fail."""
    sites, first = batch.sites, batch.sites[0].z
    line = (
        first + noise.LINE[:, None] * batch.line if batch.line.size else np.empty((0, len(first)))
    )
    probes = line[:0]
    if batch.probes:
        probes = probing.within_sets(local, first + batch.probes.moves * local.size)
    groups = [np.array([site.z for site in sites]), line, first + batch.rays, probes]
    groups += [site.z + site.moves for site in sites]
    ends = np.cumsum([len(group) for group in groups]).tolist()
    seen = yield from local.observer.observe(local.frame, np.vstack(groups), len(sites), ends[3])
    _, on_line, on_rays, at_probes, *stencils = np.split(np.arange(ends[-1]), ends[:-1])

    working = [row for row in range(len(sites)) if seen.works[row]]
    if not working:
        return Trial(local, None, first - local.centre.z, batch.decrease, [])
    best = min(working, key=lambda row: local.merit(seen.x[row], seen.residuals[row]))
    points = {row: _measure(local, seen, row, stencils[row]) for row in working}
    point, contradicted = points.pop(best), False
    if local.merit(point.x, point.residuals) <= local.level + 3 * local.blur:
        failed = seen.z[stencils[best][~seen.works[stencils[best]]]] - point.z
        point = yield from _complete(local, point, failed)
        if len(near := stencils[best][seen.works[stencils[best]]]):
            rounding = noise.rounding(local.frame, point.values, seen.values[near])
            local = replace(local, noise=replace(local.noise, rounding=rounding))
    if seen.works[0] and seen.works[on_line].sum() == len(noise.LINE):
        local, contradicted = _listen(local, seen, on_line, on_rays)
    probed = [_carried(local, seen, row, False) if seen.works[row] else None for row in at_probes]
    step, others = point.z - local.centre.z, list(points.values())
    d = step / local.size
    decrease = local.level - local.modelled(d, local.predict(d)[0]) if best else batch.decrease
    decrease = max(decrease, batch.decrease / 10)
    return Trial(local, point, step, decrease, others, batch.probes, probed, contradicted)


def _carried(local: Local, seen: Observed, row: int, bent: bool = True) -> Linearisation:
    """A point of the batch, with the Jacobian that the model foretells, or that the user gives."""
    centre, jacobian = local.centre, local.centre.jacobian
    if bent:
        jacobian = local.predict((seen.z[row] - centre.z) / local.size)[1] / local.size
    age, derived = centre.age + 1, local.frame.derived
    if row in seen.jacobians:
        jacobian = np.where(derived[:, None], seen.jacobians[row], jacobian)
        age *= not derived.all()
    place = seen.x[row], seen.z[row], seen.values[row].copy(), seen.residuals[row].copy()
    return Linearisation(*place, jacobian, centre.moves, age)


def _measure(local: Local, seen: Observed, row: int, stencil: Rows) -> Linearisation:
    point = _carried(local, seen, row)
    if not len(stencil):
        return point
    usable = stencil[seen.works[stencil]]
    if (again := usable[np.all(seen.z[usable] == point.z, axis=1)]).size and local.is_random:
        mean = np.mean([point.residuals, *seen.residuals[again]], axis=0)
        point = replace(point, residuals=np.where(local.frame.derived, point.residuals, mean))
    # A short move that changed nothing, where a change was due, fell between two lines of a grid.
    moves, residuals, rows = seen.z[usable] - point.z, seen.residuals[usable], ~local.frame.derived
    for place in np.flatnonzero(np.all((residuals == point.residuals) | ~rows, axis=1)):
        due = np.any(np.abs(point.jacobian @ moves[place])[rows] > 10 * local.errors[rows])
        moves[place] *= not (due and np.linalg.norm(moves[place] / local.size) < _SHORT)
    return _regress(local, point, moves, residuals)


def _regress(local: Local, point: Linearisation, moves: Array, residuals: Array) -> Linearisation:
    if (derived := local.frame.derived).any():
        residuals = np.where(derived, point.residuals + moves @ point.jacobian.T, residuals)
    return regress(point, moves, residuals, local.size)


def _complete(local: Local, point: Linearisation, failed: Array) -> Sampling[Linearisation]:
    """Fill the gaps that failed moves left in a stencil."""
    lower, upper = (side - point.z for side in local.observer.unknowns.bounds())
    moves = point.moves if len(point.moves) + len(failed) >= len(point.z) else failed[:0]
    moves = moves.reshape(-1, len(point.z))
    for _ in range(_RETRIES if point.age and len(failed) else 0):
        failed = inside(-_SHORTER * failed, lower, upper)
        seen = yield from local.observer.observe(local.frame, point.z + failed, whole=0)
        residuals = np.vstack(
            [point.residuals + moves @ point.jacobian.T, seen.residuals[seen.works]]
        )
        moves, failed = np.vstack([moves, seen.z[seen.works] - point.z]), failed[~seen.works]
        point = _regress(local, point, moves, residuals)
        moves = point.moves.reshape(-1, len(point.z))
        if not point.age or not len(failed):
            break
    return point


def _changes(seen: Observed, rows: Rows, places: Array, jacobian: Array) -> Array:
    """Points that a format has rounded lie beside their line, by a change that the model knows."""
    moves, changes = seen.z[rows] - seen.z[0], seen.residuals[rows] - seen.residuals[0]
    return np.asarray(changes - (moves - places[:, None] * moves[-1]) @ jacobian.T)


def _listen(local: Local, seen: Observed, rows: Rows, rays: Rows) -> tuple[Local, bool]:
    """Take in the noise on the line, and test the user's derivatives against its slope."""
    jacobian, move = _carried(local, seen, 0).jacobian, seen.z[rows[-1]] - seen.z[0]
    changes, expected = _changes(seen, rows, noise.LINE, jacobian), jacobian @ move
    errors = noise.scatter(noise.LINE, changes, expected)
    level = float(np.linalg.norm(local.frame.magnitudes(seen.values[0])))
    repeat = local.costly(seen.residuals[rows[0]]) - local.costly(seen.residuals[0])
    tolerance = local.observer.setup.options.tolerance
    random = abs(repeat) > 1e-3 * tolerance * abs(local.level)
    heard, waves = local.noise, None
    if len(rays) and seen.works[rays].all():
        along = [_changes(seen, ray, ripple.PLACES, jacobian) for ray in np.split(rays, 2)]
        ceiling = ripple.ceiling(local.centre.residuals, local.centre.jacobian)
        waves = ripple.amplitudes(np.array(along), ceiling)
        if heard.rippled and np.linalg.norm(local.errors) > ceiling:
            heard = noise.Noise(heard.rounding)
    local = replace(local, noise=heard.with_line(errors, level, random, waves))
    curve, slope, _ = np.polyfit(np.r_[0.0, noise.LINE], np.vstack([0 * expected, changes]), 2)
    doubt = 1e-3 * (np.abs(jacobian) @ np.abs(move)) + np.abs(curve) + 30 * local.errors
    derived = local.frame.derived
    wrong = np.linalg.norm((slope - expected)[derived]) > np.linalg.norm(doubt[derived])
    return local, bool(wrong)
