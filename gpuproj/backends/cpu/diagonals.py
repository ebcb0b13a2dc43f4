"""A sparse matrix whose entries fill a few diagonals, as those of filters and finite differences do.

Its products need no indices, so they vectorise, and one copy of the entries serves both A and its transpose.
"""

from __future__ import annotations

import numpy as np

from ..types import Array, CsrMatrix
from . import threads
from .compiled import kernels
from .points import ready

_MOST_STORED = 1.5  # numbers for each nonzero, which is the room that it takes with its index
_PIECES_PER_THREAD = 2  # a product is so quick that handing out more would show


class Diagonals:
    """`entries[d, j]` lies in column j and row j + offsets[d]."""

    def __init__(self, entries: Array, offsets: Array, rows: int) -> None:
        self._entries, self._offsets, self._rows = entries, offsets, rows

    def _multiply(self, offsets: Array, shifts: Array, rows: Array, out: Array) -> None:
        """Entry i of a product takes from diagonal d its number i + shifts[d], times the vector's i + offsets[d]."""
        threads.share(
            lambda part, _: kernels.diagonal_products(self._entries, offsets, shifts, rows, out, part.start, part.stop),
            out.shape[1],
            len(rows) * self._entries.size / out.shape[1],
            -(-out.shape[1] // (_PIECES_PER_THREAD * threads.count())),
        )

    def normal_product(self, rows: Array, out: Array) -> None:
        image = np.empty((len(rows), self._rows))
        self._multiply(-self._offsets, -self._offsets, ready(rows), image)
        self._multiply(self._offsets, np.zeros_like(self._offsets), image, out)


def as_diagonals(columns: CsrMatrix) -> Diagonals | None:
    """Take the transpose of A. Return None if its diagonals would be mostly zeros."""
    n, m = columns.shape
    is_occupied = np.zeros(m + n, np.bool_)
    kernels.mark_diagonals(columns, is_occupied)
    occupied = np.flatnonzero(is_occupied)
    if len(occupied) * n > _MOST_STORED * columns.nnz:
        return None
    entries = np.zeros((len(occupied), n))
    kernels.fill_diagonals(columns, np.cumsum(is_occupied) - 1, entries)
    return Diagonals(entries, occupied - n, m)
