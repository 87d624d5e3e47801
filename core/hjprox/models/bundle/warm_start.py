"""What a result hands on to a warm start: the scale, each curvature, and the cuts.

The next problem may have other data or other terms. A curvature is only a first guess, so it is
taken if its shape fits. Cuts are evidence, so they are taken only if the term still has exactly
the value that it had, and they are audited like any others.
"""

from dataclasses import replace

import numpy as np

from hjprox.base.arrays import Array
from hjprox.models.bundle.bundle import Bundle, cut_capacity
from hjprox.models.bundle.state import BundleState
from hjprox.models.bundle.term import TermState
from hjprox.sampling.curvature import is_definite
from hjprox.sampling.stencils import Cut

Learned = dict[str, Array]
# A result travels as JSON, so each term adds at most this many numbers of each kind: 2 MB.
_MOST_NUMBERS = 100_000
_CUT = ("points", "values", "slopes", "slope_error")


def learned(state: BundleState) -> Learned:
    if not state.terms or state.scale is None:
        return {}
    found = {"scale": state.scale, "spread": np.array([state.spread])}
    for place, term in enumerate(state.terms):
        bundle = term.bundle
        if bundle.curvature.size <= _MOST_NUMBERS:
            found[f"{place}.curvature"] = bundle.curvature
        # A term that is not convex has no lower bounds, and a guessed slope is none either.
        kept = ~(bundle.deferred != 0).any(axis=(0, 2)) & (not term.convexity.disproved)
        if kept.any() and 3 * bundle.points[:, kept].size <= _MOST_NUMBERS and not term.warm:
            found |= {f"{place}.{name}": getattr(bundle, name)[:, kept] for name in _CUT}
            found[f"{place}.level"] = bundle.level
    return found if all(np.isfinite(array).all() for array in found.values()) else {}


def fitting(given: Learned, key: str, like: Array) -> Array | None:
    """The array under `key`, if it is finite and shaped `like` the new problem's."""
    array = given.get(key)
    return (
        array
        if array is not None and array.shape == like.shape and np.isfinite(array).all()
        else None
    )


def informed(term: TermState, given: Learned, place: int) -> TermState:
    """A term's first state, with what fits of the earlier run's."""
    curvature = fitting(given, f"{place}.curvature", term.bundle.curvature)
    if curvature is None or not (
        is_definite(curvature).all() and (curvature.ndim == 3 or curvature.min() > 0)
    ):
        return term
    bundle = replace(term.bundle, curvature=curvature)
    capacity = cut_capacity(*bundle.centre.shape)
    for cut in [] if term.warm else _cuts(bundle, given, place)[: capacity - 1]:
        bundle = bundle.with_cut(cut, capacity)
    return replace(term, bundle=bundle)


def _cuts(bundle: Bundle, given: Learned, place: int) -> list[Cut]:
    parts = [given.get(f"{place}.{name}", np.empty(0)) for name in _CUT]
    blocks, size = bundle.centre.shape
    whole = (blocks, parts[1].size // blocks, size)
    fits = [part.shape for part in parts] == [whole, whole[:2], whole, whole]
    same = np.array_equal(given.get(f"{place}.level", ()), bundle.level)
    if not (fits and same and all(np.isfinite(part).all() for part in parts)):
        return []
    cuts = [Cut(*(part[:, which] for part in parts)) for which in range(whole[1])]
    return sorted(cuts, key=lambda cut: float(cut.value.sum()))
