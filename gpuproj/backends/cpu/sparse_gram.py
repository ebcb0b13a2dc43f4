"""Chooses how to factor a sparse Gram matrix. Its cost and size are known beforehand, since either may be ruinous.

Costs are in multiply-adds of BLAS.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..base import Backend
from ..types import Array, FactorableGram
from . import elimination
from .banded import BandedGram
from .elimination import GeneralGram
from .long_rows import long_rows

_FACTORS = 10  # G is formed and ordered once, and then factored about so often
_ORDERING_COST = 5000  # for each entry of G
_GRAM_BYTES, _BAND_BYTES, _FACTOR_BYTES = 64, 16, 24  # for each entry, with the copies that are alive at once
_HUB_DEGREE = 10  # times the root of n: a generator that meets more is ordered last, like a constant background
_FAINT_PIVOT = 1e-10  # it would take most of the digits of a solve
_LATE_PER_ROW = 2  # of the border; the generators that come after it fill the factor
_LEAST_FILL = 2  # entries of a general factor for each of G; a band that is quicker than that needs no rival


def _as_band(gram: scipy.sparse.csr_array) -> BandedGram:
    return BandedGram(gram, reverse_cuthill_mckee(gram, symmetric_mode=True))


def _is_worth_ordering(gram: scipy.sparse.csr_array, to_beat: float) -> bool:
    return to_beat > (elimination.ENTRY_COST * _LEAST_FILL + _ORDERING_COST / _FACTORS) * gram.nnz


def _fill_reducing_order(gram: scipy.sparse.csr_array, band: BandedGram, most_cost: float) -> Array | None:
    is_hub = np.diff(gram.indptr) > _HUB_DEGREE * gram.shape[0] ** 0.5
    hubs, others = np.flatnonzero(is_hub), np.flatnonzero(~is_hub)
    if not len(others):
        return None
    if len(hubs):
        gram = gram[others][:, others]
        band = _as_band(gram)
    # The width estimates the largest dense block of any factor. Where that is huge, even ordering takes hours.
    if elimination.SLOWNESS * (len(hubs) + band.width / 2) ** 3 / 6 > most_cost:
        return None
    order = elimination.minimum_degree_order(gram) if _is_worth_ordering(gram, band.cost) else band.order
    return np.concatenate([others[order], hubs])


def _general(matrix: scipy.sparse.csr_array, order: Array, backend: Backend, border: int = 0) -> GeneralGram:
    return GeneralGram(matrix, order, backend.free_bytes() // _FACTOR_BYTES, border)


def _cheapest(most_cost: float, *candidates: FactorableGram | None) -> FactorableGram | None:
    return min((one for one in candidates if one and one.cost <= most_cost), key=lambda one: one.cost, default=None)


def sparse_gram(
    columns: scipy.sparse.csr_array, rows: scipy.sparse.csr_array, most_cost: float, backend: Backend
) -> FactorableGram | None:
    """Take A' and A as CSR, with unit generators. `most_cost` is for one factorisation."""
    (is_long, forming_cost), n = long_rows(rows), rows.shape[1]
    if forming_cost > _FACTORS * most_cost:
        return None
    if has_border := is_long.any():
        border, rows = rows[is_long], rows[~is_long]
        columns = rows.T.tocsr()
    lengths = np.diff(rows.indptr).astype(float)
    if not backend.has_room(int(_GRAM_BYTES * np.square(lengths).sum())):  # which may count an entry of G many times
        most_entries = np.minimum((columns != 0) @ lengths, n).sum()
        if not backend.has_room(int(_GRAM_BYTES * most_entries)):
            return None
    gram = columns @ rows
    return bordered(gram, border, most_cost, backend) if has_border else factorable(gram, most_cost, backend)


def bordered(
    gram: scipy.sparse.csr_array, border: scipy.sparse.csr_array, most_cost: float, backend: Backend
) -> FactorableGram | None:
    """Take the S and U of G = S + U'U."""
    if (order := _fill_reducing_order(gram, _as_band(gram), most_cost)) is None:
        return None
    # A generator that is all but missing from S would be a pivot that cancels, unless the border comes before it.
    (k, n), is_late = border.shape, gram.diagonal()[order] < _FAINT_PIVOT
    is_late &= is_late.sum() <= _LATE_PER_ROW * k
    order = np.concatenate([order[~is_late], n + np.arange(k), order[is_late]])
    upper = scipy.sparse.hstack([gram, border.T.tocsr()], format="csr")
    lower = scipy.sparse.csr_array((border.data, border.indices, border.indptr), (k, n + k))
    return _cheapest(most_cost, _general(scipy.sparse.vstack([upper, lower], format="csr"), order, backend, k))


def factorable(gram: scipy.sparse.csr_array, most_cost: float, backend: Backend) -> FactorableGram | None:
    """Take G itself, with no entry above one."""
    band = _as_band(gram)
    fits = backend.has_room(_BAND_BYTES * gram.shape[0] * band.width)
    if fits and not _is_worth_ordering(gram, min(band.cost, most_cost)):
        return _cheapest(most_cost, band)
    order = _fill_reducing_order(gram, band, min(band.cost, most_cost) if fits else most_cost)
    general = None if order is None else _general(gram, order, backend)
    return _cheapest(most_cost, general, band if fits else None)
