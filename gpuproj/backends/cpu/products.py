"""Products with one vector, on our own threads.

A loop that mixed these with BLAS would compete with BLAS's idle threads, which spin for a while after each call.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..types import Array, CsrMatrix
from . import threads
from .jit import compiled, helper

_STRIP_ENTRIES = 1 << 23  # between chances to take Ctrl-C
_MOST_STRIPS_PER_THREAD = 8  # each has a total of its own to add up


@helper
def dots(columns: Array, vector: Array, out: Array) -> None:
    """A short vector meets only the first entries of each."""
    n, m = len(columns), len(vector)
    for j in range(0, n - 3, 4):
        a = b = c = d = 0.0
        for i in range(m):
            a += columns[j, i] * vector[i]
            b += columns[j + 1, i] * vector[i]
            c += columns[j + 2, i] * vector[i]
            d += columns[j + 3, i] * vector[i]
        out[j], out[j + 1], out[j + 2], out[j + 3] = a, b, c, d
    for j in range(n - n % 4, n):
        a = 0.0
        for i in range(m):
            a += columns[j, i] * vector[i]
        out[j] = a


@compiled
def _add_gradient(matrix: Array, x: Array, z: Array, image: Array, out: Array) -> None:
    """Set image to Ax and add A'(Ax - z) to out. While four rows stream in, the last four are added from cache."""
    m, n = matrix.shape
    zero = x.dtype.type(0)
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
        image[new], image[new + 1], image[new + 2], image[new + 3] = p, q, r, s
        a, b, c, d = p - z[new], q - z[new + 1], r - z[new + 2], s - z[new + 3]
    for i in range(whole, m):
        p = zero
        for j in range(n):
            p += matrix[i, j] * x[j]
        image[i] = p
        for j in range(n):
            out[j] += (p - z[i]) * matrix[i, j]


@compiled
def _add_rows(matrix: Array, weights: Array, out: Array) -> None:
    m, n = matrix.shape
    for i in range(0, m - 3, 4):
        a, b, c, d = weights[i], weights[i + 1], weights[i + 2], weights[i + 3]
        for j in range(n):
            out[j] += a * matrix[i, j] + b * matrix[i + 1, j] + c * matrix[i + 2, j] + d * matrix[i + 3, j]
    for i in range(m - m % 4, m):
        for j in range(n):
            out[j] += weights[i] * matrix[i, j]


@compiled
def _add_squares(matrix: Array, of_rows: Array, of_columns: Array) -> None:
    for i in range(len(matrix)):
        total = 0.0
        for j in range(len(of_columns)):
            square = np.float64(matrix[i, j]) ** 2
            of_columns[j] += square
            total += square
        of_rows[i] = total


@compiled
def _row_dots(matrix: Array, vector: Array, out: Array) -> None:
    dots(matrix, vector, out)


def summed_over_rows(add: Callable[[slice, Array], None], matrix: Array, zero: Array) -> Array:
    """Call add(rows, total) on strips of the matrix. Each has its own total, so the sum is reproducible."""
    m = len(matrix)
    strips = threads.count() * max(1, min(_MOST_STRIPS_PER_THREAD, matrix.size // (threads.count() * _STRIP_ENTRIES)))
    height, totals = -(-m // strips), np.stack([zero] * strips)
    threads.share(lambda part, _: add(part, totals[part.start // height]), m, zero.size, height)
    return totals.sum(axis=0)


def image_and_gradient(matrix: Array, x: Array, z: Array) -> tuple[Array, Array]:
    """Return Ax and A'(Ax - z) from one pass over A, in the precision of x."""
    image = np.empty_like(z)

    def add(part: slice, total: Array) -> None:
        _add_gradient(matrix[part], x, z[part], image[part], total)

    return image, summed_over_rows(add, matrix, np.zeros_like(x))


def row_and_column_squares(matrix: Array) -> tuple[Array, Array]:
    of_rows = np.empty(len(matrix))

    def add(part: slice, total: Array) -> None:
        _add_squares(matrix[part], of_rows[part], total)

    return of_rows, summed_over_rows(add, matrix, np.zeros(matrix.shape[1]))


def wide_product(row: Array, matrix: Array) -> Array:
    out = np.zeros(matrix.shape[1])
    if matrix.flags.c_contiguous:
        return summed_over_rows(lambda part, total: _add_rows(matrix[part], row[part], total), matrix, out)
    threads.share(lambda part, _: _row_dots(matrix.T[part], row, out[part]), len(out), len(row))
    return out


@compiled
def _csr_rows(starts: Array, columns: Array, values: Array, rows: Array, out: Array, first: int, last: int) -> None:
    for k in range(len(rows)):
        vector, product = rows[k], out[k]
        for i in range(np.uint64(first), np.uint64(last)):  # unsigned, so that no index is tested for wrapping round
            total = 0.0
            for entry in range(np.uint64(starts[i]), np.uint64(starts[i + np.uint64(1)])):
                total += values[entry] * vector[columns[entry]]
            product[i] = total


def sparse_product(matrix: CsrMatrix, rows: Array, out: Array) -> None:
    m, columns = matrix.shape[0], matrix.indices.view(f"u{matrix.indices.itemsize}")
    threads.share(
        lambda part, _: _csr_rows(matrix.indptr, columns, matrix.data, rows, out, part.start, part.stop),
        m,
        2 * len(rows) * (1 + matrix.nnz / max(m, 1)),
    )
