"""A chunk of points on its way through the stages."""

from __future__ import annotations

from typing import NamedTuple

from ..backends.base import Backend
from ..backends.fusion import fused
from ..backends.types import EVERY, Array, Rows
from ..operators.base import FaceSolver, Operator
from ..operators.bidiagonal import BidiagonalOperator
from .description import Chunk, Problem
from .judge import Judge, lengths_of
from .lightness import lightness
from .units import Units, shortest, with_forced_part

_LARGEST_START = 1e100  # of a unit coefficient; a larger one would overflow when it is squared, and is no use anyway
_FARTHEST_HINT = 100  # times the length of the best coefficients; a longer one is from a method that has gone astray
_FAINT = 1e-300  # has a sign, and no other effect


class Measurement(NamedTuple):
    """What A says of some coefficients."""

    image: Array
    gradient: Array
    """With the linear term, and the multiplier of the sum."""
    distance: Array
    """The length that the gradient's rounding goes with: |z - Ax|, or for a QP that of the terms that cancel in it."""
    residual: Array
    merit: Array
    """It rises and falls with the objective."""


@fused
def _distances(backend: Backend, image: Array, z: Array) -> Array:
    return backend.xp.sqrt(backend.squares(image - z, 1))


@fused
def _measured_at_zero(backend: Backend, x: Array, z: Array, b: Array) -> tuple[Array, Array, Array]:
    """Return the gradient, the distance and the residual on a plain cone."""
    gradient = -b
    return gradient, backend.xp.sqrt(backend.squares(z, 1)), backend.kkt_residual(x, gradient)


@fused
def _unless_astray(backend: Backend, hinted: Array, best: Array) -> Array:
    """A pivoting method takes for rounding whatever is small beside x. So it may never come back from a long start."""
    is_near = backend.squares(hinted, 1) <= _FARTHEST_HINT**2 * (1 + backend.squares(best, 1))
    return backend.xp.where(is_near[:, None], hinted, best)


