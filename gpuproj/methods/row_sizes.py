"""Sizes for the rows and the generators of a stack, which leave all its entries about alike once they are divided out.

The QR method takes the rounding in an entry to go with the two. Any sizes would be sound, but the nearer they come to
the weights of the rows, the more digits the light rows keep.
"""

from __future__ import annotations

import math

from ..backends.base import Backend
from ..backends.types import Array
from ..operators.base import Operator
from ..operators.scaling import reciprocal
from ..problem.lightness import LOST_ROW

_BALANCING_TURNS = 2  # of Sinkhorn's, which only mend what a good guess has left
_FITTING_TURNS = 4  # each divides the error by about the number of rows
_MOST_SCATTER = 10  # the factor by which a typical entry may miss the fit; Gaussian ones miss by three


def _fitted_to_logarithms(backend: Backend, squares: Array) -> tuple[Array, Array]:
    """Return a guess at the rows' squared sizes, and whether it explains each matrix.

    No units of the generators can mislead it. Entries that fade away can, but then they scatter widely about the fit.
    """
    xp, product = backend.xp, backend.stacked_product
    is_entry = (squares > 0).astype("float64")
    logs = xp.log(squares + (1 - is_entry))
    row_sums, generator_sums = logs.sum(axis=1), logs.sum(axis=2)
    row_shares, generator_shares = (reciprocal(backend, is_entry.sum(axis=axis)) for axis in (1, 2))
    of_rows = xp.zeros_like(row_sums)
    for _ in range(_FITTING_TURNS):
        of_generators = (generator_sums - product(of_rows, is_entry.swapaxes(1, 2))) * generator_shares
        of_rows = (row_sums - product(of_generators, is_entry)) * row_shares
    misses = (logs - of_rows[:, None, :] - of_generators[:, :, None]) * is_entry
    explains = (misses * misses).sum(axis=(1, 2)) <= math.log(_MOST_SCATTER**2) ** 2 * is_entry.sum(axis=(1, 2))
    return xp.exp(of_rows - of_rows.max(axis=1, keepdims=True)), explains


def sizes(operator: Operator, columns: Array) -> tuple[Array, Array]:
    """Take the unit generators of each matrix in rows. Return the sizes of its rows, and of its generators."""
    backend, xp, squares = operator.backend, operator.backend.xp, columns * columns
    given = xp.ones((1, columns.shape[2])) if operator.row_squares is None else xp.atleast_2d(operator.row_squares)
    fitted, explains = _fitted_to_logarithms(backend, squares)
    of_rows = xp.where(explains[:, None], fitted, given)
    for turn in range(_BALANCING_TURNS + 1):
        of_rows = xp.maximum(of_rows * reciprocal(backend, of_rows.max(axis=1, keepdims=True)), LOST_ROW**2)
        of_generators = backend.stacked_product(1 / of_rows, squares.swapaxes(1, 2))
        if turn < _BALANCING_TURNS:
            of_rows = backend.stacked_product(reciprocal(backend, of_generators), squares)
    return xp.sqrt(of_rows), xp.sqrt(of_generators)
