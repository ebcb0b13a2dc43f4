"""The active-set solvers, which take each point to the end inside one kernel."""

from __future__ import annotations

from ..backends.base import Array, Fields, PointJob
from ..operators.base import FactoredOperator
from ..problem.batch import Batch
from .base import Method
from .refinement import refine_on_face

_REFINE_FROM = 10


def pivot_limit(operator: FactoredOperator) -> int:
    return 100 + 30 * operator.shape[1]


def point_job(operator: FactoredOperator, points: int, tol: float, allowed: int, warm: bool) -> PointJob:
    """Describe a run of the Gram kernel that returns coefficients of the unit generators."""
    xp, (m, n) = operator.backend.xp, operator.shape
    worth_forming = operator.has_gram() or (n <= 4096 and (n <= 4 * m or points * m >= n) and points * n > 64)
    gram = operator.gram() if worth_forming else xp.empty((0, 0))
    return PointJob(operator.columns(), gram, xp.ones(n), tol, min(allowed, pivot_limit(operator)), warm, False)


class _PerPoint(Method):
    def __init__(self, batch: Batch, rows: Array) -> None:
        super().__init__(batch)
        operator = batch.operator.explicit()
        assert operator is not None
        self._operator, self._z, self._tol = operator, batch.z[rows], batch.tol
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
        out = Fields(xp.empty_like(z), xp.empty_like(z), self._x, xp.empty(k), xp.empty(k), self.exact, self.pivots)
        self.backend.active_set(point_job(self._operator, k, self._tol, allowed, warm=True), z, out)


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
        columns, limit = self._operator.columns(), min(allowed, pivot_limit(self._operator))
        self.exact, self.pivots = self.backend.qr_active_set(columns, self._priority, self._z, self._x, limit)
        # Rounding in A moves the point by up to sqrt(eps |x| distance), which matters only for large coefficients.
        large = self.exact & (self.backend.squares(self._x, 1) > _REFINE_FROM**2)
        if large.any():
            rows = self.xp.flatnonzero(large)
            for i in range(len(rows)):
                row = int(rows[i])
                refine_on_face(self._operator, self._x[row], self._z[row])
