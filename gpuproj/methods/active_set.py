"""The active-set solver on the Gram matrix, which takes each point to the end inside one kernel."""

from __future__ import annotations

from ..backends.state import PointAnswers, PointJob
from ..backends.types import Array
from ..operators.base import FactoredOperator
from ..problem.answers import Answers
from ..problem.batch import Batch
from .base import OneStepMethod

# A run takes a few pivots for each generator, so these limits only end one that cycles.
_LEAST_PIVOT_LIMIT, _PIVOTS_PER_GENERATOR = 100, 30

# The kernel computes a row of G whenever a generator enters, so G itself must save enough rows to repay its cost.
_GRAM_GENERATORS = 4096  # beyond this it takes too much memory
_GRAM_WIDTH = 4  # generators a row, beyond which a single point uses too few of its rows
_GRAM_FROM = 64  # points times generators, below which the call costs more than the rows


def _repays_gram(operator: FactoredOperator, points: int) -> bool:
    m, n = operator.shape
    uses_most_rows = n <= _GRAM_WIDTH * m or points * m >= n
    return operator.has_gram() or (n <= _GRAM_GENERATORS and uses_most_rows and points * n > _GRAM_FROM)


class PerPoint(OneStepMethod):
    """What it shares with the QR method."""

    exact: Array

    def __init__(self, batch: Batch, rows: Array) -> None:
        super().__init__(batch, rows)
        operator = batch.operator
        assert isinstance(operator, FactoredOperator), "the plan pivots only on generators that are at hand"
        self._batch, self._operator, self._z = batch, operator, batch.z[batch.index(rows)]
        start = batch.feasible_start(rows)
        self._warm = start is not None
        self._x = self.xp.empty((len(rows), operator.shape[1])) if start is None else start
        self.exact, self.pivots = self.xp.empty(len(rows), "bool"), self.xp.empty(len(rows), "int64")

    def _limit(self, allowed: int) -> int:
        return min(allowed, _LEAST_PIVOT_LIMIT + _PIVOTS_PER_GENERATOR * self._operator.shape[1])

    def iterate(self) -> Array:
        return self._x


class ActiveSet(PerPoint):
    """Pivots on the Gram matrix with an updated Cholesky factor, and refines against A. It works at any scale."""

    name = "active_set"

    def step(self, allowed: int) -> None:
        xp, operator, batch, k = self.xp, self._operator, self._batch, len(self._z)
        nothing, problem = xp.empty((0, 0)), batch.problem
        # At the caller's scale, what the kernel measures is what will be returned.
        final = not batch.normalised
        single_scale = operator.scale if final and problem.single else xp.empty(0)
        image, rest = (xp.empty(self._z.shape) if final and problem.wants_parts else nothing for _ in range(2))
        gram = operator.gram() if _repays_gram(operator, k) else nothing
        job = PointJob(operator.columns(), gram, single_scale, self._limit(allowed), self._warm)
        self._found = PointAnswers(self._x, image, rest, xp.empty(k), xp.empty(k), self.exact, self.pivots)
        self.backend.active_set(job, batch.judge.face_rule(), self._z, self._found)

    def answers(self) -> Answers:
        x, image, rest, *scalars = self._found
        x *= self._operator.scale
        point, polar = (image, rest) if self._batch.problem.wants_parts else (None, None)
        return Answers(point, polar, x, *scalars)
