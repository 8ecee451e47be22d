"""What this machine has: cores and memory, within any container's limits."""

import contextlib
import math
import os
from pathlib import Path

from bonejax.errors import InputError


def _control_group(*names: str) -> list[float]:
    for name in names:
        with contextlib.suppress(OSError, ValueError):  # absent, or "max"
            return [float(word) for word in Path("/sys/fs/cgroup", name).read_text().split()]
    return []


def cores() -> int:
    """The cores that this process may use."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quota = _control_group("cpu.max")
    return min(count or 1, math.ceil(quota[0] / quota[1])) if quota else count or 1


def memory() -> float:
    """The bytes of memory, or a guess where the system does not say."""
    total: float = 16e9
    with contextlib.suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min([total, *_control_group("memory.max", "memory/memory.limit_in_bytes")])


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse what would take over half of the memory, since using it needs room too."""
    if size > (total := memory()) / 2:
        raise InputError(
            f"{what} would take {size / 1e9:,.1f} GB, and this machine has {total / 1e9:,.1f} GB "
            f"of memory. {remedy}"
        )
