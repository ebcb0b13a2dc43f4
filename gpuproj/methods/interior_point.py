"""Mehrotra's predictor-corrector steps for one point. They find the face where Newton's steps do not settle.

Their number hardly depends on the conditioning, and G + diag(y / x) can be factored even if G is singular.
"""

from __future__ import annotations

from .._batch import Batch
from ..backends.base import Array
from .base import Method

_REGULARISATION = 1e-13


class InteriorPoint(Method):
    name = "interior_point"

    def __init__(self, batch: Batch, rows: Array) -> None:
        super().__init__(batch)
        xp, operator = self.xp, batch.operator.explicit()
        assert operator is not None and len(rows) == 1
        self._operator = operator
        self._b = batch.operator.adjoint(batch.z[rows])
        x, gradient = batch.x[rows], batch.gradient[rows]
        n = x.shape[1]
        self._x = x + max(float(x.mean()), 1 / n)
        self._y = xp.maximum(gradient, 0) + max(float(abs(gradient).mean()), 1e-12)
        self._face = batch.guess(rows) > 0
        self.gap, self.aim = xp.full((1, 1), float("inf")), xp.zeros(1)

    def _reach(self, dx: Array, dy: Array) -> float:
        """Return the longest step that keeps x and y nonnegative."""
        steepest = float(self.xp.maximum(-dx / self._x, -dy / self._y).max())
        return 1 / max(steepest, 1e-3)

    def step(self, allowed: int) -> None:
        backend, x, y = self.backend, self._x, self._y
        factor = backend.cholesky(self._operator.shifted_gram((y / x)[0] + _REGULARISATION))
        if factor is None:
            self.gap[...] = 0
            return
        gradient = self._operator.normal(x) - self._b

        def direction(target: Array | float) -> tuple[Array, Array]:
            dx = backend.cholesky_solve(factor, target / x - gradient)
            return dx, (target - y * dx) / x - y

        mean = float((x * y).mean())
        dx, dy = direction(0.0)
        reach = min(1.0, self._reach(dx, dy))
        predicted = float(((x + reach * dx) * (y + reach * dy)).mean())
        dx, dy = direction(mean * (predicted / mean) ** 3 - dx * dy)
        reach = min(1.0, 0.995 * self._reach(dx, dy))
        self._x, self._y = x + reach * dx, y + reach * dy

        face = dx / x > dy / y  # Tapia's indicator: of x and y, the one that is bound for zero shrinks faster
        changes = int(self.xp.count_nonzero(face != self._face))
        self._face = face
        done = (changes <= x.size // 200 and reach > 0.5 and mean * x.size < 1e-6) or not mean * x.size > 1e-17
        self.gap[...] = 0 if done else 1

    def iterate(self) -> Array:
        return self.xp.where(self._face, self._x, -self._y)
