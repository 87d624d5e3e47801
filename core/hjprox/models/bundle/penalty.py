"""The exact penalty on a sampled constraint.

Such a constraint is seen only through its violation `v`. Once the weight `w` passes the
constraint's multiplier, `objective + w v` has the constrained minimum (Han and Mangasarian, 1979).
The weight is raised whenever the models' minimum leaves `v` nearly as it is, which is the steering
rule of Byrd, Nocedal and Waltz (2008).
"""

from dataclasses import dataclass, replace

import numpy as np

from hjprox.base.arrays import Array
from hjprox.base.storing import stored
from hjprox.models.bundle.bundle import Bundle
from hjprox.planning.sampled import SampledTerm
from hjprox.sampling.curvature import scaled

# Small rises come first, since too high a weight slows the run. Large ones find infeasibility.
_RISES = (3.0,) * 6 + (30.0,) * 6
# A step must remove this share of the violation, or the weight rises: the steering rule's own.
_PROGRESS = 0.1
# After this many rises the objective weighs nothing beside the violation, which then is least.
_MOST_RISES = len(_RISES) + 3


@stored("weight", "rises")
@dataclass(frozen=True)
class Penalty:
    weight: float = 1.0
    """What the term's values are multiplied by. It stays 1 unless the term is a constraint."""
    rises: int = 0

    @property
    def exhausted(self) -> bool:
        return self.rises > _MOST_RISES


def first_penalty(site: SampledTerm, spread: float) -> Penalty:
    """A violation of one scale costs what the objective changes by over that distance."""
    weight = (spread or 1.0) / float(np.linalg.norm(site.scale))
    return Penalty(weight) if site.constrains else Penalty()


def steer(penalty: Penalty, bundle: Bundle, candidate: Array) -> tuple[Penalty, Bundle]:
    """Raise the weight if the model, at `candidate`, leaves the violation as it is."""
    left = np.maximum(bundle.heights(candidate).max(axis=1), 0).sum()
    if not left > (1 - _PROGRESS) * bundle.level.sum() > 0:
        return penalty, bundle
    rise = _RISES[penalty.rises] if penalty.rises < len(_RISES) else 1.0
    # The weight multiplies the curvature too, which alone would leave the step as it is.
    softer = scaled(bundle.curvature, np.full(len(bundle.level), rise**-0.5))
    return Penalty(rise * penalty.weight, penalty.rises + 1), replace(bundle, curvature=softer)
