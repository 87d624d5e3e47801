"""Evaluating black boxes on Ray."""

from hjprox_workers.errors import PoolLost
from hjprox_workers.evaluator import RayEvaluator

__all__ = ["PoolLost", "RayEvaluator"]
