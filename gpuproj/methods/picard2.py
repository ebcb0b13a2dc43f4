"""Picard 2 (13) on A / sqrt(w): u <- 2 inv(G + wI)(w|u| + b) - |u|, which is Peaceman-Rachford splitting.

The paper has w = 1. The tuned method takes w from the spectrum, changes it if a long run shows it to be far off, and
averages its steps unless G is known to be well conditioned. Averaging makes it converge for singular G too.

Its solves find only how the answer differs from an anchor, whose gradient was computed from A. If the anchor is moved
up now and then, float32 solves therefore reach a float64 answer.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..backends.base import EPS, Backend
from ..backends.fusion import fused
from ..backends.state import Box, Picard2State
from ..backends.types import Array, Solve
from ..operators.base import CannotFactor
from ..operators.costs import Form
from ..operators.factored import FactoredOperator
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
_DIGITS_USED = 0.6  # of those that a solve has, before the anchor moves; the conditioning may take the rest

# Reviews of the shift. A new one costs a factorisation, so it must be far from the old.
_SHIFT_PER_CURVATURE = 0.3  # the best shift lies below the curvature along a typical move
_NEAR_ENOUGH = 2.5  # a factor by which the shift may be off
_BRISK = 13  # steps for a digit; even the best shift needs half as many, so a new one would not repay its factor
_NEAR_THE_FLOOR = 1000  # times it; the few digits that are left would not either
_MOST_DOUBLINGS = 4  # in one review, since the estimates are rough


@fused
def _first_rhs(
    backend: Backend, box: Box | None, u: Array, anchor: Array, gradient: Array, shift: float, dtype: str
) -> Array:
    rhs = box_region(backend, box).reflect(u)
    rhs -= anchor
    rhs *= shift
    rhs -= gradient
    return rhs.astype(dtype, copy=False)


@fused
def _moves(backend: Backend, box: Box | None, u: Array, earlier: Array) -> tuple[Array, Array, Array]:
    """Return how the coefficients have moved, and the squared lengths of that and of the multipliers' move."""
    region = box_region(backend, box)
    dx = region.clip(u) - region.clip(earlier)
    return dx, backend.squares(dx, 1), backend.squares(u - dx - earlier, 1)


class Splitting(NamedTuple):
    solve: Solve
    """With G + shift I, for rows of this type."""
    dtype: str
    shift: float
    relaxation: float


class Picard2Steps:
    """The iteration itself, from u, which is updated in place."""

    def __init__(self, region: Region, splitting: Splitting, u: Array, anchor: Array, gradient: Array) -> None:
        self.splitting, (solve, dtype, shift, _) = splitting, splitting
        self._along = solve(region.summands.astype(dtype)) if region.has_total else None
        rhs = _first_rhs(region.backend, region.box, u, anchor, gradient, shift, dtype)
        self.go_on(Picard2State(u, anchor, gradient, rhs, region.backend.new_gap(*u.shape)), region)

    def go_on(self, state: Picard2State, region: Region) -> None:
        self.state, self._region, (_, _, shift, relaxation) = state, region, self.splitting
        self._take = region.backend.prepare_picard2_step(state, shift, relaxation, region.box)

    def step(self) -> None:
        solved = self.splitting.solve(self.state.rhs)
        if self._along is not None:  # the sum is a part of the linear solve
            solved += self._region.multiplier(self.state.anchor + solved, self._along) * self._along
        self._take(solved)

    def iterate(self) -> Array:
        return self.state.u.copy()


