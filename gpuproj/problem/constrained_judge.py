"""The judge of a problem with linear constraints. x is within its bounds, and y has a multiplier for each row of C.

They are certified if two things hold.

1. Each row of Cx is within its limits, and on the lower one if y is positive or the upper one if y is negative. It may
   miss by a *gap* of up to `MOST_GAP` of its terms, if the gaps times y are negligible beside the objective.
2. x minimises the objective less y'Cx, within the bounds alone. That is a problem without constraints. For least
   squares, the witness is that of the lifted problem, or the step through the inverse of G. For a QP, the gradient is
   no more than the rounding of its terms, and hides no slope along a flat direction.

Proof. Move each limit by its row's gap. x then meets the conditions for a minimum with the multipliers y, as nearly as
it meets those of 2.

Terms may all be zero, or be rounding themselves. So each counts as at least a small share of them all, by whichever
is stricter of the caller's units and those of unit generators. A coefficient that the objective ignores adds next to
nothing to that, so a huge slack excuses no other. Nor does that share go far beyond the least of the limits.

A point is infeasible only by `conflicts`, and unbounded only by `has_ray`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..backends.base import EPS, SINGLE_EPS, Backend
from ..backends.state import ConstraintRule
from ..backends.types import Array
from ..operators.scaling import reciprocal
from . import quadratic_judge
from .constrained import FAR, Matrices, Posed, Standing
from .judge import lengths_of

MOST_GAP = 1e-12
"""Thousands of roundings, which a solve on a face and then a long sum may leave."""
FAINT_ENTRIES = 1e-5, 1e-11
"""Of the greatest in a proof or a ray. A smaller one may be rounding, so each is tried without those."""

MOST_INVERSE = 1e10
"""The trace of that of the unit G, in the dual form. Beyond it, rounding in a gradient is more than a miss may be."""
TAME = 1e30
"""Within this factor of one, a product of eight sizes stays in range."""

_MOST_PULL = 1e-13  # of the terms that cancel in a gradient
_LEAST_TERM = 0.01  # of the length of them all
_MOST_PADDING = 1e4  # times the least limit, so that a coefficient on a huge bound does not excuse the other rows
_NEARLY_ZERO = 1e-9  # such a limit may be the rounding of zero
_TINY = 1e-300
_IGNORED_SHARE = 1e-6  # of a coefficient that the objective ignores, which counts towards that length
_APEX = 1e-11  # of the gradient at zero; a shorter x may be nothing but the rounding of zero
_MISS_SHARE, _ROUNDING_SHARE = 0.01, 1 / 4  # of tol, as for a problem without constraints
_ROUGH = 1e-3  # of the terms
_STRAY = 1e-13  # of its terms: what a proof may leave of a sum that should be zero


def constraint_rule(tol: float, single: bool) -> ConstraintRule:
    """Return the tolerances for the small call. A `miss` counts for a QP too, since Q has an inverse there."""
    return ConstraintRule(
        max_length=TAME,
        most_inverse=MOST_INVERSE,
        most_gap=min(MOST_GAP, tol),
        most_pull=min(_MOST_PULL, tol),
        max_miss=_MISS_SHARE * tol,
        max_rounding=_ROUNDING_SHARE * tol / (SINGLE_EPS if single else EPS),
        least_term=_LEAST_TERM,
        most_padding=_MOST_PADDING,
        least_limit=_NEARLY_ZERO,
        most_limit=FAR,
    )


class Measured(NamedTuple):
    x: Array
    y: Array
    image: Array
    """Ax - z, or for a QP Qx."""
    pull: Array
    """The gradient less C'y, where x is free to follow it."""
    gaps: Array
    """For each row, relative to its terms."""
    gap: Array
    worth: Array
    """By how much closing them could change the objective."""
    imbalance: Array
    """The pull, relative to its terms."""
    size: Array
    """That which tol is relative to."""


def _greatest(rows: Array) -> Array:
    return rows.max(axis=1) if rows.shape[1] else rows.sum(axis=1)


def _share(backend: Backend, part: Array, whole: Array) -> Array:
    """Both are overwritten."""
    whole += _TINY
    part /= whole
    return part


def _padded(backend: Backend, sizes: Array, counted: Array, units: Array, most: Array | float = math.inf) -> Array:
    """Add to each size its share of the length of those that are counted, but at most so many units."""
    in_units, as_given = (_LEAST_TERM * lengths_of(backend, rows)[:, None] for rows in (counted / units, counted))
    padded = backend.xp.minimum(in_units, most) * units
    backend.xp.minimum(padded, as_given, out=padded)
    padded += sizes
    return padded


