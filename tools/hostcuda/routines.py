"""Puts a library routine, which NumPy carries out, in its place on a stream."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from . import counting, memory, ordering, streams
from .ordering import Use

# An operand counts as written if it changes. Of a large one, only about this many entries are compared.
_SAMPLE = 4096


def _sample(view: np.ndarray) -> bytes:
    return view[:: len(view) // _SAMPLE | 1].tobytes()


@contextmanager
def queued(kind: str, name: str, stream: int | None) -> Iterator[None]:
    """Count the work done inside the block as one of `kind`, and check the order of its uses of device memory."""
    counting.add_call(kind, name)
    operands: list[tuple[int, np.ndarray, bytes]] = []

    def note(allocation: int, view: np.ndarray, moved: int) -> None:
        counting.add_work(name, {"traffic": moved})
        operands.append((allocation, view, _sample(view)))

    with ordering.operation(name, streams.for_launch(stream)) as current:
        with memory.watched_by(note):
            yield
        for allocation, view, before in operands:
            start = view.ctypes.data
            ordering.record(current, allocation, Use(start, start + view.nbytes, _sample(view) != before))
