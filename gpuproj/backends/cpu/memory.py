"""How much memory this process may still take."""

from __future__ import annotations

import os
from collections.abc import Iterator

from . import cgroups

_SLURM_UNIT = 1 << 20  # bytes


def _number(variable: str) -> int:
    value = os.environ.get(variable, "")
    return int(value) if value.isdecimal() else 0


def _allowances() -> Iterator[int]:
    import psutil

    yield psutil.virtual_memory().available
    yield from cgroups.free_bytes()
    # Slurm may enforce its limit by polling, and then only the environment shows it.
    process = psutil.Process()
    if granted := _number("SLURM_MEM_PER_NODE") or _number("SLURM_MEM_PER_CPU") * _number("SLURM_CPUS_ON_NODE"):
        yield granted * _SLURM_UNIT - process.memory_info().rss
    if hasattr(process, "rlimit") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        yield limit - process.memory_info().vms


def available_bytes() -> int:
    return max(0, min(_allowances()))
