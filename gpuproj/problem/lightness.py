"""How light the light rows of a problem are: 1 if all rows are alike, and about 10 / w if some have the weight w.

It is the length of the shortest row over that of the longest. An error of that share of tol |z| is within tol even
after every row of A and z has been divided by its length, which undoes any weights.
"""

from __future__ import annotations

from ..backends.base import Backend
from ..backends.types import Array
from ..operators.base import Operator

ORDINARY_SPREAD = 10  # rows differ this much by chance, so the lightness is multiplied by it
_IGNORED_ROWS = 0.02  # the share of the rows that may be as short as they like, such as rays that graze a corner
LOST_ROW = 1e-14  # of an ordinary row; a shorter one is rounding, or lost in that of the others, and counts as zero
_UNEVEN = 0.01  # the shortest generator over the longest, below which the long ones may hide the weights
_SAMPLED_POINTS = 8  # all points share the weights, so a few show them


def _of_rows(backend: Backend, squares: Array, lost: float) -> float:
    """Rows that are shorter than `lost` times an ordinary one do not count."""
    xp, count = backend.xp, squares.shape[-1]
    squares = squares.reshape(-1, count)  # a stack has a row for each matrix, and the lightest decides
    ordinary = squares.max(axis=1, keepdims=True) / ORDINARY_SPREAD**2
    if not (is_short := squares < ordinary).any():
        return 1.0
    zeros = xp.count_nonzero(squares < lost**2 * ordinary, axis=1)[:, None]
    rank = zeros + (_IGNORED_ROWS * (count - zeros)).astype("int64")
    if (xp.count_nonzero(is_short, axis=1)[:, None] <= rank).all():  # which saves a sort
        return 1.0
    light = xp.take_along_axis(xp.sort(squares, axis=1), rank, axis=1)
    return min(1.0, float(xp.where(ordinary > 0, light / ordinary, 1.0).min()) ** 0.5)


def _of_matrix(operator: Operator, squares: Array) -> float:
    is_alike = operator.least_row_share * ORDINARY_SPREAD**2 >= 1
    return 1.0 if is_alike else _of_rows(operator.backend, squares, LOST_ROW)


def lightness(operator: Operator, z: Array) -> float:
    """Read it off the rows of A, or off the points too if a few generators make up most of each row."""
    backend, squares = operator.backend, operator.row_squares
    if squares is None or not (z.size and operator.shape[1]):
        return 1.0
    of_matrix = operator.cached("lightness", lambda: _of_matrix(operator, squares))
    return _with_points(backend, of_matrix, operator.evenness, z)


def of_lengths(backend: Backend, row_squares: Array, lengths: Array, z: Array) -> float:
    """Do the same from the squared lengths of the rows, and the lengths of the generators."""
    return _with_points(backend, _of_rows(backend, row_squares, LOST_ROW), float(lengths.min() / lengths.max()), z)


def least_possible(backend: Backend, row_squares: Array, lengths: Array) -> float:
    """Return a lower bound on that, whatever the points are."""
    of_matrix, evenness = _of_rows(backend, row_squares, LOST_ROW), float(lengths.min() / lengths.max())
    return of_matrix if evenness > _UNEVEN else of_matrix * evenness


def _with_points(backend: Backend, of_matrix: float, evenness: float, z: Array) -> float:
    if evenness > _UNEVEN:
        return of_matrix
    sample = abs(z[:: max(len(z) // _SAMPLED_POINTS, 1)].astype("float64"))
    peaks = sample.max(axis=1, keepdims=True)
    least = backend.xp.where(peaks > 0, sample / peaks, 1.0).min(axis=0)
    of_points = _of_rows(backend, least**2, lost=0) if least.any() else 0.0  # a zero leaves its row's weight open
    return min(of_matrix, max(of_points, of_matrix * evenness, LOST_ROW))
