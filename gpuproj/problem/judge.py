"""The judge: the one certificate for least squares. A method proposes, and this decides.

Generators have unit length here, and so has z. With bounds or a sum, the shortest feasible Ax counts as a part of z.

A feasible x is certified by a *witness* y, which is a guess at the best z - Ax, if three things hold.

1. y pulls no generator by more than a *tilt* times |y|. The pull is A'y, less the linear term and a multiple of the
   sum's weights, and counts only in a direction in which the coefficient is free to move.
2. y *misses* z - Ax by less than tol.
3. The rounding of x, which is eps |x|, is less than tol too, or else the answer needs so long an x.

Proof. Take pull / |y| times the direction of y out of each generator that is pulled, which changes it in its last bits.
By 1, x then meets the optimality conditions exactly for the point Ax + y. By 2 and 3 that point is within tol of z, up
to the rounding that the answer itself has. And the best fit moves no further than its point does.

Nothing in that depends on where x or y came from. These are the witnesses that are tried.

- Zero, which misses by the distance. With a linear term it is no witness.
- z - Ax itself, which does not miss.
- The one that pulls nothing and is within the residual over the least singular value, by strong convexity.
- z - A(x + d) for a Newton step d: `holds_after_step`.
- That of a working set's part, if no other generator `may_matter`.
- Those of the kernels, which apply the same test, in kernels/solvers/certificate.h, by `fit_rule` and `qr_rule`. Only
  the QR method can show that a long x is needed: the best fit within a shorter reach has leant on that reach.

Heavy rows inflate |z|, and the other rows would be lost in so much error. So the miss and the tilt are lowered with
the lightness of the light rows. `ReductionJudge` carries a certificate over from a tall A's triangular factor, and
`survives_rounding` and `fits_type` withdraw one that the result's type cannot hold.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

from ..backends.base import EPS, SINGLE_EPS, Backend
from ..backends.fusion import fused
from ..backends.state import Box, FitRule, QRRule
from ..backends.types import Array
from ..operators.base import Operator
from ..operators.factored import FactoredOperator
from .answers import Answers
from .lightness import ORDINARY_SPREAD
from .region import Region, box_region

SPECTRUM_UP_TO = 512
"""With so few generators it is cheap to find the least singular value or the exact face, so nothing less is taken."""

_DEFAULT_TOL, _DEFAULT_SINGLE_TOL = 1e-8, 1e-3
_TOL_FLOOR = 1e-15  # a tilt is no less than this, so it shows nothing at a smaller tolerance
_RESIDUAL_FLOOR = 2e-15  # about what rounding leaves of the KKT residual
_DISTANCE_NOISE = 1e-14  # and of a distance, for each unit of |z| or |x|

# Shares of tol.
_SOLVER_SHARE = 1 / 8  # in float32; rounding the coefficients may take the rest
_ROUNDING_SHARE = 1 / 4  # for the rounding of x; the miss may take the rest
_EXACT_SHARE = 0.01  # for the miss of a method that solves on a face, and so loses nothing by being asked for more
_CHANGE_SHARE = 1e-4  # for a change of x, whose terms in the light rows may be far larger than z is there

_TILT = 4 * EPS  # about what rounding leaves in a product with z - Ax, relative to its length
_SINGLE_TILT = 1e-9  # a small part of the last bit of a float32 A
_IMAGE_NOISE = 16 * EPS  # in Ax, relative to |z| + |x|
_COEFFICIENT_NOISE = 1e-13  # in a solve, relative to the correction that it finds
_HEIGHT_NOISE = 20 * EPS  # in a generator's distance from a span, relative to the terms that cancel in it

# An x may be this long without being needed: far more than ordinary answers are, and harmless at the default tol.
_LEAST_REACH, _MOST_REACH = 10, 1e5

# What a first-order method aims for, since its own residual drifts from that of A.
SPECTRUM_MARGIN = 8  # below the residual that the least singular value certifies
_AIMED_TILTS = 4  # in the whole gradient of a large cone, which leaves far less than one in each entry

_PART_TOL = 1e-12  # of a working set's part; the less it is, the fewer generators are in doubt

# A tall A's triangular factor.
_CLEAR_SIGMA = 1e-3  # from this least singular value on, coefficients that come from G and b have about ten digits
CLEAR_DISTANCE = 1e-3  # of |z| + |x|; the same for a distance
_MAGNITUDES = 64, 16, 4, 2  # of |z| + |x| over |z|; the first that the least singular value allows is the limit

# Noise is estimated from whole vectors, but a light row has only its own. Below this lightness the estimates are
# lowered with it, at the price of some pivots on mere noise. Rows often differ by less than that without any weights.
_DROWNING_LIGHTNESS = 0.01


def tolerance(tol: float | None, single: bool) -> float:
    """Return the tolerance in force; `single` says that the answer is in float32."""
    if tol is None:
        return _DEFAULT_SINGLE_TOL if single else _DEFAULT_TOL
    return tol


def is_attainable(tol: float) -> bool:
    return tol >= _TOL_FLOOR


def fit_rule(tol: float, single: bool = False, lightness: float = 1.0) -> FitRule:
    """Return the certificate's tolerances for a method that solves on a face.

    Rounding x to float32 moves Ax by at most the sum of the changes, which gets half of tol.
    """
    own_tol = _solver_tolerance(tol, single)
    return FitRule(
        max_miss=_EXACT_SHARE * own_tol,
        max_rounding=_ROUNDING_SHARE * own_tol,
        max_change=_CHANGE_SHARE * own_tol,
        tilt=_TILT,
        noise=_IMAGE_NOISE,
        max_drift=tol / 2,
        max_length=1e100,  # squares, and their products with eps squared, stay in range
        max_single_length=1e30,  # the point and its small entries stay in range
        lightness=lightness,
        drowning_lightness=_DROWNING_LIGHTNESS,
        ordinary_spread=ORDINARY_SPREAD,
    )


def qr_rule(reach: float = _MOST_REACH, slope_noise: float = 0.0) -> QRRule:
    """Return those for the QR method. It is the last resort, so it goes on to each row's rounding whatever tol is."""
    return QRRule(
        miss=4 * EPS, tilt=EPS / 2, height_noise=_HEIGHT_NOISE, slope_noise=max(slope_noise, 2 * EPS), reach=reach
    )


