"""Draws from the posterior, once a fit has converged.

The posterior is the objective's HJ density with no pull to a point, `exp(-objective / T)`, within
the bounds and limits. It is flat in the user's units where no term says otherwise. `T` is one for
measurements with a `sigma`, and else the variance that their residuals show. The first proposal
is the linear model's Gaussian, with heavier tails. A last batch runs the simulator at some of the
draws, for the bands of its outputs.
"""

from dataclasses import dataclass, replace

import numpy as np

from hjprox.base.arrays import Array
from hjprox.models.outputs.local import Local
from hjprox.models.outputs.state import Posterior
from hjprox.models.outputs.uncertainty import first_proposal
from hjprox.planning.readings import split
from hjprox.result import Uncertainty
from hjprox.sampling.mixture import Mixture, resample
from hjprox.sampling.population import LEAST_WORTH, LEVELS, MOST_ROUNDS, Population
from hjprox.sampling.rounds import Sampling
from hjprox.splitting.functions import objective

# A round has at least this many points, and this many for each unknown, to fit a proposal to.
_LEAST_ROUND, _PER_UNKNOWN = 400, 100
# A round draws at most this many times its size, in search of points within the bounds, or the
# second if it has found none.
_MOST_TRIES, _FIRST_TRIES = 200, 10
# The bands' ends are then good to a twentieth of their width.
_BAND_RUNS = 200
# The outputs of one call to the evaluator hold at most this many numbers.
_MOST_NUMBERS = 2**24
# The linear interval is this many standard errors to each side, and may miss by this share of it.
_NORMAL_95, _DISAGREEMENT = 1.645, 0.15


def begin(local: Local, message: str, precision: float) -> Posterior:
    root, temperatures = first_proposal(local)
    count = root.shape[1]
    first = Mixture(np.ones(1), np.zeros((1, count)), np.eye(count)[None])
    return Posterior(
        Population([first]), local.size[:, None] * root, temperatures, message, precision
    )


def _coordinates(local: Local, posterior: Posterior, points: Array) -> Array:
    return np.asarray(local.centre.z + points @ posterior.root.T)


def _allowed(local: Local, z: Array) -> Array:
    """Which points keep to the bounds and to the known constraints."""
    setup = local.observer.setup
    lower, upper = setup.unknowns.bounds()
    allowed = np.all((z >= lower) & (z <= upper), axis=1)
    for piece in (piece for piece in setup.known if piece.function.constrains):
        for row in np.flatnonzero(allowed):
            u = piece.map.forward(setup.unknowns.to_x(z[row]))
            slack = 1e-8 * (np.abs(u).max() + np.abs(piece.map.forward(setup.scale)).max())
            allowed[row] = np.abs(u - piece.function.project(u)).max() <= slack
    return np.asarray(allowed)


def _terms(local: Local, x: Array, residuals: Array) -> Array:
    parts = zip(local.frame.functions, local.frame.rows, strict=True)
    known = objective(local.observer.setup.known, x)
    return np.array([*(f.value(residuals[rows]) for f, rows in parts), known])


