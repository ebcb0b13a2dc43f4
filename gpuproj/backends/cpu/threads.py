"""Shares compiled kernels, which release the GIL, among the cores."""

from __future__ import annotations

import collections
import functools
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

import numpy as np

from ..types import Array
from . import guest, workers

T = TypeVar("T")

_WORTH_SHARING = 5e5  # multiply-adds that outweigh waking a thread
_PIECE = 6e7  # multiply-adds between chances to take Ctrl-C and to even out the load
_UNINTERRUPTIBLE = 5e8  # multiply-adds in one item that would keep Ctrl-C waiting, so that only workers may run it
_UNINTERRUPTIBLE_IN_BLAS = 1e10  # the same for a library call, which does them far faster
_PIECES_PER_THREAD = 4  # at least, to even out the load
_OUTLASTS_A_TURN = 2e7  # multiply-adds that take longer than a worker waits for its turn on a busy core

count = guest.allowed


def interruptibly(task: Callable[[], T], cost: float) -> T:
    """Run a library call that releases the GIL. If it is long, Ctrl-C abandons it to a thread of its own."""
    guest.before_blas(cost)
    return task() if cost < _UNINTERRUPTIBLE_IN_BLAS else workers.result(workers.detach(task))


def share(task: Callable[[slice, Array], None], items: int, cost: float, piece: int = 0) -> None:
    """Call task(part, stop) on parts that cover range(items), each item costing about `cost` multiply-adds.

    `stop[0]` becomes true on Ctrl-C; a task whose single items are long must watch it.
    """
    stop = np.zeros(1, np.bool_)
    slow = cost > _UNINTERRUPTIBLE
    if not slow and (items <= 1 or items * cost < _WORTH_SHARING):
        task(slice(0, items), stop)
        return
    threads = count() if items * cost > _OUTLASTS_A_TURN else guest.free()
    piece = piece or max(1, min(int(_PIECE / cost), -(-items // (_PIECES_PER_THREAD * threads))))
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

    threads = min(threads, len(waiting))
    futures: list[Future[None]] = []
    try:
        futures += (workers.submit(work, beside_caller=not slow) for _ in range(threads if slow else threads - 1))
        if not slow:
            work()
        for future in futures:
            if slow or not future.cancel():
                workers.result(future)
    except BaseException:
        stop[0] = True
        waiting.clear()
        for future in futures:  # a kernel that came back while Python was exiting would abort the process
            if not future.cancel():
                future.exception()
        raise
