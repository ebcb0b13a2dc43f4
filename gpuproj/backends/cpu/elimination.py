"""Factors a sparse Gram matrix of any pattern.

A few long rows U of A would fill G = S + U'U. They can stay outside it as a *border*, in the matrix [[S, U'], [U, -I]],
whose first unknowns are those of a solve with G.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..types import Array, FactorableGram, Solve
from . import threads
from .compiled import kernels

SLOWNESS = 5
"""Multiply-adds of BLAS that take as long as one of these."""
ENTRY_COST = 250
"""The same for handling an entry of the factor."""


def minimum_degree_order(gram: scipy.sparse.csr_array) -> Array:
    """SuperLU gives its ordering only with a factor, so ask for one that drops every entry."""
    from scipy.sparse.linalg import spilu

    shifted = (gram + scipy.sparse.eye_array(gram.shape[0])).tocsc()
    factor = spilu(shifted, np.inf, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return np.argsort(factor.perm_c)


class _Ordered(NamedTuple):
    """This and the next are the structs `OrderedMatrix` and `SparseFactor`."""

    starts: Array
    columns: Array
    values: Array
    order: Array
    places: Array


class _Factor(NamedTuple):
    starts: Array
    rows: Array
    values: Array


class GeneralGram(FactorableGram):
    def __init__(self, matrix: scipy.sparse.csr_array, order: Array, most_entries: int, border: int = 0) -> None:
        """So many of the last rows of the matrix are its `border`, which has no diagonal.

        `cost` is infinite if the factor would have too many entries.
        """
        size, self._generators = len(order), len(order) - border
        order, places = order.astype(np.int64), np.empty(size, np.int64)
        places[order] = np.arange(size)
        starts, columns = (part.astype(np.int64, copy=False) for part in (matrix.indptr, matrix.indices))
        self._ordered = _Ordered(starts, columns, matrix.data, order, places)
        self.column_counts, self.cost = np.zeros(size, np.int64), math.inf
        if kernels.count_factor_entries(self._ordered, most_entries, self.column_counts):
            products = np.square(self.column_counts, dtype=float).sum() / 2
            self.cost = float(SLOWNESS * products + ENTRY_COST * self.column_counts.sum())

    @functools.cached_property
    def _pattern(self) -> tuple[Array, Array]:
        starts = np.concatenate([[0], np.cumsum(self.column_counts)])
        rows = np.empty(starts[-1], np.intc)
        threads.interruptibly(lambda: kernels.list_factor_rows(self._ordered, starts[:-1].copy(), rows), self.cost)
        return starts, rows

    def factor(self, shift: Array | float, face: Array | None = None) -> Solve | None:
        ordered, n, (starts, rows) = self._ordered, self._generators, self._pattern
        factor, shifts = _Factor(starts, rows, np.empty(len(rows))), np.zeros(n) + shift
        inside = None if face is None else face.copy()
        if not threads.interruptibly(lambda: kernels.factor_sparse(ordered, shifts, inside, factor), self.cost):
            return None

        def solve(rows: Array) -> Array:
            whole = np.zeros((len(rows), len(ordered.order)))
            whole[:, :n] = rows if inside is None else rows * inside
            kernels.solve_sparse(factor, whole := whole.take(ordered.order, axis=1))
            return whole.take(ordered.places[:n], axis=1)

        return solve