def _hush(lightness: float) -> float:
    return min(1.0, lightness / _DROWNING_LIGHTNESS)


def _solver_tolerance(tol: float, single: bool) -> float:
    return _SOLVER_SHARE * tol if single else tol


def lengths_of(backend: Backend, rows: Array) -> Array:
    return backend.xp.sqrt(backend.squares(rows, 1))


def _pulls_nothing(backend: Backend, box: Box | None, x: Array, gradient: Array, allowed: Array) -> Array:
    """`gradient` is minus the pull of a witness. The length of the pulls is quicker to find, and mostly settles it."""
    length = backend.kkt_residual(x, gradient, box)
    if backend.is_surely_zero(length > allowed):
        return length <= allowed
    return abs(box_region(backend, box).violations(x, gradient)).max(axis=1) <= allowed


def _is_short(rule: FitRule, length: Array) -> Array:
    return EPS * length <= rule.max_rounding


class Step(NamedTuple):
    """A step from some measured coefficients, which gives a witness. All but `distance` have been found from G."""

    distance: Array
    """Before the step."""
    gradient: Array
    """After it."""
    change: Array
    """Its length."""
    move: Array
    """How far it moves Ax."""


def holds_after_step(backend: Backend, rule: FitRule, box: Box | None, u: Array, step: Step) -> Array:
    """Return whether the step's witness certifies u, where the step ends, once that is clipped. It can be fused.

    G's rounding adds eps |step| to the pulls, which is a tilt only if the step is shorter than the witness. It adds
    eps |step|^2 to the square of the move. That also covers the clipping, which may take only a solve's rounding.
    """
    xp, miss = backend.xp, step.move + EPS**0.5 * step.change
    light_length = xp.minimum(rule.lightness / rule.drowning_lightness, 1.0) * (step.distance - miss)
    may_hold = (miss <= rule.max_miss) & (step.change <= light_length)
    if backend.is_surely_zero(may_hold):
        return may_hold
    x = box_region(backend, box).clip(u)
    length = lengths_of(backend, x)
    # A move that is the rounding of the heavy rows does not reach the light ones if it hardly changes x.
    spares_light_rows = (miss <= rule.noise * (1 + length)) & (step.change <= rule.max_change * (1 + length))
    is_near = spares_light_rows | (miss <= rule.lightness * rule.max_miss)
    is_normal = _pulls_nothing(backend, box, x, step.gradient, rule.tilt * light_length)
    return may_hold & is_near & is_normal & _is_short(rule, length)


