"""Factors a sparse Gram matrix as a band. On a narrow one that is several times as fast as SuperLU."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from ..types import Array, FactorableGram, Solve
from . import guest
from .compiled import kernels
from .points import ready

_KERNEL_WIDTH = 12  # on a narrower band, LAPACK spends most of its time on a call for each column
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


def _by_lapack(band: Array) -> Solve | None:
    from scipy.linalg.lapack import dpbtrf, dpbtrs

    guest.before_blas(band.size * band.shape[1])
    factor, failed = dpbtrf(band.T, lower=True, overwrite_ab=True)
    return None if failed else lambda rows: dpbtrs(factor, rows.T, lower=True)[0].T


def _by_kernel(band: Array) -> Solve | None:
    def solve(rows: Array) -> Array:
        kernels.solve_narrow_band(band, rows := ready(rows))
        return rows

    return solve if kernels.factor_narrow_band(band) else None


class BandedGram(FactorableGram):
    def __init__(self, gram: scipy.sparse.csr_array, order: Array) -> None:
        column, offset, values = _in_order(gram, order)
        lower = offset >= 0
        self._order, self._shape = order, (len(order), int(offset.max(initial=0)) + 1)
        self._entries = column[lower], offset[lower], values[lower]
        self._places, self._back = column[lower] * np.int64(self._shape[1]) + offset[lower], np.argsort(order)
        self.cost = band_cost(*self._shape)

    def factor(self, shift: Array | float, face: Array | None = None) -> Solve | None:
        order, (column, offset, values) = self._order, self._entries
        inside = None if face is None else face[order]
        band = np.zeros(self._shape)  # band[i, d] is G[order[i + d], order[i]]
        band.reshape(-1)[self._places] = (
            values if inside is None else values * (inside[column] & inside[column + offset])
        )
        band[:, 0] += shift[order] if isinstance(shift, np.ndarray) and shift.ndim else shift
        if inside is not None:
            band[~inside, 0] = 1.0
        if (in_order := (_by_kernel if band.shape[1] <= _KERNEL_WIDTH else _by_lapack)(band)) is None:
            return None

        def solve(rows: Array) -> Array:
            rows = rows.take(order, axis=1)
            return in_order(rows if inside is None else rows * inside).take(self._back, axis=1)

        return solve
