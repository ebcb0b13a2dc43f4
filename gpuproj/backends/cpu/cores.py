"""How many threads the caller's limits allow, and how many cores other processes leave free."""

from __future__ import annotations

import contextlib
import functools
import math
import os
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from .. import imported
from . import cgroups

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

_QUOTA_SECONDS = 1  # a quota takes a while to read, and seldom changes
LOAD_SECONDS = 0.1  # the system counts time in hundredths of a second, so a shorter look would be mostly noise
_BUSY_STATES = ("user", "system", "irq", "softirq")  # not "nice": such work gives way to ours


class _Load(NamedTuple):
    """One look at the load on some cores."""

    moment: float
    whose: object
    """The process and its cores. A fork or a change of affinity makes the look useless for comparison."""
    by_others: float
    """The seconds for which other processes had used them."""
    taken: float
    """How many of them they kept busy since the look before."""


_load = _Load(-math.inf, None, 0.0, 0.0)


def affinity() -> frozenset[int]:
    """Return the cores that the calling thread may run on now."""
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    import psutil

    process = psutil.Process()
    return frozenset(process.cpu_affinity() if hasattr(process, "cpu_affinity") else range(os.cpu_count() or 1))


@functools.cache
def _loaded_blas(has_scipys: bool) -> ThreadpoolController:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def blas() -> ThreadpoolController:
    """SciPy's is loaded only once there is work for it."""
    return _loaded_blas(imported.attribute("scipy.linalg", "blas") is not None)


def blas_limits() -> list[int]:
    return [limit for library in blas().lib_controllers if (limit := library.num_threads)]


@functools.lru_cache(maxsize=1)
def _quota(period: int) -> float | None:
    """Return the cores that a container or a batch job is held to. It is read again in each new period."""
    return min(cgroups.core_quotas(), default=None)


def _limits() -> Iterator[int]:
    yield len(affinity())
    if quota := _quota(int(time.monotonic() / _QUOTA_SECONDS)):
        yield round(quota)
    for variable in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if (limit := os.environ.get(variable, "").partition(",")[0]).isdecimal():
            yield int(limit)
    yield from blas_limits()  # which threadpoolctl sets
    # Asking Numba would start its threads, which is unsafe before a fork. Setting a limit has started them already.
    if callable(started := imported.attribute("numba", "threading_layer")):
        import numba

        with contextlib.suppress(ValueError):
            started()
            yield numba.get_num_threads()


def allowed() -> int:
    """Return the number of threads that every limit in force allows."""
    return max(1, min(_limits()))


def _taken_by_others() -> float:
    """Return how many of our cores other processes have lately kept busy."""
    global _load
    last, now = _load, time.monotonic()
    if now - last.moment < LOAD_SECONDS:
        return last.taken
    import psutil

    cores = affinity()
    whose = os.getpid(), cores
    try:
        times = psutil.cpu_times(percpu=True)
    except OSError:  # a sandbox may hide them
        times = []
    busy = sum(getattr(core, state, 0) for i, core in enumerate(times) if i in cores for state in _BUSY_STATES)
    by_others = busy - time.process_time()
    taken = max(by_others - last.by_others, 0) / (now - last.moment) if whose == last.whose else 0.0
    _load = _Load(now, whose, by_others, taken)
    return taken


def idle() -> int:
    """Return the number of our cores that other processes leave free, or one if they leave none."""
    return max(1, round(len(affinity()) - _taken_by_others()))
