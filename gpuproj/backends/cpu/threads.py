"""Runs compiled kernels, which release the GIL, on all cores.

Numba's own threading layers are either unsafe under concurrent callers or unsafe after a fork,
and none lets Ctrl-C through.
"""

from __future__ import annotations

import collections
import contextlib
import ctypes
import functools
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from ..types import Array

T = TypeVar("T")

_WORTH_SHARING = 5e5  # multiply-adds that outweigh waking a thread
_PIECE = 6e7  # multiply-adds between chances to take Ctrl-C and to even out the load
_UNINTERRUPTIBLE = 5e8  # multiply-adds in one item that would keep Ctrl-C waiting, so that only workers may run it
_UNINTERRUPTIBLE_IN_BLAS = 1e10  # the same for a library call, which does them far faster
_PIECES_PER_THREAD = 4  # at least, to even out the load
_POLL_SECONDS = 0.2


@functools.cache
def count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limit = os.environ.get("NUMBA_NUM_THREADS") or os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores, int(limit))) if limit.isdigit() else cores


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(count(), 4), thread_name_prefix="gpuproj")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


@functools.cache
def _current_core() -> Callable[[], int] | None:
    return getattr(ctypes.CDLL(None), "sched_getcpu", None) if hasattr(os, "sched_setaffinity") else None


def _submit(task: Callable[[], T], beside_caller: bool) -> Future[T]:
    """Linux tends to wake a thread on the waker's core, where a short task would not run in parallel at all."""
    current_core = _current_core()
    if current_core is None:
        return _pool().submit(task)
    allowed = os.sched_getaffinity(0)
    cores = (allowed - {current_core()} if beside_caller else allowed) or allowed

    def placed() -> T:
        with contextlib.suppress(OSError):
            os.sched_setaffinity(0, cores)  # of this worker alone
        return task()

    return _pool().submit(placed)


def _result(future: Future[T]) -> T:
    while True:
        with contextlib.suppress(TimeoutError):  # an endless wait cannot be interrupted on Windows
            return future.result(timeout=_POLL_SECONDS)


def interruptibly(task: Callable[[], T], cost: float) -> T:
    """Run a library call that releases the GIL. If it is long, Ctrl-C abandons it to a worker."""
    return task() if cost < _UNINTERRUPTIBLE_IN_BLAS else _result(_submit(task, beside_caller=False))


def share(task: Callable[[slice, Array], None], items: int, cost: float, piece: int = 0) -> None:
    """Call task(part, stop) on parts that cover range(items), each item costing about `cost` multiply-adds.

    `stop[0]` becomes true on Ctrl-C; a task whose single items are long must watch it.
    """
    stop = np.zeros(1, np.bool_)
    slow = cost > _UNINTERRUPTIBLE
    if not slow and (items <= 1 or items * cost < _WORTH_SHARING):
        task(slice(0, items), stop)
        return
    piece = piece or max(1, min(int(_PIECE / cost), -(-items // (_PIECES_PER_THREAD * count()))))
    # Workers reach the task only through this queue. A cancelled future stays in the pool until a worker gets a core,
    # which on a busy machine is many calls later, and it must not keep the task's arrays alive.
    waiting = collections.deque(
        functools.partial(task, slice(start, min(start + piece, items)), stop) for start in range(0, items, piece)
    )

    def work() -> None:
        while True:
            try:
                run_piece = waiting.popleft()
            except IndexError:
                return
            run_piece()

    workers = min(count(), len(waiting))
    futures = [_submit(work, beside_caller=not slow) for _ in range(workers if slow else workers - 1)]
    try:
        if not slow:
            work()
        for future in futures:
            if slow or not future.cancel():
                _result(future)
    finally:
        stop[0] = True
        waiting.clear()
