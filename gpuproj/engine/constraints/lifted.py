"""The lifted form, which takes any problem. It is the method of multipliers, with each round solved exactly.

A round adds the weighted squares of the gaps to the objective, and solves for a correction to u within its bounds. The
gaps that are left then correct the multipliers. Rows whose gaps fall slowly get more weight.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, fields

from ...backends.types import Array, rows_of
from ...problem import blocks
from ...problem.answers import Found
from ...problem.blocks import Block
from ...problem.constrained import Posed, Standing
from ...problem.constrained_judge import Measured, has_ray
from ...problem.description import Chunk, Round
from ...problem.judge import SPECTRUM_UP_TO
from ...problem.terms import Terms
from .feasibility import settle_feasibility
from .inner import Inner, Setting, moves_within, on_face
from .lifting import Lifting

_ROUNDS = 60  # about five do, and twenty for a badly scaled problem that is nearly linear
_SEARCHING_ROUNDS = 30  # for weights heavy enough to narrow a rough gap, or to shorten x by twenty digits
_ROUNDS_BEFORE_DOUBT = 3  # a point whose gaps are still wide after so many may be infeasible
_STALL = 3  # after so many rounds in which the residual does not fall, they spare no cost
_PATIENCE = 12  # rounds in which the residual must fall
_WIDE_GAP = 1e-9  # one that is not on its way to closing by then
_SETTLED_GAP = 2e-14  # a hundred roundings
_FIRST_WEIGHT = 1e4  # of a unit row; a round then gains about as many digits as its Gram matrix loses
_SLOW = 0.03  # of a gap or an imbalance, if a round leaves so much of it
_GROWTH = 30.0  # of a weight, in a round
_COMMON_LEVEL = 1e5  # times the first weight; with much more, a Gram matrix has no digits left for the objective
_PROXIMITY = 1e-12  # of the diagonal; it keeps rounding in a gradient from sending x far along a flat direction
_IDLE_CURVATURE = 1e-24  # of a coefficient that is in neither Q nor C, so that b sends it to a bound at once
_FAINT_MULTIPLIER = 1e-24  # of the weighted terms of its row; one that should be zero only ever comes near it
_ROUNDED_ZERO = 1e-14  # of the greatest limit; such a one stands for zero
_LOW_QUANTILE = 4  # one in so many of the others is below the typical one; a stiff start is the safer
_ROUGH_GAP = 1e-3  # with a wider one, x may be far too long


@dataclass(slots=True)
class _Live:
    """The points that are still being solved."""

    rows: Array
    u: Array
    y: Array
    start: Array
    gaps: Array
    """Those of the last round, as the judge measured them. So is the next."""
    imbalance: Array
    starts_afresh: Array
    """The next round starts from the shortest x. So it forgets a rough one that has run off along a flat direction, and
    can show the need for one that is long."""
    rejected_length: Array
    """That of the last x of a QP that was given up as perhaps longer than it need be."""
    idle_rounds: Array
    is_cleared: Array
    """A proof that the point is infeasible has been sought."""


def _stiffness(posed: Posed) -> Array | float:
    """Return the change in slope over a unit move. For a nearly linear objective, the limits tell how long that is."""
    matrices, xp = posed.matrices, posed.bounds.xp
    if not (matrices.is_quadratic and posed.z.size):
        return 1.0
    zeros = xp.zeros((len(posed.z), 1))
    sizes = xp.concatenate([part + zeros for part in posed.limit_sizes(0.0)], axis=1)
    sizes = xp.sort(xp.where(sizes > _ROUNDED_ZERO * sizes.max(axis=1, keepdims=True), sizes, math.inf), axis=1)
    place = xp.isfinite(sizes).sum(axis=1, keepdims=True) // _LOW_QUANTILE
    slopes = abs(posed.z * matrices.units).max(axis=1, keepdims=True) / xp.take_along_axis(sizes, place, axis=1)
    stiffness = xp.maximum(slopes, xp.any(matrices.lengths > 0, axis=1)[:, None])
    stiffness = xp.where(stiffness > 0, stiffness, 1.0)
    return xp.sort(stiffness, axis=0)[len(stiffness) // 2] if matrices.are_shared else stiffness


class Lifted:
    def __init__(self, setting: Setting, posed: Posed, standing: Standing, rows: Array, x0: Array | None) -> None:
        """Take these rows of a chunk. `posed` and `x0` have those alone."""
        self._setting, self._backend, self._xp, self._standing = setting, setting.backend, setting.backend.xp, standing
        self._lifting = lifting = Lifting(posed)
        xp, count, k = self._xp, len(rows), posed.matrices.C.shape[0]
        u = lifting.lifted(posed.shortest())
        start = on_face(lifting.region.inside(u)) if x0 is None else lifting.lifted(posed.bounds.clip(x0)) - u
        unknown = xp.full((count, k), float("inf")), xp.full(count, float("inf"))
        no, rounds = xp.zeros(count, "bool"), xp.zeros(count, "int64")
        self._live = _Live(rows, u, xp.zeros((count, k)), start, *unknown, no, unknown[1].copy(), rounds, no.copy())
        self._first_weights = _FIRST_WEIGHT * _stiffness(posed) * posed.matrices.row_factors**2
        self._levels = xp.ones(self._first_weights.shape)
        self._inner: Inner | None = None
        self._has_stalled = False

    @property
    def _weights(self) -> Array:
        return self._first_weights * self._levels

    def solve(self, are_cleared: bool) -> None:
        self._live.is_cleared[...] = are_cleared
        for number in range(1, _ROUNDS + 1):
            is_done = self._round(number)
            is_done |= ~self._setting.has_iterations_left(self._standing.iterations[self._live.rows])
            if is_done.all():
                return
            if is_done.any():
                self._keep(self._backend.false_rows(is_done))

    def check(self) -> None:
        """Withdraw the certificate of any fit that a light round can still move.

        The weights lengthen the generators, and a certificate overlooks pulls in proportion to their lengths.
        """
        live, lifting, standing = self._live, self._lifting, self._standing
        x = standing.x[live.rows]
        live.u, live.y, self._levels = lifting.lifted(x), standing.y[live.rows], self._levels / _FIRST_WEIGHT
        live.start = on_face(lifting.region.inside(live.u))
        found = self._setting.judge.measure(lifting.posed, x, live.y)
        move = lifting.x(self._advance().coefficients)
        standing.converged[live.rows] = self._setting.judge.keeps_fit(lifting.posed, found, move)

    def _keep(self, left: Array) -> None:
        self._live = _Live(*self._backend.take_rows(left, *(getattr(self._live, one.name) for one in fields(_Live))))
        if not self._lifting.posed.matrices.are_shared:
            self._first_weights, self._levels = rows_of(self._first_weights, left), rows_of(self._levels, left)
            self._inner = None
        self._lifting = self._lifting.of(left)

    def _matrix(self) -> Block:
        matrices, (C, gap_matrix) = self._lifting.posed.matrices, self._lifting.gap_matrix()
        (m, n), width, heavy = matrices.objective.shape, self._lifting.width, gap_matrix.scaled(self._weights**0.5)
        top = blocks.beside(matrices.objective, C.zeros(m, width - n))
        if matrices.floor is None:
            return blocks.above(top, heavy)
        diagonal = matrices.lengths**2 + matrices.C_squares.T.times(self._weights)
        diagonal = self._xp.where(diagonal > 0, diagonal, _IDLE_CURVATURE / matrices.units**2)
        damping = _PROXIMITY * diagonal + matrices.floor * matrices.lengths**2
        added = C.with_diagonal(self._lifting.joined(damping, _PROXIMITY * self._weights))
        return blocks.plus_gram(blocks.plus(blocks.above(top, C.zeros(width - n, width)), added), heavy)

    def _new_inner(self) -> Inner:
        posed, matrix = self._lifting.posed, self._matrix()
        is_quadratic = posed.matrices.is_quadratic
        # Only the QR method could certify for the weights of the gaps too, and on a large fit it takes minutes.
        lightness = posed.lightness() if not is_quadratic and self._lifting.width > SPECTRUM_UP_TO else None
        round = Round(needs_certificate=not is_quadratic, lightness=lightness, is_repeated=not self._has_stalled)
        return Inner(self._setting, matrix, len(posed.z), is_quadratic, round)

    def _chunk(self, y: Array) -> Chunk:
        """`y` is what the multipliers would become if u stayed."""
        xp, lifting, live, posed = self._xp, self._lifting, self._live, self._lifting.posed
        moves, spent = moves_within(lifting.region, live.u), self._standing.iterations[live.rows]
        if posed.matrices.is_quadratic:
            gradient = posed.image_and_gradient(lifting.x(live.u))[1] - posed.matrices.C.T.times(y)
            return Chunk(lifting.joined(gradient, y), live.start, Terms(moves, None), spent)
        rest = posed.z - posed.matrices.objective.times(lifting.x(live.u))
        linear = None if posed.linear is None else lifting.joined(posed.linear, xp.zeros(y.shape))
        return Chunk(xp.concatenate([rest, y / self._weights**0.5], axis=1), live.start, Terms(moves, linear), spent)

    def _advance(self) -> Found:
        """Solve one round's problem, and move u and y. Its coefficients are the move."""
        xp, lifting, live, posed = self._xp, self._lifting, self._live, self._lifting.posed
        self._inner = self._inner or self._new_inner()
        if live.starts_afresh.any():
            shortest, afresh = lifting.lifted(posed.shortest()), live.starts_afresh[:, None]
            live.start, live.u = xp.where(afresh, live.u - shortest, live.start), xp.where(afresh, shortest, live.u)
        y = live.y - self._weights * lifting.gaps(live.u)
        solved = self._inner.solve(self._chunk(y))
        self._standing.iterations[live.rows] = solved.iterations
        live.u = lifting.region.moved(live.u, solved.coefficients)
        live.y = lifting.signed(y - self._weights * lifting.change_in_gaps(solved.coefficients), live.u)
        live.y *= abs(live.y) > _FAINT_MULTIPLIER * self._weights * posed.matrices.C_sizes.times(abs(lifting.x(live.u)))
        live.start = on_face(lifting.region.inside(live.u))
        return solved

    def _is_stationary(self, solved: Found, found: Measured) -> Array:
        live, posed, judge = self._live, self._lifting.posed, self._setting.judge
        is_rough = self._xp.minimum(found.gap, self._standing.residual[live.rows]) > _ROUGH_GAP  # and always has been
        was_afresh, live.starts_afresh = live.starts_afresh, is_rough
        if posed.matrices.is_quadratic:
            self._standing.may_fall[live.rows] = judge.may_fall(posed, found)
            return judge.is_balanced(posed, found)
        is_short = judge.is_short(posed, found)
        live.starts_afresh |= ~is_short
        return solved.converged & (is_short | was_afresh)

    def _reject_long(self, found: Measured, is_final: Array) -> Array:
        """Rounding drives x along flat directions, less far with more weight. Start again while that shortens it."""
        live, posed, judge = self._live, self._lifting.posed, self._setting.judge
        length = judge.length_if_harmful(posed, found)
        is_long = is_final & (found.gap <= judge.most_gap) & (length > 0) & (length < live.rejected_length / _GROWTH)
        if is_long.any():
            live.rejected_length = self._xp.where(is_long, length, live.rejected_length)
            live.starts_afresh |= is_long
            live.idle_rounds *= ~is_long
            gains = True if posed.matrices.are_shared else is_long[:, None]
            self._levels, self._inner = self._levels * _GROWTH ** (2 * gains), None
        return is_long

    def _round(self, number: int) -> Array:
        """Return which points are done."""
        xp, live, posed, judge, standing = (
            self._xp,
            self._live,
            self._lifting.posed,
            self._setting.judge,
            self._standing,
        )
        solved = self._advance()
        found = judge.measure(posed, self._lifting.x(live.u), live.y.copy())
        has_gained = xp.maximum(found.gap, found.imbalance) < standing.residual[live.rows] / 2
        has_gained |= (found.gap > _ROUGH_GAP) & (number <= _SEARCHING_ROUNDS)
        live.idle_rounds = (live.idle_rounds + 1) * ~has_gained
        if not self._has_stalled and (live.idle_rounds >= _STALL).any():
            self._has_stalled, self._inner = True, None
        is_last = (live.idle_rounds >= _PATIENCE) | (number == _ROUNDS)
        # A gap that is only just small enough may still move x far. So the rounds go on until x stands still.
        move = self._lifting.x(solved.coefficients)
        has_settled = (found.gap <= _SETTLED_GAP) | judge.is_negligible(posed, found, move) | is_last
        is_final = self._is_stationary(solved, found) & has_settled
        if posed.matrices.is_quadratic and number <= _SEARCHING_ROUNDS:
            is_too_long = self._reject_long(found, is_final)
            is_final, is_last = is_final & ~is_too_long, is_last & ~is_too_long
        is_done = judge.submit(standing, live.rows, posed, found, is_final)

        falls = ~is_done & (found.imbalance > _SLOW * live.imbalance) & posed.matrices.is_quadratic
        if falls.any():
            falls &= has_ray(posed, found, move)
            standing.has_ray[live.rows] = falls
        is_wide = (found.gap > _WIDE_GAP) & (number >= _ROUNDS_BEFORE_DOUBT)
        if len(doubted := self._backend.true_rows((falls | is_wide | is_last) & ~(is_done | live.is_cleared))):
            settle_feasibility(self._setting, posed.of(doubted), standing, live.rows[doubted])
            live.is_cleared[doubted] = True
        is_done |= is_last | falls | standing.infeasible[live.rows] | ~xp.isfinite(found.gap + found.imbalance)
        self._reweigh(found, ~is_done)
        return is_done

    def _reweigh(self, found: Measured, goes_on: Array) -> None:
        """More weight closes a gap sooner, and less leaves more digits for the objective."""
        live, judge, xp = self._live, self._setting.judge, self._xp
        lags = found.imbalance > xp.maximum(found.gap, judge.most_pull(self._lifting.posed))
        needs_less = goes_on & lags & (found.imbalance > _SLOW * live.imbalance)
        is_wide = found.gaps > xp.maximum(_SLOW * found.gap, _SETTLED_GAP)[:, None]
        needs_more = (goes_on & ~lags)[:, None] & is_wide & (found.gaps > _SLOW * live.gaps)
        live.gaps, live.imbalance = found.gaps, found.imbalance
        if self._lifting.posed.matrices.are_shared:
            needs_more, needs_less = xp.any(needs_more, axis=0)[None], xp.any(needs_less)[None]
        any_needs_more = xp.any(needs_more, axis=1)
        # Rows take each other's places on their limits, so at first they all gain together.
        needs_more = needs_more | (any_needs_more[:, None] & (self._levels < _COMMON_LEVEL))
        if any_needs_more.any() or needs_less.any():
            others = xp.where(needs_less & ~any_needs_more, 1 / _GROWTH, 1.0)[:, None]
            self._levels, self._inner = self._levels * xp.where(needs_more, _GROWTH, others), None
