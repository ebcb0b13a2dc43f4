"""The semi-smooth Newton method (18), in block form: solve on the face {u > 0}, then read the next face off the signs.

Each step solves for a correction to coefficients whose gradient was computed from A. A second run therefore refines
the first against A, and a correction that turns out negligible gives the judge a witness. The plain method can cycle,
so a point stops once its count of wrong signs has not fallen for a few steps, and the plan hands it on.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

from ..backends.base import Backend
from ..backends.fusion import fused
from ..backends.state import Box, NewtonState
from ..backends.types import Array, Solve
from ..operators.base import FaceSolver, Operator
from ..operators.krylov import conjugate_gradients
from ..problem.batch import Batch
from ..problem.judge import NewtonRule, Step, holds_after_step
from ..problem.region import Orthant, Region, box_region
from .base import Method

_PROGRESS = 0.9  # a step counts as progress if it leaves less than this share of the fewest wrong signs so far
_TRIES = 3  # steps without progress, after which the face is taken to be cycling


@fused
def _leaving(backend: Backend, box: Box | None, face: Array, x: Array, u: Array) -> Array:
    """Return what the coefficients off the face must lose to reach their bounds."""
    return backend.xp.where(face, 0.0, box_region(backend, box).above_bound(x, u))


@fused
def _corrected(backend: Backend, x: Array, correction: Array, gradient: Array, change: Array) -> tuple[Array, Array]:
    return x + correction, gradient + change


@fused
def _step_lengths(
    backend: Backend, rule: NewtonRule, correction: Array, change: Array, distance: Array
) -> tuple[Array, Array, Array]:
    """Return the length of a correction, how far it moves the point, and the slack that its rounding calls for."""
    size, move = backend.xp.sqrt(backend.squares(correction, 1)), backend.xp.sqrt(backend.dots(correction, change))
    return size, move, rule.slack(backend, size, distance)


class _Watch(NamedTuple):
    """What tells that a point's face is cycling."""

    fewest: Array
    """Wrong signs, in any step so far."""
    tries: Array


@fused
def _review(
    backend: Backend,
    rule: NewtonRule,
    watch: _Watch,
    box: Box | None,
    state: NewtonState,
    step: Step,
) -> tuple[_Watch, Array, Array, Array]:
    """Return the watch after a step, and the method's `settled`, `exact` and `gap`."""
    xp, wrong, solved = backend.xp, state.gap.sum(axis=1), backend.xp.isfinite(step.change)
    fewest, tries = watch
    tries = xp.where(wrong < _PROGRESS * fewest, 0, tries + 1)
    settled = solved & (wrong == 0)
    exact = settled & holds_after_step(backend, rule.certificate, box, state.u, step)
    gap = xp.where(solved & (tries < _TRIES), wrong, 0.0)[:, None]
    return _Watch(xp.minimum(wrong, fewest), tries), settled, exact, gap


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
        leaving = _leaving(self.backend, region.box, face, self.x, self.state.u)
        rhs = -self.gradient if self.backend.is_surely_zero(leaving) else self.normal(leaving) - self.gradient
        correction = solve(face, rhs)
        correction -= leaving
        if region.has_total:
            along = solve(face, region.summands * face)
            correction += region.multiplier(self.x + correction, along) * along
        return correction, self.normal(correction)

    def move(self, correction: Array, change: Array, slack: Array) -> Array:
        """Return the gradient of the corrected coefficients."""
        x, gradient = _corrected(self.backend, self.x, correction, self.gradient, change)
        gradient = self.region.balanced_on(self.state.face, gradient)
        self.backend.newton_step(self.state, x, gradient, slack, self.region.box)
        return gradient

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

    def __init__(self, batch: Batch, rows: Array) -> None:
        super().__init__(batch, rows)
        self._batch, self._operator, self._judge = batch, batch.operator.of(batch.index(rows)), batch.judge
        x, gradient, self._distance = self.backend.take_rows(rows, batch.x, batch.gradient, batch.distance)
        self._steps = NewtonSteps(self.region, self._operator.normal, x, gradient, batch.guess(rows))
        self._rule, self.aim = batch.judge.newton_rule(), self.xp.zeros(len(rows))
        self._watch = _Watch(self.xp.full(len(rows), float("inf")), self.xp.zeros(len(rows), "int64"))

    def _solve_faces(self, faces: Array, rows: Array) -> Array:
        """The batch's solver may still hold the factor of this face."""
        is_shared = self._operator is self._batch.operator
        return (self._batch if is_shared else self._operator).face_solver()(faces, rows)

    def step(self, allowed: int) -> None:
        backend, steps, rule, distance = self.backend, self._steps, self._rule, self._distance
        correction, change = steps.correct(self._solve_faces)
        size, move, slack = _step_lengths(backend, rule, correction, change, distance)
        gradient = steps.move(correction, change, slack)
        self._watch, self.settled, self.exact, self.gap = _review(
            backend, rule, self._watch, self.region.box, steps.state, Step(distance, gradient, size, move)
        )

    def iterate(self) -> Array:
        return self._steps.state.u

    def keep(self, rows: Array) -> None:
        steps, take = self._steps, self.backend.take_rows
        self.aim, self._distance, *watch = take(rows, self.aim, self._distance, *self._watch)
        steps.x, steps.gradient, *state = take(rows, steps.x, steps.gradient, *steps.state)
        self._watch, steps.state = _Watch(*watch), NewtonState(*state)
        self.region = steps.region = self.region.of(rows)
        self._operator = self._operator.of(rows)
        steps.normal = self._operator.normal


