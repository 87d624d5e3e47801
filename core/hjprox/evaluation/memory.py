"""Deciding when a black box holds too much memory."""

import functools
import re
from collections.abc import Callable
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
        if (held := _held(limit)) > limit:
            return f"was killed for using {_mb(held)} of memory, over the {_mb(limit)} it asked for"
        return None
    total, available = _total_and_available()
    if available < _SCARCE * total and (held := _held(_CULPRIT * total)) > _CULPRIT * total:
        return f"was killed for using {_mb(held)} of memory when only {_mb(available)} was left"
    return None


def _held(enough: float) -> int:
    """The descendants' own memory. If it is under `enough`, any figure that is too.

    Resident sizes are quick to read, but count a page once for each process that shares it since
    a fork. Shares are slow, and are read twice, since they shift when a process ends meanwhile.
    """
    family = psutil.Process().children(recursive=True)
    held = _sum(_resident, family)
    for _ in range(2):
        if held > enough and len(family) > 1:
            held = min(held, _sum(_share, family))
    return held


def _sum(measure: Callable[[psutil.Process], int], family: list[psutil.Process]) -> int:
    total = 0
    for process in family:
        with suppress(psutil.Error):
            total += measure(process)
    return total


def _resident(process: psutil.Process) -> int:
    usage = process.memory_info()
    return int(usage.rss - getattr(usage, "shared", 0))


def _share(process: psutil.Process) -> int:
    """Each page that no file backs, divided among the processes that hold it."""
    with suppress(OSError):
        rollup = Path(f"/proc/{process.pid}/smaps_rollup").read_text()
        if found := re.search(r"^Pss_Anon:\s*(\d+) kB", rollup, re.MULTILINE):
            return int(found[1]) * 1024
    resident = _resident(process)
    try:
        usage = process.memory_full_info()
    except psutil.AccessDenied:
        return resident
    return min(resident, int(getattr(usage, "pss", usage.uss)))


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
