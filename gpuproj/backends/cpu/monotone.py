"""The O(m) solvers for the monotone cone on the CPU."""

from __future__ import annotations

import math

import numpy as np

from ..base import Array
from . import threads
from .jit import compiled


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
            fit[k, top], mass[top], ends[top] = mean, weight, i
        for block in range(top, -1, -1):
            value = sign * fit[k, block]
            finite &= math.isfinite(value)
            for j in range(ends[block - 1] if block else 0, ends[block]):
                fit[k, j] = value
    return finite


def pool_violators(y: Array, weights: Array | None, increasing: bool) -> tuple[Array, bool]:
    fit, finite, m = np.empty_like(y), [True], y.shape[1]
    weights = np.empty((0, 0)) if weights is None else weights

    def pool(part: slice, _: Array) -> None:
        own = weights[part] if len(weights) > 1 else weights
        finite.append(
            _pool_rows(y[part], own, 1.0 if increasing else -1.0, fit[part], np.empty(m), np.empty(m, np.int64))
        )

    threads.share(pool, len(y), 30 * m)
    return fit, all(finite)
