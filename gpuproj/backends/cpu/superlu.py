"""Factors a sparse Gram matrix of any pattern, by SciPy's SuperLU."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import spilu, splu

from ..types import Array, FactorableGram, Solve
from . import threads
from .compiled import kernels

SLOWNESS = 16
"""Multiply-adds of BLAS that take as long as one of SuperLU's."""
ENTRY_COST = 2500
"""The same for handling an entry of the factor."""
_AS_CHOLESKY = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}


def minimum_degree_order(gram: scipy.sparse.csr_array) -> Array:
    """SuperLU gives its ordering only with a factor, so ask for one that drops every entry."""
    shifted = (gram + scipy.sparse.eye_array(gram.shape[0])).tocsc()
    return np.argsort(spilu(shifted, np.inf, 1, permc_spec="MMD_AT_PLUS_A", **_AS_CHOLESKY).perm_c)


def column_counts(gram: scipy.sparse.csr_array, most_entries: int) -> Array:
    """Count the entries in each column of the factor. One count is infinite if their sum exceeds `most_entries`."""
    counts = np.ones(gram.shape[0])
    kernels.factor_columns(gram, most_entries, counts)
    return counts


class _Factors(NamedTuple):
    triangles: list[tuple[scipy.sparse.csc_array, Array, bool]]
    """Each without its diagonal, then that diagonal, and whether it is the lower one."""
    row_places: Array
    column_places: Array

    def solve(self, rows: Array) -> Array:
        permuted = np.empty(rows.shape)
        permuted[:, self.row_places] = rows
        for triangle in self.triangles:
            kernels.solve_triangle(*triangle, permuted)
        return permuted[:, self.column_places]


def _factored(block: scipy.sparse.csc_array) -> _Factors | None:
    """Return None unless the block is definite.

    SciPy frees SuperLU's memory only on the thread that took it. So its object must end here, and we keep arrays.
    """
    try:
        factor = splu(block, "NATURAL", **_AS_CHOLESKY)
    except RuntimeError:  # a pivot is exactly zero
        return None
    triangles = []
    for triangle, forward in ((factor.L, True), (factor.U, False)):
        if not ((pivots := triangle.diagonal()) > 0).all():
            return None
        triangle.setdiag(0)
        triangles.append((triangle, pivots, forward))
    return _Factors(triangles, factor.perm_r.copy(), factor.perm_c.copy())


class SuperLUGram(FactorableGram):
    def __init__(self, gram: scipy.sparse.csr_array, order: Array, most_entries: int) -> None:
        """`cost` is that of a factorisation in multiply-adds of BLAS, or infinite if it has too many entries."""
        self._order, self._gram = order, gram[order][:, order]
        counts = column_counts(self._gram, most_entries)
        self.cost = float(SLOWNESS * np.square(counts).sum() / 2 + ENTRY_COST * counts.sum())

    def factor(self, shift: Array | float, face: Array | None = None) -> Solve | None:
        order, block = self._order, self._gram
        if face is not None:
            inside = np.flatnonzero(face[order])
            order, block = order[inside], block[inside][:, inside]
        diagonal = np.broadcast_to(shift, self._order.shape)[order]
        block = (block + scipy.sparse.diags_array(diagonal, shape=block.shape)).T  # as CSC
        if (factors := threads.interruptibly(lambda: _factored(block), self.cost)) is None:
            return None

        def solve(rows: Array) -> Array:
            solved = np.zeros_like(rows)
            solved[:, order] = factors.solve(rows[:, order])
            return solved

        return solve
