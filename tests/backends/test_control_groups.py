"""Limits on memory and CPU time are found where containers, Slurm and systemd put them."""

import os

import numpy as np
import pytest
import scipy.sparse as sp

from ipt_sparse import eigsh_near
from ipt_sparse._backends import cgroups, threads

GB = 10**9
DISK = "21 1 8:1 / / rw,relatime shared:1 - ext4 /dev/sda1 rw\n"
V2 = DISK + "30 21 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = DISK + (
    "31 21 0:27 {0} /sys/fs/cgroup/memory rw shared:5 - cgroup cgroup rw,memory\n"
    "32 21 0:28 {0} /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n"
    "33 21 0:29 {0} /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset\n"
    "34 21 0:30 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw\n"
)
IN_V1 = "5:cpuset:/\n4:memory:{0}\n3:cpu,cpuacct:{0}\n1:name=systemd:/\n0::/\n"
NO_V1_LIMIT = 9223372036854771712


def v1_limits(group, memory, quota):
    return {
        f"memory/{group}/memory.limit_in_bytes": memory,
        f"cpu,cpuacct/{group}/cpu.cfs_quota_us": quota,
        f"cpu,cpuacct/{group}/cpu.cfs_period_us": 100_000,
    }


# Each leaves 1 GB and three cores.
LIMITED = {
    "container": (V2, "0::/\n", {"memory.max": GB, "cpu.max": "300000 100000"}),
    "systemd": (
        V2,
        "0::/user.slice/run:1.scope\n",
        {
            "user.slice/memory.max": 50 * GB,
            "user.slice/cpu.max": "800000 100000",
            "user.slice/run:1.scope/memory.max": GB,
            "user.slice/run:1.scope/cpu.max": "125000 50000",
        },
    ),
    "slurm": (
        V2,
        "0::/job_7/step_0/task_0\n",
        {
            "job_7/memory.max": GB,
            "job_7/step_0/cpu.max": "300000 100000",
            "job_7/step_0/task_0/memory.max": "max",
            "job_7/step_0/task_0/cpu.max": "max 100000",
            "job_8/memory.max": 1,
        },
    ),
    "other processes of the job": (
        V2,
        "0::/job\n",
        {
            "job/memory.max": 9 * GB,
            "job/memory.stat": f"anon {7 * GB}\nfile {2 * GB}\nshmem {GB}\nanon_thp {GB}",
            "job/cpu.max": "300000 100000",
        },
    ),
    "slurm, version 1": (
        V1.format("/"),
        IN_V1.format("/slurm/job_7/step_0"),
        v1_limits("slurm/job_7", GB, 300_000) | v1_limits("slurm/job_7/step_0", NO_V1_LIMIT, -1),
    ),
    "container, version 1": (
        V1.format("/docker/ab"),
        IN_V1.format("/docker/ab"),
        v1_limits(".", GB, 300_000),
    ),
    "service in a container, version 1": (
        V1.format("/docker/ab"),
        IN_V1.format("/docker/ab/service"),
        v1_limits(".", 50 * GB, -1) | v1_limits("service", GB, 300_000),
    ),
}
UNLIMITED = {
    "no groups": ("", "", {}),
    "no limits": (V2, "0::/a\n", {"a/memory.max": "max", "a/cpu.max": "max 100000"}),
    "outside the namespace": (V2, "0::/../b\n", {"memory.max": 1, "cpu.max": "1 1"}),
    "another's mount": (V1.format("/docker/ab"), IN_V1.format("/c"), v1_limits(".", 1, 1)),
    "garbled": ("1 2 -\n" + V2, "?\n0::/\n", {"memory.max": "", "cpu.max": "1 0"}),
}


@pytest.fixture
def system(tmp_path, monkeypatch):
    def make(mounts, memberships, limits):
        files = {"proc/self/mountinfo": mounts, "proc/self/cgroup": memberships}
        files |= {f"sys/fs/cgroup/{name}": f"{value}\n" for name, value in limits.items()}
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    monkeypatch.setattr(cgroups, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    return make


@pytest.mark.parametrize("name", LIMITED)
def test_limits_are_found(name, system):
    system(*LIMITED[name])
    assert cgroups.free_bytes(0) == GB
    assert len(threads.usable_cores()) == 3
    with pytest.raises(MemoryError, match=r"1\.6 GB of memory, and (0\.\d|1\.0) GB is available"):
        eigsh_near(sp.diags_array(np.arange(200_000.0)), 1000)


@pytest.mark.parametrize("name", UNLIMITED)
def test_no_limit_is_made_up(name, system):
    system(*UNLIMITED[name])
    assert cgroups.free_bytes(0) is None
    assert len(threads.usable_cores()) == 64
