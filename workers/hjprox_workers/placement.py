"""How many workers of each size the cluster should hold, and where."""

import heapq
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from hjprox_workers.status import NodeStatus

Needs = tuple[tuple[str, float], ...]
"""What one worker reserves of Ray, as sorted pairs."""
PLAIN: Needs = (("CPU", 1.0),)

# Ray counts resources in ten-thousandths.
_GRAIN = 10_000
# Every worker reserves some CPU, which keeps black boxes off the nodes that offer none.
_LEAST_CPU = 0.01


@dataclass(frozen=True, slots=True)
class Layout:
    pinned: Counter[tuple[str, Needs]]
    """Workers for black boxes with `resources`, by node. Pinned, lest the nodes fragment."""
    plain: int
    """Plain workers."""
    plain_cpu: float
    """What a plain worker reserves: under one CPU if workers outnumber CPUs."""
    room: dict[str, int]
    """The plain workers that each node may hold beside its pinned ones."""
    left_out: bool
    """Some needs that a node could meet got no worker."""

    @property
    def crowded(self) -> bool:
        """Whether plain workers share CPUs, and so are pinned too.

        Ray spreads workers by their count, which overloads a small node. While each has a CPU of
        its own Ray places them, since others may be using some nodes.
        """
        return self.plain_cpu < 1


def needs_of(resources: Mapping[str, float]) -> Needs:
    """`resources` in amounts that Ray accepts: whole numbers, or fractions of one."""
    asked = {**resources, "CPU": max(resources.get("CPU", 1.0), _LEAST_CPU)}
    return tuple(
        (name, float(math.ceil(amount)) if amount > 1 else max(round(amount, 4), 1 / _GRAIN))
        for name, amount in sorted(asked.items())
        if amount > 0
    )


def shortfall(needs: Needs, nodes: Sequence[NodeStatus]) -> str | None:
    """Why no node could hold such a worker even when empty, if none could."""
    if any(_fits(needs, node.resources) for node in nodes):
        return None
    if not any(node.resources.get("CPU") for node in nodes):
        return "no worker node has joined the Ray cluster"
    asked = ", ".join(f"{name}: {amount:g}" for name, amount in needs)
    most = ", ".join(
        f"{name}: {max(node.resources.get(name, 0) for node in nodes):g}" for name, _ in needs
    )
    return f"no node meets the black box's resources ({asked}); the most that any has is {most}"


def pool_size(nodes: Sequence[NodeStatus], workers: int | None) -> int:
    """The number asked for, or else one for each CPU."""
    return workers or int(sum(node.resources.get("CPU", 0) for node in nodes))


def lay_out(nodes: Sequence[NodeStatus], wanted: Sequence[Needs], workers: int | None) -> Layout:
    """Deal workers to the needs in turn. Plain workers fill the rest, ready for the next job."""
    cpus, limit = pool_size(nodes, None), pool_size(nodes, workers)
    plain_cpu = (_GRAIN // math.ceil(limit / cpus)) / _GRAIN if cpus else 1.0
    possible = [needs for needs in wanted if shortfall(needs, nodes) is None]
    # Plain workers are dealt only to take their share from the others.
    dealt = _deal(nodes, possible, limit, plain_cpu) if possible != [PLAIN] else []
    pinned = Counter(place for place in dealt if place[1] != PLAIN)
    spare = {node.id: node.resources.get("CPU", 0) for node in nodes}
    for (node, needs), count in pinned.items():
        spare[node] -= count * dict(needs)["CPU"]
    room = {node: int(left / plain_cpu + 0.5 / _GRAIN) for node, left in spare.items()}
    plain = min(limit - pinned.total(), sum(room.values()))
    return Layout(
        pinned=pinned,
        plain=plain,
        plain_cpu=plain_cpu,
        room=_apportion(plain, spare, room) if plain_cpu < 1 else room,
        left_out=len(possible) > 1 and set(possible) != {needs for _, needs in dealt},
    )


def _deal(
    nodes: Sequence[NodeStatus], wanted: Sequence[Needs], limit: int, plain_cpu: float
) -> list[tuple[str, Needs]]:
    cpus = {node.id: node.resources.get("CPU", 0) for node in nodes}
    free = {node.id: dict(node.resources) for node in nodes}
    held: Counter[str] = Counter()

    def rank(node: str) -> tuple[float, int, float]:
        """Share no CPU while one is free, and then spare what only other needs could use."""
        return max((held[node] + 1) / cpus[node], 1), len(free[node]), -free[node]["CPU"]

    dealt: list[tuple[str, Needs]] = []
    turns = list(wanted)
    while turns and len(dealt) < limit:
        needs = turns.pop(0)
        reserved = (("CPU", plain_cpu),) if needs == PLAIN else needs
        if fitting := [node for node, left in free.items() if _fits(reserved, left)]:
            node = min(fitting, key=rank)
            for name, amount in reserved:
                free[node][name] -= amount
            held[node] += 1
            dealt.append((node, needs))
            turns.append(needs)
    return dealt


def _apportion(workers: int, cpus: Mapping[str, float], room: Mapping[str, int]) -> dict[str, int]:
    """Shares for which the most workers to a CPU, on any node, are the fewest possible."""
    places = ((nth / cpus[node], node) for node in room for nth in range(1, room[node] + 1))
    return dict.fromkeys(room, 0) | Counter(node for _, node in heapq.nsmallest(workers, places))


def _fits(needs: Needs, free: Mapping[str, float]) -> bool:
    return all(free.get(name, 0) + 0.5 / _GRAIN >= amount for name, amount in needs)
