"""Routes for whoever runs the service: health, readiness, the cluster and metrics."""

from fastapi import APIRouter, Response
from prometheus_client import CollectorRegistry, Counter, Gauge, ProcessCollector, generate_latest
from pydantic import BaseModel

from hjprox.terms.code import PYTHON_VERSION
from hjprox_client.models import Cluster, JobState
from hjprox_service.api.context import Service, TheService
from hjprox_service.api.openapi import returns
from hjprox_service.coordinator.link import Heartbeat
from hjprox_service.errors import DiskFullError

public = APIRouter(tags=["operations"])
router = APIRouter(tags=["operations"])

_OK = "ok"
_PROMETHEUS_TEXT = "text/plain; version=0.0.4"


class Health(BaseModel):
    status: str = _OK


class Readiness(BaseModel):
    ready: bool
    checks: dict[str, str]


def _store_trouble(service: Service) -> str:
    try:
        service.store.database.check()
        service.store.disk.require()
    except DiskFullError as error:
        return str(error)
    except Exception:
        # Anyone may read this, so it names no path.
        return "the store can't be read"
    return ""


def _troubles(service: Service, *, in_full: bool = False) -> dict[str, str]:
    """Unless they are `in_full`, anyone may read them."""
    heartbeat = service.supervisor.heartbeat
    coordinator = "" if heartbeat else "the coordinator is starting, or doesn't answer"
    ray = "unknown until the coordinator answers"
    if heartbeat:
        ray = heartbeat.ray_trouble if in_full else heartbeat.public_ray_trouble
    return {
        "store": _store_trouble(service),
        "coordinator": "the service is stopping" if service.supervisor.stopping else coordinator,
        "ray": ray,
    }


@public.get("/healthz")
async def health() -> Health:
    """The API is up. It takes and reports jobs whether or not Ray is."""
    return Health()


@public.get("/readyz", responses={503: {"model": Readiness, "description": "Not ready."}})
def readiness(response: Response, service: TheService) -> Readiness:
    """Whether the store, the coordinator and Ray are all in order."""
    troubles = _troubles(service)
    ready = not any(troubles.values())
    response.status_code = 200 if ready else 503
    return Readiness(ready=ready, checks={part: why or _OK for part, why in troubles.items()})


@router.get("/v1/cluster")
def get_cluster(service: TheService) -> Cluster:
    heartbeat = service.supervisor.heartbeat or Heartbeat()
    trouble = next(filter(None, _troubles(service, in_full=True).values()), "")
    counts = service.store.jobs.counts()
    return Cluster(
        ready=not trouble,
        message=trouble,
        python=PYTHON_VERSION,
        workers=heartbeat.workers,
        busy_workers=heartbeat.busy_workers,
        nodes=heartbeat.nodes,
        queued_jobs=counts[JobState.QUEUED],
        running_jobs=counts[JobState.RUNNING],
    )


@router.get("/metrics", response_class=Response, responses=returns("text/plain"))
def get_metrics(service: TheService) -> Response:
    """Metrics in Prometheus's text format."""
    heartbeat, counts = service.supervisor.heartbeat or Heartbeat(), service.store.jobs.counts()
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    jobs = Gauge("hjprox_jobs", "Jobs in each state.", ["state"], registry=registry)
    for state, count in counts.items():
        jobs.labels(state).set(count)
    for name, meaning, value in (
        ("queue_depth", "Jobs that wait to run.", counts[JobState.QUEUED]),
        ("workers", "Workers that are up.", heartbeat.workers),
        ("busy_workers", "Workers that are evaluating.", heartbeat.busy_workers),
        ("ready", "1 if /readyz says so.", not any(_troubles(service).values())),
    ):
        Gauge(f"hjprox_{name}", meaning, registry=registry).set(value)
    restarts = Counter("hjprox_coordinator_restarts", "Coordinators replaced.", registry=registry)
    restarts.inc(service.supervisor.restarts)
    text = generate_latest(registry).decode() + heartbeat.metrics
    return Response(text, media_type=_PROMETHEUS_TEXT)