class IterativeNewton(Newton):
    """Solves on the face by conjugate gradients, which need no factor and do not mind dependent generators.

    After a first-order method it solves the problem again for the rest z - Ax, which shows whatever that could not see.
    """

    _rtol = 1e-10  # of that solve; the next run corrects what is left
    _is_rough = False  # whether a solve that falls short of that is used all the same

    def __init__(self, batch: Batch, rows: Array, products: int) -> None:
        """A point whose solve takes more than `products` steps has failed."""
        super().__init__(batch, rows)
        self._products = products

    def _preconditioner(self, faces: Array) -> Solve | None:
        return None

    def _solve_faces(self, faces: Array, rows: Array) -> Array:
        def on_faces(x: Array) -> Array:
            product = self._operator.unrounded_normal(x)
            if self.region.has_total:  # this is constant where the sum holds, and makes the face's block nonsingular
                product += (x * self.region.summands).sum(axis=1, keepdims=True) * self.region.summands / x.shape[1]
            return product * faces

        noise = self._judge.solve_noise(self._distance)
        limits, seconds = (self._rtol, self._products, noise), self._operator.normal_seconds(len(rows))
        x, solved = conjugate_gradients(
            self.backend, on_faces, rows * faces, *limits, self._preconditioner(faces), seconds
        )
        return x if self._is_rough else self.xp.where(solved[:, None], x, float("nan"))


class PreconditionedNewton(IterativeNewton):
    """For one point at a time, with a sparse factor of its face. The steps make up for the digits that G has lost."""

    _rtol = 1e-12  # one step often gains ten digits, and a second costs little beside the factor

    def _preconditioner(self, faces: Array) -> Solve | None:
        return self._operator.face_preconditioner(faces[0])


class UnboundedNewton(PreconditionedNewton):
    """It starts from the fit without bounds. Interior-point steps cannot near that if G has lost all its digits."""

    def __init__(self, batch: Batch, rows: Array, products: int) -> None:
        super().__init__(batch, rows, products)
        self._steps.state.face[...] = self.region.lower < self.region.upper


class MixedNewton(IterativeNewton):
    """For one point at a time, with a float32 factor of its face. The steps with A make up for the missing digits."""

    _is_rough = True  # the first faces are often nearly singular, and a few digits tell the next

    def _preconditioner(self, faces: Array) -> Solve | None:
        return functools.partial(self._batch.face_solver("float32"), faces)
