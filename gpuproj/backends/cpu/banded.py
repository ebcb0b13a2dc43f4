"""Factors a sparse Gram matrix as a band. On a narrow one that is several times as fast as a general factor."""

from __future__ import annotations

import functools

import numpy as np
import scipy.sparse

from ..types import Array, FactorableGram, Solve
from . import guest
from .compiled import kernels
from .points import ready

_KERNEL_WIDTH = 12  # on a narrower band, LAPACK spends most of its time on a call for each column
_ENTRY_COST = 100  # multiply-adds of BLAS that take as long as filling an entry of the band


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
        n, self._values, self.order, self._back = len(order), gram.data, order, np.empty_like(order)
        self._back[order] = np.arange(n)
        self._columns = self._back.take(gram.indices)
        self._offsets = np.repeat(self._back, np.diff(gram.indptr)) - self._columns
        self.width = width = int(self._offsets.max(initial=0)) + 1
        self.cost = (n - 2 * width / 3) * width**2 / 2 + _ENTRY_COST * n * width

    @functools.cached_property
    def _entries(self) -> tuple[Array, Array, Array, Array]:
        """Those of the lower triangle: their rows and columns in this order, their places in the band, and values."""
        lower = np.flatnonzero(self._offsets >= 0)
        columns, offsets = (part.take(lower).astype(np.int64) for part in (self._columns, self._offsets))
        return columns + offsets, columns, columns * self.width + offsets, self._values.take(lower)

    def factor(self, shift: Array | float, face: Array | None = None) -> Solve | None:
        order, (row, column, places, values) = self.order, self._entries
        inside = None if face is None else face[order]
        band = np.zeros((len(order), self.width))  # band[i, d] is G[order[i + d], order[i]]
        band.reshape(-1)[places] = values if inside is None else values * (inside[row] & inside[column])
        band[:, 0] += shift[order] if isinstance(shift, np.ndarray) and shift.ndim else shift
        if inside is not None:
            band[~inside, 0] = 1.0
        if (in_order := (_by_kernel if band.shape[1] <= _KERNEL_WIDTH else _by_lapack)(band)) is None:
            return None

        def solve(rows: Array) -> Array:
            rows = rows.take(order, axis=1)
            return in_order(rows if inside is None else rows * inside).take(self._back, axis=1)

        return solve
