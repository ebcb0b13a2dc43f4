"""Turns one point's own matrix into unit generators, inside a kernel. kernels/active_set.cuh does so as it reads."""

from __future__ import annotations

import math

from ..types import Array
from .jit import helper
from .vectors import length


@helper
def _least_lightness(columns: Array, squares: Array) -> float:
    """Return a lower bound on the lightness of the rows, which needs no sorting."""
    n, m = columns.shape
    for i in range(m):
        squares[i] = 0.0
    for j in range(n):
        for i in range(m):
            squares[i] += columns[j, i] * columns[j, i]
    least, total = math.inf, 0.0
    for i in range(m):
        least, total = min(least, squares[i]) if squares[i] else least, total + squares[i]
    return min(1.0, math.sqrt(least * m / total)) if total else 1.0


@helper
def copy_columns(matrix: Array, row_factors: Array, damping: float, columns: Array) -> None:
    """`row_factors` may be empty. The damping goes on the diagonal of whatever rows `columns` has beyond the matrix."""
    rows, n = matrix.shape
    for j in range(n):
        for i in range(rows):
            columns[j, i] = matrix[i, j]
        for i in range(len(row_factors)):
            columns[j, i] *= row_factors[i]
        for i in range(rows, columns.shape[1]):
            columns[j, i] = damping if i - rows == j else 0.0


@helper
def to_unit_length(columns: Array, max_length: float, scale: Array, diagonal: Array, scratch: Array) -> float:
    """Return a lower bound on the lightness, or zero if a generator is not finite or needs rescaling.

    A zero generator gets the scale of the shortest. `scratch` needs the length of a generator.
    """
    n, m = columns.shape
    lightness, shortest, longest = _least_lightness(columns, scratch), math.inf, 0.0
    for j in range(n):
        size = length(columns[j])
        diagonal[j] = 1 / max_length < size < max_length
        if diagonal[j]:
            scale[j], shortest, longest = 1 / size, min(shortest, size), max(longest, size)
            for i in range(m):
                columns[j, i] *= scale[j]
        else:
            for i in range(m):
                if columns[j, i] != 0:
                    return 0.0
    for j in range(n):
        scale[j] = scale[j] if diagonal[j] else 1 / shortest if longest else 1.0
    return lightness * shortest / longest if longest else 1.0  # long generators may hide the weights by that much
