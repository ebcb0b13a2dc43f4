"""Cholesky factors of a sparse Gram matrix that can be reordered into a narrow band, so that fill is known ahead."""

from __future__ import annotations

import numpy as np
import scipy.sparse
from scipy.linalg.lapack import dpbtrf, dpbtrs
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..types import Array, FactorableGram, Solve
from . import guest

_MAX_FLOPS = 1e10  # of one factorisation
_ALWAYS_AFFORDABLE = 1 << 24  # entries
_FILL = 8  # entries of the band for each entry of A
_PRODUCT_COST = 50  # multiply-adds that forming G may take, for each entry of the budget


class BandedGram(FactorableGram):
    def __init__(self, order: Array, band: Array) -> None:
        self._order, self._band = order, band  # band[i, d] is G[order[i + d], order[i]]

    def factor(self, shift: Array | float, face: Array | None = None) -> Solve | None:
        order, band = self._order, self._band.copy()
        inside = np.ones(len(order), bool) if face is None else face[order]
        if face is not None:
            padded = np.pad(inside, (0, band.shape[1] - 1))
            band *= np.lib.stride_tricks.sliding_window_view(padded, band.shape[1]) & inside[:, None]
        band[:, 0] = 1 + np.broadcast_to(shift, order.shape)[order]
        guest.before_blas(band.size * band.shape[1])
        factor, failed = dpbtrf(band.T, lower=True, overwrite_ab=True)

        def solve(rows: Array) -> Array:
            rows[:, order] = dpbtrs(factor, (rows[:, order] * inside).T, lower=True)[0].T
            return rows

        return None if failed else solve


def banded_gram(columns: scipy.sparse.csr_array, rows: scipy.sparse.csr_array) -> BandedGram | None:
    """Take A' and A as CSR, with unit generators. Return None if the band would be too wide."""
    n, budget = columns.shape[0], max(_ALWAYS_AFFORDABLE, _FILL * columns.nnz)
    per_row = np.diff(rows.indptr).astype(float)
    least_band = per_row.max() * n
    if least_band > budget or per_row @ per_row > _PRODUCT_COST * budget:
        return None
    gram = columns @ rows
    order = reverse_cuthill_mckee(gram, symmetric_mode=True)
    position, entries = np.argsort(order), gram.tocoo()
    first, offset = position[entries.col], position[entries.row] - position[entries.col]
    width = int(offset.max(initial=0)) + 1
    if n * width > budget or n * width**2 > _MAX_FLOPS:
        return None
    band, lower = np.zeros((n, width)), offset >= 0
    band[first[lower], offset[lower]] = entries.data[lower]
    return BandedGram(order, band)
