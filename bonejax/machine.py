"""The cores and the memory that this process may use.

That is the least of what the machine has, and of what a container, a batch system such as Slurm or
`ulimit` allows. On Linux the first two work through control groups, which form a tree. A limit on
a group holds for all below it, so the process's own group and each of its ancestors count.
"""

import contextlib
import ctypes
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from bonejax.errors import TooLarge

_ROOT = Path("/")
_GUESSED_MEMORY = 16e9  # where the system does not say


def cores() -> int:
    """The cores that this process may use."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [count or 1]
    for group in _control_groups("cpu"):
        # The time that the group may run in each period, and the period: in version 2, or else 1.
        share = _numbers(group / "cpu.max") or [
            *_numbers(group / "cpu.cfs_quota_us"),
            *_numbers(group / "cpu.cfs_period_us"),
        ]
        if len(share) == 2 and min(share) > 0:
            limits.append(math.ceil(share[0] / share[1]))
    return min(limits)


def memory() -> float:
    """The bytes of memory that this process may use."""
    limits = [_physical_memory(), *(limit.allowed for limit in _process_limits())]
    for group in _control_groups("memory"):
        limits += _numbers(group / "memory.max") + _numbers(group / "memory.limit_in_bytes")
    return min(limits)


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse what would take over half of the memory, since using it needs room too."""
    total = memory()
    # JAX reserves gigabytes of addresses that it never fills, and they count against `ulimit`.
    unused = min((limit.allowed - limit.used for limit in _process_limits()), default=math.inf)
    if size > total / 2:
        available = f"this process may use {total / 1e9:,.1f} GB of memory"
    elif size > unused:
        available = f"ulimit leaves this process {unused / 1e9:,.1f} GB of memory"
    else:
        return
    raise TooLarge(f"{what} would take {size / 1e9:,.1f} GB, and {available}. {remedy}")


class _WindowsMemory(ctypes.Structure):
    """Windows' MEMORYSTATUSEX."""

    _fields_ = (
        ("dwLength", ctypes.c_uint32),
        ("dwMemoryLoad", ctypes.c_uint32),
        ("ullTotalPhys", ctypes.c_uint64),
        ("others", ctypes.c_uint64 * 6),
    )


def _physical_memory() -> float:
    if sys.platform == "win32":
        status = _WindowsMemory(dwLength=ctypes.sizeof(_WindowsMemory))
        is_known = ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.byref(status))
        return status.ullTotalPhys if is_known else _GUESSED_MEMORY
    try:
        pages = os.sysconf("SC_PHYS_PAGES")  # on macOS as on Linux
    except (AttributeError, ValueError, OSError):
        return _GUESSED_MEMORY
    return pages * os.sysconf("SC_PAGE_SIZE") if pages > 0 else _GUESSED_MEMORY


class _Limit(NamedTuple):
    """One of `ulimit`'s limits, in bytes. Only Linux says how much of it is used."""

    allowed: int
    used: int


def _process_limits() -> list[_Limit]:
    """Those of `ulimit -v`, on the address space, and `ulimit -d`, on data, that are set."""
    try:
        import resource  # noqa: PLC0415 - Windows has none
    except ImportError:
        return []
    status = dict(line.partition(":")[::2] for line in _lines(_ROOT / "proc/self/status"))
    limits = []
    for kind, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        allowed, _ = resource.getrlimit(kind)
        if allowed != resource.RLIM_INFINITY:
            kibibytes = int(status.get(field, "0").split()[0])
            limits.append(_Limit(allowed, 1024 * kibibytes))
    return limits


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control groups and their ancestors, as cgroups(7) has them."""
    # By the type of file system. Version 1 has a tree for each controller, and version 2 one tree.
    own = {"cgroup": PurePosixPath("/"), "cgroup2": PurePosixPath("/")}
    for line in _lines(_ROOT / "proc/self/cgroup"):
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    for mount in _mounts(controller):
        # A container may be shown only its own branch of the tree.
        is_within = own[mount.kind].is_relative_to(mount.branch)
        below = own[mount.kind].relative_to(mount.branch) if is_within else PurePosixPath()
        for each in (below, *below.parents):
            yield _ROOT / mount.folder.lstrip("/") / each


class _Mount(NamedTuple):
    """Where a branch of a tree of control groups can be read."""

    kind: str
    branch: str
    folder: str


def _mounts(controller: str) -> list[_Mount]:
    mounts = []
    for line in _lines(_ROOT / "proc/self/mountinfo"):
        place, _, file_system = line.partition(" - ")
        kind, *_, options = file_system.split(" ")
        if kind == "cgroup2" or (kind == "cgroup" and controller in options.split(",")):
            branch, folder = place.split(" ")[3:5]
            mounts.append(_Mount(kind, branch, folder))
    usual = [
        _Mount("cgroup2", "/", "/sys/fs/cgroup"),
        _Mount("cgroup", "/", f"/sys/fs/cgroup/{controller}"),
    ]
    return mounts or usual


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(encoding="utf-8", errors="surrogateescape").splitlines()
    except OSError:
        return []


def _numbers(path: Path) -> list[float]:
    """The numbers in a control file. There are none if it is absent, or says "max"."""
    with contextlib.suppress(ValueError):
        return [float(word) for line in _lines(path) for word in line.split()]
    return []
