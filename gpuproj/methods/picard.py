"""Picard's method (8): u <- b - (G - I) u+, which is a projected gradient step of length one.

Rescaling A leaves the cone alone but changes that length. The tuned method picks it afresh at each step, by the
adaptive Barzilai-Borwein rule, and cuts a step short if the objective would rise too far. That makes it converge for
every A. The gradient is updated by G times the step, so float32 products lose only digits of the step.
It keeps to bounds, but not to a sum.
"""

from __future__ import annotations

from ..backends.base import Backend
from ..backends.state import Box, PicardState
from ..backends.types import Array
from ..operators.base import NormalProduct, Operator
from ..operators.costs import QUICK_RUN
from ..operators.dense import DenseOperator
from ..problem.batch import Batch
from .base import Method

_SINGLE_GAIN = 1e-6  # what float32 products can take off the residual before it must be recomputed
_MARGIN = 30  # times a typical entry of the residual; one of the gradient seldom has further to go


class PicardSteps:
    """The iteration itself, from coefficients x with this gradient. Both are updated in place."""

    def __init__(
        self, backend: Backend, normal: NormalProduct, x: Array, gradient: Array, tuned: bool, box: Box | None = None
    ) -> None:
        xp = backend.xp
        self._backend, self._normal, self._tuned = backend, normal, tuned
        direction, curvature = (xp.zeros(x.shape, normal.dtype) for _ in range(2))
        self.go_on(
            PicardState(x, gradient, direction, curvature, xp.zeros((len(x), 3)), backend.new_gap(*x.shape)), box
        )
        self._take()  # a step of length zero, which proposes the first

    def go_on(self, state: PicardState, box: Box | None) -> None:
        self.state, self._take = state, self._backend.prepare_picard_step(state, self._normal.scale, self._tuned, box)

    def step(self) -> None:
        self._normal.product(self.state.direction, self.state.curvature)
        self._take()

    def iterate(self) -> Array:
        return self.state.x - self.state.gradient


class Picard(Method):
    name = "picard"
    cheap_steps = True

    def __init__(
        self, batch: Batch, rows: Array, steps: int = QUICK_RUN, narrow: bool = False, gain: float = 0.0
    ) -> None:
        """Its products are set up for about so many steps. It stops early at `gain` times its first residual."""
        super().__init__(batch, rows)
        x, gradient, residual = self.backend.take_rows(rows, batch.x, batch.gradient, batch.residual)
        normal = self._own_product(batch.operator, x, gradient, residual)
        normal = normal or batch.operator.normal_product(len(rows), steps * batch.chunks, narrow)
        self._steps = PicardSteps(self.backend, normal, x, gradient, tuned=True, box=self.region.box)
        self.gap, self.step_seconds = self._steps.state.gap, normal.seconds
        reachable = _SINGLE_GAIN if normal.dtype == "float32" else 0.0
        self.aim = self.xp.maximum(max(reachable, gain) * residual, batch.aim(rows))

    def _own_product(self, operator: Operator, x: Array, gradient: Array, residual: Array) -> NormalProduct | None:
        return None

    def step(self, allowed: int) -> None:
        self._steps.step()

    def iterate(self) -> Array:
        return self._steps.iterate()

    def coefficients(self) -> Array:
        return self._steps.state.x.copy()

    def keep(self, rows: Array) -> None:
        self.aim, *state = self.backend.take_rows(rows, self.aim, *self._steps.state)
        self.region = self.region.of(rows)
        self._steps.go_on(PicardState(*state), self.region.box)
        self.gap = self._steps.state.gap


class PicardNearFace(Picard):
    """For one point whose face is nearly known. Its steps need not read the generators that are pressed to a bound.

    It takes their gradient to stay as it is. The judge then measures all of it, so a rerun mends any that is wrong.
    """

    def _own_product(self, operator: Operator, x: Array, gradient: Array, residual: Array) -> NormalProduct | None:
        assert isinstance(operator, DenseOperator)
        margin = _MARGIN / x.shape[1] ** 0.5 * residual[:, None]
        may_move = self.region.is_free(x, gradient) | (abs(gradient) <= margin)
        return operator.product_on(self.backend.true_rows(may_move[0]))
