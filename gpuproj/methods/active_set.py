"""The active-set solver on the Gram matrix, which takes each point to the end inside one kernel."""

from __future__ import annotations

import sys

from ..backends.state import Coefficients, PointAnswers, PointJob, PointMatrices, QuadraticJob
from ..backends.tuning import Tuning
from ..backends.types import Array
from ..operators.factored import FactoredOperator
from ..operators.gram import GramOperator
from ..operators.stacked import VaryingOperator
from ..problem.answers import Answers, Found
from ..problem.batch import Batch
from ..problem.judge import SPECTRUM_UP_TO
from ..problem.quadratic_judge import GramJudge
from .base import OneStepMethod

_LEAST_PIVOT_LIMIT = 100
_PASSES_OVER_A = 5  # for a point: one to start, and two for each of two measurements
_LONGEST_POINT = 8  # times a point's share of a launch; one that needs more is left to the next stage

# The kernel computes a row of G whenever a generator enters, so G itself must save enough rows to repay its cost.
_GRAM_WIDTH = 4  # generators a row, beyond which a single point uses too few of its rows
_GRAM_FROM = 64  # points times generators, below which the call costs more than the rows

_ROWS_FOR_WHOLE = 4  # of all the points, for each generator; the factor of all of G is then a small part of the work


def points_in_a_launch(tuning: Tuning, m: int, n: int) -> int:
    """Return how many the kernel can take at once. It is too few to fill the device if one point is too much work."""
    work = n * (min(m, n) ** 2 + _PASSES_OVER_A * m)
    return int(min(tuning.launch_work / max(work, 1), sys.maxsize))


def _gram_if_repaid(operator: FactoredOperator, points: int) -> Array:
    backend, m, n = operator.backend, operator.stored_rows, operator.shape[1]
    uses_most_rows = n <= _GRAM_WIDTH * m or points * m >= n
    fits = n <= backend.tuning.pivoting_gram_generators
    if not (operator.has_gram() or (fits and uses_most_rows and points * n > _GRAM_FROM)):
        return backend.xp.empty((0, 0))
    if operator.has_gram() or points < n:  # with few points, G is a large part of the work
        return operator.gram()
    with backend.setting_up(m * n * n):
        return operator.gram()


def suits_lanes(tuning: Tuning, m: int, n: int, points: int, max_steps: int) -> bool:
    """The lanes leave to the pivots whatever they cannot certify, such as all points if G is nearly singular."""
    return n <= min(m, tuning.lane_generators, max_steps) and points >= tuning.lane_points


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
        # The shortest point that meets a total has every generator on its face, so it is no start to pivot from.
        self._warm = batch.hint is not None if batch.normalised else start is not None
        self._x = self.xp.empty((len(rows), operator.shape[1])) if start is None else start
        self.exact, self.pivots = self.xp.zeros(len(rows), "bool"), self.xp.empty(len(rows), "int64")

    def _limit(self, allowed: int) -> int:
        return min(allowed, _LEAST_PIVOT_LIMIT + self.most_pivots * self._operator.shape[1])

    def _scale(self) -> Array:
        """Return, in rows, what turns the coefficients of the unit generators into those of the batch."""
        scale = self.xp.atleast_2d(self._operator.scale)
        return self.xp.ones_like(scale) if self._batch.normalised else scale

    def _whole_if_repaid(self, operator: FactoredOperator) -> Array:
        """With x >= 0 alone, supports are mostly small. A total would have to be a part of the factor."""
        m, n, region, points = operator.stored_rows, operator.shape[1], self._terms.region, len(self._z)
        has_much_work = n >= self.backend.tuning.whole_face_generators and points * m >= _ROWS_FOR_WHOLE * n
        is_wanted = (region.box is not None or has_much_work) and not (region.has_total or self._warm)
        if not (is_wanted and n <= min(m, SPECTRUM_UP_TO)) or operator.has_zeros:
            return self.xp.empty((0, 0))
        with self.backend.setting_up(n**3):
            return operator.whole_factor()

    def iterate(self) -> Array:
        return self._x


