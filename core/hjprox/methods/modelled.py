"""Iterations of the adaptive estimator: sample, correct the models, split on the models."""

from collections.abc import Generator
from dataclasses import replace
from typing import Any

import numpy as np

from hjprox import evidence
from hjprox.arrays import Array
from hjprox.errors import BlackBoxError
from hjprox.evidence import Point
from hjprox.methods.base import Memory, Method, Turn
from hjprox.pieces import Piece, objective
from hjprox.sampling import adaptive
from hjprox.sampling.adaptive import Belief, Climate
from hjprox.sampling.curvature import dots, times
from hjprox.sampling.ledger import Answer, Ledger, Order
from hjprox.sampling.stencils import together, values_at
from hjprox.sampling.surrogate import Modelled
from hjprox.setup import Setup
from hjprox.splitting.iteration import Iteration, Orbit, cold_pairs
from hjprox.stopping import Reading

_STRIDE = 10
_MOST_STRIDES = 30
_INNER_ERROR = 0.03
_FAILED_STARTS = 3
_CAUTION = 10.0
_LENIENCE = 30.0
_SOFTEN = 0.3
_SEARCH_POINTS = 8


class ModelledMethod(Method):
    most_iterations = 5000
    patience = 40

    def __init__(self, setup: Setup, ledger: Ledger) -> None:
        super().__init__(setup, ledger)
        self._sites = list(setup.sites.values())
        self._blocks = sum(len(site.lower) for site in self._sites)
        self.patience = max(self.patience, 2 * max(site.lower.shape[1] for site in self._sites))

    def _drive(self, parts: list[Generator[list[Order], list[Answer], Any]]) -> list[Any]:
        sampling = together(*parts)
        try:
            orders = next(sampling)
            while True:
                orders = sampling.send(self.ledger.evaluate(orders))
        except StopIteration as stop:
            return list(stop.value)

    def _point(
        self, x: Array, values: list[Array], beliefs: list[Belief], duals: list[Array]
    ) -> Point:
        point = evidence.measure(self.setup.pieces, duals, x, self.setup.scale)
        for site, value, belief in zip(self._sites, values, beliefs, strict=True):
            point = site.add_to(point, value, belief.price, self.setup.scale)
        return point

    def advance(self, memory: Memory, turn: Turn) -> tuple[Memory, Reading]:
        if memory.anchor is None or memory.candidate is None or memory.orbit is None:
            return self._begin(memory, turn)
        options, x, duals = self.setup.options, memory.candidate, memory.orbit.pairs.y
        energy = max(memory.promised, 0.1 * turn.goal, 1e-300) / self._blocks
        climate = Climate(energy, options.samples, options.delta)
        pairs = list(zip(self._sites, memory.beliefs, strict=True))
        batches = self._drive(
            [adaptive.sample(s, b, s.locate(x), climate, turn.rng) for s, b in pairs]
        )
        point = self._point(x, [batch.value for batch in batches], memory.beliefs, duals)
        levels = [belief.surrogate.level for belief in memory.beliefs]
        anchor = self._point(memory.anchor.x, levels, memory.beliefs, duals)
        noise = np.sqrt(sum(np.sum(belief.error() ** 2) for belief in memory.beliefs))
        usable = all(batch.measured for batch in batches)
        accepted = usable and bool(point.merit < anchor.merit + 4 * noise)
        roles = [slot.role for slot in self.setup.layout.sampled]
        beliefs = [
            adaptive.learn(belief, batch, accepted, role == "gradient")
            for belief, batch, role in zip(memory.beliefs, batches, roles, strict=True)
        ]
        sizes = [
            adaptive.effective_samples(*both) for both in zip(memory.beliefs, batches, strict=True)
        ]
        memory = replace(memory, beliefs=beliefs, anchor=point if accepted else anchor)
        memory, reading = self._plan(memory, turn, point)
        return memory, replace(
            reading, delta=max(batch.delta for batch in batches), effective_samples=min(sizes)
        )

    def _begin(self, memory: Memory, turn: Turn) -> tuple[Memory, Reading]:
        setup, x = self.setup, self.setup.start
        if memory.setbacks:
            x = self._search(memory.setbacks, turn.rng)
        beliefs = (
            []
            if x is None
            else self._drive(
                [adaptive.begin(site, site.locate(x), turn.rng) for site in self._sites]
            )
        )
        if x is None or not all(beliefs):
            if memory.setbacks >= _FAILED_STARTS:
                raise BlackBoxError(self.ledger.tally.all_failed())
            return replace(memory, setbacks=memory.setbacks + 1), None
        cold = cold_pairs(setup.pieces, x)
        point = self._point(x, [belief.surrogate.level for belief in beliefs], beliefs, cold.y)
        memory = Memory(Orbit(cold, cold), beliefs, point)
        spread = max(
            abs(objective(setup.pieces, x + side * setup.scale) - objective(setup.pieces, x))
            for side in (1, -1)
        )
        spread += sum(
            float(np.linalg.norm(b.surrogate.slope * s.scale))
            for s, b in zip(self._sites, beliefs, strict=True)
        )
        memory, reading = self._plan(memory, turn, point)
        return memory, replace(reading, first=point.objective, spread=spread)

    def _search(self, attempt: int, rng: np.random.Generator) -> Array | None:
        """The start has failed: try points ever further around it, and take the best that works."""
        setup = self.setup
        widths = np.geomspace(0.1, 1, _SEARCH_POINTS)[:, None] * 3.0 ** (attempt - 1) * setup.scale
        trials = setup.start + widths * rng.standard_normal(widths.shape)
        trials = np.array([evidence.inside(setup.pieces, x) for x in trials])
        parts = [
            values_at(site, np.array([site.locate(x) for x in trials])) for site in self._sites
        ]
        totals = sum(values.sum(axis=1) for values in self._drive(parts))
        totals += [objective(setup.pieces, x) for x in trials]
        return None if np.isnan(totals).all() else np.array(trials[np.nanargmin(totals)])

    def _plan(self, memory: Memory, turn: Turn, point: Point) -> tuple[Memory, Reading]:
        """Minimise the models. If they promise little yet prove nothing, look further afield."""
        for _ in range(3):
            memory, gap, reach = self._minimise(memory, turn)
            if (
                not gap > turn.goal
                or memory.promised > turn.goal
                or any(b.warm for b in memory.beliefs)
            ):
                break
            softer = [
                replace(
                    b, surrogate=replace(b.surrogate, curvature=_SOFTEN * b.surrogate.curvature)
                )
                for b in memory.beliefs
            ]
            memory = replace(memory, beliefs=softer)
        random = any(belief.random for belief in memory.beliefs)
        return memory, Reading(
            memory.anchor if random else point, memory.candidate, gap, reach, 1, random=random
        )

    def _minimise(self, memory: Memory, turn: Turn) -> tuple[Memory, float, Array]:
        setup, anchor, last = self.setup, memory.anchor, memory.orbit
        models = {
            place: Modelled(belief.surrogate, site.index, belief.price)
            for (place, site), belief in zip(setup.sites.items(), memory.beliefs, strict=True)
        }
        pieces = [
            Piece(piece.map, models.get(place, piece.function))
            for place, piece in enumerate(setup.pieces)
        ]
        orbit = Orbit(last.pairs, last.pairs, last.step)
        iteration = Iteration(setup.layout, pieces, setup.options, setup.scale, orbit)
        here = objective(setup.pieces, anchor.x) + sum(
            m.price * m.surrogate.level.sum() for m in models.values()
        )
        best = None
        for _ in range(_MOST_STRIDES):
            pairs = iteration.run(_STRIDE)
            point = evidence.read_point(pieces, pairs, setup.scale, setup.options.tolerance)
            slack = sum(
                evidence.slack(*part, point.x)
                for part in zip(pieces, pairs.u, pairs.y, strict=True)
            )
            error = slack + _CAUTION * float(
                evidence.residual(pieces, pairs.y) ** 2 @ iteration.metric
            )
            promised = here + anchor.penalty - point.merit
            if best is None or point.merit <= best.merit:
                best = point
            if error <= _INNER_ERROR * max(promised, 0.1 * turn.goal):
                break
        DEBUG.append((orbit.count, error, promised, orbit.step))
        promised = here + anchor.penalty - best.merit

        duals, slack, bent = list(pairs.y), 0.0, 0.0
        for place, piece in enumerate(pieces):
            if place in models:
                duals[place], below = models[place].mixed_cut()
                step = models[place].step(pairs.u[place])
                bent += models[place].price * float(
                    dots(step, times(models[place].surrogate.curvature, step)).sum()
                )
                slack += below
            else:
                slack += evidence.slack(piece, pairs.u[place], pairs.y[place], anchor.x)
        reach = evidence.reach(anchor.x, setup.start, setup.scale, setup.scale**2)
        linear = float(np.abs(evidence.residual(pieces, duals)) @ reach)
        gap = slack + min(linear, max(_CAUTION * bent + error, linear / _LENIENCE))
        beliefs = [
            replace(belief, surrogate=replace(belief.surrogate, weights=model.weights))
            for belief, model in zip(memory.beliefs, models.values(), strict=True)
        ]
        orbit = Orbit(pairs, pairs, orbit.step)
        return (
            replace(memory, orbit=orbit, beliefs=beliefs, candidate=best.x, promised=promised),
            gap,
            reach,
        )


DEBUG = []
