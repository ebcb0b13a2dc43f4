"""The judge: every rule that sets `converged`, each with its argument. A method proposes, and these decide.

The claim is that Ax lies within tol |z| of the projection of z. Generators have unit length here, and so has z unless
a rule says otherwise. Heavily weighted rows inflate |z|, and the other rows would be lost in that much error. So tol is
also multiplied by the lightness of the light rows, as far as rounding allows. With bounds or a sum, the length of the
shortest feasible x counts as a part of |z|. A point is certified by one of:

- `is_trivial`: the shortest feasible x meets the optimality conditions exactly.
- `certify`: it is near z, its residual bounds its error or is mere rounding, or a method found its exact face.
- `face_rule`, `qr_rule` and `NewtonRule`: what finding the exact face means for each method that can.
- `may_matter`: a certificate for a part of the generators holds for them all, if none of the others may matter.
- `ReductionJudge`: a certificate for a tall A's triangular factor holds for A, if their difference cannot matter.
- `pooling_is_exact`: the monotone cone's closed form.
- `GramJudge`, for a QP, which has no A: its residual bounds its error, or is mere rounding.

`survives_rounding`, `fits_type`, `qp_is_certified` and `qp_is_too_coarse` can then withdraw a certificate. `is_inside`
is the rule of `Cone.contains`.
"""

from __future__ import annotations

from typing import NamedTuple

from ..backends.base import EPS, Backend
from ..backends.fusion import fused
from ..backends.state import Box, FaceRule, QRRule
from ..backends.types import Array
from ..operators.base import FactoredOperator, Operator
from ..operators.gram import GramOperator
from ..operators.semidefinite import ROUNDINGS
from .answers import Answers
from .region import Region, box_region

SPECTRUM_UP_TO = 512
"""With so few generators it is cheap to find the least singular value or the exact face, so nothing less is taken."""

_DEFAULT_TOL, _DEFAULT_SINGLE_TOL = 1e-8, 1e-3
_TOL_FLOOR = 1e-15  # no method's own test is good for a smaller tolerance
_RESIDUAL_FLOOR = 2e-15  # about what rounding leaves of the KKT residual
_DISTANCE_NOISE = 1e-14  # and of a distance, for each unit of |z| or |x|
_SOLVER_SHARE = 1 / 8  # of a float32 tolerance; rounding the coefficients may take the rest

# A gradient that the last bits of A explain, relative to the distance. Each entry must also be `_MULTIPLIER_NOISE`.
_GRADIENT_NOISE = 32 * EPS  # about three times what rounding leaves
_SINGLE_GRADIENT_NOISE = 1e-9  # a small part of the last bit of a float32 A

# How far a first-order method aims below what a rule needs, since its own residual drifts from that of A.
_SPECTRUM_MARGIN, _NOISE_MARGIN, _GRAM_MARGIN = 10, 2, 4

# The exact face.
_NEGLIGIBLE_MOVE = 0.01  # of tol; a refinement by a believable factor finds the error to well within this factor
_MAX_INVERSE = 1e13  # at this |inv(G[face, face])|, a Cholesky solve still has about three digits
_MIN_ROOM = 1e-11  # nearer to the face's span than the root of this, G has too few digits left to bring a generator in
_MIN_PASSING_ROOM = 1e-14  # it still has a digit or two, which is enough to tell which member the generator replaces
_MULTIPLIER_NOISE = 4 * EPS  # a product with z - Ax, relative to its length
_COEFFICIENT_NOISE = 1e-13  # a solve, relative to the correction that it finds
_PLAUSIBLE_ROUNDINGS = 1000  # for each generator, in the residual of a point on its exact face
_GAIN_NOISE = 16 * EPS  # in a move of the point, relative to |z| + |x|

_PART_TOL = 1e-12  # of a working set's part; the less it is, the fewer generators are in doubt

# A tall A's triangular factor.
_CLEAR_SIGMA = 1e-3  # from this least singular value on, coefficients that come from G and b have about ten digits
_CLEAR_DISTANCE = 1e-3  # of |z| + |x|; the same for a distance

