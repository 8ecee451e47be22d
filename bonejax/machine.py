"""The cores and the memory that this process may use.

That is the least of what the machine has, and of what a container, a batch system such as Slurm or
`ulimit` allows. On Linux the first two work through control groups (cgroups), which form a tree. A
limit on a group holds for all below it, so the process's own group and each of its ancestors count.
The files that are read here are described in the manual pages cgroups(7) and proc(5).
"""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from bonejax.errors import TooLarge

# Where /proc and /sys are. The tests point it at synthetic copies.
_ROOT = Path("/")
_GB = 1e9
# For a system that does not say. Too low a guess refuses work that fits, and too high a one lets
# work start that does not.
_GUESSED_MEMORY = 16 * _GB
# The share of the memory that one result may take. Using it, or saving it, needs room too.
_USABLE_SHARE = 0.5
# The types of file system of the two versions of control groups. Version 1 has a tree for each
# controller, such as "cpu" or "memory", and version 2 has one tree for all.
_VERSION_1 = "cgroup"
_VERSION_2 = "cgroup2"


def cores() -> int:
    """The cores that this process may use."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [count or 1]
    for group in _control_groups("cpu"):
        quota = _cpu_quota(group)
        if quota is not None:
            limits.append(math.ceil(quota))
    return min(limits)


def memory() -> float:
    """The bytes of memory that this process may use."""
    limits = [_physical_memory()]
    limits += [limit.allowed for limit in _ulimits()]
    for group in _control_groups("memory"):
        limits += _read_numbers(group / "memory.max")  # version 2
        limits += _read_numbers(group / "memory.limit_in_bytes")  # version 1
    return min(limits)


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse work that would not fit, before the system kills the process without a message.

    Args:
        size: The bytes that it would take.
        what: The subject of the message, such as "A sweep of 10 points".
        remedy: The sentence that ends the message.
    """
    total = memory()
    # JAX reserves gigabytes of addresses that it never fills, and they count against `ulimit`. So
    # much less than half of such a limit may be left.
    unused = min((limit.allowed - limit.used for limit in _ulimits()), default=math.inf)
    if size > _USABLE_SHARE * total:
        available = f"this process may use {total / _GB:,.1f} GB of memory"
    elif size > unused:
        available = f"ulimit leaves this process {unused / _GB:,.1f} GB of memory"
    else:
        return
    raise TooLarge(f"{what} would take {size / _GB:,.1f} GB, and {available}. {remedy}")


# The machine


class _WindowsMemory(ctypes.Structure):
    """Windows' MEMORYSTATUSEX, which `GlobalMemoryStatusEx` fills in."""

    _fields_ = (
        ("dwLength", ctypes.c_uint32),
        ("dwMemoryLoad", ctypes.c_uint32),
        ("ullTotalPhys", ctypes.c_uint64),
        ("unread", ctypes.c_uint64 * 6),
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


# ulimit


class _Ulimit(NamedTuple):
    """One of `ulimit`'s limits, in bytes. Only Linux says how much of it is used."""

    allowed: int
    used: int


def _ulimits() -> list[_Ulimit]:
    """Those of `ulimit -v`, on the address space, and `ulimit -d`, on data, that are set."""
    try:
        import resource  # noqa: PLC0415 - Windows has none
    except ImportError:
        return []
    limits = []
    for kind, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        soft_limit, _ = resource.getrlimit(kind)
        if soft_limit != resource.RLIM_INFINITY:
            limits.append(_Ulimit(allowed=soft_limit, used=_bytes_in_use(field)))
    return limits


def _bytes_in_use(field: str) -> int:
    """One of this process's sizes, from a line such as "VmSize:  4096 kB", or else zero."""
    for line in _read_lines(_ROOT / "proc/self/status"):
        name, _, value = line.partition(":")
        if name == field:
            kibibytes = int(value.split()[0])
            return 1024 * kibibytes
    return 0


# Control groups


class _Mount(NamedTuple):
    """Where a tree of control groups can be read.

    Attributes:
        version: `_VERSION_1` or `_VERSION_2`.
        branch: The group that is at the top of the folder. A container may be shown only its own.
        folder: The mount point.
    """

    version: str
    branch: str
    folder: str


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control groups for a controller, and of their ancestors."""
    own_groups = _own_groups(controller)
    for mount in _mounts(controller):
        own = own_groups[mount.version]
        is_in_branch = own.is_relative_to(mount.branch)
        below_mount = own.relative_to(mount.branch) if is_in_branch else PurePosixPath()
        for group in (below_mount, *below_mount.parents):
            yield _ROOT / mount.folder.lstrip("/") / group


def _own_groups(controller: str) -> dict[str, PurePosixPath]:
    """This process's place in the tree of each version. It is the root unless Linux says more."""
    groups = dict.fromkeys([_VERSION_1, _VERSION_2], PurePosixPath("/"))
    # A line is "4:cpu,cpuacct:/slurm/job_7" in version 1, and "0::/slurm/job_7" in version 2.
    for line in _read_lines(_ROOT / "proc/self/cgroup"):
        _, controllers, group = line.split(":", 2)
        if not controllers:
            groups[_VERSION_2] = PurePosixPath(group)
        elif controller in controllers.split(","):
            groups[_VERSION_1] = PurePosixPath(group)
    return groups


def _mounts(controller: str) -> list[_Mount]:
    """The mounted trees that may hold a controller's limits, or else the usual places for them."""
    mounts = []
    # A line is "40 36 0:36 /docker/abc /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory".
    for line in _read_lines(_ROOT / "proc/self/mountinfo"):
        place, _, file_system = line.partition(" - ")
        kind, *_, options = file_system.split(" ")
        if kind == _VERSION_2 or (kind == _VERSION_1 and controller in options.split(",")):
            branch, folder = place.split(" ")[3:5]
            mounts.append(_Mount(kind, branch, folder))
    return mounts or [
        _Mount(_VERSION_2, "/", "/sys/fs/cgroup"),
        _Mount(_VERSION_1, "/", f"/sys/fs/cgroup/{controller}"),
    ]


def _cpu_quota(group: Path) -> float | None:
    """How many cores' worth of time a group may use. None if it sets no limit."""
    # Both versions give the time that the group may run in each period, and then the period.
    times = _read_numbers(group / "cpu.max")  # version 2
    if not times:
        times = _read_numbers(group / "cpu.cfs_quota_us")  # version 1, where -1 is no limit
        times += _read_numbers(group / "cpu.cfs_period_us")
    if len(times) != 2 or min(times) <= 0:
        return None
    quota, period = times
    return quota / period


def _read_lines(path: Path) -> list[str]:
    """A system file's lines. There are none if it cannot be read, as on any system but Linux."""
    try:
        return path.read_text(encoding="utf-8", errors="surrogateescape").splitlines()
    except OSError:
        return []


def _read_numbers(path: Path) -> list[float]:
    """The numbers in a control file. There are none if it is absent, or says "max"."""
    words = " ".join(_read_lines(path)).split()
    try:
        return [float(word) for word in words]
    except ValueError:
        return []
