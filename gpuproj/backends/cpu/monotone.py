"""Shares the pooling of adjacent violators among the cores."""

from __future__ import annotations

import numpy as np

from ..types import Array
from . import threads
from .compiled import kernels

_SPLIT_FROM = 1 << 17  # the length from which one row is shared among threads
_POOLING_COST = 30  # multiply-adds that take as long as an entry's unpredictable branches


def pool_violators(y: Array, weights: Array | None, increasing: bool) -> tuple[Array, bool]:
    fit, finite, (k, m), sign = np.empty_like(y), [], y.shape, 1.0 if increasing else -1.0

    def pool(rows: slice, span: slice) -> None:
        own = np.empty((0, 0)) if weights is None else weights[rows if len(weights) > 1 else slice(None), span]
        finite.append(kernels.pool_rows(y[rows, span], own, sign, fit[rows, span]))

    if k > 1 or m < _SPLIT_FROM:
        threads.share(lambda rows, _: pool(rows, slice(0, m)), k, _POOLING_COST * m)
        return fit, all(finite)
    piece = -(-m // threads.count())
    threads.share(lambda span, _: pool(slice(0, 1), span), m, _POOLING_COST, piece)
    for seam in range(piece, m, piece):
        own = np.empty((0, 0)) if weights is None else weights
        finite.append(all(finite) and kernels.pool_seam(own, sign, fit[0], seam, min(seam + piece, m)))
    return fit, all(finite)