# Noise is estimated from whole vectors, but a light row has only its own. Below this lightness the estimates are
# lowered with it, at the price of some pivots on mere noise. Rows often differ by less than that without any weights.
# The per-point kernel lowers that of a multiplier at any lightness, which matters only for dependent generators.
_DROWNING_LIGHTNESS = 0.01

# A b that was formed as A'z slopes along the flat directions of A'A by a few roundings times the condition number of A.
_SLOPE_ROUNDINGS, _LEAST_SLOPE = 100, 1e-12
_MOST_PADDING = 100  # times the objective's own terms; it multiplies the few roundings that a QP's certificate allows
_FLOOR_SHARE = 1 / 4  # of the pull of a QP's floor that may be left, so that one proximal step alone does not pass


def tolerance(tol: float | None, single: bool) -> float:
    """Return the tolerance in force; `single` says that the answer is in float32."""
    if tol is None:
        return _DEFAULT_SINGLE_TOL if single else _DEFAULT_TOL
    return tol


def is_attainable(tol: float) -> bool:
    return tol >= _TOL_FLOOR


def face_rule(tol: float, single: bool = False, lightness: float = 1.0) -> FaceRule:
    """Return the tolerances by which the per-point kernel certifies a point, of any length.

    The kernel recomputes the multipliers from A and refines x with them. If none is negative beyond rounding, the face
    is optimal, and the refinement's move is the error that was left. It must be negligible beside the light rows, or
    else be a second refinement's mere rounding that hardly changes x, and be found with a factor that can be believed.
    The lightness is only an estimate, so a first refinement's move must be smaller by that factor again.
    A point whose distance from z is as negligible is certified whatever its face, and so is one whose residual over a
    known least singular value is. No refinement follows that test, so it takes the factor twice too. The residual may
    come from G and b, if their rounding is added to it. Rounding x to float32 moves Ax by at most the sum of the
    changes, which gets half of tol.
    """
    return FaceRule(
        max_move=_NEGLIGIBLE_MOVE * _solver_tolerance(tol, single),
        max_drift=tol / 2,
        min_room=_MIN_ROOM,
        min_passing_room=_MIN_PASSING_ROOM,
        max_inverse=_MAX_INVERSE,
        pull_noise=_MULTIPLIER_NOISE,
        gain_noise=_GAIN_NOISE,
        max_length=1e100,  # squares, and their products with eps squared, stay in range
        max_single_length=1e30,  # the point and its small entries stay in range
        lightness=lightness,
        drowning_lightness=_DROWNING_LIGHTNESS,
    )


def qr_rule(lightness: float = 1.0) -> QRRule:
    """Return what the QR method takes for rounding.

    Reflections with the rows pivoted are backward stable row by row. So a run that ends with every multiplier
    nonnegative, to within a few roundings, has solved the problem for an A that differs in its last bits. If
    the method cycles, it raises the noise in a gain until it stops, up to a few times `height_noise`.
    """
    noise = EPS * lightness
    return QRRule(
        distance_noise=4 * noise,
        pull_noise=noise / 2,
        gain_noise=2 * noise,
        height_noise=20 * EPS,
        least_height_noise=20 * EPS * _hush(lightness),
        most_growth=10,
    )


def _hush(lightness: float) -> float:
    return min(1.0, lightness / _DROWNING_LIGHTNESS)


def _solver_tolerance(tol: float, single: bool) -> float:
    return _SOLVER_SHARE * tol if single else tol


def _lengths(backend: Backend, rows: Array) -> Array:
    return backend.xp.sqrt(backend.squares(rows, 1))


