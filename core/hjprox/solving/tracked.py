"""A sampled term under the tracking estimator: its prox, and what is kept between its calls."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hjprox.base.arrays import Array
from hjprox.base.storing import stored
from hjprox.planning.costs import tracked_size
from hjprox.planning.sampled import SampledTerm
from hjprox.sampling.curvature import dots
from hjprox.sampling.gate import Gate
from hjprox.sampling.residuals import draw
from hjprox.sampling.tracking import ROUNDING, Quadratic, learn, level, propose
from hjprox.splitting.functions import Function
from hjprox.terms.base import Step

# The mean's error is `sqrt(var r / pairs)` widths. This many samples for each unit of `var r`
# make it a quarter.
_SAMPLES_PER_VARIANCE = 32
# At the noise's own temperature only more samples help. This doubles them in about 15 calls.
_NOISY_GROWTH = 1.1
# A sampled constraint's weight doubles when the mean rests outside the set at this many times the
# cost that the temperature explains. After this many doublings the set counts as out of reach.
_OUTSIDE, _MOST_RISES = 10.0, 40
# Cancellation inside a function leaves errors of up to this share of its range.
_CANCELLATION = 1e-12
# Exact values tie with the centre's by chance in a few samples out of a hundred, at the coldest.
_MANY_TIES = 0.25


@stored("spread", "weight", "samples", "model", "rises", "varied", "noisy", "dipped")
@dataclass(frozen=True)
class TermState:
    spread: float
    """How much the weighted term changed over one `scale` at the start. Zero if that is unknown."""
    weight: float
    """One, or for a constraint the price of its violation, which makes an exact penalty."""
    samples: int
    model: Quadratic | None = None
    rises: int = 0
    varied: bool = False
    """Some batch has held two different values."""
    noisy: bool = False
    """Two values at one point have differed."""
    dipped: bool = False
    """A value has lain above a chord."""

    @property
    def out_of_reach(self) -> bool:
        return self.rises >= _MOST_RISES


@dataclass(frozen=True)
class Cooling:
    floor: float
    """No block is sampled below this temperature."""
    given: bool
    """The floor is the user's, so the first call starts there."""
    hold: bool


class Tracked(Function):
    """A sampled term whose prox is one tracked HJ-Prox call. `arm` comes before each."""

    entrywise = True

    def __init__(self, site: SampledTerm, gate: Gate, samples: int | None) -> None:
        self.site, self._gate, self._samples = site, gate, samples

    def arm(self, state: TermState, cooling: Cooling, rng: np.random.Generator) -> None:
        self.state, self._cooling, self._rng = state, cooling, rng

    def count(self, state: TermState) -> int:
        """The size of the next batch."""
        blocks, size = self.site.lower.shape
        return tracked_size(blocks, size, self._samples, state.samples)

    def value(self, u: Array) -> float:
        return 0.0  # The method adds the sampled value, for the one point that it keeps.

    def prox(self, u: Array, t: Step) -> Array:
        site, state = self.site, self.state
        x = site.index.gather(u)
        steps = site.index.gather(np.broadcast_to(t, u.shape), float(np.mean(t)))
        model = state.model or Quadratic.zero(x, self._first_delta(steps))
        model = replace(model, delta=np.maximum(model.delta, self._cooling.floor))
        proposal = propose(model, x, steps)
        batch = draw(site, self._gate, proposal, self.count(state), state.weight, self._rng)
        self.estimate = learn(model, proposal, batch, self._cooling.hold)
        self.state = self._priced(self._inspected(state))
        return site.index.scatter(self.estimate.model.anchor, u)

    def _first_delta(self, t: Array) -> float:
        """The prox lies `t slope` away, which is one width at `delta = t slope^2`."""
        if self._cooling.given:
            return self._cooling.floor
        widest = float(np.mean(self.site.scale**2 / t))
        slope = self.state.spread / float(self.site.scale.sum())
        return min(float(t.mean()) * slope**2, widest) or widest

    def _inspected(self, state: TermState) -> TermState:
        """The state with the new model, and with what the batch showed of the values."""
        model, batch = self.estimate.model, self.estimate.batch
        state = replace(state, model=model, samples=self._next_count())
        if not self.site.box:
            return replace(state, varied=True)
        rounding = ROUNDING * np.abs(batch.middle) + _CANCELLATION * state.spread
        noisy = state.noisy or self.site.box.noisy or bool(np.any(batch.noise > rounding))
        dipped = not noisy and (state.dipped or bool(np.any(batch.dips() > rounding)))
        varied = state.varied or bool(np.any(batch.values != batch.middle[:, None]))
        if not varied and np.all(self.estimate.proposal.widths < self.site.scale):
            # Rounded values look flat from close by, so the samples widen until they differ.
            return replace(state, model=replace(model, delta=4 * self.estimate.proposal.delta))
        return replace(state, varied=True, noisy=noisy, dipped=dipped)

    def _next_count(self) -> int:
        """Half-way, in ratio, to the batch that the residuals ask for."""
        batch, delta = self.estimate.batch, self.estimate.proposal.delta
        count, size = batch.values.shape[1], batch.z.shape[1]
        variance = float(np.mean(np.minimum(batch.residuals.var(axis=1), size)))
        wanted = _SAMPLES_PER_VARIANCE * variance
        if self.state.noisy:
            wanted = max(wanted, count * (_NOISY_GROWTH if np.any(batch.noise > delta / 4) else 1))
            return 2 * math.ceil(math.sqrt(count * wanted) / 2)
        return 2 * round(math.sqrt(count * wanted) / 2)

    def _priced(self, state: TermState) -> TermState:
        if not self.site.constrains or state.out_of_reach:
            return state
        estimate, size = self.estimate, self.site.lower.shape[1]
        outside = estimate.batch.middle > _OUTSIDE * size * estimate.proposal.delta
        # A block that missed its mean is only on its way back.
        if not np.any(outside & (estimate.missed < 1)):
            return state
        return replace(state, weight=2 * state.weight, rises=state.rises + 1)

    @property
    def sound(self) -> bool:
        """Whether the last batch can count as evidence.

        Failed samples hide a part of the density. Ties in a term that is not convex are the treads
        of rounded values, on which any point looks like a minimum.
        """
        batch, state = self.estimate.batch, self.state
        rounded = state.dipped and bool(np.any(batch.ties() > _MANY_TIES))
        return state.varied and not rounded and not batch.failed.any()

    def slack(self, u: Array, values: Array) -> float:
        """How far below the term's `values` at `u` the last call's plane passes."""
        estimate = self.estimate
        plane = level(estimate) + dots(estimate.model.slope, u - estimate.model.anchor)
        return float(np.abs(self.state.weight * values - plane).sum())
