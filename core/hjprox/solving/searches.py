"""Several searches of one problem, from different starts, that share their batches and the budget.

The first start is the user's. The others form a Latin hypercube over the bounds, or are Gaussian
around the start where a side is open. A search ends early if it has met a better one, or if it
can't catch up with the best. The run's verdict is that of the best search.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, make_dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from hjprox.base.arrays import Array
from hjprox.base.storing import stored
from hjprox.errors import BlackBoxError
from hjprox.models.interface import Model, NoUsablePoint, Summary, Turn, Verdict
from hjprox.planning.origins import Space, origins
from hjprox.planning.setup import Setup
from hjprox.result import Minimum, Status
from hjprox.sampling.gate import Gate
from hjprox.sampling.rounds import Sampling, drive, together
from hjprox.solving.loop import ModelMethod, iterate
from hjprox.solving.method import Method
from hjprox.solving.stopping import Criteria, StoppingState, assess
from hjprox.splitting.evidence import Point

# Two searches have met within this share of the space, or when one's next step would close all
# but a tenth of the way to the other, in place and in value.
_SAME_PLACE = 1e-3
_CLOSING = 0.1
# This many of the best searches always go on to their ends, so that `minima` lists them.
_KEPT = 5
# A search is hopeless if this many times its recent gain, and its gap, would not reach the best.
_CATCH_UP = 20.0
# Its recent gain is an average that forgets this share at each iteration.
_FORGETTING = 0.3
# The budget must allow each search that goes on about this many more iterations.
_ITERATIONS_TO_END = 10
_DROPPED, _MERGED = "dropped", "merged"


@stored("origin", "stopping", "iterations", "pace", "starts", "ending", "cost")
@dataclass(frozen=True)
class Search:
    origin: Array
    stopping: StoppingState = field(default_factory=StoppingState)
    iterations: int = 0
    pace: float = np.inf
    """What it has lately gained, or expected to gain, in an iteration."""
    starts: int = 1
    """Its own, and those of the searches that have met it."""
    ending: str = ""
    """Why it ended early, if it did."""
    cost: int = 0

    @property
    def active(self) -> bool:
        return not self.ending and self.stopping.status == Status.RUNNING


@cache
def _state_type(inner: type) -> type:
    """A list of searches, and of their models' states, which must be typed to be restored."""
    lists = {"searches": list[Search], "models": list[inner]}  # type: ignore[valid-type]
    fields: list[Any] = [(name, kind, field(default_factory=list)) for name, kind in lists.items()]
    kind = make_dataclass("SearchesState", [*fields, ("finalist", int, -1)], frozen=True)
    return stored("searches", "models", "finalist")(kind)


