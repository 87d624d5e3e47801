"""The model's minimum within a trust radius, and the prices of the limits on outputs.

The model is not convex, since `r(d)` is quadratic. It is minimised by sequential convex steps that
cost no evaluation: linearise `r` at `d`, add the curvature `S = sum y_i H_i` of the latest
multipliers, and solve by splitting. The second such step bends the first along a curved valley, or
back onto a curved limit.

A limit costs `price * distance`, which is exact once the price passes the multiplier. Prices rise
until the step does a fair share of what any step could do for the limits (Byrd, Nocedal and
Waltz, 2008), so a step exists even where the linearised limits can't all hold.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from hjprox.base.arrays import Array
from hjprox.models.outputs.local import Local
from hjprox.splitting import evidence
from hjprox.splitting.multipliers import Block, Solution, Subproblem, held, minimise

# Convex steps end once one adds less than this share to the decrease.
_SETTLED = 1e-2
_MOST_STEPS = 8
# They share this many multiplications, about 50 ms, beyond the two that every model gets.
_WORK = 1e8
# A step must mend this share of the violation that could be mended within the radius.
_FAIR_SHARE = 0.7
# Prices rise tenfold at a time, this many times at most for one step.
_MOST_RISES = 6


@dataclass(frozen=True)
class Step:
    d: Array
    z: Array
    """Where it leads, exactly on any bound or kink that holds it."""
    decrease: float
    multipliers: Array
    """The merit's slope in each residual there."""
    slack: float = 0.0
    """How much more the convex problem may have had to give."""

    @property
    def length(self) -> float:
        return float(np.linalg.norm(self.d))


def _subproblem(local: Local, d: Array, y: Array, radius: float, bend: float) -> Subproblem:
    residuals, jacobian = local.predict(d, bend)
    offsets = residuals - jacobian @ d if d.any() else residuals
    parts = zip(local.functions, local.frame.rows, strict=True)
    blocks = [Block(f, offsets[rows], jacobian[rows]) for f, rows in parts] + local.known
    curved = bend and local.curvature and y.any()
    curvature = bend * local.curvature.weighted(y) if curved else None
    return Subproblem(blocks + ([local.bounded] if local.bounded else []), radius, curvature, d)


def _multipliers(local: Local, found: Solution) -> Array:
    return np.concatenate(found.multipliers[: len(local.functions)])


def _destination(local: Local, found: Solution) -> Array:
    """The coordinates after the move, with what a prox holds still taken from that prox."""
    setup, d = local.observer.setup, found.d
    unknowns, z = setup.unknowns, local.centre.z + local.size * d
    if setup.known:
        x, first = unknowns.to_x(z), len(local.functions)
        for at, (piece, block) in enumerate(zip(setup.known, local.known, strict=True), first):
            if piece.direct and not (f := piece.function).curved:
                t = found.steps[at]
                v = block.offset + block.matrix @ d + t * found.multipliers[at]
                p = f.prox(v, t)
                x = np.where(held(f, v, t) > 0.5 if f.entrywise else p == 0, p, x)
        z = np.where(unknowns.logged, z, evidence.inside(setup.pieces, x)[unknowns.free])
    if local.bounded:
        push, (lower, upper) = found.multipliers[-1], unknowns.bounds()
        z = np.where(push > 0, upper, np.where((push < 0) & ~setup.positive, lower, z))
    return np.clip(z, *unknowns.bounds())


def propose(local: Local, radius: float, y: Array, accuracy: float, bend: float = 1.0) -> Step:
    """`y` are the multipliers to begin with, and `bend` the share of the curvature to believe."""
    rows, count = local.jacobian.shape
    most = int(np.clip(_WORK / ((rows + 10 * count) * count**2), 2, _MOST_STEPS))
    found, best, last = Solution(np.zeros(count)), None, local.level
    for _ in range(most if bend and local.curvature else 1):
        warm = replace(found, stiffness=found.stiffness / 25)
        found = minimise(_subproblem(local, found.d, y, radius, bend), warm, accuracy)
        y, z = _multipliers(local, found), _destination(local, found)
        d = (z - local.centre.z) / local.size
        merit = local.modelled(d, local.predict(d, bend)[0])
        if best is None or local.level - merit > best.decrease:
            best = Step(d, z, local.level - merit, y, found.slack)
        if abs(last - merit) <= _SETTLED * best.decrease + accuracy:
            break
        last = merit
    assert best is not None
    return best


def _natural_prices(local: Local) -> Array:
    """At these, each limit pulls as hard as the objective does."""
    frame, residuals = local.frame, local.centre.residuals
    free = replace(local, prices=np.zeros(frame.size))
    level, count = free.level, len(local.size)
    # Over a short move, so that a loss's curvature doesn't count as its slope.
    moves = 1e-3 * np.eye(count)
    changes = [free.modelled(d, residuals + local.jacobian @ d) - level for d in moves]
    pull = float(np.linalg.norm(changes)) / 1e-3 or 1.0
    sizes = np.linalg.norm(local.jacobian, axis=1) + frame.outside(residuals)
    return np.where(frame.limited, pull / np.where(sizes > 0, sizes, 1.0), 0.0)


def steer(local: Local, radius: float, y: Array, accuracy: float) -> Array:
    """The prices for the next step. They fall by halves when they are not needed."""
    frame, natural = local.frame, _natural_prices(local)
    prices = np.maximum(natural, local.prices / 2)
    zero = np.zeros(len(local.size))

    def attempt(prices: Array) -> tuple[float, Array]:
        problem = _subproblem(replace(local, prices=prices), zero, y, radius, 1.0)
        found = minimise(problem, Solution(zero), accuracy)
        pulls = np.abs(_multipliers(local, found))
        broken = frame.outside(local.predict(found.d, 0.0)[0])
        return float(natural @ np.where(_at_price(local, pulls, prices), broken, 0.0)), pulls

    left, pulls = attempt(prices)
    if left:
        now, least = (
            float(natural @ frame.outside(local.centre.residuals)),
            attempt(1e4 * prices)[0],
        )
        enough = least and least + (1 - _FAIR_SHARE) * (now - least) + 1e-9 * now
        for _ in range(_MOST_RISES):
            if left <= enough:
                break
            prices = 10 * prices
            left, pulls = attempt(prices)
    # Twice the multiplier leaves the merit a decrease of its own from mending a violation.
    return np.where(
        frame.limited & (not left), np.maximum(prices, 2 * _coupled(local, pulls)), prices
    )


def _coupled(local: Local, pulls: Array) -> Array:
    """A set that couples its entries has one price, which the multipliers' norm must not pass."""
    parts = zip(local.frame.functions, local.frame.rows, strict=True)
    return np.concatenate(
        [pulls[at] if f.entrywise else 0 * pulls[at] + np.linalg.norm(pulls[at]) for f, at in parts]
    )


def _at_price(local: Local, pulls: Array, prices: Array) -> NDArray[np.bool_]:
    parts = zip(local.frame.functions, local.frame.rows, strict=True)
    own = [prices[at] if f.entrywise else 0 * prices[at] + prices[at].max() for f, at in parts]
    return _coupled(local, pulls) >= 0.999 * np.concatenate(own)