def _least_limit(posed: Posed) -> Array:
    xp = posed.bounds.xp
    least = xp.full((1, 1), math.inf)
    for sizes in posed.limit_sizes(_NEARLY_ZERO):
        if sizes.shape[1]:
            least = xp.minimum(least, xp.where(sizes > 0, sizes, math.inf).min(axis=1, keepdims=True))
    return least


def _sizes(posed: Posed, x: Array) -> Array:
    matrices, sizes, most = posed.matrices, abs(x), _MOST_PADDING * _least_limit(posed)
    if not matrices.has_flats:
        return _padded(matrices.backend, sizes, sizes, matrices.units, most)
    is_involved = (matrices.lengths > 0) | (posed.z != 0 if matrices.is_quadratic else False)
    counted = sizes * posed.bounds.xp.where(is_involved, 1.0, _IGNORED_SHARE)
    return _padded(matrices.backend, sizes, counted, matrices.units, most)


def _gaps(posed: Posed, x: Array, sizes: Array, y: Array) -> tuple[Array, Array]:
    """Return them relative to their terms, and their worth."""
    matrices, limits, xp = posed.matrices, posed.limits, posed.bounds.xp
    values = matrices.C.times(x)
    gaps = limits.clip(values)
    xp.copyto(gaps, limits.lower, where=y > 0)
    xp.copyto(gaps, limits.upper, where=y < 0)
    gaps -= values
    terms = matrices.C_sizes.times(sizes)
    terms += xp.abs(gaps, out=gaps)
    worth = matrices.backend.dots(abs(y), gaps)
    return _share(matrices.backend, gaps, terms), worth


def _product_terms(matrices: Matrices, sizes: Array) -> Array:
    """Return the sizes of the terms in Qx, or for a matrix-free Q about as much."""
    if matrices.objective_sizes is not None:
        return matrices.objective_sizes.times(sizes)
    return matrices.lengths * _greatest(sizes * matrices.lengths)[:, None]


def _measured(posed: Posed, x: Array, y: Array) -> Measured:
    matrices, backend, xp = posed.matrices, posed.matrices.backend, posed.bounds.xp
    image, gradient = posed.image_and_gradient(x)
    gradient -= matrices.C.T.times(y)
    is_free, sizes = posed.bounds.is_free(x, gradient), _sizes(posed, x)
    pull, (gaps, worth) = xp.multiply(gradient, is_free, out=gradient), _gaps(posed, x, sizes, y)
    if matrices.is_quadratic:
        terms = _product_terms(matrices, sizes) + abs(posed.z) + matrices.C_sizes.T.times(abs(y))
        imbalance = _greatest(_share(backend, abs(pull), _padded(backend, terms, terms * is_free, 1 / matrices.units)))
        size = xp.sqrt(abs(backend.dots(x, image)))
    else:
        size = lengths_of(backend, posed.z) + lengths_of(backend, image)
        terms = size + lengths_of(backend, x * matrices.lengths) + lengths_of(backend, y / matrices.row_factors)
        imbalance = _share(backend, lengths_of(backend, pull * matrices.units), terms)
    return Measured(x, y, image, pull, gaps, _greatest(gaps), worth, imbalance, size)


