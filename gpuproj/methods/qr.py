"""The last resort: Lawson and Hanson's method on A itself."""

from __future__ import annotations

from ..backends.state import Coefficients, QRJob, QRRule
from ..backends.types import EVERY, Array, Rows, rows_of
from ..operators.base import FactoredOperator
from ..operators.stacked import StackedOperator
from ..problem.batch import Batch
from .active_set import PerPoint
from .refinement import refine_on_face

# Rounding in A moves the point by up to sqrt(eps |x| distance), which matters only for a large x. Heavy rows make x
# large too, but their rounding does not reach the light ones.
_REFINE_FROM = 10
_HEAVY_DISTANCE = 1e4  # times the light rows; a heavy row that cannot be met does spread its rounding to them
_MIN_WARM_HEIGHT = 1e-7  # a starting guess may not bring in a nearly dependent generator

_LONG = 1e3  # |x| from which its own rounding may outweigh what the light rows gained
_CLEARLY_NEARER = 10  # a factor that the rounding of two equally good answers does not reach


class QRActiveSet(PerPoint):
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
        assert isinstance(self._operator, FactoredOperator | StackedOperator)
        columns = self._operator.columns()
        self._job = QRJob(
            columns.reshape(-1, *columns.shape[-2:]), self._priority, self._limit(allowed), _MIN_WARM_HEIGHT
        )
        rule, lightness = self._batch.judge.qr_rule(), self._batch.judge.lightness
        self.backend.qr_active_set(
            self._job, rule, self._point_terms(), self._z, Coefficients(self._x, self.exact, self.pivots)
        )
        if rule.least_height_noise < rule.height_noise:
            self._try_shorter(rule._replace(least_height_noise=rule.height_noise))
        is_doubtful = self._lengths(self._x) * lightness > _REFINE_FROM
        if lightness * _HEAVY_DISTANCE < 1:
            is_doubtful |= self._distances(self._x, EVERY) > lightness * _HEAVY_DISTANCE
        only_bounds = self._terms.linear is None and not self.region.has_total  # their own rounding would undo the gain
        if only_bounds and (is_doubtful := is_doubtful & self.exact).any():
            rows = self.xp.flatnonzero(is_doubtful)
            for i in range(len(rows)):
                one = slice(int(rows[i]), int(rows[i]) + 1)
                refine_on_face(self._operator.of(one), self.region.of(one), self._x[one], self._z[one])  # type: ignore[arg-type]

    def _try_shorter(self, cautious: QRRule) -> None:
        """Generators that only the light rows tell apart may lead to an x so long that its rounding spoils the fit."""
        xp = self.xp
        if not len(rows := xp.flatnonzero(self._lengths(self._x) > _LONG)):
            return
        x, z = self._x[rows], self._z[rows]
        other = Coefficients(xp.zeros_like(x), self.exact[rows], self.pivots[rows])
        job, terms = self._job._replace(columns=rows_of(self._job.columns, rows)), self._terms.of(rows)
        self.backend.qr_active_set(job, cautious, terms.for_kernel(x.shape[1]), z, other)
        is_better = other.finished & (_CLEARLY_NEARER * self._distances(other.x, rows) < self._distances(x, rows))
        self._x[rows] = xp.where(is_better[:, None], other.x, x)
        self.exact[rows] |= is_better

    def _distances(self, x: Array, rows: Rows) -> Array:
        return self._lengths(self._operator.of(rows).apply(x) - self._z[rows])

    def _lengths(self, rows: Array) -> Array:
        return self.xp.sqrt(self.backend.squares(rows, 1))
