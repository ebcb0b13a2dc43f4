"""The limits that Linux's control groups put on a container or a batch job. Elsewhere there are none."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path

_PROCESS = Path("/proc/self")
# For versions 2 and 1: the files of the limit and of its use, and the prefix of the lines that count subgroups too.
_MEMORY_FILES = ("memory.max", "memory.current", ""), ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_")
_NO_LIMIT = OSError, ValueError  # a file is absent or hidden, or says "max"


def _lines(name: str) -> list[str]:
    try:
        return (_PROCESS / name).read_text(errors="surrogateescape").splitlines()
    except OSError:
        return []


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folder of this process's group, and those above it, whose limits hold too."""
    memberships = (line.split(":", 2) for line in _lines("cgroup"))
    paths = {name: path for _, names, path in memberships for name in names.split(",")}  # version 2 has no name
    for line in _lines("mountinfo"):
        mount, _, system = line.partition(" - ")
        if system.startswith("cgroup2 "):
            path = paths.get("")
        elif system.startswith("cgroup ") and controller in system.split()[-1].split(","):
            path = paths.get(controller)
        else:
            continue
        root, folder = (field.replace("\\040", " ") for field in mount.split()[3:5])
        if path is not None and Path(path).is_relative_to(root):
            own = Path(path).relative_to(root)
            yield from (folder / group for group in (own, *own.parents))


def free_bytes() -> Iterator[int]:
    """Yield what each limit on memory leaves. Cached files give way when room is needed, so they do not count."""
    for group in _groups("memory"):
        for limit, use, prefix in _MEMORY_FILES:
            with contextlib.suppress(*_NO_LIMIT):
                left = int((group / limit).read_text()) - int((group / use).read_text())
                counts = {}
                with contextlib.suppress(OSError):
                    counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
                yield left + sum(int(counts.get(f"{prefix}{age}_file", 0)) for age in ("active", "inactive"))


def core_quotas() -> Iterator[float]:
    """Yield each limit on processor time, as a number of cores."""
    for group in _groups("cpu"):
        for files in (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")):
            with contextlib.suppress(*_NO_LIMIT):
                quota, period = (int(word) for file in files for word in (group / file).read_text().split())
                if quota > 0 and period > 0:
                    yield quota / period