class NewtonRule(NamedTuple):
    """What it means that Newton's method has found the exact face. Its fused steps apply this."""

    allowed_move: float
    lightness: float
    is_weighted: bool
    multiplier_noise: Array | float
    """Relative to the distance."""

    def slack(self, backend: Backend, change: Array, distance: Array) -> Array:
        """Return how far below zero rounding may put a coefficient, and a multiplier, after a step of this length."""
        return backend.xp.stack([_COEFFICIENT_NOISE * change, self.multiplier_noise * (distance + change)], axis=1)

    def is_exact(self, backend: Backend, x: Array, distance: Array, change: Array, move: Array) -> Array:
        """The signs must be right too. The argument is that of `face_rule`, with the step as the refinement.

        It changed the coefficients x by the length `change`, which moved the point by `move`. The step is kept, so a
        move that is mere rounding will do, however far the face's conditioning magnifies it in x.
        """
        negligible = move <= self.lightness * self.allowed_move
        if self.is_weighted:
            only_rounding = move**2 <= _GAIN_NOISE * ((1 + _lengths(backend, x)) * move + distance * change)
            negligible |= only_rounding & (move <= self.allowed_move)
        return negligible

    def factor_is_believable(self, change: Array, move: Array) -> Array:
        """A solve that changes the coefficients far more than it moves the point has used digits that G lacks."""
        return change**2 <= _MAX_INVERSE * move**2


class _Thresholds(NamedTuple):
    """Those of the ways in which `certify` passes a point. The judge's method of each name gives its argument."""

    bounding_residual: float
    near_distance: float | None
    plausible_residual: tuple[float, float] | None = None
    stationary_gradient: tuple[float, float | None] | None = None


@fused
def _passes(
    backend: Backend,
    thresholds: _Thresholds,
    box: Box | None,
    x: Array,
    gradient: Array,
    distance: Array,
    residual: Array,
    exact: Array | None,
) -> Array:
    bounding, near, plausible, stationary = thresholds
    rounding, certified = EPS * (1 + _lengths(backend, x)), residual + EPS * distance < bounding
    if near is not None:
        certified |= distance + rounding <= near
    if plausible is not None and exact is not None:
        roundings, by_tol = plausible
        certified |= exact & (residual <= roundings * rounding + by_tol)
    if stationary is not None:
        of_whole, of_each = stationary
        is_stationary = residual <= of_whole * distance
        if of_each is not None and not backend.is_surely_zero(is_stationary):
            is_stationary &= abs(box_region(backend, box).violations(x, gradient)).max(axis=1) <= of_each * distance
        certified |= is_stationary
    return certified


@fused
def _is_worse(
    backend: Backend, certified: Array | bool, merit: Array, best: Array, x: Array, distance: Array, has_slope: bool
) -> Array:
    noise = _DISTANCE_NOISE * (1 + distance * _lengths(backend, x) if has_slope else 1)
    return ~((merit <= best + noise) | certified)


def _within_total(is_optimal: Array, region: Region, x: Array) -> Array:
    return is_optimal & region.meets_total(x) if region.has_total else is_optimal


