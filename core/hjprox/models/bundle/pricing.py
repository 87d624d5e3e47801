"""Prices on sampled constraints.

Such a constraint is seen only through its violation. Past some finite price, the objective plus
price times violation has the constrained minimum. The price is raised until it is past that.
"""

from dataclasses import replace

import numpy as np

from hjprox.base.arrays import Array
from hjprox.models.bundle.belief import Belief
from hjprox.planning.sampled import SampledTerm
from hjprox.sampling.curvature import scaled

# Small rises come first, since too high a price slows the run. Large ones find infeasibility.
_RISES = (3.0,) * 6 + (30.0,) * 6
# A step must remove this share of the violation, or the price rises.
_PROGRESS = 0.1
# After this many rises the objective weighs nothing beside the violation, which then is least.
_MOST_RISES = len(_RISES) + 3


def opening(sites: list[SampledTerm], beliefs: list[Belief], spread: float) -> list[Belief]:
    """Price a violation of one scale at what the objective changes by over that distance."""
    return [
        replace(belief, price=(spread or 1.0) / float(np.linalg.norm(site.scale)))
        if site.constrains
        else belief
        for site, belief in zip(sites, beliefs, strict=True)
    ]


def steer(sites: list[SampledTerm], beliefs: list[Belief], candidate: Array) -> list[Belief]:
    """Raise the prices if the models, at their minimum, choose to leave the violation as it is."""
    now, then = np.zeros((2, len(sites)))
    for place, (site, belief) in enumerate(zip(sites, beliefs, strict=True)):
        if site.constrains:
            model = belief.surrogate
            now[place] = model.level.sum()
            then[place] = np.maximum(model.heights(site.locate(candidate)).max(axis=1), 0).sum()
    return [
        _raised(belief) if left > (1 - _PROGRESS) * violation > 0 else belief
        for belief, violation, left in zip(beliefs, now, then, strict=True)
    ]


def _raised(belief: Belief) -> Belief:
    model = belief.surrogate
    rise = _RISES[belief.rises] if belief.rises < len(_RISES) else 1.0
    softer = replace(
        model, curvature=scaled(model.curvature, np.full(len(model.level), rise**-0.5))
    )
    return replace(belief, surrogate=softer, price=rise * belief.price, rises=belief.rises + 1)


def hopeless(beliefs: list[Belief]) -> bool:
    return any(belief.rises > _MOST_RISES for belief in beliefs)
