"""The last resort: Lawson and Hanson's method on A itself."""

from __future__ import annotations

import math
from collections.abc import Callable

from ..backends.base import EPS
from ..backends.state import Coefficients, QRJob, QRRule
from ..backends.types import EVERY, Array, Rows, rows_of
from ..operators.base import FactoredOperator
from ..operators.scaling import reciprocal
from ..operators.stacked import StackedOperator
from ..problem.batch import Batch
from .active_set import PerPoint
from .refinement import refine_on_faces

# Rounding in A moves the point by up to sqrt(eps |x| distance), which matters only for a large x. Heavy rows make x
# large too, but their rounding does not reach the light ones.
_REFINE_FROM = 10
_HEAVY_DISTANCE = 1e4  # times the light rows; a heavy row that cannot be met does spread its rounding to them
_MIN_WARM_HEIGHT = 1e-7  # a starting guess may not bring in a nearly dependent generator

_LONG = 1e3  # |x| from which its own rounding may outweigh what the light rows gained
_VERY_LONG = 1e5  # and from which it may come near the default tolerance in any row
_CAUTIONS = 1, 1e2, 1e4  # times the usual height that a generator needs, in the further tries for such an x
_BOLD_BELOW = 1e-4  # a lightness at which the light rows may need a far longer x than the rule lets in
_PRODUCT_ROUNDING = 1e-14  # in a row of Ax, relative to its terms
_NEARER = 2  # a factor that shows a real difference between two fits
_CLEARLY_NEARER = 10  # a factor that the rounding of two equally good answers does not reach

IsBetter = Callable[[Array, Array, Array], Array]
"""Takes new coefficients, and Ax - z for them and for the old ones."""


class QRActiveSet(PerPoint):
    """Pivots on A by reflections, so it needs none of the digits that G loses."""

    name = "qr"
    most_pivots = 100  # nothing stronger follows, and with graded weights and a total it may need over 30

    def __init__(self, batch: Batch, rows: Array, scipy_pivots: bool = False) -> None:
        super().__init__(batch, rows)
        xp, n = self.xp, self._x.shape[1]
        self._priority = xp.ones(n)
        if scipy_pivots:  # SciPy ranks the gradient of generators that it has not scaled
            self._priority /= batch.operator.scale
            if (exponents := batch.operator.exponents) is not None:
                self._priority = xp.ldexp(self._priority, exponents - exponents.max())
        self._starts_cold = scipy_pivots or n < self.backend.tuning.warm_qr_generators
        if self._starts_cold:
            self._x[...] = 0

    def step(self, allowed: int) -> None:
        assert isinstance(self._operator, FactoredOperator | StackedOperator)
        columns = self._operator.columns()
        self._job = QRJob(
            columns.reshape(-1, *columns.shape[-2:]), self._priority, self._limit(allowed), _MIN_WARM_HEIGHT
        )
        rule, lightness = self._batch.judge.qr_rule(), self._batch.judge.lightness
        self.backend.qr_active_set(
            self._job, rule, self._terms.for_kernel(), self._z, Coefficients(self._x, self.exact, self.pivots)
        )
        self._try_other_rules(rule, lightness)
        is_doubtful = self._lengths(self._x) * lightness > _REFINE_FROM
        if lightness * _HEAVY_DISTANCE < 1:
            is_doubtful |= self._distances(self._x, EVERY) > lightness * _HEAVY_DISTANCE
        only_bounds = self._terms.linear is None and not self.region.has_total  # their own rounding would undo the gain
        if only_bounds and (is_doubtful := is_doubtful & self.exact).any():
            refine_on_faces(self._operator, self.region, self._x, self._z, is_doubtful)

    def _try_again(
        self, rule: QRRule, is_wanted: Array, is_better: IsBetter, min_warm_height: float = _MIN_WARM_HEIGHT
    ) -> None:
        """Solve some points again by another rule.

        A generator that is barely independent gains something, but lengthens x, and rounding x costs something too.
        Only the fits themselves can show which is more.
        """
        xp = self.xp
        if not len(rows := xp.flatnonzero(is_wanted)):
            return
        x, z, operator = self._x[rows], self._z[rows], self._operator.of(rows)
        other = Coefficients(xp.zeros_like(x) if self._starts_cold else x.copy(), self.exact[rows], self.pivots[rows])
        job = self._job._replace(columns=rows_of(self._job.columns, rows), min_warm_height=min_warm_height)
        terms = self._terms.of(rows)
        self.backend.qr_active_set(job, rule, terms.for_kernel(), z, other)
        is_taken = other.finished & is_better(other.x, operator.apply(other.x) - z, operator.apply(x) - z)
        self._x[rows] = xp.where(is_taken[:, None], other.x, x)
        self.exact[rows] |= is_taken

    def _try_other_rules(self, rule: QRRule, lightness: float) -> None:
        def nearer_by(factor: float) -> IsBetter:
            return lambda _, new, old: factor * self._lengths(new) < self._lengths(old)

        def cautious(factor: float) -> QRRule:
            return rule._replace(height_noise=factor * rule.height_noise, least_height_noise=factor * rule.height_noise)

        def repays_its_length(x: Array, new: Array, old: Array) -> Array:
            """The distance of a long x may be small by the luck of rounding."""
            return _NEARER * self.xp.maximum(self._lengths(new), EPS / 2 * self._lengths(x)) < self._lengths(old)

        def is_as_good(x: Array, new: Array, old: Array) -> Array:
            """It is nearer, and the light rows do not pay for that, or only by the rounding in the old fit."""
            rows = self.xp.flatnonzero(is_very_long)
            sizes = abs(rows_of(self._job.columns, rows))
            even = reciprocal(self.backend, sizes.max(axis=1))
            rounding = _PRODUCT_ROUNDING * self.backend.stacked_product(abs(self._x[rows]), sizes)
            is_fair = nearer_by(1 / _NEARER)(x, new * even, old * even) | (abs(new - old) <= rounding).all(axis=1)
            return nearer_by(1)(x, new, old) & is_fair

        if lightness < _BOLD_BELOW:
            # A stricter rule let this face in, however low heavy rows make its heights.
            self._try_again(rule._replace(most_growth=math.inf), self.exact, repays_its_length, min_warm_height=0.0)
        if rule.least_height_noise < rule.height_noise:
            self._try_again(cautious(1), self._lengths(self._x) > _LONG, nearer_by(_CLEARLY_NEARER))
        for factor in _CAUTIONS:
            is_very_long = self.exact & (self._lengths(self._x) > _VERY_LONG)
            self._try_again(cautious(factor), is_very_long, is_as_good)

    def _distances(self, x: Array, rows: Rows) -> Array:
        return self._lengths(self._operator.of(rows).apply(x) - self._z[rows])

    def _lengths(self, rows: Array) -> Array:
        return self.xp.sqrt(self.backend.squares(rows, 1))
