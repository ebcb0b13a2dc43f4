"""Factors a sparse Gram matrix as a band, by LAPACK. On a narrow band that is several times as fast as SuperLU."""

from __future__ import annotations

import numpy as np
import scipy.sparse
from scipy.linalg.lapack import dpbtrf, dpbtrs

from ..types import Array, FactorableGram, Solve
from . import guest

_ENTRY_COST = 100  # multiply-adds of BLAS that take as long as filling an entry of the band


def band_cost(n: int, width: int) -> float:
    """Return the cost of a factorisation, in multiply-adds of BLAS."""
    return (n - 2 * width / 3) * width**2 / 2 + _ENTRY_COST * n * width


def _in_order(gram: scipy.sparse.csr_array, order: Array) -> tuple[Array, Array, Array]:
    """Return each entry's column in this order, how far below the diagonal it lies, and its value."""
    position, entries = np.argsort(order), gram.tocoo()
    column = position[entries.col]
    return column, position[entries.row] - column, entries.data


def band_width(gram: scipy.sparse.csr_array, order: Array) -> int:
    return int(_in_order(gram, order)[1].max(initial=0)) + 1


class BandedGram(FactorableGram):
    def __init__(self, gram: scipy.sparse.csr_array, order: Array) -> None:
        column, offset, values = _in_order(gram, order)
        lower = offset >= 0
        self._order, self._shape = order, (len(order), int(offset.max(initial=0)) + 1)
        self._entries = column[lower], offset[lower], values[lower]
        self.cost = band_cost(*self._shape)

    def factor(self, shift: Array | float, face: Array | None = None) -> Solve | None:
        order, (column, offset, values) = self._order, self._entries
        inside = np.ones(len(order), bool) if face is None else face[order]
        band = np.zeros(self._shape)  # band[i, d] is G[order[i + d], order[i]]
        band[column, offset] = values * (inside[column] & inside[column + offset])
        band[:, 0] = np.where(inside, band[:, 0] + np.broadcast_to(shift, order.shape)[order], 1.0)
        guest.before_blas(band.size * band.shape[1])
        factor, failed = dpbtrf(band.T, lower=True, overwrite_ab=True)

        def solve(rows: Array) -> Array:
            rows[:, order] = dpbtrs(factor, (rows[:, order] * inside).T, lower=True)[0].T
            return rows

        return None if failed else solve
