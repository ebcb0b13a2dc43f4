"""Picard 2 (13) on A / sqrt(w): u <- 2 inv(G + wI)(w|u| + b) - |u|, which is Peaceman-Rachford splitting.

The paper has w = 1. The tuned method takes w from the spectrum, changes it if a long run shows it to be far off, and
averages its steps unless G is known to be well conditioned. Averaging makes it converge for singular G too.
"""

from __future__ import annotations

import contextlib
import math

from ..backends.base import Backend
from ..backends.fusion import fused
from ..backends.state import Box, Picard2State
from ..backends.types import Array, Solve
from ..operators.base import CannotFactor
from ..problem.batch import Batch
from ..problem.region import Region, box_region
from .base import Method

_AVERAGING = 0.9  # the share of each step that is taken; any below one converges, and more is quicker
_CONTRACTS_BELOW = 10  # a condition number of G at which whole steps converge sooner than averaged ones
_UNKNOWN_EXTREMES = (0.0, 4.0)  # the eigenvalues of G for Gaussian generators

# What rounding allows. G + wI must stay positive definite when it is rounded, and a solve loses |G| / w in precision.
_LEAST_SHIFT = 1e-9
_SHIFT_OVER_ROUNDING = 100
_LEAST_FLOOR = 1000  # roundings
_FLOOR_PER_CONDITION = 10

# Reviews of the shift. A new one costs a factorisation, so it must be far from the old.
_SHIFT_PER_CURVATURE = 0.3  # the best shift lies below the curvature along a typical move
_NEAR_ENOUGH = 2.5  # a factor by which the shift may be off
_MOST_DOUBLINGS = 4  # in one review, since the estimates are rough


@fused
def _first_rhs(backend: Backend, box: Box | None, u: Array, b: Array, shift: float) -> Array:
    rhs = box_region(backend, box).reflect(u).astype(u.dtype, copy=False)
    rhs *= shift
    rhs += b
    return rhs


@fused
def _moves(backend: Backend, box: Box | None, u: Array, earlier: Array) -> tuple[Array, Array, Array]:
    """Return how the coefficients have moved, and the squared lengths of that and of the multipliers' move."""
    region = box_region(backend, box)
    dx = region.clip(u.astype("float64")) - region.clip(earlier)
    return dx, backend.squares(dx, 1), backend.squares(u - dx - earlier, 1)


class Picard2Steps:
    """The iteration itself, from u, which is updated in place."""

    def __init__(self, region: Region, solve: Solve, u: Array, b: Array, shift: float, relaxation: float) -> None:
        self.region, self.solve, self.shift, self.relaxation = region, solve, shift, relaxation
        self._along = solve(region.summands.astype(u.dtype)) if region.has_total else None
        rhs = _first_rhs(region.backend, region.box, u, b, shift)
        self.go_on(Picard2State(u, b, rhs, region.backend.new_gap(*u.shape)), region)

    def go_on(self, state: Picard2State, region: Region) -> None:
        self.state, self.region = state, region
        self._take = region.backend.prepare_picard2_step(state, self.shift, self.relaxation, region.box)

    def step(self) -> None:
        region, solved = self.region, self.solve(self.state.rhs)
        if self._along is not None:  # the sum is a part of the linear solve
            solved += region.multiplier(solved, self._along) * self._along
        self._take(solved)

    def iterate(self) -> Array:
        return self.state.u.copy()


class Picard2(Method):
    name = "picard2"
    cheap_steps = True

    def __init__(self, batch: Batch, rows: Array, dtype: str = "float64", first_review: int | None = None) -> None:
        super().__init__(batch, rows)
        xp = self.xp
        self._operator = operator = batch.operator
        shift, (least, most) = operator.starting_shift(), operator.extremes() or _UNKNOWN_EXTREMES
        contracts = most < _CONTRACTS_BELOW * least
        if batch.hint is None and batch.terms.is_plain:
            b = xp.negative(batch.gradient[batch.index(rows)], dtype=dtype)
            u = b.copy() if contracts else xp.zeros_like(b)
        else:
            b = batch.right_side(rows).astype(dtype, copy=False)
            u = self.region.signed(batch.x[rows], batch.gradient[rows] / shift).astype(dtype, copy=False)
        precision = float(xp.finfo(dtype).eps)
        self._precision, self._most = precision, most
        self._start(u, b, shift, 1.0 if contracts else _AVERAGING)
        # The KKT residual is at most (|G| + w) / 2 times the length of a step.
        self.aim = xp.maximum(batch.aim(rows) * (2 / (most + shift)), precision)
        self._min_shift = max(_LEAST_SHIFT, _SHIFT_OVER_ROUNDING * precision * most)
        self._taken, self._next_review = 0, first_review or operator.first_shift_change
        self._earlier = xp.empty_like(u)

    def _start(self, u: Array, b: Array, shift: float, relaxation: float) -> None:
        solve = self._operator.shifted_solver(shift, u.dtype, len(u))
        self._steps = Picard2Steps(self.region, solve, u, b, shift, relaxation)
        self.gap = self._steps.state.gap
        self.floor = self._precision * max(_LEAST_FLOOR, _FLOOR_PER_CONDITION * self._most / shift)

    def step(self, allowed: int) -> None:
        """Each review comes half as late again as the last, and looks at the last quarter of the steps."""
        self._taken += 1
        if self._taken == self._next_review:
            self._review_shift()
            self._next_review += self._next_review // 2
        elif self._taken == self._next_review * 3 // 4:
            self._earlier[...] = self.iterate()
        self._steps.step()

    def _review_shift(self) -> None:
        """Move the shift to the geometric mean of two estimates, which tend to err in opposite directions.

        One is how far the multipliers have lately moved for each move of the coefficients. The other is the best
        shift for the curvature along that move.
        """
        backend, u, old = self.backend, self.iterate(), self._steps.shift
        dx, *squares = _moves(backend, self.region.box, u, self._earlier)
        moved, multipliers_moved, bend = backend.summarise(
            total=[*squares, backend.dots(dx, self._operator.normal(dx))]
        )
        if not (moved > 0 and bend > 0):
            return
        by_multipliers = math.sqrt(multipliers_moved / moved)
        by_curvature = _SHIFT_PER_CURVATURE * math.sqrt(bend / moved) / old
        ratio = math.sqrt(by_multipliers * by_curvature)
        if not 0 < ratio < math.inf or 1 / _NEAR_ENOUGH < ratio < _NEAR_ENOUGH:
            return
        doublings = max(-_MOST_DOUBLINGS, min(_MOST_DOUBLINGS, round(math.log2(ratio))))
        shift = max(old * 2.0**doublings, self._min_shift)
        x = self.region.clip(u.astype("float64"))
        with contextlib.suppress(CannotFactor):  # then the old shift stays
            self._start((x + (u - x) * (old / shift)).astype(u.dtype), self._steps.state.b, shift, _AVERAGING)

    def iterate(self) -> Array:
        return self._steps.state.u

    def keep(self, rows: Array) -> None:
        self.aim, self._earlier, *state = self.backend.take_rows(rows, self.aim, self._earlier, *self._steps.state)
        self.region = self.region.of(rows)
        self._steps.go_on(Picard2State(*state), self.region)
        self.gap = self._steps.state.gap