class SearchesMethod(Method[Any]):
    most_iterations = ModelMethod.most_iterations

    def __init__(self, setup: Setup, gate: Gate, make: Callable[[Setup], Model[Any, Any]]) -> None:
        super().__init__(setup, gate)
        self._whole, self._make, self._space = make(setup), make, Space.of(setup)
        self._models: dict[int, Model[Any, Any]] = {}
        inner: type = self._whole.state_type
        self.state_type, self.patience = _state_type(inner), self._whole.patience

    def _model(self, state: Any, place: int) -> Model[Any, Any]:
        """Only the best search goes on to the draws. Each has its share of a wide batch."""
        if place == state.finalist:
            return self._whole
        if place not in self._models:
            options = self.setup.options
            share = (options.batch or 0) // options.starts or None
            update = {"draws": None, "samples": share} | ({"warm_start": None} if place else {})
            own = {
                "start": state.searches[place].origin,
                "options": options.model_copy(update=update),
            }
            self._models[place] = self._make(replace(self.setup, **own))
        return self._models[place]

    def _ranked(self, state: Any) -> list[int]:
        """The searches that have a point and have met no better one, best first."""
        tolerance, searches = self.setup.options.tolerance, state.searches
        places = [k for k, s in enumerate(searches) if s.stopping.best and s.ending != _MERGED]
        return sorted(places, key=lambda place: searches[place].stopping.best.rank(tolerance))

    def _best(self, state: Any) -> int:
        """Of searches that are level to within the tolerance, one that has converged."""
        if state.finalist >= 0:
            return int(state.finalist)
        first, *_ = ranked = self._ranked(state)
        lead = state.searches[first].stopping
        level = lead.best.merit + self.setup.options.tolerance * lead.unit(settled=True)
        ends = ((place, state.searches[place].stopping) for place in ranked)
        return next(
            (k for k, e in ends if e.status == Status.CONVERGED and e.best.merit <= level), first
        )

    def _one(
        self, state: Any, place: int, turn: Turn
    ) -> Sampling[tuple[Any, Summary | None, bool]]:
        search, tolerance = state.searches[place], self.setup.options.tolerance
        goal, strict = (search.stopping.goal(tolerance, settled) for settled in (True, False))
        own = replace(
            turn, iteration=search.iterations, goal=goal, strict=strict, unit=search.stopping.unit()
        )
        try:
            return *(yield from iterate(self._model(state, place), state.models[place], own)), True
        except (NoUsablePoint, np.linalg.LinAlgError):
            return state.models[place], None, False

    def _going(self, state: Any) -> list[int]:
        """The active searches, or the best of them that the budget can see to their ends."""
        ranked = self._ranked(state)
        order = [*ranked, *sorted(set(range(len(state.searches))) - set(ranked))]
        active = [place for place in order if state.searches[place].active]
        cost = max(search.cost for search in state.searches) * _ITERATIONS_TO_END
        return sorted(active[: max(1, self.gate.left // cost)] if cost else active)

    def advance(self, state: Any, turn: Turn) -> tuple[Any, Summary | None]:
        if not state.searches:
            searches = [Search(x) for x in origins(self.setup, self._space, turn.rng)]
            state = self.state_type(searches, [self._whole.state_type() for _ in searches])
        going, before = self._going(state), self.gate.tally.evaluations
        turns = (replace(turn, rng=rng) for rng in turn.rng.spawn(len(going)))
        parts = (self._one(state, place, own) for place, own in zip(going, turns, strict=True))
        outcomes = drive(self.gate, together(*parts))
        cost = -((before - self.gate.tally.evaluations) // max(len(going), 1))
        searches, models, summaries = list(state.searches), list(state.models), dict[int, Summary]()
        options = self.setup.options
        criteria = Criteria(
            options.tolerance, self.patience, self.setup.scale, options.adapt_tolerance
        )
        for place, (models[place], summary, usable) in zip(going, outcomes, strict=True):
            search = replace(searches[place], cost=max(cost, searches[place].cost // 2))
            searches[place] = _advanced(search, summary, usable, criteria)
            summaries |= {place: summary} if summary else {}
        state = replace(state, searches=searches, models=models)
        if not self._ranked(state):
            if not any(search.active for search in searches):
                raise BlackBoxError(self.gate.tally.all_failed())
            return state, None
        return self._summed_up(self._thinned(state, summaries), summaries)

    def _thinned(self, state: Any, summaries: dict[int, Summary]) -> Any:
        """Merge the searches that have met, and drop those that are hopeless."""
        searches, kept = list(state.searches), list[int]()
        for place in self._ranked(state) if state.finalist < 0 else ():
            search, summary = searches[place], summaries.get(place)
            met = (k for k in kept if self._meets(search, summary, searches[k]))
            if (other := next(met, None)) is not None:
                # The one that has already passed its check stands for both.
                if search.stopping.status == Status.CONVERGED and self._level(
                    search, searches[other]
                ):
                    kept[kept.index(other)], place, other = place, other, place
                total = searches[other].starts + searches[place].starts
                searches[other] = replace(searches[other], starts=total)
                searches[place] = replace(searches[place], ending=_MERGED)
                continue
            if search.active and kept and _hopeless(search, searches[kept[0]], len(kept)):
                searches[place] = replace(search, ending=_DROPPED)
            kept.append(place)
        return replace(state, searches=searches)

    def _level(self, search: Search, better: Search) -> bool:
        a, b = search.stopping, better.stopping
        assert a.best and b.best
        return a.best.merit - b.best.merit <= a.precision * a.unit(settled=True)

    def _meets(self, search: Search, summary: Summary | None, better: Search) -> bool:
        own, other = search.stopping.best, better.stopping.best
        assert own and other
        apart, above = self._space.distance(own.x, other.x), own.merit - other.merit
        if not search.active:
            # An error in the objective leaves its square root in the place.
            loose = np.clip(np.sqrt(search.stopping.precision), 10 * _SAME_PLACE, 2 * _CLOSING)
            return bool(apart <= (loose if self._level(search, better) else _SAME_PLACE))
        if summary is None:
            return False
        closing = self._space.distance(summary.iterate, other.x) <= max(
            _CLOSING * apart, _SAME_PLACE
        )
        return closing and (apart <= _SAME_PLACE or abs(above - summary.gap) <= _CLOSING * above)

    def _summed_up(self, state: Any, summaries: dict[int, Summary]) -> tuple[Any, Summary]:
        place = self._best(state)
        search, going = state.searches[place], any(each.active for each in state.searches)
        end = search.stopping
        if not going and self.setup.options.draws and state.finalist < 0:
            going = end.status == Status.CONVERGED
            state = replace(self._reopened(state, place), finalist=place) if going else state
        verdict = Verdict(Status(end.status), end.finding, end.precision)
        if going:
            verdict = Verdict(Status.RUNNING, "", end.residual)
        elif state.finalist < 0:
            count = f"{search.starts} of {len(state.searches)} starts led here"
            verdict = replace(verdict, message=f"{verdict.message}. {count}")
        x = end.best.x
        summary = summaries.get(place) or Summary(end.best, x, end.gap, end.best.merit, 0 * x)
        findings = replace(summary.findings, first=end.first, spread=end.spread)
        return state, replace(summary, point=end.best, findings=findings, verdict=verdict)

    def _reopened(self, state: Any, place: int) -> Any:
        searches, models = list(state.searches), list(state.models)
        searches[place] = replace(searches[place], stopping=searches[place].stopping.reopened())
        models[place] = self._whole.reopened(models[place])
        return replace(state, searches=searches, models=models)

    def reopened(self, state: Any) -> Any:
        return self._reopened(state, self._best(state)) if self.started(state) else state

    def started(self, state: Any) -> bool:
        return bool(self._ranked(state))

    def _leading(self, state: Any) -> Any:
        return state.models[self._best(state)] if self.started(state) else self._whole.state_type()

    def is_random(self, state: Any) -> bool:
        return self._whole.is_random(self._leading(state))

    def totals(self, state: Any, x: Array, count: int) -> Array:
        return drive(self.gate, self._whole.totals(self._leading(state), x, count))

    def jacobian(self, state: Any) -> Array | None:
        return self._whole.jacobian(self._leading(state))

    def warnings(self, state: Any, slight: float) -> list[str]:
        found = self._whole.warnings(self._leading(state), slight)
        if self.started(state) and len(self._minima(state)) > 1 and self.setup.options.draws:
            found.append("The draws are of the best minimum alone. `minima` has the others.")
        return found

    def _minima(self, state: Any) -> list[Search]:
        best = self._best(state)
        ends = (
            k for k in self._ranked(state) if state.searches[k].stopping.status == Status.CONVERGED
        )
        return [state.searches[place] for place in dict.fromkeys([best, *ends])]

    def report(self, state: Any, point: Point) -> dict[str, Any]:
        if not self.started(state):
            return {}
        searches = self._minima(state)
        points = [point, *(search.stopping.best for search in searches[1:] if search.stopping.best)]
        pairs = zip(points, searches, strict=True)
        minima = [Minimum(x=p.x, fun=p.objective, starts=search.starts) for p, search in pairs]
        return self._whole.report(self._leading(state), point) | {"minima": minima}


def _advanced(search: Search, summary: Summary | None, usable: bool, criteria: Criteria) -> Search:
    search = replace(search, iterations=search.iterations + 1, ending="" if usable else _DROPPED)
    if summary is None:
        return search
    before, after = (
        search.stopping.best,
        assess(search.stopping, summary, search.iterations, criteria),
    )
    assert after.best
    pace = max(summary.gap, before.merit - after.best.merit if before else 0.0)
    if np.isfinite(search.pace):
        pace = max(pace, (1 - _FORGETTING) * search.pace)
    return replace(search, stopping=after, pace=pace)


def _hopeless(search: Search, best: Search, rank: int) -> bool:
    """The few best are given up only after three times the iterations that the winner took."""
    own, lead = search.stopping.best, best.stopping.best
    assert own and lead
    overdue = not best.active and search.iterations > 3 * best.iterations + _ITERATIONS_TO_END
    return (rank >= _KEPT or overdue) and own.merit - _CATCH_UP * search.pace > lead.merit
