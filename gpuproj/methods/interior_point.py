"""Mehrotra's predictor-corrector steps for one point. They find the face where Newton's steps do not settle.

Their number hardly depends on the conditioning, and G + diag(y / x) can be factored even if G is singular.
Each finite bound has a slack and a multiplier y. Those of lower bounds are in one row, and of upper bounds in another.
"""

from __future__ import annotations

import math

from ..backends.types import Array, Solve
from ..operators.base import REGULARISATION, CannotFactor
from ..problem.batch import Batch
from .base import Method

_LEAST_START = 1e-12  # the multipliers must start positive, even if the gradient is zero
_NARROW = 1e-12  # between bounds that are nearer than this there is no room to move, so the coefficient is held
_HOLDING = 1e30  # on the diagonal, this holds it
_LONGEST_REACH = 1e3  # stands for no limit; a step is never longer than one
_TO_BOUNDARY = 0.995  # the share of the longest step that is taken, so as to stay inside

# The face is believed once it stops changing, if the steps are long and x'y is small.
_LONG_STEP = 0.5
_SMALL_GAP = 1e-7
_ROUNDING_GAP = 1e-17  # below this no step can tell more


class InteriorPoint(Method):
    name = "interior_point"

    def __init__(self, batch: Batch, rows: Array, tolerated: int = 0, factor_cost: float = math.inf) -> None:
        """The steps end when at most `tolerated` generators change sides in one of them.

        They do not start if a sparse factor would cost more than `factor_cost`.
        """
        super().__init__(batch, rows)
        xp, self._operator = self.xp, batch.operator
        self._operator.seek_factor(factor_cost)
        self._tolerated = tolerated
        self._b, self._guess = batch.right_side(rows), batch.guess(rows)
        self._start(batch.x[rows], batch.gradient[rows])
        self._face = self.region.inside(self._guess)
        self.gap, self.aim = xp.full((1, 1), float("inf")), xp.zeros(1)
        self._solve: Solve | None = self._factor()

    def _start(self, x: Array, gradient: Array) -> None:
        xp, n = self.xp, x.shape[1]
        bounds = xp.concatenate(self.region.bounds(n))
        self._is_held = bounds[1:] - bounds[:1] <= _NARROW
        bounds = bounds if xp.isfinite(bounds[1]).any() else bounds[:1]
        self._counts = xp.isfinite(bounds) & ~self._is_held
        self._sign = xp.where(self._counts, 1.0 - 2 * xp.arange(len(bounds))[:, None], 0.0)
        self._bounds, self._pairs = xp.where(self._counts, bounds, 0.0), max(int(self._counts.sum()), 1)
        self._is_active = self.xp.zeros_like(self._counts)
        margin = max(float(abs(x).mean()), 1 / n)
        self._x = x + margin * self._sign.sum(axis=0)
        self._slack = self._sign * (x - self._bounds) + margin
        y = xp.maximum(self._sign * gradient, 0) + max(float(abs(gradient).mean()), _LEAST_START)
        # A bound that is far off must not dominate the sum of slacks times multipliers.
        self._y = xp.minimum(y, (abs(x).max() + margin) * y.max() / self._slack) * self._counts

    def _factor(self) -> Solve:
        diagonal = (self._y / self._slack).sum(axis=0) + _HOLDING * self._is_held[0]
        return self._operator.factor_with_diagonals(diagonal[None] + REGULARISATION)

    def _shrinkage(self, ds: Array, dy: Array) -> tuple[Array, Array]:
        return -ds / self._slack, self.xp.where(self._counts, -dy / self._y, 0.0)

    def _reach(self, ds: Array, dy: Array) -> float:
        """Return the longest step that keeps the slacks and y nonnegative."""
        return 1 / max(float(self.xp.maximum(*self._shrinkage(ds, dy)).max()), 1 / _LONGEST_REACH)

    def step(self, allowed: int) -> None:
        x, slack, y, sign, region = self._x, self._slack, self._y, self._sign, self.region
        try:
            solve, self._solve = self._solve or self._factor(), None
        except CannotFactor:
            self.gap[...] = 0
            return
        gradient = self._operator.normal(x) - self._b
        lack = sign * (x - self._bounds) - slack * self._counts  # between two bounds, x need not start inside
        along = solve(region.summands.copy()) if region.has_total else None

        def direction(target: Array | float) -> tuple[Array, Array, Array]:
            dx = solve((sign * (target - y * lack) / slack).sum(axis=0, keepdims=True) - gradient)
            if along is not None:  # the multiplier of the sum goes into b, so that only its changes are solved for
                multiplier = region.multiplier(x + dx, along)
                dx += multiplier * along
                gradient[...] -= multiplier * region.summands
                self._b += multiplier * region.summands
            ds = sign * dx + lack
            return dx, ds, ((target - y * ds) / slack - y) * self._counts

        duality_gap = float((slack * y).sum())
        dx, ds, dy = direction(0.0)
        reach = min(1.0, self._reach(ds, dy))
        left = float(((slack + reach * ds) * (y + reach * dy)).sum()) / duality_gap if duality_gap else 0.0
        dx, ds, dy = direction(duality_gap / self._pairs * left**3 - ds * dy)
        reach = min(1.0, _TO_BOUNDARY * self._reach(ds, dy))

        # Tapia's indicator: of a slack and its y, the one that is bound for zero shrinks faster.
        of_slack, of_y = self._shrinkage(ds, dy)
        self._is_active = self._counts & (of_slack >= of_y)
        self._x, self._slack, self._y = x + reach * dx, slack + reach * ds, y + reach * dy
        face = ~(self._is_active.any(axis=0) | self._is_held)
        changes = int(self.xp.count_nonzero(face != self._face))
        self._face = face
        duality_gap /= max(1.0, abs(float((self._b * x).sum())))  # a QP's objective may be far above one
        settled = changes <= self._tolerated and reach > _LONG_STEP and duality_gap < _SMALL_GAP
        self.gap[...] = 0 if settled or not duality_gap > _ROUNDING_GAP else 1

    def iterate(self) -> Array:
        u = self.xp.where(self._is_held, self._guess, self._x)
        for is_active, beyond in zip(self._is_active, self._bounds - self._sign * self._y, strict=True):
            u = self.xp.where(is_active, beyond, u)
        return u