class Judge:
    """The rules for one cone at one tolerance."""

    def __init__(
        self, operator: Operator, lightness: float, tol: float, single: bool, sums_polar: bool, has_slope: bool
    ) -> None:
        """`sums_polar` says that the polar part will be rebuilt from its multipliers, which may double the error.

        `has_slope` says that there is a linear term.
        """
        self._has_slope = has_slope
        self._operator, self._backend, self._xp = operator, operator.backend, operator.backend.xp
        self._whole_tol, self._single, self.lightness = tol, single, lightness
        self._tol = _solver_tolerance(tol / 2 if sums_polar else tol, single)

    def face_rule(self) -> FaceRule:
        return face_rule(self._whole_tol, self._single, self.lightness)

    def qr_rule(self) -> QRRule:
        return qr_rule(self.lightness)

    def newton_rule(self) -> NewtonRule:
        return NewtonRule(_NEGLIGIBLE_MOVE * self._tol, self.lightness, self.lightness < 1, self._multiplier_noise())

    def certify(
        self, region: Region, x: Array, gradient: Array, distance: Array, residual: Array, exact: Array | None
    ) -> Array:
        """Judge coefficients by what A says of them. `exact` marks those that a method solved on their exact face."""
        return _within_total(self._is_optimal(region, x, gradient, distance, residual, exact), region, x)

    def is_trivial(self, region: Region, shortest: Array, residual: Array) -> Array:
        """On a plain cone, no generator then makes an acute angle with z, so z projects to zero."""
        return _within_total(residual == 0, region, shortest)

    def _is_optimal(
        self, region: Region, x: Array, gradient: Array, distance: Array, residual: Array, exact: Array | None
    ) -> Array:
        n = x.shape[1]
        thresholds = _Thresholds(
            self._bounding_residual(), self._near_distance(exact is not None and n <= SPECTRUM_UP_TO)
        )
        if is_attainable(self._tol) and exact is not None:
            thresholds = thresholds._replace(plausible_residual=self._plausible_residual(n))
        elif is_attainable(self._tol) and n > SPECTRUM_UP_TO:
            thresholds = thresholds._replace(stationary_gradient=self._stationary_gradient())
        return _passes(self._backend, thresholds, region.box, x, gradient, distance, residual, exact)

    def _near_distance(self, can_be_exact: bool) -> float | None:
        """Projection onto a convex set is nonexpansive, so the error of a feasible point is at most its distance.

        The lightness is only an estimate. So ask for far less if rows are weighted, or if the exact face is cheap.
        With a linear term the answer is no projection, and this shows nothing.
        """
        share = _NEGLIGIBLE_MOVE * self.lightness if can_be_exact or self.lightness < 1 else 1 / 2
        return None if self._has_slope else share * self._tol

    def _bounding_residual(self) -> float:
        """The error is at most the residual over the least singular value, by strong convexity.

        Return zero if no lower bound on that value is known.
        """
        extremes = self._operator.extremes()
        sigma = extremes[0] ** 0.5 if extremes else 0.0
        return self._allowed_error(sigma) * sigma

    def _plausible_residual(self, n: int) -> tuple[float, float]:
        """An error of tol leaves a residual of at most tol |A| <= tol sqrt(n). More shows that a method has failed.

        Return the roundings that are allowed beside that, and then that.
        """
        return _PLAUSIBLE_ROUNDINGS * n, self._tol * n**0.5

    def _stationary_gradient(self) -> tuple[float, float | None]:
        """Tilting generator j towards z - Ax by gradient[j] / distance would make x exactly optimal.

        If every tilt is a few roundings, x solves the problem for an A that differs in its last bits, as the QR
        method's answer does. Only a point that is far from z can show this; a nearer one needs Newton's refinement.
        Return the limits on the length of the tilts, and on each.
        """
        return self._gradient_noise(), None if self._single else _hush(self.lightness) * _MULTIPLIER_NOISE

    def _gradient_noise(self) -> float:
        noise = _SINGLE_GRADIENT_NOISE if self._single else _GRADIENT_NOISE
        return min(_hush(self.lightness) * noise, self.lightness * self._tol)

    def _multiplier_noise(self) -> Array | float:
        """Return the gradient that may be left on a generator, relative to the distance."""
        return _hush(self.lightness) * _MULTIPLIER_NOISE

    def solve_noise(self, distance: Array) -> Array:
        """Return the gradient that an iterative solve may leave on a whole face."""
        return self._multiplier_noise() * distance

    def _allowed_error(self, sigma: float) -> float:
        """The light rows are right if the error is small beside them, or if it leaves the coefficients right.

        The lightness is only an estimate, so there is a margin that grows with the weights.
        """
        if self.lightness == 1:
            return self._tol
        margin = max(self.lightness, _NEGLIGIBLE_MOVE)
        return margin * self._tol * max(self.lightness, sigma * self._operator.evenness)

    def aim(self, distance: Array) -> Array:
        """Return the residuals at which a first-order method can expect `certify` to pass points at this distance."""
        least = max(self._bounding_residual() / _SPECTRUM_MARGIN, _RESIDUAL_FLOOR)
        if self._operator.shape[1] <= SPECTRUM_UP_TO:
            return self._xp.full(len(distance), least)
        return self._xp.maximum(distance * (self._gradient_noise() / _NOISE_MARGIN), least)

    def is_worse(self, certified: Array | bool, merit: Array, best_merit: Array, x: Array, distance: Array) -> Array:
        """This certifies nothing. Among points without a certificate, the one with the least objective is kept."""
        return _is_worse(self._backend, certified, merit, best_merit, x, distance, self._has_slope)

    @property
    def tolerance(self) -> float:
        """The share of tol that is left to the methods."""
        return self._tol

    @property
    def part_tolerance(self) -> float:
        """That to which a working set's last part must be solved."""
        return min(self._tol, _PART_TOL)

    def part_error(self, x: Array) -> Array:
        """Return how far Ax, and so any entry of the gradient, may be from that of the part's exact solution."""
        return self.part_tolerance + _DISTANCE_NOISE * (1 + abs(x).sum(axis=1, keepdims=True))

    def may_matter(self, region: Region, x: Array, gradient: Array) -> Array:
        """Return which generators a working set cannot do without.

        Any other can change nothing, or is pressed against its bound by more than the gradient's error, and so at the
        part's exact solution too. If that holds for all outside the part, that solution is the one for the whole cone.
        """
        is_in_doubt = abs(gradient) <= self.part_error(x)
        is_idle = (region.lower == region.upper) | (~self._operator.nonzero & (gradient == 0))
        return (region.is_free(x, gradient) | is_in_doubt) & ~is_idle

    def pooling_is_exact(self, residual: Array) -> Array:
        """Pooling is exact up to rounding. The residual is there to show a fault, or a tol below that rounding."""
        return residual <= self._whole_tol

    def survives_rounding(self, move_squared: Array, x: Array) -> Array:
        """The coefficients that the result's type can hold have moved Ax by no more than the solver left of tol."""
        return (
            move_squared <= ((1 - _SOLVER_SHARE) * self._whole_tol + _DISTANCE_NOISE * _lengths(self._backend, x)) ** 2
        )

    def fits_type(self, answers: Answers) -> Array:
        """An answer that overflows the result's type is no answer."""
        largest = float(self._xp.finfo("float32" if self._single else "float64").max)
        fits = self._xp.ones(len(answers.converged), "bool")
        for rows in answers.vectors():
            fits &= (abs(rows) <= largest).all(axis=1)
        return fits


