"""The active-set solvers, which take each point to the end inside one kernel."""

from __future__ import annotations

from ..backends.base import Array
from ..backends.state import PointAnswers, PointJob, QRAnswers, QRJob
from ..operators.base import FactoredOperator
from ..problem.batch import Batch
from ..problem.judge import QR_RULE
from .base import Method
from .refinement import refine_on_face

# A run takes a few pivots for each generator, so these limits only end one that cycles.
_LEAST_PIVOT_LIMIT, _PIVOTS_PER_GENERATOR = 100, 30

# The kernel computes a row of G whenever a generator enters, so G itself must save enough rows to repay its cost.
_GRAM_GENERATORS = 4096  # beyond this it takes too much memory
_GRAM_WIDTH = 4  # generators a row, beyond which a single point uses too few of its rows
_GRAM_FROM = 64  # points times generators, below which the call costs more than the rows

_REFINE_FROM = 10  # |x|: rounding in A moves the point by up to sqrt(eps |x| distance), which matters only for large x
_MIN_WARM_HEIGHT = 1e-7  # a starting guess may not bring in a nearly dependent generator


def pivot_limit(operator: FactoredOperator) -> int:
    return _LEAST_PIVOT_LIMIT + _PIVOTS_PER_GENERATOR * operator.shape[1]


def _repays_gram(operator: FactoredOperator, points: int) -> bool:
    m, n = operator.shape
    uses_most_rows = n <= _GRAM_WIDTH * m or points * m >= n
    return operator.has_gram() or (n <= _GRAM_GENERATORS and uses_most_rows and points * n > _GRAM_FROM)


def point_job(operator: FactoredOperator, points: int, allowed: int, warm: bool) -> PointJob:
    xp = operator.backend.xp
    gram = operator.gram() if _repays_gram(operator, points) else xp.empty((0, 0))
    return PointJob(operator.columns(), gram, xp.empty(0), min(allowed, pivot_limit(operator)), warm)


class _PerPoint(Method):
    def __init__(self, batch: Batch, rows: Array) -> None:
        super().__init__(batch)
        operator = batch.operator.explicit()
        assert operator is not None
        self._operator, self._z, self._judge = operator, batch.z[rows], batch.judge
        self._x = batch.x[rows] if batch.hint is None else self.xp.maximum(batch.hint[rows], 0)
        self.gap, self.aim = self.xp.zeros((len(rows), 1)), self.xp.zeros(len(rows))

    def iterate(self) -> Array:
        return self._x


class ActiveSet(_PerPoint):
    """Pivots on the Gram matrix with an updated Cholesky factor, and refines against A."""

    name = "active_set"

    def step(self, allowed: int) -> None:
        xp, z, k = self.xp, self._z, len(self._z)
        self.exact, self.pivots = xp.zeros(k, "bool"), xp.zeros(k, "int64")
        answers = PointAnswers(self._x, xp.empty((0, 0)), xp.empty(k), xp.empty(k), self.exact, self.pivots)
        self.backend.active_set(point_job(self._operator, k, allowed, warm=True), self._judge.face_rule(), z, answers)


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
        xp, k = self.xp, len(self._z)
        self.exact, self.pivots = xp.zeros(k, "bool"), xp.zeros(k, "int64")
        limit = min(allowed, pivot_limit(self._operator))
        job = QRJob(self._operator.columns(), self._priority, limit, _MIN_WARM_HEIGHT)
        self.backend.qr_active_set(job, QR_RULE, self._z, QRAnswers(self._x, self.exact, self.pivots))
        large = self.exact & (self.backend.squares(self._x, 1) > _REFINE_FROM**2)
        if large.any():
            rows = xp.flatnonzero(large)
            for i in range(len(rows)):
                row = int(rows[i])
                refine_on_face(self._operator, self._x[row], self._z[row])
