"""Asks for evaluations in rounds, so that independent requests share one wait."""

from collections.abc import Generator
from typing import Any, TypeVar

import numpy as np

from hjprox.base.arrays import Array
from hjprox.planning.sampled import SampledTerm
from hjprox.planning.setup import Setup
from hjprox.sampling.calls import Call
from hjprox.sampling.gate import Answer, Gate, Order

_T = TypeVar("_T")
Sampling = Generator[list[Order] | list[Call], list[Answer], _T]
"""Yields orders and is sent their answers, until it has its result.

Calls take their own outcomes, and their answers are empty. No round mixes the two.
"""
_NO_ANSWER = Answer(np.empty((0, 0)), None)


def together(
    *parts: Sampling[Any],
) -> Sampling[list[Any]]:
    """Run several samplings side by side, so that each round of theirs is one batch."""
    results: list[Any] = [None] * len(parts)
    replies: dict[int, list[Answer] | None] = dict.fromkeys(range(len(parts)))
    while True:
        asked: dict[int, list[Any]] = {}
        for place, reply in replies.items():
            try:
                asked[place] = next(parts[place]) if reply is None else parts[place].send(reply)
            except StopIteration as stop:
                results[place] = stop.value
        if not asked:
            return results
        answers = iter((yield [order for orders in asked.values() for order in orders]))
        replies = {place: [next(answers) for _ in orders] for place, orders in asked.items()}


def _answers(gate: Gate, asked: list[Any]) -> list[Answer]:
    if not (asked and isinstance(asked[0], Call)):
        return gate.evaluate(asked)
    gate.call(asked)
    return [_NO_ANSWER] * len(asked)


def drive(gate: Gate, sampling: Sampling[_T]) -> _T:
    """Evaluate what a sampling asks for, until it has its result."""
    try:
        orders = next(sampling)
        while True:
            orders = sampling.send(_answers(gate, orders))
    except StopIteration as stop:
        result: _T = stop.value
        return result


def values_at(site: SampledTerm, points: Array) -> Sampling[Array]:
    if not len(points):
        return np.empty((0, len(site.lower)))
    (answer,) = yield [Order.of(site, points)]
    return answer.values


def fresh_totals(setup: Setup, x: Array, count: int) -> Sampling[Array]:
    """The sum of the sampled terms at `x`, `count` times over."""
    sites = list(setup.sites.values())
    answers = yield [Order.of(s, np.repeat(s.locate(x)[None], count, axis=0)) for s in sites]
    parts = [a.values.sum(axis=1) for s, a in zip(sites, answers, strict=True) if not s.constrains]
    return sum(parts, np.zeros(count))