class ActiveSet(PerPoint):
    """Pivots on the Gram matrix with an updated Cholesky factor, and refines against A. It works at any scale."""

    name = "active_set"

    def __init__(self, batch: Batch, rows: Array, most_members: int | None = None) -> None:
        """With a limit on its faces, it settles only the points that it certifies."""
        super().__init__(batch, rows)
        self._most_members = min(most_members or sys.maxsize, self._operator.shape[1])
        self.settled = self.exact if most_members else None

    def _limit(self, allowed: int) -> int:
        tuning, (m, n) = self.backend.tuning, self._operator.shape
        affordable = _LONGEST_POINT * tuning.launch_work / (tuning.filling_points * min(m, self._most_members) * n)
        return int(min(super()._limit(allowed), affordable))

    def step(self, allowed: int) -> None:
        xp, batch, k = self.xp, self._batch, len(self._z)
        # At the caller's scale, what the kernel measures is what will be returned.
        final, problem, nothing = not batch.normalised, batch.problem, xp.empty((0, 0))
        image, rest = (xp.empty(self._z.shape) if final and problem.wants_parts else nothing for _ in range(2))
        self._found = PointAnswers(self._x, image, rest, xp.empty(k), xp.empty(k), self.exact, self.pivots)
        settings = self._most_members, problem.fitted_rows, self._limit(allowed), self._warm, final and problem.single
        job = PointJob(nothing, nothing, nothing, nothing, nothing, nothing, *settings, in_lanes=False)
        operator, own = self._operator, PointMatrices(nothing, nothing, nothing)
        if isinstance(operator, VaryingOperator):
            parts = operator.matrices, operator.row_factors, operator.damping
            own = PointMatrices(*(nothing if part is None else part for part in parts))
        else:
            assert isinstance(operator, FactoredOperator)
            job = self._with_generators(job, operator)
        self.backend.active_set(job, batch.judge.fit_rule(), self._terms.for_kernel(), own, self._z, self._found)

    def _with_generators(self, job: PointJob, operator: FactoredOperator) -> PointJob:
        m, n, points = operator.stored_rows, operator.shape[1], len(self._z)
        in_lanes = suits_lanes(self.backend.tuning, m, n, points, job.max_steps)
        gram = operator.gram() if in_lanes else _gram_if_repaid(operator, points)
        job = job._replace(columns=operator.stored_columns(), scale=self._scale()[0], gram=gram, in_lanes=in_lanes)
        if operator.damping is not None:
            job = job._replace(damping=operator.damping)
        if not self._terms.is_plain:
            job = job._replace(diagonal=operator.nonzero.astype("float64"))
        return job._replace(whole=self._whole_if_repaid(operator)) if len(gram) and not in_lanes else job

    def answers(self) -> Answers:
        x, image, rest, distance, residual, certified, pivots = self._found
        parts = (image, rest) if self._batch.problem.wants_parts else ()
        return Answers(x, certified, pivots, distance, residual, *parts)


class QuadraticActiveSet(PerPoint):
    """The same pivots for a QP. Its answers are measured afterwards, by `engine.quadratic`."""

    name = ActiveSet.name

    def step(self, allowed: int) -> None:
        operator, judge = self._operator, self._batch.judge
        assert isinstance(operator, GramOperator) and isinstance(judge, GramJudge)
        floor, norm, _ = operator.curvature
        tolerances, below_zero = (floor, norm, judge.noise, judge.reach), self._terms.below_zero
        nothing, settings = self.xp.empty((0, 0)), (self._limit(allowed), self._warm)
        if below_zero is None and isinstance(operator, FactoredOperator):
            optional = nothing, self._whole_if_repaid(operator)
        else:
            optional = nothing if below_zero is None else below_zero, nothing
        job = QuadraticJob(operator.stack(), self._scale(), *tolerances, *optional, *settings)
        self.backend.quadratic_active_set(job, self._terms.for_kernel(), Coefficients(self._x, self.exact, self.pivots))

    def answers(self) -> Found:
        return Found(self._x, self.exact, self.pivots)
