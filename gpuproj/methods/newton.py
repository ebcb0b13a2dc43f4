"""The semi-smooth Newton method (18), in block form: solve on the face {u > 0}, then read the next face off the signs.

Each step solves for a correction to coefficients whose gradient was computed from A. A second run therefore refines
the first against A, and a correction that turns out negligible certifies the face. The plain method can cycle, so a
point stops once its count of wrong signs has not fallen for a few steps, and the plan hands it on.
"""

from __future__ import annotations

from collections.abc import Callable

from ..backends.base import Backend
from ..backends.state import NewtonState
from ..backends.types import Array
from ..operators.base import FaceSolver, FactoredOperator
from ..problem.batch import Batch
from .base import Method

_PROGRESS = 0.9  # a step counts as progress if it leaves less than this share of the fewest wrong signs so far
_TRIES = 3  # steps without progress, after which the face is taken to be cycling


class NewtonSteps:
    """The iteration itself, from the face of u, as corrections to coefficients x with this gradient."""

    def __init__(
        self, backend: Backend, normal: Callable[[Array], Array], solve: FaceSolver, x: Array, gradient: Array, u: Array
    ) -> None:
        self.backend, self.normal, self.solve = backend, normal, solve
        self.x, self.gradient, self.state = x, gradient, NewtonState(u > 0, u, backend.new_gap(*u.shape))

    def correct(self) -> tuple[Array, Array]:
        """Return the correction that solves on the face, and G times it."""
        leaving = self.backend.xp.where(self.state.face, 0.0, self.x)
        rhs = self.normal(leaving) - self.gradient if leaving.any() else -self.gradient
        correction = self.solve(self.state.face, rhs)
        correction -= leaving
        return correction, self.normal(correction)

    def move(self, correction: Array, change: Array, slack: Array) -> None:
        self.backend.newton_step(self.state, self.x + correction, self.gradient + change, slack)

    def step(self) -> None:
        self.move(*self.correct(), self.backend.xp.zeros((len(self.x), 2)))

    def iterate(self) -> Array:
        return self.state.u.copy()


class Newton(Method):
    name = "newton"
    per_point = ("_distance", "_fewest", "_tries")

    def __init__(self, batch: Batch, rows: Array) -> None:
        super().__init__(batch)
        xp, k = self.xp, len(rows)
        operator = batch.operator.explicit() or batch.operator
        if isinstance(operator, FactoredOperator):
            operator.gram()  # so that products go through it too
        self._steps = NewtonSteps(
            self.backend, operator.normal, batch.solve_faces, batch.x[rows], batch.gradient[rows], batch.guess(rows)
        )
        self._judge, self._distance = batch.judge, batch.distance[rows]
        self._fewest, self._tries = xp.full(k, float("inf")), xp.zeros(k, "int64")
        self.gap, self.aim = xp.ones((k, 1)), xp.zeros(k)

    def step(self, allowed: int) -> None:
        xp, steps = self.xp, self._steps
        correction, change = steps.correct()
        size = xp.sqrt(self.backend.squares(correction, 1))
        move = xp.sqrt(self.backend.dots(correction, change))
        solved = xp.isfinite(size)
        previous = None if solved.all() else steps.iterate()
        steps.move(correction, change, self._judge.newton_slack(size, self._distance))
        if previous is not None:
            steps.state = steps.state._replace(u=xp.where(solved[:, None], steps.state.u, previous))

        wrong = steps.state.gap.sum(axis=1)
        self._tries = xp.where(wrong < _PROGRESS * self._fewest, 0, self._tries + 1)
        self._fewest = xp.minimum(wrong, self._fewest)
        self.settled = solved & (wrong == 0)
        self.exact = self._judge.newton_is_exact(self.settled, steps.x, self._distance, size, move)
        self.gap = xp.where(solved & (self._tries < _TRIES), wrong, 0.0)[:, None]

    def iterate(self) -> Array:
        return self._steps.state.u

    def keep(self, rows: Array) -> None:
        super().keep(rows)
        steps = self._steps
        steps.x, steps.gradient = steps.x[rows], steps.gradient[rows]
        steps.state = NewtonState(*(array[rows] for array in steps.state))
