"""Sizes for the rows and the generators of a stack, which leave all its entries about alike once they are divided out.

The QR method takes the rounding in an entry to go with the two. Any sizes would be sound, but the nearer they come to
the weights of the rows, the more digits the light rows keep.
"""

from __future__ import annotations

from ..backends.base import Backend
from ..backends.types import Array
from ..operators.base import Operator
from ..operators.scaling import reciprocal
from ..problem.lightness import LOST_ROW

_BALANCING_TURNS = 2  # of Sinkhorn's, which only mend what a good guess has left
_FITTING_TURNS = 4  # each divides the error by about the number of rows


def _fitted_to_logarithms(backend: Backend, squares: Array) -> Array:
    """No units of the generators can mislead this guess at the rows' squared sizes, but entries that fade away can."""
    xp, product = backend.xp, backend.stacked_product
    is_entry = (squares > 0).astype("float64")
    logs = xp.log(squares + (1 - is_entry))
    row_sums, generator_sums = logs.sum(axis=1), logs.sum(axis=2)
    row_shares, generator_shares = (reciprocal(backend, is_entry.sum(axis=axis)) for axis in (1, 2))
    of_rows = xp.zeros_like(row_sums)
    for _ in range(_FITTING_TURNS):
        of_generators = (generator_sums - product(of_rows, is_entry.swapaxes(1, 2))) * generator_shares
        of_rows = (row_sums - product(of_generators, is_entry)) * row_shares
    return xp.exp(of_rows - of_rows.max(axis=1, keepdims=True))


def _balanced(backend: Backend, squares: Array, of_rows: Array) -> tuple[Array, Array, Array]:
    """Return the squared sizes, and the mean logarithm of their products, which is least for the best ones."""
    xp = backend.xp
    for turn in range(_BALANCING_TURNS + 1):
        of_rows = xp.maximum(of_rows * reciprocal(backend, of_rows.max(axis=1, keepdims=True)), LOST_ROW**2)
        of_generators = backend.stacked_product(1 / of_rows, squares.swapaxes(1, 2))
        if turn < _BALANCING_TURNS:
            of_rows = backend.stacked_product(reciprocal(backend, of_generators), squares)
    return of_rows, of_generators, xp.log(of_rows).mean(axis=1) + xp.log(xp.maximum(of_generators, 1)).mean(axis=1)


def sizes(operator: Operator, columns: Array) -> tuple[Array, Array]:
    """Take the unit generators of each matrix in rows. Return the sizes of its rows, and of its generators."""
    backend, xp, squares = operator.backend, operator.backend.xp, columns * columns
    given = xp.ones((1, columns.shape[2])) if operator.row_squares is None else xp.atleast_2d(operator.row_squares)
    *first, first_mean = _balanced(backend, squares, given)
    *second, second_mean = _balanced(backend, squares, _fitted_to_logarithms(backend, squares))
    is_first = (first_mean <= second_mean)[:, None]
    of_rows, of_generators = (xp.sqrt(xp.where(is_first, *both)) for both in zip(first, second, strict=True))
    return of_rows, of_generators
