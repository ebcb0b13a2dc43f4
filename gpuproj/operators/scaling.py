"""Brings vectors of any magnitude into the range where their squares are safe, without rounding them."""

from __future__ import annotations

from ..backends.base import Backend
from ..backends.finite import not_finite
from ..backends.types import Array

TAME_LENGTH = 1e60
"""Within this factor of one, a product of several lengths or their squares stays inside the range of float64."""
TAME_SINGLE_LENGTH = 1e8
"""The same for float32."""

_ORDINARY_SPREAD = 4  # rows differ this much by chance
_IGNORED_ROWS = 0.02  # the share of the rows that may be as short as they like, such as rays that graze a corner
_LOST_ROW = 1e-14  # of an ordinary row; a shorter one is rounding, or lost in that of the others, and counts as zero


def tame(
    backend: Backend, array: Array, axis: int, name: str, squares: Array | None = None
) -> tuple[Array, Array, Array | None]:
    """Return the array, the lengths of its vectors along `axis`, and the powers of two taken out of them.

    The powers are None, and the array is not copied, unless some vector is extreme. `squares` are the squared lengths,
    if the caller has them.
    """
    xp = backend.xp
    limit = (TAME_SINGLE_LENGTH if array.dtype == "float32" else TAME_LENGTH) ** 2
    squares = backend.squares(array, axis) if squares is None else squares
    if not array.size or ((squares > 1 / limit) & (squares < limit)).all():
        return array, xp.sqrt(squares), None
    peaks = xp.maximum(array.max(axis=axis), -array.min(axis=axis))
    if not (xp.isfinite(peaks) & ~xp.isnan(squares)).all():
        raise not_finite(name, array)
    if ((peaks == 0) | ((squares > 1 / limit) & (squares < limit))).all():
        return array, xp.sqrt(squares), None
    backend.require_memory(array.nbytes, f"Rescaling {name}")
    exponents = xp.frexp(peaks)[1]
    array = xp.ldexp(array, -xp.expand_dims(exponents, axis))
    return array, xp.sqrt(backend.squares(array, axis)), exponents


def lightness(backend: Backend, row_squares: Array) -> float:
    """Return how light the light rows of A are: 1 if all rows are alike, and about 1 / w if some have the weight w."""
    xp, count = backend.xp, len(row_squares)
    ordinary = row_squares.sum() / (max(count, 1) * _ORDINARY_SPREAD**2)
    if not (row_squares < ordinary).any():
        return 1.0
    zeros = int(xp.count_nonzero(row_squares < _LOST_ROW**2 * ordinary))
    rank = zeros + int(_IGNORED_ROWS * (count - zeros))
    return min(1.0, float(xp.partition(row_squares, rank)[rank] / ordinary) ** 0.5)


def reciprocal(backend: Backend, lengths: Array) -> Array:
    """Return 1 / lengths, with 1 for a zero vector."""
    return 1 / backend.xp.where(lengths > 0, lengths, 1.0)
