"""Newton steps by conjugate gradients, for cones too large to factor.

Each step is inexact, and is followed by a search along its projection onto the feasible set. So the objective always
falls.
"""

from __future__ import annotations

import math

from ..backends.types import Array
from ..operators.krylov import conjugate_gradients
from ..problem.batch import Batch
from .base import Method

_HALVINGS = 30  # a step that is a billion times too long is no direction at all
_SUFFICIENT_FALL = 0.99  # Armijo's test, with a hundredth of the slope held back
_SOLVE_RTOL = 0.01  # the face will change, so more digits would be wasted
_SOLVES_PER_STEP = 3  # generators may enter in the first; the others let the face shrink

# The steps of a solve are doubled while they are what holds it back, and otherwise cut by a quarter.
_FEWEST_INNER, _FIRST_INNER, _MOST_INNER = 20, 50, 1000


class NewtonCG(Method):
    name = "newton_cg"
    per_point = ("_x", "_gradient")

    def __init__(self, batch: Batch, rows: Array, products: float = math.inf) -> None:
        """It gives up after the step in which it has taken so many products."""
        super().__init__(batch, rows)
        self._operator, self._products_left = batch.operator, products
        self._product_seconds = batch.operator.normal_seconds(len(rows))
        self._x, self._gradient = batch.x[rows], batch.gradient[rows]
        self.gap, self.aim = batch.residual[rows][:, None] ** 2, batch.aim(rows)
        self._inner = _FIRST_INNER

    def _normal(self, x: Array) -> Array:
        self._products_left -= 1
        return self._operator.normal(x)

    def _direction(self, face: Array) -> tuple[Array, Array]:
        def along_face(vector: Array) -> Array:
            return self.region.balanced_on(face, vector) * face

        rhs = along_face(-self._gradient)
        return conjugate_gradients(
            self.backend,
            lambda v: along_face(self._normal(v)),
            rhs,
            _SOLVE_RTOL,
            self._inner,
            step_seconds=self._product_seconds,
        )

    def _search(self, direction: Array, face: Array) -> Array:
        """Move along the projected direction, halving it until the objective falls. Return who took all of it."""
        xp, dots = self.xp, self.backend.dots
        length = xp.ones(len(direction))
        for _ in range(_HALVINGS):
            move = self.region.step(self._x, length[:, None] * direction, face)
            change = self._normal(move)
            slope = dots(move, self._gradient)
            falls = (slope <= 0) & (_SUFFICIENT_FALL * slope + dots(move, change) / 2 <= 0)
            if falls.all():
                break
            length = xp.where(falls, length, length / 2)
        self._x = self.region.moved(self._x, move * falls[:, None])
        self._gradient = self.region.balanced(self._x, self._gradient + change * falls[:, None])
        return length == 1

    def step(self, allowed: int) -> None:
        face = self.region.inside(self._x) | (self.region.violations(self._x, self._gradient) != 0)
        for _ in range(_SOLVES_PER_STEP):
            direction, solved = self._direction(face)
            whole = self._search(direction, face)
            face = self.region.inside(self._x)
        if (whole & ~solved).any():
            self._inner = min(2 * self._inner, _MOST_INNER)
        else:
            self._inner = max(self._inner * 3 // 4, _FEWEST_INNER)
        self.gap = self.region.residual(self._x, self._gradient)[:, None] ** 2
        if self._products_left <= 0:
            self.settled, self.gap = self.gap[:, 0] <= self.aim**2, 0 * self.gap

    def iterate(self) -> Array:
        return self.region.signed(self._x, self._gradient - 2 * self.region.violations(self._x, self._gradient))
