"""Why a black box has no worker, and when its job should stop waiting for one."""

from collections.abc import Sequence
from time import monotonic

from hjprox_workers.fleet import Fleet
from hjprox_workers.placement import shortfall
from hjprox_workers.status import NodeStatus
from hjprox_workers.work import Setbacks, Shipment

# How long a job waits for a node that fits, and for any worker at all. A cluster that restarts
# is back well within the second.
_UNMET_SECONDS = 60.0
_STRANDED_SECONDS = 600.0
# With the pauses between them, this many tries outlast a fault of ten seconds.
_STARTS = 5


def why_unserved(
    shipment: Shipment, fleet: Fleet, nodes: Sequence[NodeStatus], *, fixed: bool
) -> tuple[str, bool]:
    """The reason, if it has no worker, and whether to give up. `fixed`: no node can ever join."""
    needs = shipment.needs
    if fleet.up[needs]:
        shipment.stranded_since = None
        return "", False
    if shipment.stranded_since is None:
        shipment.stranded_since = monotonic()
        # Whatever made starts fail for earlier jobs may be over, so each job gets its own tries.
        fleet.failed_starts.pop(needs, None)
    patience = _STRANDED_SECONDS
    if reason := shortfall(needs, nodes):
        never_ran = shipment.seconds_per_point is None
        if never_ran and any(node.resources.get("CPU") for node in nodes):
            patience = 0.0 if fixed else _UNMET_SECONDS
    elif reason := failing_starts(fleet.failed_starts[needs]):
        patience = 0.0 if fleet.failed_starts[needs].count >= _STARTS else patience
    elif any(worker.flights for worker in fleet.workers.values()):
        reason, shipment.stranded_since = "other jobs hold the resources it needs", monotonic()
    else:
        reason = "Ray has not yet started a worker for it"
    if hopeless := monotonic() - shipment.stranded_since >= patience:
        shipment.stranded_since = None
    return reason, hopeless


def failing_starts(starts: Setbacks) -> str:
    return f"workers fail to start: {starts.reason}" if starts.count else ""
