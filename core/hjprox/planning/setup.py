"""A problem made ready to iterate on: its pieces, its sampled sites, its start and its scale."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

import numpy as np

from hjprox.base.arrays import Array, Shape, ShapeError, check_fits
from hjprox.errors import ProblemError
from hjprox.options import Options
from hjprox.planning.feasibility import approach
from hjprox.planning.interior import Interior
from hjprox.planning.layout import Layout, Slot
from hjprox.planning.sampled import SampledTerm
from hjprox.problem import Problem, given_start
from hjprox.splitting.functions import BoundTerm, Clipped, Piece, Zero
from hjprox.terms.base import KnownTerm
from hjprox.terms.black_box import BlackBox
from hjprox.terms.losses import Quadratic
from hjprox.terms.sets import Interval

# A singular matrix that was saved in single precision can have eigenvalues this far below zero.
_ROUNDED_EIGENVALUE = 1e-6


@dataclass(frozen=True)
class Setup:
    options: Options
    layout: Layout
    pieces: list[Piece]
    """One for each slot. A sampled term's holds `Zero`, until a method puts its own there."""
    sites: dict[int, SampledTerm]
    """The sampled terms, by their place among the pieces."""
    start: Array
    scale: Array
    contradictory: bool
    """The constraints were shown to have no point in common."""
    _: KW_ONLY
    least_scale: Array | None = None
    """With no `scale` given: the size of each start, which may be far below `scale`."""
    bounds_only: bool = False
    """Beside the sampled terms there are at most bounds on the unknowns."""
    shape: Shape = ()
    names: tuple[str, ...] = ()
    """Of the unknowns, if they have any."""

    @cached_property
    def interior(self) -> Interior | None:
        """Of the known constraints, if there are any beyond bounds and they leave room."""
        sets = [piece for piece in self.pieces if piece.function.constrains]
        if all(piece.direct and piece.function.entrywise for piece in sets):
            return None
        lower, upper = _plain_bounds(sets, len(self.start))
        return Interior.of(sets, self.start, self.scale, np.where(upper > lower, 1.0, 0.0))

    def name(self, entry: int) -> str:
        if self.names:
            return self.names[entry]
        return f"x[{', '.join(map(str, np.unravel_index(entry, self.shape)))}]"

    def with_scale(self, scale: Array) -> "Setup":
        sites = {place: site.with_scale(scale) for place, site in self.sites.items()}
        return replace(self, scale=scale, sites=sites)

    @property
    def declared_noisy(self) -> bool:
        return any(site.box and site.box.noisy for site in self.sites.values())

    @property
    def calls_per_point(self) -> int:
        """The evaluations that one value of the objective takes."""
        return len(self.sites)


def starting_point(problem: Problem, options: Options) -> Array:
    if options.warm_start is None:
        return given_start(problem)
    try:
        check_fits("warm_start", options.warm_start.x, problem.shape)
    except ShapeError as error:
        raise ProblemError(str(error), ("options", "warm_start")) from None
    return options.warm_start.x


def check_convex(problem: Problem) -> None:
    for index, term in enumerate(problem.terms):
        if isinstance(term, Quadratic) and term.factor:
            lowest, highest = term.spectrum[0][[0, -1]]
            if lowest < -_ROUNDED_EIGENVALUE * highest:
                message = f"terms[{index}].matrix is not positive semidefinite"
                message += f": it has the eigenvalue {lowest:.3g}"
                raise ProblemError(message, ("problem", "terms", index, "matrix"))


def make_setup(problem: Problem, options: Options, layout: Layout) -> Setup:
    check_convex(problem)
    bounds = [BoundTerm.of(term, problem.shape) for term in problem.terms]

    def piece(slot: Slot) -> Piece:
        bound = bounds[slot.term]
        phi = bound.phi.domain if isinstance(bound.phi, BlackBox) and slot.domain else bound.phi
        if slot.sampled or not isinstance(phi, KnownTerm):
            return Piece(bound.map, Zero())
        first = bound.exact(phi)
        intervals = [piece(interval).function for interval in slot.intervals]
        return Piece(first.map, Clipped(first.function, intervals)) if intervals else first

    pieces = [piece(slot) for slot in layout.slots]
    x0 = np.broadcast_to(starting_point(problem, options), problem.shape).flatten()
    lower, upper = _plain_bounds(pieces, len(x0))
    if problem.scale is None:
        widths = np.where(upper > lower, (upper - lower) / 2, np.inf)
        scale = np.minimum(np.maximum(np.abs(np.clip(x0, lower, upper)), 1.0), widths)
        # A warm start's entries may be small by chance, so only the problem's own show a size.
        given = np.clip(np.broadcast_to(given_start(problem), problem.shape).ravel(), lower, upper)
        least = np.where(given != 0, np.minimum(np.maximum(abs(given), abs(x0)), scale), scale)
    else:
        least, scale = None, np.broadcast_to(problem.scale, problem.shape).flatten()

    sets = [
        piece(part)
        for slot in layout.slots
        for part in (replace(slot, intervals=()), *slot.intervals)
    ]
    sets = [part for part in sets if part.function.constrains]
    start, contradictory = approach(sets, np.clip(x0, lower, upper), scale) if sets else (x0, False)
    sites = {}
    for place, slot in enumerate(layout.slots):
        if slot.sampled:
            site = SampledTerm.of(slot.term, bounds[slot.term], scale)
            if slot.direct and options.estimator != "paper":
                # Simulators often break outside the problem's bounds, so samples keep inside.
                sides = site.index.gather(lower, -np.inf), site.index.gather(upper, np.inf)
                site = replace(site, lower=sides[0], upper=sides[1])
            sites[place] = site
    start = start if contradictory else np.clip(start, lower, upper)
    others = [(slot, problem.terms[slot.term]) for slot in layout.slots if not slot.sampled]
    bounds_only = all(s.direct and (s.domain or isinstance(t, Interval)) for s, t in others)
    return Setup(
        options,
        layout,
        pieces,
        sites,
        start,
        scale,
        contradictory,
        least_scale=least,
        bounds_only=bounds_only,
        shape=problem.shape,
    )


def _plain_bounds(pieces: list[Piece], size: int) -> tuple[Array, Array]:
    """The bounds that stand directly on the unknowns. The layout puts them all in one piece."""
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    for piece in pieces:
        if piece.direct and piece.function.entrywise:
            lower, upper = piece.function.project(lower), piece.function.project(upper)
    return lower, upper
