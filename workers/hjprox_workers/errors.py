"""Why an evaluation on Ray may stop through no fault of the black box."""


class Cancelled(Exception):
    """The job's evaluator was cancelled, drained or closed."""


class PoolLost(RuntimeError):
    """Ray could not be started or reached, or has gone away."""
