"""The memory guard sees each kind of limit."""

import os
import sys

import numpy as np
import proclimits
import psutil
import pytest

import gpuproj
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


def test_a_container_counts_what_is_already_in_use(monkeypatch):
    budget = proclimits.MemoryBudget(limit=8000 * MEGABYTE, used=7900 * MEGABYTE, available=100 * MEGABYTE)
    monkeypatch.setattr(proclimits, "get_memory_budget", lambda: budget)
    assert_refused()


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
