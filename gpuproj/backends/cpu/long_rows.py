"""Finds the rows of a sparse A that are better kept out of its Gram matrix, since each would fill a square of it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..types import Array, CsrMatrix

# In multiply-adds of BLAS.
_PRODUCT_COST = 300  # of one in the sparse product A'A, with its share of ordering the result
_BORDER_COST = 20  # of one in the factors of the rows that are kept out, over all the factorisations

_LEAST_GAIN = 2  # in the cost; a band is quicker to factor without a border


class LongRows(NamedTuple):
    is_long: Array
    cost: float
    """Of making the Gram matrix ready to factor."""


def long_rows(matrix: CsrMatrix) -> LongRows:
    row_lengths = np.diff(matrix.indptr)
    counts = np.bincount(row_lengths, minlength=1).astype(float)
    lengths = np.arange(len(counts))
    # These have an entry for each length, at which the rows that are longer would be kept out.
    products, entries = np.cumsum(counts * lengths**2), np.cumsum(counts * lengths)
    kept_out, their_entries = len(row_lengths) - np.cumsum(counts), entries[-1] - entries
    couplings = np.minimum(kept_out, their_entries / max(matrix.shape[1], 1) * np.maximum(lengths, 1))
    costs = _PRODUCT_COST * products + _BORDER_COST * (kept_out**3 / 6 + their_entries * couplings)
    longest = costs.argmin() if _LEAST_GAIN * costs.min() < costs[-1] else lengths[-1]
    return LongRows(row_lengths > longest, float(costs[longest]))
