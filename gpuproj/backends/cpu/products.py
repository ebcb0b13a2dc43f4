"""Products that BLAS and SciPy do not offer on all cores."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..base import Array
from . import threads
from .jit import compiled


@compiled
def _add_normal_product(matrix: Array, x: Array, out: Array) -> None:
    """Add A'(Ax) to out in one pass: while four rows stream in, the four before them are added from cache."""
    m, n = matrix.shape
    zero = matrix.dtype.type(0)
    whole = m - m % 4
    a = b = c = d = zero
    for i in range(0, whole + 4 if whole else 0, 4):
        old, new = max(i - 4, 0), min(i, whole - 4)
        p = q = r = s = zero
        for j in range(n):
            p += matrix[new, j] * x[j]
            q += matrix[new + 1, j] * x[j]
            r += matrix[new + 2, j] * x[j]
            s += matrix[new + 3, j] * x[j]
            out[j] += a * matrix[old, j] + b * matrix[old + 1, j] + c * matrix[old + 2, j] + d * matrix[old + 3, j]
        a, b, c, d = p, q, r, s
    for i in range(whole, m):
        p = zero
        for j in range(n):
            p += matrix[i, j] * x[j]
        for j in range(n):
            out[j] += p * matrix[i, j]


def normal_product(matrix: Array, x: Array, out: Array) -> None:
    m, n = matrix.shape
    piece = -(-m // threads.count())
    partial = np.zeros((threads.count(), n), matrix.dtype)
    threads.share(lambda part, _: _add_normal_product(matrix[part], x, partial[part.start // piece]), m, n, piece)
    partial.sum(axis=0, out=out)


@compiled
def _csr_rows(starts: Array, columns: Array, values: Array, rows: Array, out: Array, first: int, last: int) -> None:
    for k in range(len(rows)):
        for i in range(first, last):
            total = 0.0
            for entry in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):  # type: ignore[call-overload]
                total += values[entry] * rows[k, np.uint64(columns[entry])]
            out[k, i] = total


def sparse_product(matrix: Any, rows: Array, out: Array) -> None:
    m = matrix.shape[0]
    threads.share(
        lambda part, _: _csr_rows(matrix.indptr, matrix.indices, matrix.data, rows, out, part.start, part.stop),
        m,
        2 * len(rows) * (1 + matrix.nnz / max(m, 1)),
    )
