"""Picard's method (8): u <- b - (G - I) u+, which is a projected gradient step of length one.

Rescaling A leaves the cone alone but changes that length. The tuned method picks it afresh at each step, by the
adaptive Barzilai-Borwein rule, and cuts a step short if the objective would rise too far. That makes it converge for
every A. The gradient is updated by G times the step, so float32 products lose only digits of the step.
"""

from __future__ import annotations

from ..backends.base import Backend
from ..backends.state import PicardState
from ..backends.types import Array, Rows
from ..operators.base import NormalProduct
from ..problem.batch import Batch
from .base import Method

_SINGLE_GAIN = 1e-6  # what float32 products can take off the residual before it must be recomputed


class PicardSteps:
    """The iteration itself, from coefficients x with this gradient. Both are updated in place."""

    def __init__(self, backend: Backend, normal: NormalProduct, x: Array, gradient: Array, tuned: bool) -> None:
        xp = backend.xp
        self.backend, self.normal, self.tuned = backend, normal, tuned
        vectors = [xp.zeros(x.shape, normal.dtype) for _ in range(2)]
        self.state = PicardState(x, gradient, vectors[0], vectors[1], xp.zeros((len(x), 3)), backend.new_gap(*x.shape))
        backend.picard_step(self.state, normal.scale, tuned)  # a step of length zero, which proposes the first

    def step(self) -> None:
        self.normal.product(self.state.direction, self.state.curvature)
        self.backend.picard_step(self.state, self.normal.scale, self.tuned)

    def iterate(self) -> Array:
        return self.state.x - self.state.gradient


class Picard(Method):
    name = "picard"
    cheap_steps = True

    def __init__(self, batch: Batch, rows: Array, narrow: bool = False) -> None:
        super().__init__(batch)
        normal = batch.operator.normal_product(len(rows), narrow)
        self._steps = PicardSteps(self.backend, normal, batch.x[rows], batch.gradient[rows], tuned=True)
        self.gap = self._steps.state.gap
        reachable = _SINGLE_GAIN if normal.dtype == "float32" else 0.0
        self.aim = self.xp.maximum(reachable * batch.residual[rows], batch.aim(rows))

    def step(self, allowed: int) -> None:
        self._steps.step()

    def iterate(self) -> Array:
        return self._steps.iterate()

    def coefficients(self, rows: Rows) -> Array:
        return self._steps.state.x[rows].copy()

    def keep(self, rows: Array) -> None:
        self._steps.state = PicardState(*(array[rows] for array in self._steps.state))
        self.gap, self.aim = self._steps.state.gap, self.aim[rows]
