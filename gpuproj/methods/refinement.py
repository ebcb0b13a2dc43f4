"""Refines a point on a face so ill-conditioned that the last bits of A'(z - Ax) decide where it lies."""

from __future__ import annotations

from ..backends.types import Array
from ..operators.base import FactoredOperator
from ..operators.stacked import StackedOperator
from ..problem.region import Region

_STEPS = 3  # each gains the digits that the face's conditioning leaves, which may be only four
_MOST_GROWTH = 2  # of |x|; the rounding of a far longer x would cost more than the refinement gains
_FRACTION_BITS = 52

# The refinement has converged if its last move is rounding, relative to |x|, or far below any default tolerance.
_RELATIVE_MOVE, _ABSOLUTE_MOVE = 1e-14, 1e-10


def refine_on_face(operator: FactoredOperator | StackedOperator, region: Region, x: Array, z: Array) -> None:
    """Improve one point's row of coefficients in place, unless that would leave the face."""
    backend, xp = operator.backend, operator.backend.xp
    is_free = region.inside(x) & (x != 0)  # the QR method holds a dependent generator at zero, if it may
    face = xp.flatnonzero(is_free)
    if not 0 < len(face) <= z.shape[1]:
        return
    if (held := x * ~is_free).any():
        z = z - operator.apply(held)
    columns, factors = operator.unrounded_columns(face)
    triangle = backend.qr_triangle(columns.T)
    lower, reversed_upper = triangle.T.copy(), triangle[::-1, ::-1].copy()  # the second is lower triangular too
    # Entries of at most one, cut to this grid, have products that sum without rounding.
    grid = 2.0 ** ((_FRACTION_BITS - z.shape[1].bit_length()) // 2)
    head = xp.rint(columns * grid) / grid
    tail, values = columns - head, x[:, face] * factors
    # It is fixed beforehand, or else steps that diverge would raise it with them.
    negligible = _RELATIVE_MOVE**2 * backend.squares(values, 1)[0] + _ABSOLUTE_MOVE**2
    for _ in range(_STEPS):
        rest = z - backend.matmul(values, columns)
        rest_head = xp.rint(rest * grid) / grid
        small_terms = backend.matmul(rest - rest_head, head.T) + backend.matmul(rest, tail.T)
        pull = backend.triangular_solve(lower, backend.matmul(rest_head, head.T) + small_terms)
        values = values + backend.triangular_solve(reversed_upper, pull[:, ::-1].copy())[:, ::-1]
    refined = x.copy()
    refined[:, face] = values / factors
    stays_near = backend.squares(refined, 1)[0] <= _MOST_GROWTH**2 * backend.squares(x, 1)[0]
    if stays_near and region.inside(refined)[:, face].all() and backend.squares(pull, 1)[0] <= negligible:
        x[...] = refined
