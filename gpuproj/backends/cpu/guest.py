"""Keeps a call, with the BLAS threads that it uses, to the cores that it may have."""

from __future__ import annotations

import math
import os
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from . import cores

_THREADED_FROM = 3e4  # multiply-adds; BLAS runs a smaller call on one thread anyway


class _Call(threading.local):
    """What the calling thread last saw of the cores. Looking takes longer than a small product does."""

    depth = 0
    next_look = -math.inf
    allowed = free = blas_threads = 1
    blas: object = None
    """The libraries that it knew of."""
    narrowing: ExitStack | None = None
    holds_blas = False
    """BLAS is being kept to one thread. A look would take that for the caller's limit."""


_call = _Call()
_narrowing = threading.Lock()  # BLAS has one setting for the whole process, so one call at a time changes it


def _restore_blas() -> None:
    narrowing, _call.narrowing = _call.narrowing, None
    if narrowing is not None:
        narrowing.close()


def _narrow_blas(threads: int) -> None:
    if _narrowing.acquire(blocking=False):
        _call.narrowing = ExitStack()
        _call.narrowing.callback(_narrowing.release)
        _call.narrowing.enter_context(cores.blas().limit(limits=threads))


def _look() -> _Call:
    if ((now := time.monotonic()) >= _call.next_look or not _call.depth) and not _call.holds_blas:
        _restore_blas()
        _call.blas = cores.blas()
        _call.allowed, _call.blas_threads = cores.allowed(), max(cores.blas_limits(), default=1)
        _call.free, _call.next_look = min(_call.allowed, cores.idle()), now + cores.LOAD_SECONDS
    return _call


def allowed() -> int:
    """Return the number of threads that the caller's limits allow."""
    return _look().allowed


def free() -> int:
    """Return the number of threads for work in which they often wait for each other.

    One that has to share its core keeps all the others waiting for its next turn, which takes milliseconds.
    """
    return _look().free


def before_blas(cost: float) -> None:
    """Hold BLAS to the free cores until the call ends, if it has more threads than that. `cost` is in multiply-adds."""
    if cost < _THREADED_FROM or not _call.depth:
        return
    if _call.blas is not cores.blas():
        _call.blas, _call.next_look = cores.blas(), -math.inf
        if _call.holds_blas:
            _restore_blas()
            _narrow_blas(1)
    if not _call.holds_blas and free() < _call.blas_threads:
        _narrow_blas(_call.free)


@contextmanager
def one_blas_thread(cost: float) -> Iterator[None]:
    """BLAS's threads spin for a while after a call, on the cores that our own are about to need."""
    if _call.holds_blas:
        yield
        return
    if cost >= _THREADED_FROM and _look().blas_threads > 1:
        _narrow_blas(1)
        _call.holds_blas = True
    try:
        yield
    finally:
        _call.holds_blas = False
        _restore_blas()


class Visit:
    """The context of work on the CPU. It may be nested."""

    def __enter__(self) -> None:
        if not _call.depth:
            _call.next_look = -math.inf  # the caller may have set a limit a moment ago
        # Overflow and NaN are looked for where they matter; a GPU does not warn of them either.
        self._quiet = np.errstate(all="ignore")
        self._quiet.__enter__()
        _call.depth += 1

    def __exit__(self, *exception: object) -> None:
        _call.depth -= 1
        if not _call.depth:
            _restore_blas()
        self._quiet.__exit__(None, None, None)


def _forget_other_threads() -> None:
    global _narrowing
    _narrowing = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)