class ConstrainedJudge:
    def __init__(self, backend: Backend, tol: float, single: bool) -> None:
        self._backend, self._xp, self._tol, self._single = backend, backend.xp, tol, single
        self.most_gap = min(MOST_GAP, tol)

    def measure(self, posed: Posed, x: Array, y: Array) -> Measured:
        """Where the limits meet at zero, only zero itself is near enough to them. So it replaces its own rounding."""
        found = _measured(posed, x, y)
        rows = self._backend.true_rows(found.gap > self.most_gap)
        if len(rows):
            part, units = posed.of(rows), posed.matrices.of(rows).units
            zero = part.shortest()
            pushes = _greatest(abs(part.image_and_gradient(zero)[1]) * units)
            if (is_faint := _greatest(abs(x[rows] - zero) / units) <= _APEX * pushes).any():
                at_zero = _measured(part, zero, y[rows])
                is_better = is_faint & (at_zero.gap <= self.most_gap)
                if posed.matrices.is_quadratic:
                    is_better &= at_zero.imbalance <= self.most_pull(part)
                self._backend.put_rows(rows, found, at_zero, ~is_better)
        return found

    def meets_limits(self, posed: Posed, x: Array) -> Array:
        no_multipliers = self._xp.zeros((len(x), posed.matrices.C.shape[0]))
        return _greatest(_gaps(posed, x, _sizes(posed, x), no_multipliers)[0]) <= self.most_gap

    def is_worth_correcting(self, found: Measured) -> Array:
        """More than this is not rounding, but a sign that the limits conflict."""
        return (found.gap <= _ROUGH) & (found.imbalance <= _ROUGH)

    def most_pull(self, posed: Posed) -> Array | float:
        """A Q that has been rounded has a higher floor, and is no better known than that."""
        floor = posed.matrices.floor
        most = min(_MOST_PULL, self._tol)
        return most if floor is None else quadratic_judge.qp_noise(floor[:, 0], self._tol).clip(most, None)

    def _objective_terms(self, posed: Posed, found: Measured) -> Array:
        return found.size**2 + (self._backend.dots(abs(posed.z), abs(found.x)) if posed.matrices.is_quadratic else 0)

    def _are_gaps_worthless(self, posed: Posed, found: Measured) -> Array:
        """So are gaps that their rows' own terms explain, and those that the rounding of the objective hides."""
        is_small = found.worth <= _MISS_SHARE * self._tol * self._objective_terms(posed, found)
        if is_small.all():
            return is_small
        curved, whole = (
            self._backend.squares(found.x * by, 1) for by in (posed.matrices.lengths, 1 / posed.matrices.units)
        )
        own_terms = self._backend.dots(abs(found.y), posed.matrices.C_sizes.times(abs(found.x)))
        return is_small | (found.worth <= self.most_gap * own_terms + EPS * (curved + EPS * whole))

    def length_if_harmful(self, posed: Posed, found: Measured) -> Array:
        """Return the length of a QP's x if its objective is lost in what cancels in b'x, and otherwise zero."""
        terms = self._backend.dots(abs(posed.z), abs(found.x))
        noise = found.worth.clip(EPS * terms, terms)
        value = found.size**2 + abs(self._backend.dots(posed.z, found.x))
        return lengths_of(self._backend, found.x / posed.matrices.units) * (noise > _MISS_SHARE * self._tol * value)

    def may_fall(self, posed: Posed, found: Measured) -> Array:
        """Return whether a QP's pull is more than the rounding of b, so that it could be the slope of a ray."""
        pull, slopes = (lengths_of(self._backend, rows * posed.matrices.units) for rows in (found.pull, posed.z))
        return quadratic_judge.qp_may_fall(pull, slopes, quadratic_judge.qp_slope_noise(EPS, self._tol))

    def is_balanced(self, posed: Posed, found: Measured) -> Array:
        """For a QP, this is the second half of the certificate. If it `may_fall`, a search must also find no ray."""
        is_rounding, dots = found.imbalance <= self.most_pull(posed), self._backend.dots
        if not posed.matrices.is_quadratic:
            return is_rounding
        is_negligible = dots(abs(found.pull), abs(found.x)) <= self._tol * self._objective_terms(posed, found)
        return is_rounding & (is_negligible | ~self.may_fall(posed, found)) & self.is_short(posed, found)

    def is_near(self, posed: Posed, found: Measured, miss: Array) -> Array:
        """`miss` bounds the distance of Ax from that of the best x for these multipliers."""
        return (miss <= _MISS_SHARE * posed.lightness() * self._tol * found.size) & self.is_short(posed, found)

    def is_negligible(self, posed: Posed, found: Measured, move: Array) -> Array:
        return lengths_of(self._backend, move * posed.matrices.lengths) <= _MISS_SHARE * self._tol * found.size

    def keeps_fit(self, posed: Posed, found: Measured, move: Array) -> Array:
        """Return whether a move changes x, or else Ax, by no more than tol and the allowed gaps explain."""
        matrices, backend = posed.matrices, self._backend
        of_x, of_y, moved = (
            lengths_of(backend, rows)
            for rows in (found.x / matrices.units, found.y / matrices.row_factors, move / matrices.units)
        )
        sizes = matrices.objective_sizes  # row by row, so that heavy ones hide no others
        terms = of_x[:, None] if sizes is None else sizes.times(_sizes(posed, found.x) / _LEAST_TERM)
        excess = (abs(matrices.objective.times(move)) - MOST_GAP * (terms + of_y[:, None])).clip(0, None)
        keeps_x = moved <= _MISS_SHARE * self._tol * found.size + MOST_GAP * of_x
        return keeps_x | (lengths_of(backend, excess) <= posed.lightness() * self._tol * found.size)

    def is_short(self, posed: Posed, found: Measured, precision: float = EPS) -> Array:
        """Return whether the rounding of x is harmless."""
        length = lengths_of(self._backend, found.x * posed.matrices.lengths)
        if not posed.matrices.is_quadratic:
            return precision * length <= _ROUNDING_SHARE * self._tol * found.size
        slope = lengths_of(self._backend, posed.z * posed.matrices.units)
        return quadratic_judge.qp_can_be_held(length, precision, found.size, slope, self._tol)

    def submit(self, standing: Standing, rows: Array, posed: Posed, found: Measured, is_stationary: Array) -> Array:
        """Keep what is certified, or nearer to it than before. Return which points are certified."""
        xp = self._xp
        certified = is_stationary & (found.gap <= self.most_gap)
        certified &= self._are_gaps_worthless(posed, found)
        if self._single:
            certified &= self.is_short(posed, found, SINGLE_EPS)
        residual = xp.maximum(found.gap, found.imbalance)
        is_dropped = ~(certified | (residual <= standing.residual[rows]))
        if len(rows) == len(standing.x) and self._backend.is_surely_zero(is_dropped):
            standing.x, standing.y, standing.image = found.x, found.y, found.image
            standing.residual, standing.converged = residual, certified.copy()
            return certified
        best = standing.x, standing.y, standing.image, standing.residual, standing.converged
        self._backend.put_rows(rows, best, (found.x, found.y, found.image, residual, certified), is_dropped)
        return certified


