"""A chunk of points on its way through the stages."""

from __future__ import annotations

import functools
from typing import NamedTuple

from ..backends.types import EVERY, Array, Rows
from ..operators.base import FaceSolver, Operator
from ..operators.bidiagonal import BidiagonalOperator
from .answers import Answers
from .description import Problem
from .judge import Judge
from .lightness import lightness
from .units import Units

_LARGEST_START = 1e100  # of a unit coefficient; a larger one would overflow when it is squared, and is no use anyway
_FAINT = 1e-300  # has a sign, and no other effect


class Measurement(NamedTuple):
    """What A says of some coefficients."""

    image: Array
    gradient: Array
    distance: Array
    residual: Array


class Batch:
    """Points z, and the best coefficients found for each.

    It starts with the points as the caller gave them, untouched. A stage that works at any scale can answer them at
    once, which saves several passes over them. Before any other stage, `normalise` sets aside the points that have
    been answered and brings the rest to unit length. Only then do the attributes below exist.
    """

    units: Units
    x: Array
    """The best coefficients of the unit generators. The next four are their `Measurement`."""
    image: Array
    gradient: Array
    distance: Array
    residual: Array

    def __init__(self, problem: Problem, operator: Operator, z: Array, x0: Array | None) -> None:
        self.problem, self.operator, self.backend = problem, operator, operator.backend
        self.sums_polar = problem.side.swapped and isinstance(operator, BidiagonalOperator)
        """Whether the polar part is rebuilt from its multipliers, so that it lies exactly in its cone."""
        self.given, self.z, self._x0 = z, z, x0
        self.judge = self._new_judge()
        self.normalised = False
        self.opening: Answers | None = None
        """What the opening stage found, for every point of the chunk."""
        self.places: Rows = EVERY
        """Where in the chunk the points of `z` belong."""
        self.hint: Array | None = None
        """The last signed iterate. It may be a poor point, yet its signs tell the next method which face to try."""
        self.converged = self.backend.xp.zeros(len(z), "bool")
        self.iterations = self.backend.xp.zeros(len(z), "int64")
        self.settled = self.backend.xp.zeros(len(z), "bool")
        """The points that the last stage to take them stopped on because it was done, certified or not."""

    def _new_judge(self) -> Judge:
        problem, operator = self.problem, self.operator
        return Judge(operator, lightness(operator, self.given), problem.tol, problem.single, self.sums_polar)

    def adopt(self, answers: Answers) -> None:
        """Take the answers of the opening stage, which has applied the judge's rule itself."""
        self.opening, self.converged, self.iterations = answers, answers.converged, answers.iterations

    def normalise(self) -> bool:
        """Bring the points that lack a certificate to unit length, and judge where they start from.

        Return whether the opening stage has left any.
        """
        if self.normalised:
            return True
        xp, start = self.backend.xp, self._x0
        if self.opening is not None:
            if self.converged.all():
                return False
            self.places = places = xp.flatnonzero(~self.converged)
            start = self.opening.coefficients[places]
            self.iterations, self.settled = self.iterations[places], self.settled[places]
        self.given = xp.ascontiguousarray(self.given[self.places], "float64")
        self.units = Units(self.operator, self.given, self.problem.side, self.problem.name)
        self.z, self.normalised = self.units.z, True

        self.x, self.image = xp.zeros((len(self.z), self.operator.shape[1])), xp.zeros(self.z.shape)
        self.gradient = self.operator.adjoint(self.z)
        xp.negative(self.gradient, out=self.gradient)
        self.distance = xp.sqrt(self.backend.squares(self.z, 1))
        self.residual = self.backend.kkt_residual(self.x, self.gradient)
        self.converged = self.judge.is_trivial(self.residual)
        if start is not None:
            self._start_from(start)
        return True

    def _start_from(self, coefficients: Array) -> None:
        xp = self.backend.xp
        rows = xp.flatnonzero(~self.converged)
        if self.problem.side.swapped:  # these are multipliers, which tell the face but not the coefficients on it
            self.suggest(rows, xp.where(coefficients[rows] > 0, -_FAINT, _FAINT))
        elif len(rows):
            x = self.units.unit_coefficients(coefficients)[rows]
            x = xp.where((x > 0) & (x < _LARGEST_START), x, 0.0)
            self.submit(rows, x.copy(), None if self.opening is None else xp.zeros(len(rows), "bool"))
            self.suggest(rows, x)

    def move_to(self, operator: Operator) -> None:
        """Go on with another form of the same A, whose unit generators may have other lengths."""
        ratio = self.units.move_to(operator)
        self.operator = operator
        self.judge = self._new_judge()
        self.__dict__.pop("solve_faces", None)
        self.x, self.gradient = self.x * ratio, self.gradient / ratio
        self.residual = self.backend.kkt_residual(self.x, self.gradient)
        # The face of a point that has not settled is often far too large, and would be slower to pivot from than none.
        self.hint = self.backend.xp.where(self.settled[:, None] & (self.x > 0), self.x, -_FAINT)

    def index(self, rows: Array) -> Rows:
        """Return an index for these rows that copies nothing if they are all there are."""
        return EVERY if len(rows) == len(self.z) else rows

    @functools.cached_property
    def solve_faces(self) -> FaceSolver:
        return self.operator.face_solver()

    def aim(self, rows: Array) -> Array:
        """Return the residuals at which a first-order method should come back for judgement."""
        return self.judge.aim(self.distance[rows])

    def measure(self, rows: Rows, x: Array) -> Measurement:
        z = self.z[rows]
        image, gradient = self.operator.image_and_gradient(x, z)
        distance = self.backend.xp.sqrt(self.backend.squares(image - z, 1))
        return Measurement(image, gradient, distance, self.backend.kkt_residual(x, gradient))

    def submit(self, rows: Array, x: Array, exact: Array | None = None) -> None:
        """Have new coefficients judged, and keep those that are certified or no worse.

        `exact` marks the points that a method solved on their exact face.
        """
        where = self.index(rows)
        measured = self.measure(where, x)
        certified = self.judge.certify(x, measured.gradient, measured.distance, measured.residual, exact)
        keep = certified | self.judge.is_no_worse(measured.distance, self.distance[where])
        found = {"x": x, "converged": certified, **measured._asdict()}
        if not keep.all():
            chosen = self.backend.xp.flatnonzero(keep)
            where, found = rows[chosen], {name: values[chosen] for name, values in found.items()}
        for name, values in found.items():
            if where is EVERY:
                setattr(self, name, values)
            else:
                getattr(self, name)[where] = values

    def feasible_start(self, rows: Array) -> Array | None:
        """Return, in a new array, the coefficients of the unit generators to pivot from, or None for a cold start."""
        if not self.normalised:
            return None if self._x0 is None else self.backend.xp.ascontiguousarray(self._x0 / self.operator.scale)
        return self.x[rows] if self.hint is None else self.backend.xp.maximum(self.hint[rows], 0)

    def guess(self, rows: Array) -> Array:
        """Return the signed iterate from which a method should start."""
        return -self.gradient[rows] if self.hint is None else self.hint[rows]

    def suggest(self, rows: Array, iterate: Array) -> None:
        if len(rows) == len(self.z):
            self.hint = iterate.astype("float64", copy=False)
            return
        if self.hint is None:
            self.hint = -self.gradient
        self.hint[rows] = iterate
