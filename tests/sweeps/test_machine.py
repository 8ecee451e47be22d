"""The limits in force, read from synthetic copies of /proc and /sys."""

import ctypes
import os
import pickle
import struct
import sys
from types import SimpleNamespace

import pytest

import bonejax as bj
from bonejax import machine
from tests.sweeps.functions import Knobs, mixed

resource = pytest.importorskip("resource")
GB = 10**9
V2 = "30 24 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw,nsdelegate"
V1 = "40 36 0:36 {} /sys/fs/cgroup/{} rw - cgroup cgroup rw,{}"
UNLIMITED_IN_V1 = 9223372036854771712


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Sets up a machine of 64 GB and 8 cores, with some files and some of ulimit's limits."""
    monkeypatch.setattr(machine, "_ROOT", tmp_path)
    pages, sysconf = {"SC_PHYS_PAGES": 64 * GB // 4096, "SC_PAGE_SIZE": 4096}, os.sysconf
    monkeypatch.setattr(os, "sysconf", lambda name: pages.get(name) or sysconf(name))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)

    def set_up(files=(), limits=()):
        for name, content in dict(files).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")
        none = resource.RLIM_INFINITY
        monkeypatch.setattr(resource, "getrlimit", lambda x: (dict(limits).get(x, none), none))

    return set_up


def test_without_proc_as_on_macos_the_machines_memory_holds(system):
    system()
    assert (machine.memory(), machine.cores()) == (64 * GB, 8)


def test_a_slurm_jobs_limits_hold_for_its_tasks(system):
    system(
        {
            "proc/self/cgroup": "0::/slurm/job_7/step_0/task_0",
            "proc/self/mountinfo": V2,
            "sys/fs/cgroup/slurm/memory.max": 60 * GB,
            "sys/fs/cgroup/slurm/job_7/memory.max": 4 * GB,
            "sys/fs/cgroup/slurm/job_7/cpu.max": "250000 100000",
            "sys/fs/cgroup/slurm/job_7/step_0/task_0/memory.max": "max",
            "sys/fs/cgroup/slurm/job_7/step_0/task_0/cpu.max": "max 100000",
            "sys/fs/cgroup/slurm/job_8/memory.max": 1 * GB,
        }
    )
    assert (machine.memory(), machine.cores()) == (4 * GB, 3)


def test_version_1_has_a_group_for_each_controller(system):
    mounts = [V1.format("/", name, name) for name in ("memory", "cpu,cpuacct")]
    system(
        {
            "proc/self/cgroup": "4:memory:/slurm/job_7/step_0\n2:cpu,cpuacct:/other\n0::/",
            "proc/self/mountinfo": "\n".join(mounts),
            "sys/fs/cgroup/memory/memory.limit_in_bytes": UNLIMITED_IN_V1,
            "sys/fs/cgroup/memory/other/memory.limit_in_bytes": 1 * GB,
            "sys/fs/cgroup/memory/slurm/job_7/memory.limit_in_bytes": 3 * GB,
            "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": -1,
            "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": 100000,
            "sys/fs/cgroup/cpu,cpuacct/other/cpu.cfs_quota_us": 200000,
            "sys/fs/cgroup/cpu,cpuacct/other/cpu.cfs_period_us": 100000,
        }
    )
    assert (machine.memory(), machine.cores()) == (3 * GB, 2)


def test_a_container_sees_only_its_branch(system):
    system(
        {
            "proc/self/cgroup": "4:memory:/docker/abc/job",
            "proc/self/mountinfo": V1.format("/docker/abc", "memory", "memory"),
            "sys/fs/cgroup/memory/memory.limit_in_bytes": 8 * GB,
            "sys/fs/cgroup/memory/job/memory.limit_in_bytes": 2 * GB,
        }
    )
    assert machine.memory() == 2 * GB


@pytest.mark.parametrize(("kind", "field"), [("RLIMIT_AS", "VmSize"), ("RLIMIT_DATA", "VmData")])
def test_ulimit_holds_and_what_is_used_of_it_counts(system, kind, field):
    system(
        {"proc/self/status": f"{field}:\t{5 * GB // 1024} kB"}, {getattr(resource, kind): 6 * GB}
    )
    assert machine.memory() == 6 * GB
    machine.require_memory(0.9 * GB, "This", "Use less.")
    with pytest.raises(bj.InputError, match=r"ulimit leaves this process 1\.0 GB"):
        machine.require_memory(2 * GB, "This", "Use less.")
    with pytest.raises(MemoryError, match=r"3\.6 GB, and this process may use 6\.0 GB") as caught:
        bj.sweep(mixed, Knobs(), grid=dict.fromkeys("ab", range(10**4)))
    assert isinstance(pickle.loads(pickle.dumps(caught.value)), bj.InputError)


def test_windows_is_asked(system, monkeypatch):
    def global_memory_status(pointer):
        """As Windows has it: 64 bytes, which start with their number, the load and the total."""
        if ctypes.string_at(pointer, 4) != struct.pack("=I", 64):
            return 0
        ctypes.memmove(pointer, struct.pack("=IIQQ", 64, 50, 7 * GB, 3 * GB), 24)
        return 1

    system()
    kernel = SimpleNamespace(GlobalMemoryStatusEx=global_memory_status)
    monkeypatch.setattr(ctypes, "windll", SimpleNamespace(kernel32=kernel), raising=False)
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setitem(sys.modules, "resource", None)
    assert machine.memory() == 7 * GB
