"""What the coordinator counts. It reaches `/metrics` with each heartbeat."""

from prometheus_client import CollectorRegistry, Counter, Histogram

# A batch takes from milliseconds to hours.
_BUCKETS = (0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300, 1_000, 3_000, 10_000)

REGISTRY = CollectorRegistry()
EVALUATIONS = Counter("hjprox_evaluations", "Points evaluated by workers.", registry=REGISTRY)
FAILURES = Counter(
    "hjprox_evaluation_failures", "Evaluations that gave no finite value.", registry=REGISTRY
)
REPLAYED = Counter(
    "hjprox_evaluations_replayed", "Evaluations that a journal supplied.", registry=REGISTRY
)
RETRIED = Counter(
    "hjprox_evaluations_retried",
    "Evaluations made again, outside any job's count, to tell an outage from a failed point.",
    registry=REGISTRY,
)
BATCH_SECONDS = Histogram(
    "hjprox_batch_seconds", "Time to evaluate one batch.", buckets=_BUCKETS, registry=REGISTRY
)
