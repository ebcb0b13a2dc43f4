"""Picard 2 (13) on A / sqrt(w): u <- 2 inv(G + wI)(w|u| + b) - |u|, which is Peaceman-Rachford splitting.

The paper has w = 1. The tuned method takes w from the spectrum, changes it if a long run shows it to be far off, and
averages its steps unless G is known to be well conditioned. Averaging makes it converge for singular G too.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from .._batch import Batch
from ..backends.base import Array, Backend
from .base import Method

_AVERAGING = 0.9
_MIN_SHIFT = 1e-9


class Picard2Steps:
    """The iteration itself, from u, which is updated in place."""

    def __init__(self, backend: Backend, solve: Callable[[Array], Array], u: Array, b: Array, shift: float,
                 relaxation: float) -> None:  # fmt: skip
        self.backend, self.solve, self.u, self.b = backend, solve, u, b
        self.shift, self.relaxation = shift, relaxation
        self.rhs = abs(u)
        self.rhs *= shift
        self.rhs += b
        self.gap = backend.new_gap(*u.shape)

    def step(self) -> None:
        self.backend.picard2_step(self.solve(self.rhs), self.u, self.b, self.rhs, self.gap, self.shift, self.relaxation)

    def iterate(self) -> Array:
        return self.u.copy()


class Picard2(Method):
    name = "picard2"
    cheap_steps = True

    def __init__(self, batch: Batch, rows: Array, dtype: str = "float64") -> None:
        super().__init__(batch)
        self._operator = operator = batch.operator.explicit() or batch.operator
        shift, (least, most) = operator.starting_shift(), operator.extremes() or (0.0, 4.0)
        relaxation = 1.0 if most < 10 * least else _AVERAGING
        x, gradient = batch.x[rows], batch.gradient[rows]
        if batch.hint is None:
            b = self.xp.negative(gradient, out=gradient).astype(dtype, copy=False)
            u = b * (1 / (1 + abs(1 - shift)))
        else:
            b = batch.operator.adjoint(batch.z[rows]).astype(dtype, copy=False)
            u = self.xp.where(x > 0, x, -gradient / shift).astype(dtype, copy=False)
        self._start(u, b, shift, relaxation)
        # The KKT residual is at most (|G| + w) / 2 times the length of a step.
        precision = float(self.xp.finfo(dtype).eps)
        self.aim = self.xp.full(len(rows), max(2 * batch.aim() / (most + shift), precision))
        self.floor = 1000 * precision
        self._taken, self._next_review = 0, operator.first_shift_change

    def _start(self, u: Array, b: Array, shift: float, relaxation: float) -> None:
        solve = self._operator.shifted_solver(shift, u.dtype, len(u))
        self._steps = Picard2Steps(self.backend, solve, u, b, shift, relaxation)
        self.gap = self._steps.gap

    def step(self, allowed: int) -> None:
        self._taken += 1
        if self._taken == self._next_review:
            self._next_review += self._next_review // 2
            self._review_shift()
        self._steps.step()

    def _review_shift(self) -> None:
        """Balance how fast the coefficients and the multipliers still move."""
        xp, steps = self.xp, self._steps
        solved = steps.solve(steps.rhs.copy())
        # What is left to do: x - u+ is the primal residual, and the change in u+ the dual one.
        move = 2 * solved - abs(steps.u) - steps.u
        on_face = self.backend.squares(move * (steps.u > 0), 1)
        off_face = self.backend.squares(move * (steps.u <= 0), 1)
        ratio = float(xp.sqrt(off_face.sum() / on_face.sum()))
        if not 0 < ratio < math.inf or 1 / 3 < ratio < 3:
            return
        shift = max(steps.shift * 2.0 ** max(-4, min(4, round(math.log2(ratio)))), _MIN_SHIFT)
        u = xp.where(steps.u > 0, steps.u, steps.u * (steps.shift / shift))
        self._start(u, steps.b, shift, _AVERAGING)

    def iterate(self) -> Array:
        return self._steps.u

    def keep(self, rows: Array) -> None:
        steps = self._steps
        steps.u, steps.b, steps.rhs, steps.gap = steps.u[rows], steps.b[rows], steps.rhs[rows], steps.gap[rows]
        self.gap, self.aim = steps.gap, self.aim[rows]
