"""A start for a fit that reaches few of its bounds: every generator enters at once, by a Cholesky factor of all of G.

Pivots would bring them in one at a time, for each point anew. Here the points share the factor. It is kept with its
transpose in one symmetric matrix, so that both solves read rows. An empty one stands for none.
"""

from __future__ import annotations

import math

from ..state import PointTerms
from ..types import Array
from .from_inverse import CLEAR_ROOM
from .jit import helper
from .limits import Limits, clipped
from .pivoting import Work
from .products import dots
from .vectors import dot

_MOST_GENERATORS = 512  # with more, the plan has tried Newton's method first, and Ctrl-C would wait for the factor
_MOST_OFFENDERS = 0.25  # of the generators; taking more out again costs as much as pivots from an empty face


@helper
def may_pay(terms: PointTerms, rows: int) -> bool:
    """With x >= 0 alone, supports are mostly small. A total would have to be a part of the factor."""
    n, has_bounds = terms.lower.shape[1], False
    for j in range(n):
        has_bounds |= (terms.lower[0, j] != 0) | (terms.upper[0, j] != math.inf)
    return has_bounds and not len(terms.total) and n <= min(rows, _MOST_GENERATORS)


@helper
def factor_whole(gram: Array, diagonal: Array, whole: Array) -> int:
    """Return its size, or zero unless each generator is clearly independent of those before it."""
    for j in range(len(whole)):
        row = whole[j, j:]
        dots(whole[j:], whole[j, :j], row)
        room = diagonal[j] - row[0]
        if not room > CLEAR_ROOM:
            return 0
        inverse, entries = 1 / math.sqrt(room), gram[j, j:]
        for i in range(len(row)):
            row[i] = whole[j + i, j] = (entries[i] - row[i]) * inverse
    return len(whole)


@helper
def enter_all(whole: Array, work: Work, limits: Limits, x: Array) -> int:
    """Fill an empty face, unless the fit without bounds breaks too many of them. Return the face's size."""
    n, target, move, offenders = len(whole), work.target, work.solution, 0
    for j in range(n):
        work.inverse_pivots[j] = 1 / whole[j, j]
        target[j] = (work.pull[j] - dot(whole[j, :j], target)) * work.inverse_pivots[j]
    for j in range(n - 1, -1, -1):
        move[j] = (target[j] - dot(whole[j, j + 1 :], move[j + 1 :])) * work.inverse_pivots[j]
        offenders += not limits.lower[j] < x[j] + move[j] < limits.upper[j]
        if offenders > _MOST_OFFENDERS * n:
            return 0
    for j in range(n):
        held = 0.0
        for i in range(n):
            work.triangle[j, i] = whole[j, i]
            entry = work.factor[j, i] = whole[j, i] if i >= j else 0.0
            held += entry * x[i]
        target[j] += held
    for j in range(n):
        work.face[j], x[j] = j, clipped(limits, j, x[j] + move[j])
        work.pull[j] = work.room[j] = work.sum_target[j] = 0.0
    return n
