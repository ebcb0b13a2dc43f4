"""Chooses how to factor a sparse Gram matrix. Its cost and size are known beforehand, since either may be ruinous."""

from __future__ import annotations

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..base import Backend
from ..types import FactorableGram
from . import superlu
from .banded import BandedGram, band_cost, band_width

_PRODUCT_SLOWNESS = 100  # multiply-adds of BLAS that take as long as one in the sparse product A'A
_PRODUCTS_PER_FACTOR = 10  # G is formed once and factored often, so it may cost this many factorisations
_GRAM_BYTES, _BAND_BYTES, _SUPERLU_BYTES = 64, 16, 48  # for each entry, with the copies that are alive at once
_HUB_DEGREE = 10  # times the root of n: a generator that meets more is ordered last, like a constant background
_LEAST_FILL = 2  # entries of a general factor for each of G; a band that is quicker than that needs no rival
_LARGE_BAND, _WORTH_OF_MEMORY = 1 << 25, 3  # a band of more entries takes gigabytes, and must be so much quicker
_NARROW_BAND = 64  # no ordering could beat a band that is this narrow


def _fill_reducing(gram: scipy.sparse.csr_array, most_cost: float, backend: Backend) -> superlu.SuperLUGram | None:
    is_hub = np.diff(gram.indptr) > _HUB_DEGREE * gram.shape[0] ** 0.5
    hubs, others = np.flatnonzero(is_hub), np.flatnonzero(~is_hub)
    if not len(others):
        return None
    rest = gram[others][:, others]
    # The width estimates the largest dense block of any factor. Where that is huge, even ordering takes hours.
    block = len(hubs) + band_width(rest, reverse_cuthill_mckee(rest, symmetric_mode=True)) / 2
    if superlu.SLOWNESS * block**3 / 6 > most_cost:
        return None
    order = np.concatenate([others[superlu.minimum_degree_order(rest)], hubs])
    return superlu.SuperLUGram(gram, order, backend.free_bytes() // _SUPERLU_BYTES)


def sparse_gram(
    columns: scipy.sparse.csr_array, rows: scipy.sparse.csr_array, most_cost: float, backend: Backend
) -> FactorableGram | None:
    """Take A' and A as CSR, with unit generators. `most_cost` is for a factorisation, in multiply-adds of BLAS."""
    n, per_row = columns.shape[0], np.diff(rows.indptr).astype(float)
    products = float(np.square(per_row).sum())
    if _PRODUCT_SLOWNESS * products > _PRODUCTS_PER_FACTOR * most_cost:
        return None
    most_entries = np.minimum((columns != 0) @ per_row, n).sum()
    if not backend.has_room(int(_GRAM_BYTES * most_entries)):
        return None
    return factorable(columns @ rows, most_cost, backend)


def factorable(gram: scipy.sparse.csr_array, most_cost: float, backend: Backend) -> FactorableGram | None:
    """Take G itself, with no entry above one."""
    n = gram.shape[0]
    order = reverse_cuthill_mckee(gram, symmetric_mode=True)
    width = band_width(gram, order)
    as_band = band_cost(n, width) if backend.has_room(_BAND_BYTES * n * width) else np.inf
    to_beat = min(as_band * (_WORTH_OF_MEMORY if n * width > _LARGE_BAND else 1), most_cost)
    may_be_beaten = width > _NARROW_BAND and as_band > superlu.ENTRY_COST * _LEAST_FILL * gram.nnz
    general = _fill_reducing(gram, to_beat, backend) if may_be_beaten else None
    if general is not None and general.cost < to_beat:
        return general
    return BandedGram(gram, order) if as_band <= most_cost else None
