"""The O(m) solvers for the monotone cone on the CPU."""

from __future__ import annotations

import math

import numpy as np

from ..types import Array
from . import threads
from .jit import compiled

_SPLIT_FROM = 1 << 17  # the length from which one row is shared among threads
_POOLING_COST = 30  # multiply-adds that take as long as an entry's unpredictable branches


@compiled
def solve_tridiagonal(shift: float, factor: float, rows: Array) -> None:
    """Solve by the paper's triangular decomposition: d[m] = 1 + shift and d[i] = 2 + shift - 1 / d[i + 1]."""
    m = rows.shape[1]
    inverses = np.empty(m)  # of d, from the last; the recurrence soon reaches its fixed point
    inverses[0], known = 1 / (1 + shift), 0
    while known < m - 1 and (known == 0 or inverses[known] != inverses[known - 1]):
        inverses[known + 1] = 1 / (2 + shift - inverses[known])
        known += 1
    for k in range(len(rows)):
        carry = 0.0
        for i in range(m):
            inverse = inverses[min(i, known)]
            carry = factor * rows[k, m - 1 - i] * inverse + carry * inverse
            rows[k, m - 1 - i] = carry
        carry = 0.0
        for i in range(m):
            carry = rows[k, i] + carry * inverses[min(m - 1 - i, known)]
            rows[k, i] = carry


@compiled
def _pool_rows(y: Array, weights: Array, sign: float, fit: Array, mass: Array, ends: Array) -> bool:
    """Fit sign * y from left to right. The stack of blocks keeps its means in the output row itself."""
    m, weighted, finite = y.shape[1], len(weights) > 0, True
    for k in range(len(y)):
        row = k if len(weights) > 1 else 0
        top, i = -1, 0
        while i < m:
            mean = sign * y[k, i]
            weight = weights[row, i] if weighted else 1.0
            total = mean * weight
            i += 1
            if top >= 0 and fit[k, top] > mean:
                while True:
                    while top >= 0 and fit[k, top] > mean:
                        total += fit[k, top] * mass[top]
                        weight += mass[top]
                        mean = total / weight
                        top -= 1
                    if i == m or not sign * y[k, i] < mean:
                        break
                    added = weights[row, i] if weighted else 1.0
                    total += sign * y[k, i] * added
                    weight += added
                    mean = total / weight
                    i += 1
            top += 1
            fit[k, top], mass[top] = mean, weight
            if weighted:  # otherwise the mass is the length
                ends[top] = i
        for block in range(top, -1, -1):
            value = sign * fit[k, block]
            finite &= math.isfinite(value)
            first = (ends[block - 1] if block else 0) if weighted else i - int(mass[block])
            for j in range(first, i):
                fit[k, j] = value
            i = first
    return finite


@compiled
def _pool_seam(weights: Array, sign: float, fit: Array, seam: int, end: int) -> bool:
    """Join the fits of fit[:seam] and fit[seam:end] by pooling outwards, a level run at a time."""
    first, last, total, weight, mean = seam, seam, 0.0, 0.0, sign * fit[seam]
    while True:
        if first > 0 and sign * fit[first - 1] > mean:
            value, stop = fit[first - 1], first
            while first > 0 and fit[first - 1] == value:
                first -= 1
            start = first
        elif last < end and sign * fit[last] < mean:
            value, start = fit[last], last
            while last < end and fit[last] == value:
                last += 1
            stop = last
        else:
            break
        mass = weights[0, start:stop].sum() if len(weights) else float(stop - start)
        total += sign * value * mass
        weight += mass
        mean = total / weight if weight > mass else sign * value
    for j in range(first, last):
        fit[j] = sign * mean
    return math.isfinite(mean)


def pool_violators(y: Array, weights: Array | None, increasing: bool) -> tuple[Array, bool]:
    fit, finite, (k, m), sign = np.empty_like(y), [], y.shape, 1.0 if increasing else -1.0

    def pool(rows: slice, span: slice) -> None:
        own = np.empty((0, 0)) if weights is None else weights[rows if len(weights) > 1 else slice(None), span]
        length = span.stop - span.start
        finite.append(
            _pool_rows(y[rows, span], own, sign, fit[rows, span], np.empty(length), np.empty(length, np.int64))
        )

    if k > 1 or m < _SPLIT_FROM:
        threads.share(lambda rows, _: pool(rows, slice(0, m)), k, _POOLING_COST * m)
        return fit, all(finite)
    piece = -(-m // threads.count())
    threads.share(lambda span, _: pool(slice(0, 1), span), m, _POOLING_COST, piece)
    for seam in range(piece, m, piece):
        own = np.empty((0, 0)) if weights is None else weights
        finite.append(all(finite) and _pool_seam(own, sign, fit[0], seam, min(seam + piece, m)))
    return fit, all(finite)
