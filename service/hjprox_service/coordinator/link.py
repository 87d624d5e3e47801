"""What the API and its coordinator tell each other, over a socket pair.

The API sends single bytes. The coordinator sends a `Heartbeat` as a line of JSON. When either
process dies the other reads the end of the stream, so no disk and no clock is needed to know.
"""

from pydantic import BaseModel

from hjprox_client.models import Node

WAKE = b"w"
"""A job was queued, or is to be cancelled."""
DRAIN = b"d"
"""Let the evaluations in flight end, checkpoint, and exit."""
ABORT = b"a"
"""Kill the evaluations in flight, checkpoint, and exit."""

HEARTBEAT_SECONDS = 0.5


class Heartbeat(BaseModel):
    ray_trouble: str = ""
    """Why no black box can be evaluated just now. Empty when they can."""
    public_ray_trouble: str = ""
    """The same for a caller with no token, so with no traceback, path or address."""
    workers: int = 0
    busy_workers: int = 0
    nodes: list[Node] = []
    waiting: dict[str, str] = {}
    """For each running job that has no worker, or whose black box is down, the reason."""
    metrics: str = ""
    """In Prometheus's text format."""
