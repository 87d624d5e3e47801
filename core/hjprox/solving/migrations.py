"""Brings a checkpoint of an earlier format up to date, one format at a time."""

import re

from hjprox.base.storing import Table

FORMAT = 2

# Each pattern is replaced in every key, in this order.
_KEYS_OF_2 = [
    (r"^state\.memory\b", "method"),
    (r"^state\.judge\b", "run.stopping"),
    (r"^state\b", "run"),
    (r"^method\.orbit\b", "method.splitting"),
    (r"^run\.stopping\.verdict$", "run.stopping.status"),
]


def _to_2(table: Table) -> Table:
    """Format 2 keeps the method's state apart from the driver's, and each concern on its own."""
    for pattern, replacement in _KEYS_OF_2:
        table = {re.sub(pattern, replacement, key): value for key, value in table.items()}
    return table


_STEPS = {1: _to_2}


def migrate(table: Table, version: int) -> Table:
    for earlier in range(version, FORMAT):
        table = _STEPS[earlier](table)
    return table