class ReductionJudge:
    """The rule for an answer that was certified for the factor of G, and for b = A'z, in place of A and z.

    Rounding in those moves the gradient by less than eps sqrt(mn) (|z| + |x|), and so the point by less than that over
    the least singular value. It must be as negligible as a refinement's move. Lengths are at the caller's scale.
    """

    def __init__(self, operator: FactoredOperator, lightness: float, tol: float, single: bool) -> None:
        rule, (m, n) = face_rule(tol, single), operator.shape
        self.tolerance = lightness * tol
        """That for the factor, whose rows do not show the weights."""
        self._sigma = operator.spectrum().least ** 0.5 if operator.nonzero.all() else 0.0
        self._most_magnitude = lightness * rule.max_move * self._sigma / (EPS * (m * n) ** 0.5)
        self._max_length = rule.max_single_length if single else rule.max_length

    def may_hold(self) -> bool:
        """Return whether it would for an x as long as z."""
        return self._sigma >= _CLEAR_SIGMA and self._most_magnitude >= 2

    def holds(self, lengths: Array, outside: Array, x_lengths: Array) -> Array:
        """`outside` is the distance of z from the span. It is a difference of squares, so a small one has no digits."""
        magnitudes, in_range = lengths + x_lengths, (lengths > 1 / self._max_length) & (lengths < self._max_length)
        return in_range & (magnitudes <= self._most_magnitude * lengths) & (outside >= _CLEAR_DISTANCE * magnitudes)


