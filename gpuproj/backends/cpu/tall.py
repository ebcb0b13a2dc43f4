"""Passes over a tall A, or over many long points, that get all that is needed of them from one reading."""

from __future__ import annotations

import math

import numpy as np

from ..types import Array
from .jit import compiled, helper
from .points import ready, share_points
from .products import summed_over_rows
from .tiles import fill_gram, fill_tile
from .vectors import dot

_BLOCK_ROWS = 520  # stay in cache while they are multiplied; a power of two would crowd one set of it
_READ_COST = 8  # multiply-adds that take as long as an entry does to come from memory


@helper
def _add_block(matrix: Array, first: int, row_squares: Array, columns: Array, part: Array, gram: Array) -> None:
    n, rows = len(columns), len(row_squares)
    for i in range(rows):
        row, row_squares[i] = matrix[first + i], 0.0
        for j in range(n):
            columns[j, i] = row[j]
    for j in range(n):
        for i in range(rows):
            row_squares[i] += columns[j, i] * columns[j, i]
        for i in range(rows, columns.shape[1]):
            columns[j, i] = 0.0
    fill_gram(columns, part)
    for j in range(n):
        for k in range(n):
            gram[j, k] += part[j, k]


@compiled
def _add_gram(matrix: Array, first: int, last: int, row_squares: Array, gram: Array) -> None:
    n = len(gram)
    columns, part = np.empty((n, _BLOCK_ROWS)), np.empty((n, n))
    for start in range(first, last, _BLOCK_ROWS):
        _add_block(matrix, start, row_squares[start : min(start + _BLOCK_ROWS, last)], columns, part, gram)


def gram_and_row_squares(matrix: Array) -> tuple[Array, Array]:
    m, n = matrix.shape
    row_squares = np.empty(m)

    def add(part: slice, total: Array) -> None:
        _add_gram(matrix, part.start, part.stop, row_squares, total)

    return summed_over_rows(add, matrix, np.zeros((n, n))), row_squares


@helper
def _reduce_each(columns: Array, factor: Array, z: Array, reduced: Array, lengths: Array) -> None:
    n = len(columns)
    for top in range(0, len(z), 3):
        for left in range(0, n, 3):
            fill_tile(z, top, columns, left, reduced)
        for p in range(top, min(top + 3, len(z))):
            square = outside = dot(z[p], z[p])
            for j in range(n):
                entry = reduced[p, j] = (reduced[p, j] - dot(factor[j, :j], reduced[p])) / factor[j, j]
                outside -= entry * entry
            reduced[p, n], lengths[p] = math.sqrt(max(outside, 0.0)), math.sqrt(square)


@compiled
def _reduce(columns: Array, factor: Array, z: Array, reduced: Array, lengths: Array) -> None:
    _reduce_each(columns, factor, z, reduced, lengths)


def reduce_points(matrix: Array, factor: Array, z: Array) -> tuple[Array, Array]:
    columns = matrix.T.astype(np.float64, order="C")
    reduced, lengths = np.empty((len(z), len(columns) + 1)), np.empty(len(z))

    def reduce(rows: slice, _: Array) -> None:
        _reduce(columns, factor, ready(z[rows]), reduced[rows], lengths[rows])

    share_points(reduce, matrix.size + _READ_COST * len(matrix), z)
    return reduced, lengths
