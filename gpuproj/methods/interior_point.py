"""Mehrotra's predictor-corrector steps for one point. They find the face where Newton's steps do not settle.

Their number hardly depends on the conditioning, and G + diag(y / x) can be factored even if G is singular.
"""

from __future__ import annotations

import math

from ..backends.types import Array, Solve
from ..operators.base import REGULARISATION, CannotFactor
from ..problem.batch import Batch
from .base import Method

_LEAST_START = 1e-12  # the multipliers must start positive, even if the gradient is zero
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
        super().__init__(batch)
        xp, self._operator = self.xp, batch.operator
        self._operator.seek_factor(factor_cost)
        self._tolerated = tolerated
        self._b = batch.operator.adjoint(batch.z[rows])
        x, gradient = batch.x[rows], batch.gradient[rows]
        n = x.shape[1]
        self._x = x + max(float(x.mean()), 1 / n)
        self._y = xp.maximum(gradient, 0) + max(float(abs(gradient).mean()), _LEAST_START)
        self._face = batch.guess(rows) > 0
        self.gap, self.aim = xp.full((1, 1), float("inf")), xp.zeros(1)
        self._solve: Solve | None = self._factor()

    def _factor(self) -> Solve:
        return self._operator.factor_with_diagonal((self._y / self._x)[0] + REGULARISATION)

    def _reach(self, dx: Array, dy: Array) -> float:
        """Return the longest step that keeps x and y nonnegative."""
        steepest = float(self.xp.maximum(-dx / self._x, -dy / self._y).max())
        return 1 / max(steepest, 1 / _LONGEST_REACH)

    def step(self, allowed: int) -> None:
        x, y = self._x, self._y
        try:
            solve, self._solve = self._solve or self._factor(), None
        except CannotFactor:
            self.gap[...] = 0
            return
        gradient = self._operator.normal(x) - self._b

        def direction(target: Array | float) -> tuple[Array, Array]:
            dx = solve(target / x - gradient)
            return dx, (target - y * dx) / x - y

        mean = float((x * y).mean())
        dx, dy = direction(0.0)
        reach = min(1.0, self._reach(dx, dy))
        predicted = float(((x + reach * dx) * (y + reach * dy)).mean())
        dx, dy = direction(mean * (predicted / mean) ** 3 - dx * dy)
        reach = min(1.0, _TO_BOUNDARY * self._reach(dx, dy))
        self._x, self._y = x + reach * dx, y + reach * dy

        face = dx / x > dy / y  # Tapia's indicator: of x and y, the one that is bound for zero shrinks faster
        changes = int(self.xp.count_nonzero(face != self._face))
        self._face = face
        duality_gap = mean * x.size
        settled = changes <= self._tolerated and reach > _LONG_STEP and duality_gap < _SMALL_GAP
        self.gap[...] = 0 if settled or not duality_gap > _ROUNDING_GAP else 1

    def iterate(self) -> Array:
        return self.xp.where(self._face, self._x, -self._y)
