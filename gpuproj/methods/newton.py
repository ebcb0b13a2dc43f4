"""The semi-smooth Newton method (18), in block form: solve on the face {u > 0}, then read the next face off the signs.

Each step solves for a correction to coefficients whose gradient was computed from A. A second run therefore refines
the first against A, and a correction that turns out negligible certifies the face. The plain method can cycle, so a
point stops once its count of wrong signs has not fallen for a few steps, and the plan hands it on.
"""

from __future__ import annotations

from collections.abc import Callable

from ..backends.state import NewtonState
from ..backends.types import Array, Solve
from ..operators.base import CannotFactor, FaceSolver, Operator
from ..operators.krylov import conjugate_gradients
from ..problem.batch import Batch
from ..problem.region import Orthant, Region
from .base import Method

_PROGRESS = 0.9  # a step counts as progress if it leaves less than this share of the fewest wrong signs so far
_TRIES = 3  # steps without progress, after which the face is taken to be cycling
_FACE_RTOL = 1e-10  # of an iterative solve; the next run corrects what is left


class NewtonSteps:
    """The iteration itself, from the face of u, as corrections to coefficients x with this gradient."""

    def __init__(self, region: Region, normal: Callable[[Array], Array], x: Array, gradient: Array, u: Array) -> None:
        self.region, self.backend, self.normal = region, region.backend, normal
        self.x, self.gradient, self.state = (
            x,
            gradient,
            NewtonState(region.inside(u), u, self.backend.new_gap(*u.shape)),
        )

    def correct(self, solve: FaceSolver) -> tuple[Array, Array]:
        """Return the correction that solves on the face, and G times it."""
        region, face = self.region, self.state.face
        leaving = self.backend.xp.where(face, 0.0, region.above_bound(self.x, self.state.u))
        rhs = self.normal(leaving) - self.gradient if leaving.any() else -self.gradient
        correction = solve(face, rhs)
        correction -= leaving
        if region.has_total:
            along = solve(face, region.summands * face)
            correction += region.multiplier(self.x + correction, along) * along
        return correction, self.normal(correction)

    def move(self, correction: Array, change: Array, slack: Array) -> None:
        gradient = self.region.balanced_on(self.state.face, self.gradient + change)
        self.backend.newton_step(self.state, self.x + correction, gradient, slack, self.region.box)

    def iterate(self) -> Array:
        return self.state.u.copy()


class PlainNewtonSteps(NewtonSteps):
    """The iteration as the paper prints it, from u."""

    def __init__(self, operator: Operator, b: Array, u: Array) -> None:
        super().__init__(Orthant(operator.backend), operator.normal, operator.backend.xp.zeros_like(u), -b, u)
        self._solve = operator.face_solver()

    def step(self) -> None:
        self.move(*self.correct(self._solve), self.backend.xp.zeros((len(self.x), 2)))


class Newton(Method):
    name = "newton"
    per_point = ("_distance", "_fewest", "_tries")

    def __init__(self, batch: Batch, rows: Array) -> None:
        super().__init__(batch, rows)
        xp, k = self.xp, len(rows)
        self._batch, self._operator = batch, batch.operator
        x, gradient = batch.x[rows], batch.gradient[rows]
        self._steps = NewtonSteps(self.region, self._operator.normal, x, gradient, batch.guess(rows))
        self._judge, self._distance = batch.judge, batch.distance[rows]
        self._fewest, self._tries = xp.full(k, float("inf")), xp.zeros(k, "int64")
        self.gap, self.aim = xp.ones((k, 1)), xp.zeros(k)

    def _solve_faces(self, faces: Array, rows: Array) -> Array:
        return self._batch.solve_faces(faces, rows)

    def _is_trusted(self, change: Array, move: Array) -> Array | bool:
        return self._judge.factor_is_believable(change, move)

    def step(self, allowed: int) -> None:
        xp, steps = self.xp, self._steps
        correction, change = steps.correct(self._solve_faces)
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
        self.exact = self._judge.newton_is_exact(
            self.settled & self._is_trusted(size, move), steps.x, self._distance, size, move
        )
        self.gap = xp.where(solved & (self._tries < _TRIES), wrong, 0.0)[:, None]

    def iterate(self) -> Array:
        return self._steps.state.u

    def keep(self, rows: Array) -> None:
        super().keep(rows)
        steps = self._steps
        steps.x, steps.gradient, steps.region = steps.x[rows], steps.gradient[rows], self.region
        steps.state = NewtonState(*(array[rows] for array in steps.state))


class IterativeNewton(Newton):
    """Solves on the face by conjugate gradients, which need no factor and do not mind dependent generators.

    After a first-order method it solves the problem again for the rest z - Ax, which shows whatever that could not see.
    """

    def __init__(self, batch: Batch, rows: Array, products: int) -> None:
        """A point whose solve takes more than `products` steps has failed."""
        super().__init__(batch, rows)
        self._products = products

    def _is_trusted(self, change: Array, move: Array) -> Array | bool:
        return True  # the solve measured its own residual, by products with A

    def _preconditioner(self, faces: Array) -> Solve | None:
        return None

    def _solve_faces(self, faces: Array, rows: Array) -> Array:
        def on_faces(x: Array) -> Array:
            product = self._operator.unrounded_normal(x)
            if self.region.has_total:  # this is constant where the sum holds, and makes the face's block nonsingular
                product += (x * self.region.summands).sum(axis=1, keepdims=True) * self.region.summands / x.shape[1]
            return product * faces

        noise = self._judge.solve_noise(self._distance)
        x, solved = conjugate_gradients(
            self.backend, on_faces, rows * faces, _FACE_RTOL, self._products, noise, self._preconditioner(faces)
        )
        return self.xp.where(solved[:, None], x, float("nan"))


class PreconditionedNewton(IterativeNewton):
    """For one point at a time, with a sparse factor of its face. The steps make up for the digits that G has lost."""

    def __init__(self, batch: Batch, rows: Array, products: int, factor_cost: float) -> None:
        if batch.operator.seek_factor(factor_cost) is None:
            raise CannotFactor
        super().__init__(batch, rows, products)

    def _preconditioner(self, faces: Array) -> Solve | None:
        return self._operator.face_preconditioner(faces[0])
