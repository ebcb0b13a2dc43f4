"""The active-set solver on the Gram matrix, which takes each point to the end inside one kernel."""

from __future__ import annotations

import sys

from ..backends.state import Coefficients, FaceRule, PointAnswers, PointJob, PointMatrices, PointTerms, QuadraticJob
from ..backends.tuning import Tuning
from ..backends.types import Array
from ..operators.base import FactoredOperator, Operator
from ..operators.gram import GramOperator
from ..operators.stacked import VaryingOperator
from ..problem.answers import Answers
from ..problem.batch import Batch
from ..problem.judge import GramJudge
from .base import OneStepMethod

_LEAST_PIVOT_LIMIT = 100
_PASSES_OVER_A = 5  # for a point: one to start, and two for each of two measurements
_LONGEST_POINT = 8  # times a point's share of a launch; one that needs more is left to the next stage

# The kernel computes a row of G whenever a generator enters, so G itself must save enough rows to repay its cost.
_GRAM_WIDTH = 4  # generators a row, beyond which a single point uses too few of its rows
_GRAM_FROM = 64  # points times generators, below which the call costs more than the rows


def points_in_a_launch(tuning: Tuning, m: int, n: int) -> int:
    """Return how many the kernel can take at once. It is too few to fill the device if one point is too much work."""
    work = n * (min(m, n) ** 2 + _PASSES_OVER_A * m)
    return int(min(tuning.launch_work / max(work, 1), sys.maxsize))


def _gram_if_repaid(operator: FactoredOperator, points: int) -> Array:
    backend, (m, n) = operator.backend, operator.shape
    uses_most_rows = n <= _GRAM_WIDTH * m or points * m >= n
    fits = n <= backend.tuning.pivoting_gram_generators
    if not (operator.has_gram() or (fits and uses_most_rows and points * n > _GRAM_FROM)):
        return backend.xp.empty((0, 0))
    if operator.has_gram() or points < n:  # with few points, G is a large part of the work
        return operator.gram()
    with backend.setting_up(m * n * n):
        return operator.gram()


def _repays_inverse(operator: Operator, points: int) -> bool:
    """The kernel for terms has a short cut for a few independent generators, which a plain cone can use too."""
    tuning, (m, n) = operator.backend.tuning, operator.shape
    return n <= min(m, tuning.inverse_generators) and points >= tuning.inverse_points


class PerPoint(OneStepMethod):
    """What it shares with the QR method."""

    exact: Array
    most_pivots = 30
    """For each generator. A run takes a few, so this only ends one that cycles or creeps."""

    def __init__(self, batch: Batch, rows: Array) -> None:
        super().__init__(batch, rows)
        operator = batch.operator
        where = batch.index(rows)
        self._batch, self._z, self._terms = batch, batch.z[where], batch.terms.of(where)
        self._operator = operator.of(where) if batch.normalised else operator
        start = batch.feasible_start(rows)
        self._warm = start is not None
        self._x = self.xp.empty((len(rows), operator.shape[1])) if start is None else start
        self.exact, self.pivots = self.xp.empty(len(rows), "bool"), self.xp.empty(len(rows), "int64")

    def _limit(self, allowed: int) -> int:
        return min(allowed, _LEAST_PIVOT_LIMIT + self.most_pivots * self._operator.shape[1])

    def _point_terms(self) -> PointTerms:
        return self._terms.for_kernel(self._operator.shape[1])

    def _scale(self) -> Array:
        """Return, in rows, what turns the coefficients of the unit generators into those of the batch."""
        scale = self.xp.atleast_2d(self._operator.scale)
        return self.xp.ones_like(scale) if self._batch.normalised else scale

    def iterate(self) -> Array:
        return self._x


class ActiveSet(PerPoint):
    """Pivots on the Gram matrix with an updated Cholesky factor, and refines against A. It works at any scale."""

    name = "active_set"

    def _limit(self, allowed: int) -> int:
        tuning, (m, n) = self.backend.tuning, self._operator.shape
        affordable = _LONGEST_POINT * tuning.launch_work / (tuning.filling_points * min(m, n) * n)
        return int(min(super()._limit(allowed), affordable))

    def step(self, allowed: int) -> None:
        xp, operator, batch, k = self.xp, self._operator, self._batch, len(self._z)
        nothing, problem, rule = xp.empty((0, 0)), batch.problem, batch.judge.face_rule()
        # At the caller's scale, what the kernel measures is what will be returned.
        final = not batch.normalised
        image, rest = (xp.empty(self._z.shape) if final and problem.wants_parts else nothing for _ in range(2))
        self._found = PointAnswers(self._x, image, rest, xp.empty(k), xp.empty(k), self.exact, self.pivots)
        job = PointJob(nothing, nothing, xp.empty(0), self._limit(allowed), self._warm)
        if isinstance(operator, FactoredOperator):
            job = job._replace(columns=operator.columns(), gram=_gram_if_repaid(operator, k))
        is_plain = len(job.columns) and self._terms.is_plain and problem.fitted_rows == self._z.shape[1]
        if is_plain and not _repays_inverse(operator, len(problem.z)):
            self._solve_plain(job, rule, final)
        else:
            own = self._matrices(final and problem.single)
            self.backend.active_set_with_terms(job, rule, self._point_terms(), own, self._z, self._found)

    def _solve_plain(self, job: PointJob, rule: FaceRule, final: bool) -> None:
        """This kernel knows only the coefficients of the unit generators."""
        scale = self._operator.scale
        if final and self._warm:
            self._x /= scale
        if final and self._batch.problem.single:
            job = job._replace(single_scale=scale)
        self.backend.active_set(job, rule, self._z, self._found)
        if final:
            self._x *= scale

    def _matrices(self, single: bool) -> PointMatrices:
        xp, operator, rows = self.xp, self._operator, self._batch.problem.fitted_rows
        no_vectors, no_matrices = xp.empty((0, 0)), xp.empty((0, 0, 0))
        if isinstance(operator, VaryingOperator):
            factors = no_vectors if operator.row_factors is None else operator.row_factors
            damping = xp.empty(0) if operator.damping is None else operator.damping
            return PointMatrices(no_vectors, no_vectors, operator.matrices, factors, damping, rows, single)
        diagonal = operator.nonzero[None].astype("float64")
        return PointMatrices(self._scale(), diagonal, no_matrices, no_vectors, xp.empty(0), rows, single)

    def answers(self) -> Answers:
        x, image, rest, *scalars = self._found
        point, polar = (image, rest) if self._batch.problem.wants_parts else (None, None)
        return Answers(point, polar, x, *scalars)


class QuadraticActiveSet(PerPoint):
    """The same pivots for a QP. Its answers are measured afterwards, by `engine.quadratic`."""

    name = ActiveSet.name

    def step(self, allowed: int) -> None:
        operator, judge = self._operator, self._batch.judge
        assert isinstance(operator, GramOperator) and isinstance(judge, GramJudge)
        floor, norm, _ = operator.curvature
        job = QuadraticJob(operator.stack(), self._scale(), floor, norm, judge.noise, self._limit(allowed), self._warm)
        self.backend.quadratic_active_set(job, self._point_terms(), Coefficients(self._x, self.exact, self.pivots))

    def answers(self) -> Answers:
        distance, residual = self.xp.zeros((2, len(self._x)))
        return Answers(None, None, self._x, distance, residual, self.exact, self.pivots)
