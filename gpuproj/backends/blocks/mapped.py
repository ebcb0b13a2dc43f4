"""A memory-mapped A that is larger than the free memory. It is read in strips, one after the other."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from .. import CPU, tiles
from ..types import Array
from .grid import Blocks, Task

T = TypeVar("T")

_BYTES_PER_FACTOR_ENTRY = 16  # with that of G
_STRIP_ENTRIES = 1 << 22  # the disk then reads long runs, and a converted strip takes little memory


class MappedBlocks(Blocks):
    def __init__(self, source: Array, by_rows: bool = False) -> None:
        """The strips follow the order of the file, unless they must be `by_rows`."""
        (m, n), by_rows = source.shape, by_rows or abs(source.strides[0]) >= abs(source.strides[1])
        height, width = (_STRIP_ENTRIES / n, n) if by_rows else (m, _STRIP_ENTRIES / m)
        super().__init__(source, tiles.pieces(m, height), tiles.pieces(n, width))

    def _block(self, i: int, j: int) -> Task:
        return np.asarray(self.source)[self.row_cuts[i], self.column_cuts[j]]

    def _call(self, function: Callable[..., object], *arguments: object) -> Task:
        return function(*arguments)

    def _fold(self, combine: Callable[[T, T], T], tasks: Iterable[Task]) -> Task:
        """Results merge in pairs, so that their rounding errors do not pile up."""
        waiting: list[T] = []
        for number, result in enumerate(tasks, 1):
            waiting.append(result)
            for _ in range((number & -number).bit_length() - 1):
                waiting[-2:] = [combine(*waiting[-2:])]
        return functools.reduce(combine, waiting)

    def _compute(self, task: Task) -> object:
        return task

    def in_whole_rows(self) -> Blocks:
        return MappedBlocks(self.source, by_rows=True)

    def keep(self) -> None:
        """They do not fit."""

    def release(self) -> None:
        """None are kept."""

    def room_in_one_place(self) -> int:
        """The usual methods read a float array in place, so it is only a factor that must fit."""
        source = self.source
        is_read_in_place = source.dtype in (np.float32, np.float64) and source.flags.forc and source.flags.aligned
        return sys.maxsize if is_read_in_place and CPU.has_room(_BYTES_PER_FACTOR_ENTRY * min(self.shape) ** 2) else 0

    def in_one_place(self, function: Callable[[Array], T]) -> T:
        return function(self.source)
