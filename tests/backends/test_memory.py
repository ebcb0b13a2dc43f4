"""The memory guard sees each kind of limit."""

import os
import sys

import numpy as np
import psutil
import pytest

import gpuproj
from gpuproj.backends.cpu import cgroups
from gpuproj.backends.cpu.memory import available_bytes
from tests.support import run_python

MEGABYTE = 1 << 20


def assert_refused():
    assert 0 < available_bytes() <= 100 * MEGABYTE
    with pytest.raises(MemoryError, match="The result needs"):
        gpuproj.project(np.eye(2), np.broadcast_to(1.0, (10**7, 2)))


def test_the_machine(monkeypatch):
    memory = psutil.virtual_memory()._replace(available=100 * MEGABYTE)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: memory)
    assert_refused()


@pytest.fixture
def control_groups(tmp_path, monkeypatch):
    """Return a function that puts this process in the group job/step, with these files in `job`."""

    def make(version, files):
        job = tmp_path / "control groups" / "job"
        (job / "step").mkdir(parents=True)
        names, system = ("", "cgroup2 cgroup2 rw") if version == 2 else ("cpu,memory", "cgroup cgroup rw,cpu,memory")
        folder = str(job.parent).replace(" ", "\\040")
        (tmp_path / "cgroup").write_text(f"3:pids:/elsewhere\n0:{names}:/outer/job/step\n")
        (tmp_path / "mountinfo").write_text(f"1 0 8:1 / / rw - ext4 disk rw\n9 1 0:26 /outer {folder} rw - {system}\n")
        for name, text in {"step/memory.max": "max", "step/cpu.max": "max 100000", **files}.items():
            (job / name).write_text(f"{text}\n")
        monkeypatch.setattr(cgroups, "_PROCESS", tmp_path)

    return make


def memory_files(version, limit, used, active, inactive):
    names = ("memory.max", "memory.current") if version == 2 else ("memory.limit_in_bytes", "memory.usage_in_bytes")
    prefix = "" if version == 2 else "total_"
    counts = f"anon 1\n{prefix}active_file {active * MEGABYTE}\n{prefix}inactive_file {inactive * MEGABYTE}"
    return dict(zip(names, (limit * MEGABYTE, used * MEGABYTE), strict=True)) | {"memory.stat": counts}


@pytest.mark.parametrize("version", [1, 2])
def test_a_container_counts_what_is_already_in_use(control_groups, version):
    control_groups(version, memory_files(version, limit=8000, used=7900, active=0, inactive=0))
    assert_refused()


@pytest.mark.parametrize("version", [1, 2])
def test_cached_files_do_not_count_as_used(control_groups, version):
    control_groups(version, memory_files(version, limit=500, used=490, active=300, inactive=100))
    assert available_bytes() == 410 * MEGABYTE


@pytest.mark.parametrize(
    ("version", "files", "quotas"),
    [
        (2, {"cpu.max": "150000 100000"}, [1.5]),
        (2, {}, []),
        (1, {"cpu.cfs_quota_us": 50000, "cpu.cfs_period_us": 100000}, [0.5]),
        (1, {"cpu.cfs_quota_us": -1, "cpu.cfs_period_us": 100000}, []),
    ],
)
def test_a_quota_of_processor_time(control_groups, version, files, quotas):
    control_groups(version, files)
    assert list(cgroups.core_quotas()) == quotas


def test_a_system_without_control_groups_has_no_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(cgroups, "_PROCESS", tmp_path)
    assert [*cgroups.free_bytes(), *cgroups.core_quotas()] == []


@pytest.mark.parametrize(("variable", "cpus"), [("SLURM_MEM_PER_NODE", 1), ("SLURM_MEM_PER_CPU", 4)])
def test_slurm(monkeypatch, variable, cpus):
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
    monkeypatch.setenv(variable, str((psutil.Process().memory_info().rss // MEGABYTE + 60) // cpus))
    assert_refused()


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_ulimit():
    script = """
import psutil, resource
from gpuproj.backends.cpu.memory import available_bytes
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**8,) * 2)
print(available_bytes())
"""
    assert 0 < int(run_python(script)) <= 10**8
