"""The judge of a QP: its one certificate. Q has a unit diagonal here, and errors are taken in the norm of Q.

Let v be the gradient Qx + b of a feasible x, less a multiple of the sum's weights, in the directions in which x is free
to move. x is certified if two things hold.

1. v is no more than a few roundings of the terms that cancel in it, or than tol |x| times the least eigenvalue.
2. If Q is singular, v hides no slope of b along a direction in which Q is flat.

Proof. x meets the optimality conditions exactly for b - v. By 1, that is a change in the last digits of Q and b, or one
that moves the solution by less than tol. Without a square root of Q, no method can show more.

But the terms grow with x, and along a flat direction x can grow for nothing until they hide the whole of b. So 2 asks
that `qp_is_swamped` be false, which it is if v times x is negligible in the objective. And if v is more than b's own
rounding, no feasible direction may be one that `qp_is_ray`. Neither allowance grows with the flat part of x.

The kernels apply the same test, in kernels/solvers/certificate.h. A point that fails it is solved as least squares on
a square root of Q, whose flat directions are exactly flat, and has the certificate for least squares.
"""

from __future__ import annotations

from ..backends.base import EPS
from ..backends.types import Array
from ..operators.gram import GramOperator
from ..operators.semidefinite import ROUNDINGS
from .judge import SPECTRUM_MARGIN, Judge, lengths_of
from .region import Region

DEFINITE_REACH, SINGULAR_REACH = 1 / EPS, 100.0
"""The longest starts that are used, relative to b and the bounds. No answer is longer than the first. The rounding of
a start that is longer than the second could hide a slope, and nothing would shorten it along a flat direction."""

FREE_SHARE = 1e-5
"""Of the square of x that counts towards swamping where no constraint forces it. A weak curvature may need that much,
and a search for a ray can still see through its rounding."""

_GRAM_MARGIN = 4  # how far a method aims below what the certificate needs, since its own residual drifts
# A b that was formed as A'z slopes along the flat directions of A'A by a few roundings times the condition number of A.
_SLOPE_ROUNDINGS, _LEAST_SLOPE = 100, 1e-12
_MOST_PADDING = 100  # times the objective's own terms; it multiplies the few roundings that a QP's certificate allows
_HELD_ROUNDINGS = 4  # that a solve and then storing it leave in x
_FLOOR_SHARE = 1 / 4  # of the pull of a QP's floor that may be left, so that one proximal step alone does not pass


class GramJudge(Judge):
    """The first half of the certificate, where the methods stop. `distance` is the length of the gradient's terms."""

    def __init__(self, operator: GramOperator, tol: float) -> None:
        super().__init__(operator, 1.0, tol, single=False, sums_polar=False, has_slope=True)
        floor, self._norm, self._is_definite = operator.curvature
        self.noise = qp_noise(floor / self._norm, tol)
        """The share of the terms that may be left of the gradient."""

    @property
    def reach(self) -> Array:
        return self._xp.where(self._is_definite, DEFINITE_REACH, SINGULAR_REACH)

    def _share_that_bounds(self) -> float:
        """The error is at most the residual over the least singular value, and |x| times that is at most its norm."""
        extremes = self._operator.extremes()
        return self._tol * extremes[0] if extremes else 0.0

    def _is_optimal(
        self, region: Region, x: Array, gradient: Array, distance: Array, residual: Array, exact: Array | None
    ) -> Array:
        is_bounded = residual + EPS * distance < self._share_that_bounds() * lengths_of(self._backend, x)
        return (is_bounded | (residual <= self.noise * distance)) & self._xp.isfinite(distance)

    def _multiplier_noise(self) -> Array | float:
        return self.noise / (_GRAM_MARGIN * self._operator.shape[1] ** 0.5)

    def solve_noise(self, distance: Array) -> Array:
        return self.noise * distance / _GRAM_MARGIN

    def aim(self, distance: Array) -> Array:
        by_spectrum = self._share_that_bounds() / (SPECTRUM_MARGIN * self._norm)
        return distance * self._xp.maximum(self.noise / _GRAM_MARGIN, by_spectrum)


def qp_noise(floor_share: Array, tol: float) -> Array:
    """Return the share of the gradient's terms that may be left of it, for a floor of this share of the norm."""
    return (_FLOOR_SHARE * floor_share).clip(ROUNDINGS * EPS, None).clip(None, tol)


def qp_slope_noise(precision: float, tol: float) -> float:
    """Return the share of b that may slope along a flat direction of Q and still be taken for rounding."""
    return min(max(_SLOPE_ROUNDINGS * precision, _LEAST_SLOPE), tol / 10)


def qp_is_certified(certified: Array, residual: Array, tol: float) -> Array:
    """The residual of x as it is returned, after any rounding to float32, must be small as well."""
    return certified & (residual <= tol)


def qp_is_too_coarse(sizes: Array, lengths: Array, slopes: Array) -> Array:
    """The certificate takes every unit generator to be one long, so it is too lax if x lies among far shorter ones.

    `sizes` and `slopes` are those of x and b. A zero generator is as short at any scale, so it does not count.
    """
    counted = (sizes**2 * (lengths > 0)).sum(axis=1)
    return counted > _MOST_PADDING * ((sizes * lengths) ** 2 + sizes * slopes).sum(axis=1)


def qp_is_swamped(unseen: Array, forced_square: Array, square: Array, objective_terms: Array, tol: float) -> Array:
    """Return whether the slope that may be `unseen`, for each unit of |x|, could matter to the objective.

    The squares are those of the part of x that the constraints force, and of all of it.
    """
    return ~(unseen * (forced_square + FREE_SHARE * square) <= tol * objective_terms)


def qp_may_fall(residual: Array, slopes: Array, noise: float) -> Array:
    """Along a flat direction b slopes as the gradient does. `slopes` is the length of b where x is free to move."""
    return (residual > noise * slopes) & (slopes > 0)


def qp_is_ray(fall: Array, noise: Array, across: Array, curvature: Array, floor: Array) -> Array:
    """Return whether b falls along a unit direction that is less curved than the floor.

    Rounding in Q tilts that direction, which adds to the fall in proportion to the size of x `across` it.
    """
    return (curvature <= floor / 2) & (fall > noise + floor * across)


def qp_can_be_held(length: Array, precision: float, size: Array, slope: Array, tol: float) -> Array:
    """Rounding an x of this length raises the objective by the square of its move. `size` is x in the norm of Q."""
    return ((_HELD_ROUNDINGS * precision * length) ** 2 <= tol * (size**2 + slope * length)) | (slope == 0)
