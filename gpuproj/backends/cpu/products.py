"""Passes over a large A, or over many long points, that get all that is needed from one reading, on our own threads.

A loop that mixed these with BLAS would compete with BLAS's idle threads, which spin for a while after each call.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..types import Array, CsrMatrix
from . import threads
from .compiled import kernels
from .points import ready, share_points

_STRIP_ENTRIES = 1 << 23  # between chances to take Ctrl-C
_MOST_STRIPS_PER_THREAD = 8  # each has a total of its own to add up
_PANEL_ENTRIES, _LEAST_PANEL_ROWS = 1 << 17, 256  # that stay in cache if they are converted; fewer rows slow BLAS
_READ_COST = 8  # multiply-adds that take as long as an entry does to come from memory


def summed_over_rows(add: Callable[[slice, Array], None], matrix: Array, zero: Array) -> Array:
    """Call add(rows, total) on strips of the matrix. Each has its own total, so the sum is reproducible."""
    m = len(matrix)
    strips = threads.count() * max(1, min(_MOST_STRIPS_PER_THREAD, matrix.size // (threads.count() * _STRIP_ENTRIES)))
    height, totals = -(-m // strips), np.stack([zero] * strips)
    threads.share(lambda part, _: add(part, totals[part.start // height]), m, zero.size, height)
    return totals.sum(axis=0)


def image_and_gradient(matrix: Array, x: Array, z: Array) -> tuple[Array, Array]:
    """Return Ax and A'(Ax - z) from one pass over A, in the precision of x."""
    x, z, image = np.ascontiguousarray(x), np.ascontiguousarray(z), np.empty(len(z), z.dtype)

    def add(part: slice, total: Array) -> None:
        kernels.add_gradient(matrix[part], x, z[part], image[part], total)

    return image, summed_over_rows(add, matrix, np.zeros_like(x))


def row_and_column_squares(matrix: Array) -> tuple[Array, Array]:
    of_rows = np.empty(len(matrix))

    def add(part: slice, total: Array) -> None:
        kernels.add_squares(matrix[part], of_rows[part], total)

    return of_rows, summed_over_rows(add, matrix, np.zeros(matrix.shape[1]))


def wide_product(row: Array, matrix: Array) -> Array:
    row, out = ready(row), np.zeros(matrix.shape[1])
    if matrix.flags.c_contiguous:
        return summed_over_rows(lambda part, total: kernels.add_rows(matrix[part], row[part], total), matrix, out)
    threads.share(lambda part, _: kernels.row_dots(matrix.T[part], row, out[part]), len(out), len(row))
    return out


def gram_and_row_squares(matrix: Array) -> tuple[Array, Array]:
    m, n = matrix.shape
    row_squares = np.empty(m)

    def add(part: slice, total: Array) -> None:
        kernels.add_gram(matrix[part], row_squares[part], total)

    return summed_over_rows(add, matrix, np.zeros((n, n))), row_squares


def products_and_squares(z: Array, matrix: Array) -> tuple[Array, Array]:
    """BLAS must have been held to one thread."""
    n = matrix.shape[1]
    height = max(_PANEL_ENTRIES // (n + len(z)), _LEAST_PANEL_ROWS)

    def add(part: slice, total: Array) -> None:
        with np.errstate(all="ignore"):  # a worker has its own state, and z may not be finite
            for start in range(part.start, part.stop, height):
                rows = slice(start, min(start + height, part.stop))
                points = z[:, rows].astype(np.float64, copy=False)
                total[:, :n] += points @ matrix[rows].astype(np.float64, copy=False)
                total[:, n] += np.einsum("ij,ij->i", points, points)

    both = summed_over_rows(add, matrix, np.zeros((len(z), n + 1)))
    return both[:, :n].copy(), both[:, n]


def reduce_points(matrix: Array, factor: Array, z: Array) -> tuple[Array, Array]:
    columns, factor = ready(matrix.T), ready(factor)
    reduced, lengths = np.empty((len(z), len(columns) + 1)), np.empty(len(z))

    def reduce(rows: slice, _: Array) -> None:
        kernels.reduce_points(columns, factor, ready(z[rows]), reduced[rows], lengths[rows])

    share_points(reduce, matrix.size + _READ_COST * len(matrix), z)
    return reduced, lengths


def sparse_product(matrix: CsrMatrix, rows: Array, out: Array | None = None) -> Array:
    m, rows = matrix.shape[0], ready(rows)
    out = np.empty((len(rows), m)) if out is None else out
    threads.share(
        lambda part, _: kernels.csr_products(matrix, rows, out, part.start, part.stop),
        m,
        2 * len(rows) * (1 + matrix.nnz / max(m, 1)),
    )
    return out
