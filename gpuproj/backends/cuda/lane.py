"""Copies between the host and a GPU on a second stream, while the caller's stream works.

A copy of pageable memory holds up the thread that makes it, so the stream has a thread of its own. Results can then
go straight to where they belong, with no second copy out of a pinned buffer.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait

import cupy

from ..base import Backend
from ..lanes import Lane, T


class SideLane(Lane):
    def __init__(self, backend: Backend, stream: cupy.cuda.Stream) -> None:
        self._backend, self._stream = backend, stream
        self._thread = ThreadPoolExecutor(1, "gpuproj-copies")
        self._sent: Future[None] | None = None

    def __exit__(self, *exception: object) -> None:
        self._thread.shutdown()
        if self._sent is not None and exception[0] is None:
            self._sent.result()

    def _start(self, task: Callable[[], T], kept: object = None) -> Future[T]:
        def run(wait_for_work: Callable[[], None], kept: object) -> T:
            with self._backend.active(), self._stream:
                try:
                    wait_for_work()
                    return task()
                finally:
                    self._stream.synchronize()

        return self._thread.submit(run, self._backend.mark(), kept)

    def fetch(self, task: Callable[[], T]) -> Callable[[], T]:
        return self._start(task).result

    def send(self, task: Callable[[], None], kept: object) -> None:
        if self._sent is not None:
            self._sent.result()  # if it has failed it stays, and so raises whenever it is asked
        self._sent = self._start(task, kept)

    def abandon(self) -> None:
        wait([self._start(lambda: None)])
