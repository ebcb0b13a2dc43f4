"""Copies between the host and a GPU on a second stream, while the caller's stream works.

A copy of pageable memory holds up the thread that makes it, so each copy gets a thread of its own. Results can then
go straight to where they belong, with no second copy out of a pinned buffer.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import partial
from typing import Any

import cupy

from ..base import Backend
from ..cpu import workers
from ..lanes import Lane, T


class SideLane(Lane):
    def __init__(self, backend: Backend, stream: cupy.cuda.Stream) -> None:
        self._backend, self._stream = backend, stream
        self._started: list[Future[Any]] = []
        """The last task, if there has been one. Each waits for the one before."""
        self._sent: Future[None] | None = None

    def __exit__(self, *exception: object) -> None:
        wait(self._started)
        if self._sent is not None and exception[0] is None:
            self._sent.result()

    def _start(self, task: Callable[[], T], kept: object = None) -> Future[T]:
        def run(before: list[Future[Any]], wait_for_work: Callable[[], None], kept: object) -> T:
            wait(before)
            with self._backend.active(), self._stream:
                try:
                    wait_for_work()
                    return task()
                finally:
                    self._stream.synchronize()

        future = workers.detach(partial(run, self._started, self._backend.mark(), kept))
        self._started = [future]
        return future

    def fetch(self, task: Callable[[], T]) -> Callable[[], T]:
        return partial(workers.result, self._start(task))

    def send(self, task: Callable[[], None], kept: object) -> None:
        if self._sent is not None:
            workers.result(self._sent)  # if it has failed it stays, and so raises whenever it is asked
        self._sent = self._start(task, kept)

    def abandon(self) -> None:
        wait([self._start(lambda: None)])
