"""What the adaptive estimator found out about a term that its user should know."""

from collections.abc import Iterator

from hjprox.models.bundle.term import TermState
from hjprox.planning.sampled import SampledTerm


def diagnose(site: SampledTerm, term: TermState, slight: float) -> Iterator[str]:
    if site.box is None:
        return
    name, noise = f"terms[{site.term}]", float(term.error.sum())
    if term.convexity.disproved:
        yield (
            f"{name} is not convex: one of its values lies above a chord between two others. "
            "The answer may be only a local minimum, so try other starts."
        )
    if term.noise.random and not site.box.noisy:
        yield (
            f"{name} gave different values at one point, so it was treated as noisy. "
            "Mark it as `noisy` to save the evaluations that found this out."
        )
    if not term.noise.random and term.varied and noise > slight:
        yield (
            f"The values of {name} are rounded or rough, by about {noise:.1g}, which limits the "
            "accuracy. Return more digits, tighten the simulator's own tolerances, or loosen "
            "a `tolerance` that was given."
        )
    if not term.varied:
        yield (
            f"{name} was flat wherever it was sampled. If it should not be, check that it uses "
            "its argument, and that `scale` is large enough to change it."
        )
