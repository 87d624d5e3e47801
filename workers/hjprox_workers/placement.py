"""How many workers of each size the cluster should hold, and where."""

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
    """Plain workers. Ray places them, since others may be using some nodes."""
    plain_cpu: float
    """What a plain worker reserves: under one CPU if workers outnumber CPUs."""
    room: dict[str, int]
    """The plain workers that each node can hold beside its pinned ones."""
    left_out: bool
    """Some needs that a node could meet got no worker."""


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
    plain: Needs = (("CPU", plain_cpu),)

    free = {node.id: dict(node.resources) for node in nodes}
    dealt: list[tuple[str, Needs]] = []
    turns = [needs for needs in wanted if shortfall(needs, nodes) is None]
    possible = set(turns)
    # Ray places plain workers, so they are dealt only to take their share from the others.
    while turns and len(dealt) < limit and possible != {PLAIN}:
        needs = turns.pop(0)
        reserved = plain if needs == PLAIN else needs
        fitting = [node for node, left in free.items() if _fits(reserved, left)]
        if fitting:
            # Plain workers go where there is least that only others could use.
            node = min(fitting, key=lambda node: (len(free[node]), -free[node]["CPU"]))
            for name, amount in reserved:
                free[node][name] -= amount
            dealt.append((node, needs))
            turns.append(needs)

    pinned = Counter(place for place in dealt if place[1] != PLAIN)
    spare = {node.id: node.resources.get("CPU", 0) for node in nodes}
    for (node, needs), count in pinned.items():
        spare[node] -= count * dict(needs)["CPU"]
    room = {node: int(left / plain_cpu + 0.5 / _GRAIN) for node, left in spare.items()}
    return Layout(
        pinned=pinned,
        plain=min(limit - pinned.total(), sum(room.values())),
        plain_cpu=plain_cpu,
        room=room,
        left_out=len(possible) > 1 and possible != {needs for _, needs in dealt},
    )


def _fits(needs: Needs, free: Mapping[str, float]) -> bool:
    return all(free.get(name, 0) + 0.5 / _GRAIN >= amount for name, amount in needs)