class NewtonRule(NamedTuple):
    """What Newton's fused steps need of the judge."""

    certificate: FitRule
    multiplier_noise: Array | float
    """Relative to the distance."""

    def slack(self, backend: Backend, change: Array, distance: Array) -> Array:
        """Return how far below zero rounding may put a coefficient, and a multiplier, after a step of this length."""
        return backend.xp.stack([_COEFFICIENT_NOISE * change, self.multiplier_noise * (distance + change)], axis=1)


class _Limits(NamedTuple):
    """For the witnesses that take no step. None rules one out."""

    distance: float | None
    residual: float
    tilt: float | None


@fused
def _holds_without_step(
    backend: Backend,
    rule: FitRule,
    limits: _Limits,
    box: Box | None,
    x: Array,
    gradient: Array,
    distance: Array,
    residual: Array,
    exact: Array | None,
) -> Array:
    has_witness = residual + EPS * distance < limits.residual
    if limits.distance is not None:
        has_witness |= distance <= limits.distance
    if limits.tilt is not None:
        has_witness |= _pulls_nothing(backend, box, x, gradient, limits.tilt * distance)
    certified = has_witness & _is_short(rule, lengths_of(backend, x))
    return certified if exact is None else certified | exact


@fused
def _is_worse(
    backend: Backend, certified: Array | bool, merit: Array, best: Array, x: Array, distance: Array, has_slope: bool
) -> Array:
    noise = _DISTANCE_NOISE * (1 + distance * lengths_of(backend, x) if has_slope else 1)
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
        self._own_rule = fit_rule(self._tol, lightness=lightness)

    def fit_rule(self) -> FitRule:
        return fit_rule(self._whole_tol, self._single, self.lightness)

    def qr_rule(self, slope_noise: float) -> QRRule:
        return qr_rule(float(self.reach), slope_noise)

    def newton_rule(self) -> NewtonRule:
        return NewtonRule(self._own_rule, self._multiplier_noise())

    @property
    def reach(self) -> Array | float:
        """The length of x whose rounding is harmless. A longer start is dropped, and the QR method begins within it."""
        harmless = self._tol / SINGLE_EPS if self._single else _EXACT_SHARE * self._tol / EPS
        return min(max(harmless, _LEAST_REACH), _MOST_REACH)

    def certify(
        self, region: Region, x: Array, gradient: Array, distance: Array, residual: Array, exact: Array | None
    ) -> Array:
        """Judge coefficients by what A says of them. `exact` marks those for which a method has found a witness."""
        return _within_total(self._is_optimal(region, x, gradient, distance, residual, exact), region, x)

    def is_trivial(self, region: Region, shortest: Array, residual: Array) -> Array:
        """On a plain cone, no generator then makes an acute angle with z, so z projects to zero."""
        return _within_total(residual == 0, region, shortest)

    def _is_optimal(
        self, region: Region, x: Array, gradient: Array, distance: Array, residual: Array, exact: Array | None
    ) -> Array:
        is_small, solves_faces = x.shape[1] <= SPECTRUM_UP_TO, exact is not None
        tilt = None if is_small or solves_faces else self._tilt()
        if not is_attainable(self._tol):
            tilt = exact = None
        limits = _Limits(self._near_distance(is_small and solves_faces), self._bounding_residual(), tilt)
        return _holds_without_step(
            self._backend, self._own_rule, limits, region.box, x, gradient, distance, residual, exact
        )

    def _near_distance(self, can_be_exact: bool) -> float | None:
        """Ask for far less if rows are weighted. The generators' units can hide that, so where the exact face is cheap,
        ask for rounding, and count the lightness twice as the kernel does.
        """
        if self._has_slope:
            return None
        allowed = self._own_rule.max_miss * self.lightness
        if can_be_exact:
            return min(allowed * self.lightness, _DISTANCE_NOISE)
        return allowed if self.lightness < 1 else self._tol / 2

    def _bounding_residual(self) -> float:
        """Return the residual that the least singular value certifies, or zero if no lower bound on it is known."""
        extremes = self._operator.extremes()
        sigma = extremes[0] ** 0.5 if extremes else 0.0
        return self._allowed_error(sigma) * sigma

    def _tilt(self) -> float:
        tilt = _SINGLE_TILT if self._single else _TILT
        return min(_hush(self.lightness) * tilt, self.lightness * self._tol)

    def _multiplier_noise(self) -> Array | float:
        """Return the gradient that may be left on a generator, relative to the distance."""
        return _hush(self.lightness) * _TILT

    def solve_noise(self, distance: Array) -> Array:
        """Return the gradient that an iterative solve may leave on a whole face."""
        return self._multiplier_noise() * distance / 2

    def _allowed_error(self, sigma: float) -> float:
        """The light rows are right if the error is small beside them, or if it leaves the coefficients right.

        Rows may be light by chance and heavy by weight at once, so there is a margin that grows with the weights.
        """
        if self.lightness == 1:
            return (1 - _ROUNDING_SHARE) * self._tol
        margin = max(self.lightness, _EXACT_SHARE)
        return margin * self._tol * max(self.lightness, sigma * self._operator.evenness)

    def aim(self, distance: Array) -> Array:
        """Return the residuals at which a first-order method can expect `certify` to pass points at this distance."""
        least = max(self._bounding_residual() / SPECTRUM_MARGIN, _RESIDUAL_FLOOR)
        if self._operator.shape[1] <= SPECTRUM_UP_TO:
            return self._xp.full(len(distance), least)
        return self._xp.maximum(distance * self._tilt() * (1 / 2 if self._single else _AIMED_TILTS), least)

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
        error, is_zero = self.part_error(x), ~self._operator.nonzero & (gradient == 0)
        if region.has_total:  # the face fixes its multiplier only to within the error over the face's own summands
            on_face = lengths_of(self._backend, region.summands * region.inside(x))[:, None]
            error = error * (1 + region.summands / self._xp.where(on_face > 0, on_face, region.summands))
        is_in_doubt, is_idle = (
            abs(gradient) <= error,
            (region.lower == region.upper) | (is_zero & (not region.has_total)),
        )
        return (region.is_free(x, gradient) | is_in_doubt) & ~is_idle

    def pooling_is_exact(self, residual: Array) -> Array:
        """Pooling is exact up to rounding. The residual is there to show a fault, or a tol below that rounding."""
        return residual <= self._whole_tol

    def survives_rounding(self, move_squared: Array, x: Array) -> Array:
        """The coefficients that the result's type can hold have moved Ax by no more than the solver left of tol."""
        rounding = _DISTANCE_NOISE * lengths_of(self._backend, x * self._operator.nonzero)
        return move_squared <= ((1 - _SOLVER_SHARE) * self._whole_tol + rounding) ** 2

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
    the least singular value. It must be as small as a witness's miss. Lengths are at the caller's scale.
    """

    def __init__(self, operator: FactoredOperator, lightness: float, tol: float, single: bool) -> None:
        rule, (m, n) = fit_rule(tol, single), operator.shape
        self.tolerance = lightness * tol
        """That for the factor, whose rows do not show the weights."""
        self._operator, self._magnitude_per_sigma = operator, lightness * rule.max_miss / (EPS * (m * n) ** 0.5)
        self._max_length = rule.max_single_length if single else rule.max_length

    def may_hold(self) -> bool:
        """Return whether it would for an x as long as z."""
        return self._most_magnitude > 0

    @functools.cached_property
    def _most_magnitude(self) -> float:
        """That of |z| + |x|, over |z|."""
        operator = self._operator
        for magnitude in _MAGNITUDES if self._magnitude_per_sigma and not operator.has_zeros else ():
            least = max(magnitude / self._magnitude_per_sigma, _CLEAR_SIGMA)
            if least < 1 and operator.has_eigenvalues_above(least**2):
                return least * self._magnitude_per_sigma
        return 0.0

    def holds(self, lengths: Array, distances: Array, x_lengths: Array) -> Array:
        """The distance from the span is a difference of squares, so the whole distance has no digits if it is small."""
        magnitudes, in_range = lengths + x_lengths, (lengths > 1 / self._max_length) & (lengths < self._max_length)
        return in_range & (magnitudes <= self._most_magnitude * lengths) & (distances >= CLEAR_DISTANCE * magnitudes)


def containment_tolerance(limit: float) -> float:
    """Return the tolerance at which a distance is compared with `limit`: a tenth of it, if rounding allows."""
    tightest = 1e-13
    return min(max(limit / 10, tightest), _DEFAULT_TOL)


def is_inside(distance: Array, length: Array, limit: float) -> Array:
    """Any feasible point that is this near to z proves it, so such a point needs no other certificate."""
    return distance <= limit * length
