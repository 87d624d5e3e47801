"""Deciding when a black box holds too much memory."""

import functools
from contextlib import suppress
from pathlib import Path

import psutil

# Ray starts killing workers, innocent ones too, when a twentieth of the memory is left.
_SCARCE = 0.1
# When memory is scarce, a black box that holds this share of it is taken to be the cause.
_CULPRIT = 0.25
_CGROUPS = (
    ("/sys/fs/cgroup", "memory.max", "anon"),
    ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", "total_rss"),
)


def memory_complaint(limit: float | None) -> str | None:
    """Why this process's descendants must be killed, if they must."""
    if limit:
        if (held := _held()) > limit:
            return f"was killed for using {_mb(held)} of memory, over the {_mb(limit)} it asked for"
        return None
    total, available = _total_and_available()
    if available < _SCARCE * total and (held := _held()) > _CULPRIT * total:
        return f"was killed for using {_mb(held)} of memory when only {_mb(available)} was left"
    return None


def _held() -> int:
    held = 0
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            usage = process.memory_info()
            held += usage.rss - getattr(usage, "shared", 0)
    return held


def _total_and_available() -> tuple[int, int]:
    machine = psutil.virtual_memory()
    if container := _container(machine.total):
        limit, statistics, key = container
        used = dict(line.split() for line in statistics.read_text().splitlines()).get(key, 0)
        return limit, min(machine.available, max(0, limit - int(used)))
    return machine.total, machine.available


@functools.cache
def _container(machine_total: int) -> tuple[int, Path, str] | None:
    for folder, limit_file, key in _CGROUPS:
        with suppress(OSError, ValueError):
            if (limit := int(Path(folder, limit_file).read_text())) < machine_total:
                return limit, Path(folder, "memory.stat"), key
    return None


def _mb(size: float) -> str:
    return f"{size / 1e6:,.0f} MB"