class Batch:
    """Points z, and the best coefficients found for each.

    It starts with the points as the caller gave them, untouched. A stage that works at any scale can answer them at
    once, which saves several passes over them. For any other stage, `normalise` brings them to unit length. Only then
    do the attributes below exist.
    """

    units: Units
    x: Array
    """The best coefficients of the unit generators. The next five are their `Measurement`."""
    image: Array
    gradient: Array
    distance: Array
    residual: Array
    merit: Array

    def __init__(self, problem: Problem, operator: Operator, chunk: Chunk) -> None:
        z, x0, self.given_terms, spent = chunk
        self.terms = self.given_terms
        """Like `z`, these are brought to unit scale."""
        self.problem, self.operator, self.backend = problem, operator, operator.backend
        self.sums_polar = problem.side.swapped and isinstance(operator, BidiagonalOperator)
        """Whether the polar part is rebuilt from its multipliers, so that it lies exactly in its cone."""
        self.given, self.z, self._x0 = z, z, x0
        self.judge = self._new_judge()
        self.normalised = False
        self.is_handed_on = spent is not None
        self.hint: Array | None = None
        """The last signed iterate. It may be a poor point, yet its signs tell the next method which face to try."""
        self.converged = self.backend.xp.zeros(len(z), "bool")
        self.iterations = self.backend.xp.zeros(len(z), "int64") if spent is None else spent.copy()
        self.settled = self.backend.xp.zeros(len(z), "bool")
        """The points that the last stage to take them stopped on because it was done, certified or not."""
        self._uncertified: Array | None = None
        self._face_solvers: dict[str, FaceSolver] = {}

    def _new_judge(self) -> Judge:
        problem, operator = self.problem, self.operator
        has_slope = self.terms.linear is not None
        light = (problem.round and problem.round.lightness) or lightness(operator, self.given)
        return Judge(operator, light, problem.tol, problem.single, self.sums_polar, has_slope)

    def normalise(self) -> None:
        """Bring the points to unit length, and judge where they start from."""
        if self.normalised:
            return
        self.given = self.backend.xp.ascontiguousarray(self.given, "float64")
        self._to_unit_scale()
        self.normalised = True
        self._start_from_shortest()
        if self._x0 is not None:
            self._start_from(self._x0)

    def _to_unit_scale(self) -> None:
        terms = self.given_terms
        sizes = self.given if terms.is_plain else with_forced_part(self.operator, terms, self.given)
        self.units = Units(self.operator, sizes, self.problem.side, self.problem.name)
        self.z, self.terms = self.units.points(self.given), self.units.terms(terms)

    def _start_from_shortest(self) -> None:
        xp, region = self.backend.xp, self.terms.region
        self.x = xp.zeros((len(self.z), self.operator.shape[1]))
        if self.terms.is_plain:  # x is zero, which saves a product
            b = self.operator.adjoint(self.z)
            gradient, distance, residual = _measured_at_zero(self.backend, self.x, self.z, b)
            self.take(Measurement(xp.zeros(self.z.shape), gradient, distance, residual, distance))
        else:
            self.x = shortest(self.operator, region, len(self.z))
            self.take(self.measure(EVERY, self.x))
        self.converged = self.judge.is_trivial(region, self.x, self.residual)

    def uncertified(self) -> Array:
        """Return the rows that lack a certificate. A GPU is waited for only if they may have changed."""
        if self._uncertified is None:
            self._uncertified = self.backend.false_rows(self.converged)
        return self._uncertified

    def accept_settled(self) -> None:
        self.converged, self._uncertified = self.converged | self.settled, None

    def take(self, measured: Measurement) -> None:
        self.image, self.gradient, self.distance, self.residual, merit = measured
        self.merit = merit.copy()  # it may be `distance` itself

    def _start_from(self, coefficients: Array) -> None:
        xp, rows = self.backend.xp, self.uncertified()
        if self.problem.side.swapped:  # these are multipliers, which tell the face but not the coefficients on it
            self.suggest(rows, xp.where(coefficients[rows] > 0, -_FAINT, _FAINT))
        elif len(rows):
            x = self.units.unit_coefficients(coefficients)[rows]
            x = self.terms.region.of(rows).feasible(xp.where(abs(x) < _LARGEST_START, x, 0.0))
            x = self._unless_out_of_reach(rows, x)
            self.submit(rows, x.copy(), xp.zeros(len(rows), "bool") if self.is_handed_on else None)
            self.suggest(rows, x)

    def _unless_out_of_reach(self, rows: Array, x: Array) -> Array:
        """Drop a start whose rounding could decide the verdict, unless there are no iterations left to replace it."""
        is_kept = lengths_of(self.backend, x) <= self.judge.reach
        if self.problem.max_iter is not None:
            is_kept |= self.iterations[rows] >= self.problem.max_iter
        return self.backend.xp.where(is_kept[:, None], x, self.x[rows])

    def move_to(self, operator: Operator) -> None:
        """Go on with another form of the same A, whose unit generators may have other lengths."""
        ratio = self.units.move_to(operator)
        self.operator = operator
        self.judge = self._new_judge()
        self.drop_face_solver()
        before, self.terms = self.terms.region, self.units.terms(self.given_terms)
        self.x = self.terms.region.matching(self.x * ratio, before, self.x)
        self.take(self.measure(EVERY, self.x))
        # The face of a point that has not settled is often far too large, and would be slower to pivot from than none.
        self.hint = self.x * self.settled[:, None] - _FAINT

    @property
    def chunks(self) -> int:
        """About how many like this one the problem has. They share whatever is made from A."""
        return max(len(self.problem.z) // len(self.z), 1)

    def index(self, rows: Array) -> Rows:
        """Return an index for these rows that copies nothing if they are all there are."""
        return EVERY if len(rows) == len(self.z) else rows

    def face_solver(self, dtype: str = "float64") -> FaceSolver:
        """It is kept, since the next stage may begin with the face that it has last factored."""
        if dtype not in self._face_solvers:
            self._face_solvers = {dtype: self.operator.face_solver(dtype)}
        return self._face_solvers[dtype]

    def drop_face_solver(self) -> None:
        """It may hold a large factor."""
        self._face_solvers = {}

    def aim(self, rows: Array) -> Array:
        """Return the residuals at which a first-order method should come back for judgement."""
        return self.judge.aim(*self.backend.take_rows(rows, self.distance))

    def measure(self, rows: Rows, x: Array) -> Measurement:
        z = self.z[rows]
        return self.measured(rows, x, z, *self.operator.of(rows).image_and_gradient(x, z))

    def measured(self, rows: Rows, x: Array, z: Array, image: Array, gradient: Array) -> Measurement:
        """Take these rows of z, Ax, and the gradient of half the squared distance, which is overwritten."""
        backend, (region, linear, _) = self.backend, self.terms.of(rows)
        merit = distance = _distances(backend, image, z)
        if linear is not None:
            merit = distance**2 / 2 + backend.dots(x, linear)
            gradient += linear
        gradient = region.balanced(x, gradient)
        return Measurement(image, gradient, distance, region.residual(x, gradient), merit)

    def right_side(self, rows: Array) -> Array:
        """Return b of the paper's equation, in a new array."""
        b = self.operator.of(self.index(rows)).adjoint(self.z[rows])
        return b if self.terms.linear is None else b - self.terms.linear[rows]

    def coefficients(self, x: Array, rows: Rows = EVERY) -> Array:
        """Return the caller's coefficients for unit ones, with the bounds holding exactly."""
        return self.given_terms.region.of(rows).matching(
            self.units.coefficients(x, rows), self.terms.region.of(rows), x
        )

    def submit(self, rows: Array, x: Array, exact: Array | None = None) -> None:
        """Have new coefficients judged, and keep those that are certified or no worse.

        `exact` marks the points for which a method has found a witness.
        """
        where = self.index(rows)
        measured = self.measure(where, x)
        region = self.terms.region.of(where)
        certified = self.judge.certify(region, x, measured.gradient, measured.distance, measured.residual, exact)
        is_dropped = self.judge.is_worse(certified, measured.merit, self.merit[where], x, measured.distance)
        self._uncertified = None
        keeps_all = self.backend.is_surely_zero(is_dropped)
        if keeps_all and where is EVERY:
            self.x, self.converged = x, certified
            self.take(measured)
        else:
            best = self.x, self.converged, self.image, self.gradient, self.distance, self.residual, self.merit
            self.backend.put_rows(where, best, (x, certified, *measured), None if keeps_all else is_dropped)

    def feasible_start(self, rows: Array) -> Array | None:
        """Return, in a new array, the coefficients to pivot from, or None for a cold start."""
        if not self.normalised:
            return None if self._x0 is None else self._x0.astype("float64", order="C")
        if self.hint is None:
            return self.x[rows]
        hinted, best = self.backend.take_rows(rows, self.hint, self.x)
        return _unless_astray(self.backend, self.terms.region.of(rows).clip(hinted), best)

    def guess(self, rows: Array) -> Array:
        """Return the signed iterate from which a method should start."""
        if self.hint is None:
            return self.backend.xp.subtract(*self.backend.take_rows(rows, self.x, self.gradient))
        return self.backend.take_rows(rows, self.hint)[0]

    def suggest(self, rows: Array, iterate: Array) -> None:
        if len(rows) == len(self.z):
            self.hint = iterate.astype("float64", copy=False)
            return
        if self.hint is None:
            self.hint = self.x - self.gradient
        self.backend.put_rows(rows, [self.hint], [iterate])