def _densities(local: Local, temperatures: Array, z: Array) -> Sampling[Array]:
    frame, unknowns, densities = local.frame, local.observer.unknowns, []
    levels = _terms(local, local.centre.x, local.centre.residuals)
    slack = local.observer.setup.options.tolerance * local.magnitudes + 3 * local.errors
    for part in np.array_split(z, len(z) * max(frame.size, frame.outputs) // _MOST_NUMBERS + 1):
        seen = yield from local.observer.observe(frame, part)
        volumes = np.log(unknowns.slopes(seen.x)).sum(axis=1)
        for x, r, works, volume in zip(seen.x, seen.residuals, seen.works, volumes, strict=True):
            holds = works and not (frame.limited.any() and np.any(frame.outside(r) > slack))
            rises = _terms(local, x, r) - levels if holds else np.inf
            densities.append(volume - np.sum(rises / temperatures))
    return np.array(densities)


def _is_over(local: Local, posterior: Posterior) -> bool:
    population, wanted = posterior.population, local.observer.setup.options.draws or 0
    barren = len(population.tries) >= MOST_ROUNDS // 10 and not population.ends
    usable = posterior.root.size and np.isfinite(posterior.root).all()
    return (
        not usable or barren or population.settled(wanted) or len(population.tries) >= MOST_ROUNDS
    )


def advance(local: Local, posterior: Posterior, rng: np.random.Generator) -> Sampling[Posterior]:
    """One round, or the batch for the bands."""
    options, population = local.observer.setup.options, posterior.population
    if _is_over(local, posterior):
        if not population.ends:
            return replace(posterior, finished=True)
        picks = population.points[resample(population.weights, _BAND_RUNS, rng)]
        seen = yield from local.observer.observe(local.frame, _coordinates(local, posterior, picks))
        values = seen.values[seen.works, : local.frame.outputs]
        bands = np.quantile(values, LEVELS, axis=0) if len(values) else None
        return replace(posterior, bands=bands, finished=True)
    size = max(_LEAST_ROUND, _PER_UNKNOWN * posterior.root.shape[1], (options.draws or 0) // 2)
    size = max(size, options.batch or 0)
    points, tries = np.empty((0, posterior.root.shape[1])), 0
    while len(points) < size and tries < (_MOST_TRIES if len(points) else _FIRST_TRIES) * size:
        tried = population.proposals[-1].draw(size, rng)
        (inside,) = np.nonzero(_allowed(local, _coordinates(local, posterior, tried)))
        inside = inside[: size - len(points)]
        points = np.vstack([points, tried[inside]])
        tries += size if len(points) < size else int(inside[-1]) + 1
    z = _coordinates(local, posterior, points)
    densities = (yield from _densities(local, posterior.temperatures, z)) if len(z) else np.empty(0)
    return replace(posterior, population=population.grown(points, densities, tries, rng))


@dataclass(frozen=True)
class Drawn:
    uncertainty: Uncertainty
    warnings: list[str]


def summarise(local: Local, posterior: Posterior, linear: Uncertainty) -> Drawn:
    population, unknowns = posterior.population, local.observer.unknowns
    wanted = local.observer.setup.options.draws or 0
    if not population.ends:
        reason = (
            "the posterior has no volume that could be sampled, as under an equality on outputs"
        )
        return Drawn(linear, [f"There are no draws: {reason}."] * posterior.finished)
    rng, weights = np.random.default_rng(0), population.weights
    x = unknowns.to_x(_coordinates(local, posterior, population.points))
    intervals = np.quantile(x, LEVELS, axis=0, weights=weights, method="inverted_cdf")
    order = np.argsort(population.points[:, -1])  # Strata along the widest axis.
    drawn = {
        "draws": x[order[rng.permutation(resample(weights[order], wanted, rng))]],
        "intervals": intervals,
        "effective_draws": min(population.worth, wanted),
        "bands": {} if posterior.bands is None else split(posterior.bands, local.frame.shapes),
    }
    warnings = []
    if not population.settled(wanted):
        warnings.append(
            f"The draws have not settled, and are worth {population.worth:.0f} independent ones of "
            f"the {max(wanted, LEAST_WORTH)} sought. Bound what the measurements don't fix."
        )
    reach = _NORMAL_95 * np.outer([-1, 1], linear.standard_errors.ravel())
    misses = np.abs(local.centre.x + reach - intervals).max(axis=0)
    if (off := np.flatnonzero(misses > _DISAGREEMENT * (intervals[1] - intervals[0]))).size:
        names = ", ".join(unknowns.name(index) for index in off[:10])
        warnings.append(
            f"The linear error bars disagree with the draws for {names}: use `intervals`."
        )
    return Drawn(linear.model_copy(update=drawn | {"notes": linear.notes + warnings}), warnings)
