"""Brings a checkpoint of an earlier format up to date, one format at a time."""

import re

import numpy as np

from hjprox.base.storing import Table

FORMAT = 2

# Each pattern is replaced in every key, in this order.
_KEYS_OF_2 = [
    (r"^state\.memory\b", "method"),
    (r"^state\.judge\b", "run.stopping"),
    (r"^state\b", "run"),
    (r"^method\.orbit\b", "method.splitting"),
    (r"^run\.stopping\.verdict$", "run.stopping.status"),
    (r"^method\.beliefs\b", "method.terms"),
    (r"^method\.anchor\b", "method.centre"),
    (r"^method\.promised$", "method.predicted"),
    (r"^method\.setbacks$", "method.failed_starts"),
]
# The same, for what follows the key of each sampled term.
_TERM_KEYS_OF_2 = {
    "surrogate": "bundle",
    "bundle.anchor": "bundle.centre",
    "bundle.fuzz": "bundle.slope_error",
    "bundle.owed": "bundle.deferred",
    "bundle.doubt": "bundle.downshift",
    "noise": "noise.level",
    "random": "noise.random",
    "troubled": "noise.stale",
    "convex": "convexity.known",
    "nonconvex": "convexity.disproved",
    "suspect": "convexity.suspect",
    "quiet_until": "convexity.next_follow_up",
    "averaged": "averaging.count",
    "drift": "averaging.drift",
    "last_step": "averaging.last_step",
    "blur": "averaging.error",
    "spent": "active_set.samples",
    "stake": "active_set.decrease",
    "price": "penalty.weight",
    "rises": "penalty.rises",
    "lessons": "updates",
}
_TERM = r"^(method\.terms\.\d+)"
_TERM_PARTS_OF_2 = ("noise", "convexity", "averaging", "active_set", "penalty")


def _to_2(table: Table) -> Table:
    """Format 2 keeps the method's state apart from the driver's, and each concern on its own."""
    in_terms = [(rf"{_TERM}\.{old}\b", rf"\1.{new}") for old, new in _TERM_KEYS_OF_2.items()]
    for pattern, replacement in _KEYS_OF_2 + in_terms:
        table = {re.sub(pattern, replacement, key): value for key, value in table.items()}
    terms = [key for key in table if re.fullmatch(_TERM, key)]
    return table | {f"{term}.{part}": np.array(True) for term in terms for part in _TERM_PARTS_OF_2}


_STEPS = {1: _to_2}


def migrate(table: Table, version: int) -> Table:
    for earlier in range(version, FORMAT):
        table = _STEPS[earlier](table)
    return table