class GramJudge(Judge):
    """The rules for a QP, whose error is taken in the norm of Q. `distance` is the length of the gradient's terms.

    A residual that is a few roundings of those terms makes x the exact solution for a Q and b that differ in their last
    bits. No method can do better without a square root of Q, so no method's own word is needed. On a singular Q, a
    point that runs off along a ray passes this test too, which is why `qp_is_ray` has the last word.
    """

    def __init__(self, operator: GramOperator, tol: float) -> None:
        super().__init__(operator, 1.0, tol, single=False, sums_polar=False, has_slope=True)
        self._norm, floor = operator.curvature.norm, operator.curvature.floor
        self.noise = qp_noise(floor / self._norm, tol)
        """The share of the terms that may be left of the gradient."""

    def _share_that_bounds(self) -> float:
        """The error is at most the residual over the least singular value, and |x| times that is at most its norm."""
        extremes = self._operator.extremes()
        return self._tol * extremes[0] if extremes else 0.0

    def _is_optimal(
        self, region: Region, x: Array, gradient: Array, distance: Array, residual: Array, exact: Array | None
    ) -> Array:
        is_bounded = residual + EPS * distance < self._share_that_bounds() * _lengths(self._backend, x)
        return (is_bounded | (residual <= self.noise * distance)) & self._xp.isfinite(distance)

    def _multiplier_noise(self) -> Array | float:
        return self.noise / (_GRAM_MARGIN * self._operator.shape[1] ** 0.5)

    def solve_noise(self, distance: Array) -> Array:
        return self.noise * distance / _GRAM_MARGIN

    def aim(self, distance: Array) -> Array:
        by_spectrum = self._share_that_bounds() / (_SPECTRUM_MARGIN * self._norm)
        return distance * self._xp.maximum(self.noise / _GRAM_MARGIN, by_spectrum)


def qp_noise(floor_share: Array, tol: float) -> Array:
    """Return the share of the gradient's terms that may be left of it, for a floor of this share of the norm."""
    return (_FLOOR_SHARE * floor_share).clip(ROUNDINGS * EPS, None).clip(None, tol)


def qp_is_certified(certified: Array, residual: Array, tol: float) -> Array:
    """The residual of x as it is returned, after any rounding to float32, must be small as well."""
    return certified & (residual <= tol)


def qp_is_too_coarse(sizes: Array, lengths: Array, slopes: Array) -> Array:
    """The certificate takes every unit generator to be one long, so it is too lax if x lies among far shorter ones.

    `sizes` and `slopes` are those of x and b. A zero generator is as short at any scale, so it does not count.
    """
    counted = (sizes**2 * (lengths > 0)).sum(axis=1)
    return counted > _MOST_PADDING * ((sizes * lengths) ** 2 + sizes * slopes).sum(axis=1)


def qp_slope_noise(precision: float, tol: float) -> float:
    """Return the share of b that may slope along a flat direction of Q and still be taken for rounding."""
    return min(max(_SLOPE_ROUNDINGS * precision, _LEAST_SLOPE), tol / 10)


def qp_may_be_unbounded(residual: Array, slopes: Array, noise: float) -> Array:
    """Along a flat direction b slopes as the gradient does. `slopes` is the length of b where x is free to move."""
    return residual > noise * slopes


def qp_is_ray(fall: Array, noise: Array, across: Array, curvature: Array, floor: Array) -> Array:
    """The QP is unbounded if b falls along an open unit direction that is less curved than the floor.

    Rounding in Q tilts that direction, which adds to the fall in proportion to the size of x `across` it.
    """
    return (curvature <= floor / 2) & (fall > noise + floor * across)


def containment_tolerance(limit: float) -> float:
    """Return the tolerance at which a distance is compared with `limit`: a tenth of it, if rounding allows."""
    tightest = 1e-13
    return min(max(limit / 10, tightest), _DEFAULT_TOL)


def is_inside(distance: Array, length: Array, limit: float) -> Array:
    """Any feasible point that is this near to z proves it, so such a point needs no other certificate."""
    return distance <= limit * length
