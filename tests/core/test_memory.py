from types import SimpleNamespace

import numpy as np
import psutil
import pytest

from napari_morphflow import read_volume
from napari_morphflow.core import memory
from napari_morphflow.io.readers import checks
from napari_morphflow.pipeline.engine.resources import Resources

GB = 10**9
V2 = "30 23 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw\n"
V1 = (
    "33 32 0:30 {0} /sys/fs/cgroup/cpu rw - cgroup cgroup rw,cpu\n"
    "36 32 0:33 {0} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n"
)
# name: /proc/self/cgroup, /proc/self/mountinfo, the files in /sys/fs/cgroup, and what is free
MACHINES = {
    "not Linux": (None, None, {}, 64 * GB),
    "no limit": ("0::/user\n", V2, {"user/memory.max": "max", "user/memory.current": GB}, 64 * GB),
    "a limit above the machine's": ("0::/\n", V2, {"memory.max": 99 * GB}, 64 * GB),
    "a container": ("0::/\n", V2, {"memory.max": 4 * GB, "memory.current": GB}, 3 * GB),
    "throttled": ("0::/\n", V2, {"memory.max": "max", "memory.high": 2 * GB}, 2 * GB),
    "over its limit": ("0::/\n", V2, {"memory.high": GB, "memory.current": 2 * GB}, 0),
    "a job that has read its scans": (
        "0::/slurm/job_7/step_0\n",
        V2,
        {
            "slurm/job_7/step_0/memory.max": "max",
            "slurm/job_7/memory.max": 8 * GB,
            "slurm/job_7/memory.current": 8 * GB,
            "slurm/job_7/memory.stat": f"anon {GB}\nactive_file {GB}\ninactive_file {6 * GB}",
            "slurm/job_8/memory.max": GB,
        },
        7 * GB,
    ),
    "a job under version 1": (
        "5:cpu:/other\n4:memory:/slurm/job_7\n0::/\n",
        V1.format("/"),
        {
            "memory/memory.limit_in_bytes": 9223372036854771712,
            "memory/slurm/job_7/memory.limit_in_bytes": 8 * GB,
            "memory/slurm/job_7/memory.usage_in_bytes": 5 * GB,
            "memory/slurm/job_7/memory.stat": f"inactive_file 1\ntotal_inactive_file {2 * GB}",
        },
        5 * GB,
    ),
    "a container under version 1": (
        "4:memory:/docker/ab12\n",
        V1.format("/docker/ab12"),
        {"memory/memory.limit_in_bytes": 2 * GB},
        2 * GB,
    ),
}


def lay_out(tmp_path, groups, mounts, files):
    files = {f"sys/fs/cgroup/{path}": f"{value}\n" for path, value in files.items()}
    if groups:
        files |= {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}
    for path, text in files.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text)


@pytest.mark.parametrize("name", MACHINES)
def test_the_budget_keeps_to_the_control_groups(name, tmp_path, monkeypatch):
    *machine, free = MACHINES[name]
    lay_out(tmp_path, *machine)
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=64 * GB))
    assert memory.available_memory() == free
    assert 0.8 * free <= Resources().budget() == Resources("1TB").budget() <= free


def test_a_file_that_a_container_could_never_hold_is_refused(tmp_path, monkeypatch):
    lay_out(tmp_path, "0::/\n", V2, {"memory.max": 10_000, "memory.current": 9_999})
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    monkeypatch.setattr(checks, "_memory_limit", checks._memory_limit.__wrapped__)
    for edge in (20, 22):
        np.savez_compressed(tmp_path / f"{edge}.npz", np.ones((edge,) * 3, "u1"))
    assert np.asarray(read_volume(tmp_path / "20.npz").data).sum() == 8000
    with pytest.raises(ValueError, match="more memory than this machine or job"):
        read_volume(tmp_path / "22.npz")
