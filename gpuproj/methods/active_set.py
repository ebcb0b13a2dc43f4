"""The active-set solvers, which take each point to the end inside one kernel."""

from __future__ import annotations

from ..backends.state import PointAnswers, PointJob, QRAnswers, QRJob
from ..backends.types import Array
from ..operators.base import FactoredOperator
from ..problem.answers import Answers
from ..problem.batch import Batch
from .base import OneStepMethod
from .refinement import refine_on_face

# A run takes a few pivots for each generator, so these limits only end one that cycles.
_LEAST_PIVOT_LIMIT, _PIVOTS_PER_GENERATOR = 100, 30

# The kernel computes a row of G whenever a generator enters, so G itself must save enough rows to repay its cost.
_GRAM_GENERATORS = 4096  # beyond this it takes too much memory
_GRAM_WIDTH = 4  # generators a row, beyond which a single point uses too few of its rows
_GRAM_FROM = 64  # points times generators, below which the call costs more than the rows

# Rounding in A moves the point by up to sqrt(eps |x| distance), which matters only for a large x. Heavy rows make x
# large too, but their rounding does not reach the light ones.
_REFINE_FROM = 10
_MIN_WARM_HEIGHT = 1e-7  # a starting guess may not bring in a nearly dependent generator


def _repays_gram(operator: FactoredOperator, points: int) -> bool:
    m, n = operator.shape
    uses_most_rows = n <= _GRAM_WIDTH * m or points * m >= n
    return operator.has_gram() or (n <= _GRAM_GENERATORS and uses_most_rows and points * n > _GRAM_FROM)


class _PerPoint(OneStepMethod):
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


class ActiveSet(_PerPoint):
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


class QRActiveSet(_PerPoint):
    """Pivots on A by reflections, so it needs none of the digits that G loses."""

    name = "qr"

    def __init__(self, batch: Batch, rows: Array, scipy_pivots: bool = False) -> None:
        super().__init__(batch, rows)
        xp, n = self.xp, self._x.shape[1]
        self._priority = xp.ones(n)
        if scipy_pivots:  # SciPy ranks the gradient of generators that it has not scaled
            self._priority /= batch.operator.scale
            if (exponents := batch.operator.exponents) is not None:
                self._priority = xp.ldexp(self._priority, exponents - exponents.max())
        if scipy_pivots or n < self.backend.tuning.warm_qr_generators:
            self._x[...] = 0

    def step(self, allowed: int) -> None:
        job = QRJob(self._operator.columns(), self._priority, self._limit(allowed), _MIN_WARM_HEIGHT)
        self.backend.qr_active_set(
            job, self._batch.judge.qr_rule(), self._z, QRAnswers(self._x, self.exact, self.pivots)
        )
        large = self.exact & (self.backend.squares(self._x, 1) * self._operator.lightness**2 > _REFINE_FROM**2)
        if large.any():
            rows = self.xp.flatnonzero(large)
            for i in range(len(rows)):
                row = int(rows[i])
                refine_on_face(self._operator, self._x[row], self._z[row])