class Picard2(Method):
    name = "picard2"
    cheap_steps = True
    _runs = 1  # of twenty steps that a point takes, which tells whether an inverse pays

    def __init__(self, batch: Batch, rows: Array, dtype: str = "float64", first_review: int | None = None) -> None:
        super().__init__(batch, rows)
        xp = self.xp
        self._operator, self._dtype, self._served = batch.operator, dtype, len(rows) * batch.chunks * self._runs
        shift, (least, self._most) = self._operator.starting_shift(), self._operator.extremes() or _UNKNOWN_EXTREMES
        contracts = self._most < _CONTRACTS_BELOW * least
        x, gradient = self.backend.take_rows(rows, batch.x, batch.gradient)
        if batch.hint is None and batch.terms.is_plain:
            u = -gradient if contracts else xp.zeros_like(x)
        else:
            u = self.region.signed(x, gradient / shift)
        self._precision = float(xp.finfo(dtype).eps)
        self._start(u, x, gradient, shift, 1.0 if contracts else _AVERAGING)
        # The KKT residual is at most (|G| + w) / 2 times the length of a step.
        self.aim = xp.maximum(batch.aim(rows) * (2 / (self._most + shift)), self._answer_precision())
        self._min_shift = max(_LEAST_SHIFT, _SHIFT_OVER_ROUNDING * self._precision * self._most)
        self._taken, self._next_review = 0, first_review or self._operator.first_shift_change
        self._earlier = xp.empty_like(u)

    def _answer_precision(self) -> float:
        return self._precision

    def _start(self, u: Array, anchor: Array, gradient: Array, shift: float, relaxation: float) -> None:
        splitting = Splitting(
            self._operator.shifted_solver(shift, self._dtype, self._served), self._dtype, shift, relaxation
        )
        self._steps = Picard2Steps(self.region, splitting, u, anchor, gradient)
        self.gap = self._steps.state.gap
        self.floor = self._answer_precision() * max(_LEAST_FLOOR, _FLOOR_PER_CONDITION * self._most / shift)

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
        backend, u, old = self.backend, self.iterate(), self._steps.splitting.shift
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
        x, (_, anchor, gradient, *_) = self.region.clip(u), self._steps.state
        del self._steps  # so that two factors are never held at once
        try:
            self._start(x + (u - x) * (old / shift), anchor, gradient, shift, _AVERAGING)
        except CannotFactor:
            self._start(u, anchor, gradient, old, _AVERAGING)

    def iterate(self) -> Array:
        return self._steps.state.u

    def keep(self, rows: Array) -> None:
        self.aim, self._earlier, *state = self.backend.take_rows(rows, self.aim, self._earlier, *self._steps.state)
        self.region = self.region.of(rows)
        self._steps.go_on(Picard2State(*state), self.region)
        self.gap = self._steps.state.gap


class _Look(NamedTuple):
    """How far the points had come."""

    steps: int
    level: float


class CorrectedPicard2(Picard2):
    """For a large dense cone. It reaches the rounding of float64 whatever its solves are in, by moving its anchor."""

    _runs = 6

    def __init__(self, batch: Batch, rows: Array, dtype: str, first_review: int, most_steps_apart: int) -> None:
        """The anchor moves after `most_steps_apart` steps even if they have gained little."""
        assert isinstance(batch.operator, FactoredOperator)
        batch.operator.gram_in(dtype)
        super().__init__(batch, rows, dtype, first_review)
        self._batch, self._rows, self._most_steps_apart = batch, rows, most_steps_apart
        self.step_seconds = batch.operator.costs(len(rows)).product(Form(True, dtype))
        self._latest = self._anchored = self._reviewed = _Look(0, 0.0)

    def _answer_precision(self) -> float:
        return EPS

    def tally(self) -> tuple[Array, int, float]:
        done, finished, level = super().tally()
        self._latest = _Look(self._taken, level)
        return done, finished, level

    def step(self, allowed: int) -> None:
        steps, digits = self._since(self._anchored)
        if digits > -_DIGITS_USED * math.log10(self._precision) or steps >= self._most_steps_apart:
            self._move_anchor()
        super().step(allowed)

    def _since(self, look: _Look) -> tuple[int, float]:
        """Return the steps that have been taken, and the digits that they have gained."""
        return self._latest.steps - look.steps, look.level - self._latest.level

    def _move_anchor(self) -> None:
        u, self._anchored = self.iterate(), self._latest
        anchor = self.region.clip(u)
        gradient = self._batch.measure(self._batch.index(self._rows), anchor).gradient
        self._steps = Picard2Steps(self.region, self._steps.splitting, u, anchor, gradient)
        self.gap = self._steps.state.gap

    def _review_shift(self) -> None:
        (steps, digits), self._reviewed = self._since(self._reviewed), self._latest
        if steps > _BRISK * digits and self._latest.level > math.log10(_NEAR_THE_FLOOR * self.floor):
            super()._review_shift()

    def keep(self, rows: Array) -> None:
        super().keep(rows)
        (self._rows,) = self.backend.take_rows(rows, self._rows)
