"""The threads that run our kernels.

OpenMP is unsafe after a fork, and does not let Ctrl-C through. The standard library's pool refuses work once the main
thread has ended.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import os
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

from . import cores

T = TypeVar("T")

_POLL_SECONDS = 0.2  # an endless wait cannot be interrupted on Windows
_LEAST_POOL_SIZE = 4  # so that one caller's long task does not hold up another's


class _Pool:
    def __init__(self) -> None:
        self._tasks: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._idle, self._size = threading.Semaphore(0), 0

    def _serve(self) -> None:
        while True:
            self._tasks.get()()
            self._idle.release()

    def run(self, task: Callable[[], None]) -> None:
        if not self._idle.acquire(blocking=False) and self._size < max(len(cores.affinity()), _LEAST_POOL_SIZE):
            threading.Thread(target=self._serve, name="gpuproj", daemon=True).start()
            self._size += 1
        self._tasks.put(task)


@functools.cache
def _pool() -> _Pool:
    return _Pool()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


@functools.cache
def _current_core() -> Callable[[], int] | None:
    return getattr(ctypes.CDLL(None), "sched_getcpu", None) if hasattr(os, "sched_setaffinity") else None


def _cores_for_worker(beside_caller: bool) -> frozenset[int] | None:
    """Linux tends to wake a thread on the waker's core, where a short task would not run in parallel at all."""
    if (current_core := _current_core()) is None:
        return None
    allowed = cores.affinity()
    return (allowed - {current_core()} if beside_caller else allowed) or allowed


def _fulfil(future: Future[T], task: Callable[[], T], place: frozenset[int] | None) -> None:
    if not future.set_running_or_notify_cancel():
        return
    if place is not None:
        with contextlib.suppress(OSError):
            os.sched_setaffinity(0, place)  # of this worker alone
    try:
        future.set_result(task())
    except BaseException as error:  # noqa: BLE001 - `result` raises it in the caller
        future.set_exception(error)


def submit(task: Callable[[], T], beside_caller: bool) -> Future[T]:
    """Start a task that ends soon after it is told to. If no thread can be had, as at exit, it runs at once."""
    future: Future[T] = Future()
    try:
        _pool().run(functools.partial(_fulfil, future, task, _cores_for_worker(beside_caller)))
    except RuntimeError:
        future.set_result(task())
    return future


def detach(task: Callable[[], T]) -> Future[T]:
    """Start a library call that cannot be told to end. Python waits for it before it unloads the library."""
    future: Future[T] = Future()
    try:
        threading.Thread(target=_fulfil, args=(future, task, None), name="gpuproj", daemon=False).start()
    except RuntimeError:
        future.set_result(task())
    return future


def result(future: Future[T]) -> T:
    """Wait in a way that lets through whatever a signal handler raises, even a TimeoutError."""
    done = threading.Lock()
    done.acquire()
    future.add_done_callback(lambda _: done.release())
    while not done.acquire(timeout=_POLL_SECONDS):
        pass
    return future.result()