def conflicts(posed: Posed, y: Array) -> Array:
    """Return whether y proves that no x within the bounds meets the limits. This is Farkas's lemma.

    The limits force y'Cx to be at least one sum, and the bounds keep it below another that is clearly less. An entry of
    C'y that is the rounding of its terms counts as zero, which is a change in the last digits of C.
    """
    matrices, xp = posed.matrices, posed.bounds.xp
    pull = matrices.C.T.times(y)
    pull *= abs(pull) > _STRAY * matrices.C_sizes.T.times(abs(y))
    forced = xp.where(y > 0, y * posed.limits.lower, xp.where(y < 0, y * posed.limits.upper, 0.0))
    allowed = xp.where(pull > 0, pull * posed.bounds.upper, xp.where(pull < 0, pull * posed.bounds.lower, 0.0))
    terms = abs(forced).sum(axis=1) + abs(allowed).sum(axis=1)
    return forced.sum(axis=1) - allowed.sum(axis=1) > MOST_GAP * terms


def has_ray(posed: Posed, found: Measured, step: Array) -> Array:
    """Return whether a QP's step is a ray, once what may be rounding is left out of it."""
    matrices = posed.matrices
    ray = posed.bounds.directions(step.shape[1]).clip(step)
    ray *= reciprocal(matrices.backend, _greatest(abs(ray) / matrices.units))[:, None]
    first, second = (_is_ray(posed, found, ray * (abs(ray) > faint * matrices.units)) for faint in FAINT_ENTRIES)
    return first | second


def _is_ray(posed: Posed, found: Measured, ray: Array) -> Array:
    """Return whether a QP's objective falls for ever along a direction, which no bound or limit stops.

    Rounding may tilt a flat direction into one along which b falls, but the gradient at a solution does not.
    """
    matrices, backend, xp = posed.matrices, posed.matrices.backend, posed.bounds.xp
    assert matrices.floor is not None
    values = matrices.C.times(ray)
    stopped = abs(values - posed.limits.directions(values.shape[1]).clip(values))
    is_open = (stopped <= _STRAY * matrices.C_sizes.times(abs(ray))).all(axis=1)
    flatness = xp.maximum(matrices.floor[:, 0] / 2, EPS) * backend.squares(ray * matrices.lengths, 1)
    is_flat = backend.dots(ray, matrices.objective.times(ray)) <= flatness
    precision = xp.where(matrices.floor > MOST_GAP, matrices.floor, EPS)  # so high a floor is that of a rounded Q
    noise = MOST_GAP * abs(posed.z) + precision * _product_terms(matrices, abs(found.x))
    fall = -xp.maximum(backend.dots(ray, posed.z), backend.dots(ray, found.image + posed.z))
    return is_open & is_flat & (fall > backend.dots(abs(ray), noise))
