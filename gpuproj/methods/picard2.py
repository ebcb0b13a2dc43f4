"""Picard 2 (13) on A / sqrt(w): u <- 2 inv(G + wI)(w|u| + b) - |u|, which is Peaceman-Rachford splitting.

The paper has w = 1. The tuned method takes w from the spectrum, changes it if a long run shows it to be far off, and
averages its steps unless G is known to be well conditioned. Averaging makes it converge for singular G too.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable

from ..backends.base import Array, Backend
from ..operators.base import CannotFactor
from ..problem.batch import Batch
from .base import Method

_AVERAGING = 0.9


class Picard2Steps:
    """The iteration itself, from u, which is updated in place."""

    def __init__(
        self, backend: Backend, solve: Callable[[Array], Array], u: Array, b: Array, shift: float, relaxation: float
    ) -> None:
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

    def __init__(self, batch: Batch, rows: Array, dtype: str = "float64", first_review: int | None = None) -> None:
        super().__init__(batch)
        xp = self.xp
        self._operator = operator = batch.operator.explicit() or batch.operator
        shift, (least, most) = operator.starting_shift(), operator.extremes() or (0.0, 4.0)
        contracts = most < 10 * least
        if batch.hint is None:
            b = xp.negative(batch.gradient[rows], dtype=dtype)
            u = b.copy() if contracts else xp.zeros_like(b)
        else:
            b = batch.operator.adjoint(batch.z[rows]).astype(dtype, copy=False)
            u = xp.where(batch.x[rows] > 0, batch.x[rows], -batch.gradient[rows] / shift).astype(dtype, copy=False)
        precision = float(xp.finfo(dtype).eps)
        self._precision, self._most = precision, most
        self._start(u, b, shift, 1.0 if contracts else _AVERAGING)
        # The KKT residual is at most (|G| + w) / 2 times the length of a step.
        self.aim = xp.maximum(batch.aim(rows) * (2 / (most + shift)), precision)
        self._min_shift = max(1e-9, 100 * precision * most)
        self._taken, self._next_review = 0, first_review or operator.first_shift_change
        self._earlier = xp.empty_like(u)

    def _start(self, u: Array, b: Array, shift: float, relaxation: float) -> None:
        solve = self._operator.shifted_solver(shift, u.dtype, len(u))
        self._steps = Picard2Steps(self.backend, solve, u, b, shift, relaxation)
        self.gap = self._steps.gap
        self.floor = self._precision * max(1000, 10 * self._most / shift)

    def step(self, allowed: int) -> None:
        self._taken += 1
        if self._taken == self._next_review:
            self._review_shift()
            self._next_review += self._next_review // 2
        elif self._taken == self._next_review * 3 // 4:
            self._earlier[...] = self._steps.u
        self._steps.step()

    def _review_shift(self) -> None:
        """Move the shift to the geometric mean of two estimates, which tend to err in opposite directions.

        One is how far the multipliers have lately moved for each move of the coefficients. The other is the best
        shift for the curvature along that move.
        """
        xp, steps, squares = self.xp, self._steps, self.backend.squares
        dx, dy = (part(steps.u, 0, dtype="float64") - part(self._earlier, 0) for part in (xp.maximum, xp.minimum))
        moved = squares(dx, 1).sum()
        by_multipliers = xp.sqrt(squares(dy, 1).sum() / moved)
        by_curvature = 0.3 * xp.sqrt(self.backend.dots(dx, self._operator.normal(dx)).sum() / moved) / steps.shift
        ratio = float(xp.sqrt(by_multipliers * by_curvature))
        if not 0 < ratio < math.inf or 0.4 < ratio < 2.5:
            return
        shift = max(steps.shift * 2.0 ** max(-4, min(4, round(math.log2(ratio)))), self._min_shift)
        with contextlib.suppress(CannotFactor):  # then the old shift stays
            self._start(xp.where(steps.u > 0, steps.u, steps.u * (steps.shift / shift)), steps.b, shift, _AVERAGING)

    def iterate(self) -> Array:
        return self._steps.u

    def keep(self, rows: Array) -> None:
        steps = self._steps
        steps.u, steps.b, steps.rhs, steps.gap = steps.u[rows], steps.b[rows], steps.rhs[rows], steps.gap[rows]
        self.gap, self.aim = steps.gap, self.aim[rows]
        self._earlier = self._earlier[rows]
