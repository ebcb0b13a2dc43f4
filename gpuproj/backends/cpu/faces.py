"""Cholesky solves on many small faces. LAPACK cannot run one small factorisation on each core."""

from __future__ import annotations

import math

import numpy as np

from ..types import Array
from .jit import compiled, helper


@compiled
def gather_lower(matrix: Array, index: Array, block: Array) -> None:
    for i in range(len(index)):
        row = index[i]
        for j in range(i + 1):
            block[i, j] = matrix[row, np.uint64(index[j])]


@helper
def _subtract_rows(upper: Array, i: int, k: int) -> None:
    """Take the part of finished rows k to k + 3 out of rows i to i + 3."""
    a0, a1, a2, a3 = upper[k, i], upper[k + 1, i], upper[k + 2, i], upper[k + 3, i]
    b0, b1, b2, b3 = upper[k, i + 1], upper[k + 1, i + 1], upper[k + 2, i + 1], upper[k + 3, i + 1]
    c0, c1, c2, c3 = upper[k, i + 2], upper[k + 1, i + 2], upper[k + 2, i + 2], upper[k + 3, i + 2]
    d0, d1, d2, d3 = upper[k, i + 3], upper[k + 1, i + 3], upper[k + 2, i + 3], upper[k + 3, i + 3]
    p, q, r, s = upper[k, i:], upper[k + 1, i:], upper[k + 2, i:], upper[k + 3, i:]
    a, b, c, d = upper[i, i:], upper[i + 1, i:], upper[i + 2, i:], upper[i + 3, i:]
    for j in range(len(a)):
        pj, qj, rj, sj = p[j], q[j], r[j], s[j]
        a[j] -= a0 * pj + a1 * qj + a2 * rj + a3 * sj
        b[j] -= b0 * pj + b1 * qj + b2 * rj + b3 * sj
        c[j] -= c0 * pj + c1 * qj + c2 * rj + c3 * sj
        d[j] -= d0 * pj + d1 * qj + d2 * rj + d3 * sj


@helper
def _factor(upper: Array) -> bool:
    """Factor in place, four rows at a time. Columns past the square part are solved against the factor."""
    for i in range(0, len(upper), 4):
        for k in range(0, i, 4):
            _subtract_rows(upper, i, k)
        for row in range(i, i + 4):
            target = upper[row, i:]
            for k in range(i, row):
                weight, source = upper[k, row], upper[k, i:]
                for j in range(len(target)):
                    target[j] -= weight * source[j]
            if not upper[row, row] > 0:
                return False
            weight = 1 / math.sqrt(upper[row, row])
            for j in range(len(target)):
                target[j] *= weight
    return True


@compiled
def solve_faces(grams: Array, faces: Array, rows: Array, out: Array) -> None:
    n = rows.shape[1]
    index, store, x = np.empty(n, np.uint64), np.empty((n + 4) * (n + 8)), np.empty(n)
    for point in range(len(rows)):
        gram, size = grams[point if len(grams) > 1 else 0], 0
        for j in range(n):
            index[size] = j
            size += faces[point, j]
        padded = (size + 3) // 4 * 4
        upper = store[: padded * (padded + 4)].reshape(padded, padded + 4)
        for i in range(padded):
            first = i - i % 4
            target, columns = upper[i, first:], index[first:size]
            target[:] = 0
            if i < size:
                source = gram[index[i]]
                for j in range(len(columns)):
                    target[j] = source[columns[j]]
                upper[i, padded] = rows[point, index[i]]
            else:
                upper[i, i] = 1
        if not _factor(upper):
            out[point] = np.nan
            continue
        for i in range(size - 1, -1, -1):
            total, tail, known = upper[i, padded], upper[i, i + 1 : size], x[i + 1 : size]
            for j in range(len(tail)):
                total -= tail[j] * known[j]
            x[i] = out[point, index[i]] = total / upper[i, i]


@compiled
def are_definite(stack: Array, shifts: Array, out: Array) -> None:
    n = stack.shape[1]
    padded = (n + 3) // 4 * 4
    upper = np.empty((padded, padded))
    for point in range(len(stack)):
        for i in range(padded):
            for j in range(padded):
                upper[i, j] = stack[point, i, j] if max(i, j) < n else 0.0
            upper[i, i] += shifts[point] if i < n else 1.0
        out[point] = _factor(upper)
