"""A sparse matrix whose entries fill a few diagonals, as those of filters and finite differences do.

Its products need no indices, so they vectorise, and one copy of the entries serves both A and its transpose.
"""

from __future__ import annotations

import numpy as np

from ..types import Array, CsrMatrix
from . import threads
from .jit import compiled

_MOST_STORED = 1.5  # numbers for each nonzero, which is the room that it takes with its index
_BLOCK = 2048  # entries of a product, which stay in the nearest cache while the diagonals pass
_PIECES_PER_THREAD = 2  # a product is so quick that handing out more would show


@compiled
def _count(starts: Array, rows: Array, counts: Array) -> None:
    n = len(starts) - 1
    for j in range(n):
        for entry in range(starts[j], starts[j + 1]):
            counts[rows[entry] - j + n] += 1


@compiled
def _scatter(starts: Array, rows: Array, values: Array, places: Array, diagonals: Array) -> None:
    n = len(starts) - 1
    for j in range(n):
        for entry in range(starts[j], starts[j + 1]):
            diagonals[places[rows[entry] - j + n], j] = values[entry]


@compiled
def _products(diagonals: Array, offsets: Array, shifts: Array, rows: Array, out: Array, first: int, last: int) -> None:
    """Entry i of a product takes from diagonal d its number i + shifts[d], times the vector's i + offsets[d]."""
    for k in range(len(rows)):
        for start in range(first, last, _BLOCK):
            stop = min(start + _BLOCK, last)
            for i in range(start, stop):
                out[k, i] = 0.0
            for d in range(len(diagonals)):
                low, high = max(start, -offsets[d]), min(stop, rows.shape[1] - offsets[d])
                total, entries, vector = out[k, low:], diagonals[d, low + shifts[d] :], rows[k, low + offsets[d] :]
                for i in range(high - low):
                    total[i] += entries[i] * vector[i]


class Diagonals:
    """`entries[d, j]` lies in column j and row j + offsets[d]."""

    def __init__(self, entries: Array, offsets: Array, rows: int) -> None:
        self._entries, self._offsets, self._rows = entries, offsets, rows

    def _multiply(self, offsets: Array, shifts: Array, rows: Array, out: Array) -> None:
        threads.share(
            lambda part, _: _products(self._entries, offsets, shifts, rows, out, part.start, part.stop),
            out.shape[1],
            len(rows) * self._entries.size / out.shape[1],
            -(-out.shape[1] // (_PIECES_PER_THREAD * threads.count())),
        )

    def normal_product(self, rows: Array, out: Array) -> None:
        image = np.empty((len(rows), self._rows))
        self._multiply(-self._offsets, -self._offsets, rows, image)
        self._multiply(self._offsets, np.zeros_like(self._offsets), image, out)


def as_diagonals(columns: CsrMatrix) -> Diagonals | None:
    """Take the transpose of A. Return None if its diagonals would be mostly zeros."""
    n, m = columns.shape
    counts = np.zeros(m + n, np.int64)
    _count(columns.indptr, columns.indices, counts)
    occupied = np.flatnonzero(counts)
    if len(occupied) * n > _MOST_STORED * columns.nnz:
        return None
    entries = np.zeros((len(occupied), n))
    _scatter(columns.indptr, columns.indices, columns.data, np.cumsum(counts > 0) - 1, entries)
    return Diagonals(entries, occupied - n, m)
