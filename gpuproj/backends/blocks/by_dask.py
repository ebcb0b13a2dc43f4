"""A as a Dask array. Dask places the tasks, moves their results, and runs again those of a worker that is lost."""

from __future__ import annotations

import functools
import math
import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import dask
import dask.array as da
import dask.base
import numpy as np

from .. import CPU, imported, named
from ..types import Array
from . import products
from .grid import Blocks, Task, cuts

T = TypeVar("T")

_FAN_IN = 8  # results that one task combines
_LONGEST_BAND = 4  # times the largest block, or the size that Dask likes for one
_USABLE_SHARE = 0.6  # of a worker's memory; beyond it, Dask starts to spill to disk
# Vectors travel in the graph so that Dask can send them again, which it cannot do with scattered data.
_SETTINGS = {"distributed.admin.large-graph-warning-threshold": "1PB"}


def _combined(combine: Callable[[T, T], T], *results: T) -> T:
    return functools.reduce(combine, results)


def _moved(array: Array, device: str) -> Array:
    with (backend := named(device)).active():
        return backend.asarray(array)


def _cluster() -> Any:  # noqa: ANN401 - `distributed` may not be installed
    """Return the client that Dask would compute with, or None for a scheduler in this process."""
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if imported.is_instance(owner, "distributed", "Client") else None


def _as_tasks(array: da.Array) -> np.ndarray:
    """Older versions of Dask lose the blocks that a cluster holds, if they optimise a graph that has some."""
    client = _cluster()
    return array.to_delayed(optimize_graph=client is None or not client.futures_of(array))


def _rooms() -> list[int]:
    """Return the bytes that each process which runs tasks may hold."""
    client = _cluster()
    limits = [CPU.free_bytes()] if client is None else client.run(_memory_limit, on_error="ignore").values()
    return [int(_USABLE_SHARE * limit) for limit in limits]


def _memory_limit(dask_worker: Any) -> int:  # noqa: ANN401
    return dask_worker.memory_manager.memory_limit or CPU.free_bytes()


def with_known_sizes(array: da.Array) -> da.Array:
    return array.copy().compute_chunk_sizes() if math.isnan(array.size) else array


def _without_empty_blocks(array: da.Array) -> da.Array:
    for axis, sizes in enumerate(array.chunks):
        if not all(sizes) and any(sizes):
            array = array.blocks[(slice(None),) * axis + (np.flatnonzero(sizes).tolist(),)]
    return array


class DaskBlocks(Blocks):
    def __init__(self, source: da.Array) -> None:
        source = _without_empty_blocks(source.copy())  # an assignment changes the caller's object
        super().__init__(source, *map(cuts, source.chunks))
        self._grid, self._lock, self._is_settled = _as_tasks(source), threading.Lock(), False
        self._kept: da.Array | None = None
        """A cluster holds the blocks for as long as this lives."""

    @property
    def is_sparse(self) -> bool:
        return products.is_sparse(self.source._meta)

    def _block(self, i: int, j: int) -> Task:
        return self._grid[i, j]

    def _call(self, function: Callable[..., object], *arguments: object) -> Task:
        return dask.delayed(function, pure=False)(*arguments)

    def _fold(self, combine: Callable[[T, T], T], tasks: Iterable[Task]) -> Task:
        level, together = list(tasks), functools.partial(_combined, combine)
        while len(level) > 1:
            level = [self._call(together, *level[start : start + _FAN_IN]) for start in range(0, len(level), _FAN_IN)]
        return level[0]

    def _compute(self, task: Task) -> object:
        with dask.config.set(_SETTINGS):
            return task.compute(optimize_graph=False)

    def _cut_like_rows(self, z: Array | da.Array) -> Sequence[Task]:
        if not isinstance(z, da.Array):
            return super()._cut_like_rows(z)
        return list(_as_tasks(z.rechunk((-1, self.source.chunks[0])))[0])

    def lazy_image(self, x: Array, device: str) -> da.Array:
        """Return Ax, in blocks on that device. Nothing is read until it is computed."""
        meta = _moved(np.empty((0, 0)), device)
        tasks = (self._call(_moved, task, device) for task in self.image_tasks(x))
        parts = (
            da.from_delayed(task, (len(x), size), meta=meta)
            for task, size in zip(tasks, self.source.chunks[0], strict=True)
        )
        return da.concatenate(list(parts), axis=1)

    def in_whole_rows(self) -> Blocks:
        height, width = self.source.chunksize
        liked = dask.utils.parse_bytes(dask.config.get("array.chunk-size")) // self.source.itemsize
        is_short = height * self.shape[1] <= _LONGEST_BAND * max(height * width, liked // _LONGEST_BAND)
        return self if is_short else DaskBlocks(self.source.rechunk((max(height * width // self.shape[1], 1), -1)))

    def room_in_one_place(self) -> int:
        return max(_rooms(), default=0)

    def keep(self) -> None:
        """The size of sparse blocks is not known, so Dask is left to spill any that do not fit."""
        with self._lock:
            if not self._is_settled and (self.is_sparse or self.source.nbytes <= sum(_rooms())):
                self._kept = self.source.persist()
                self._grid, self.is_kept = _as_tasks(self._kept), True
            self._is_settled = True

    def release(self) -> None:
        with self._lock:
            if self.is_kept:
                client = _cluster()
                for future in client.futures_of(self._kept) if client else ():
                    future.release()  # a traceback may keep the tasks that refer to it
                self._grid, self._kept = _as_tasks(self.source), None
            self.is_kept = self._is_settled = False
