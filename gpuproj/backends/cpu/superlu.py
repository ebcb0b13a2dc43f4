"""Factors a sparse Gram matrix of any pattern, by SciPy's SuperLU."""

from __future__ import annotations

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import spilu, splu

from ..types import Array, FactorableGram, Solve
from . import threads
from .jit import compiled

SLOWNESS = 16
"""Multiply-adds of BLAS that take as long as one of SuperLU's."""
ENTRY_COST = 2500
"""The same for handling an entry of the factor."""
_AS_CHOLESKY = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}


def minimum_degree_order(gram: scipy.sparse.csr_array) -> Array:
    """SuperLU gives its ordering only with a factor, so ask for one that drops every entry."""
    shifted = (gram + scipy.sparse.eye_array(gram.shape[0])).tocsc()
    return np.argsort(spilu(shifted, np.inf, 1, permc_spec="MMD_AT_PLUS_A", **_AS_CHOLESKY).perm_c)


@compiled
def _column_counts(starts: Array, columns: Array, most_entries: int) -> Array:
    """Count the entries in each column of the factor, by climbing the elimination tree. Give up past `most_entries`."""
    n = len(starts) - 1
    parent, last_row, counts, entries = np.full(n, -1), np.full(n, -1), np.ones(n), n
    for row in range(n):
        for entry in range(starts[row], starts[row + 1]):
            column = columns[entry]
            while column < row and last_row[column] != row:
                last_row[column] = row
                counts[column] += 1
                entries += 1
                if parent[column] < 0:
                    parent[column] = row
                column = parent[column]
        if entries > most_entries:
            counts[row] = np.inf
            break
    return counts


class SuperLUGram(FactorableGram):
    def __init__(self, gram: scipy.sparse.csr_array, order: Array, most_entries: int) -> None:
        """`cost` is that of a factorisation in multiply-adds of BLAS, or infinite if it has too many entries."""
        self._order, self._gram = order, gram[order][:, order]
        counts = _column_counts(self._gram.indptr, self._gram.indices, most_entries)
        self.cost = float(SLOWNESS * np.square(counts).sum() / 2 + ENTRY_COST * counts.sum())

    def factor(self, shift: Array | float, face: Array | None = None) -> Solve | None:
        order, block = self._order, self._gram
        if face is not None:
            inside = np.flatnonzero(face[order])
            order, block = order[inside], block[inside][:, inside]
        diagonal = np.broadcast_to(shift, self._order.shape)[order]
        block = (block + scipy.sparse.diags_array(diagonal, shape=block.shape)).T  # as CSC
        try:
            factor = threads.interruptibly(lambda: splu(block, "NATURAL", **_AS_CHOLESKY), self.cost)
        except RuntimeError:  # a pivot is exactly zero
            return None

        def solve(rows: Array) -> Array:
            solved = np.zeros_like(rows)
            solved[:, order] = factor.solve(rows[:, order].T).T
            return solved

        return solve if (factor.U.diagonal() > 0).all() else None
