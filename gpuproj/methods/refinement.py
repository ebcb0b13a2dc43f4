"""Refines points on faces so ill-conditioned that the last bits of A'(z - Ax) decide where they lie."""

from __future__ import annotations

from ..backends.types import Array
from ..operators.faces import PaddedFaces, padded_faces
from ..operators.factored import FactoredOperator
from ..operators.stacked import StackedOperator
from ..problem.region import Region

_STEPS = 3  # each gains the digits that the face's conditioning leaves, which may be only four
_MOST_GROWTH = 2  # of |x|; the rounding of a far longer x would cost more than the refinement gains
_FRACTION_BITS = 52

# The refinement has converged if its last move is rounding, relative to |x|, or far below any default tolerance.
_RELATIVE_MOVE, _ABSOLUTE_MOVE = 1e-14, 1e-10


def refine_on_faces(
    operator: FactoredOperator | StackedOperator, region: Region, x: Array, z: Array, is_wanted: Array
) -> None:
    """Improve the coefficients of some points in place, unless that would leave their faces."""
    is_free = region.inside(x) & (x != 0)  # the QR method holds a dependent generator at zero, if it may
    for faces in padded_faces(operator, is_free & is_wanted[:, None]):
        rows = faces.rows
        x[rows] = _refined(operator.of(rows), region.of(rows), faces, x[rows], z[rows], is_free[rows])


def _refined(
    operator: FactoredOperator | StackedOperator, region: Region, faces: PaddedFaces, x: Array, z: Array, is_free: Array
) -> Array:
    backend, xp = operator.backend, operator.backend.xp
    product, solve = backend.stacked_product, backend.stacked_triangular_solve
    if not backend.is_surely_zero(held := x * ~is_free):
        z = z - operator.apply(held)
    columns, factors = operator.unrounded_columns(faces.generators)
    columns *= faces.is_member[:, :, None]
    triangles = faces.triangles(columns)
    lower, reversed_upper = triangles.swapaxes(1, 2).copy(), triangles[:, ::-1, ::-1].copy()  # both lower triangular
    # Entries of at most one, cut to this grid, have products that sum without rounding.
    grid = 2.0 ** ((_FRACTION_BITS - z.shape[1].bit_length()) // 2)
    head = (xp.rint(columns * grid) / grid).swapaxes(1, 2)
    tail, values = columns.swapaxes(1, 2) - head, faces.take(x) * factors
    # It is fixed beforehand, or else steps that diverge would raise it with them.
    negligible = _RELATIVE_MOVE**2 * backend.squares(values, 1) + _ABSOLUTE_MOVE**2
    for _ in range(_STEPS):
        rest = z - product(values, columns)
        rest_head = xp.rint(rest * grid) / grid
        small_terms = product(rest - rest_head, head) + product(rest, tail)
        pull = solve(lower, product(rest_head, head) + small_terms)
        values = values + solve(reversed_upper, pull[:, ::-1].copy())[:, ::-1]
    refined = faces.with_values(x, values / factors)
    stays_near = backend.squares(refined, 1) <= _MOST_GROWTH**2 * backend.squares(x, 1)
    is_taken = stays_near & (region.inside(refined) | ~is_free).all(axis=1) & (backend.squares(pull, 1) <= negligible)
    return xp.where(is_taken[:, None], refined, x)
