"""Mehrotra's predictor-corrector steps. They find the face where Newton's steps do not settle.

Their number hardly depends on the conditioning, and G + diag(y / x) can be factored even if G is singular.
Each finite bound has a slack and a multiplier y. The arithmetic between two solves is one fused function.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

from ..backends.base import Backend
from ..backends.fusion import fused
from ..backends.types import Array, Solve
from ..operators.base import REGULARISATION, CannotFactor
from ..problem.batch import Batch
from .base import Method

_LEAST_START = 1e-12  # the multipliers must start positive, even if the gradient is zero
_NARROW = 1e-12  # between bounds that are nearer than this there is no room to move, so the coefficient is held
_HOLDING = 1e30  # on the diagonal, this holds it
_LONGEST_REACH = 1e3  # stands for no limit; a step is never longer than one
_TO_BOUNDARY = 0.995  # the share of the longest step that is taken, so as to stay inside

# The face is believed once it stops changing, if the steps are long and x'y is small.
_LONG_STEP = 0.5
SMALL_GAP = 1e-7
_ROUNDING_GAP = 1e-17  # below this no step can tell more
_TINY = 1e-300  # stands for the y of an absent bound, which is zero, as a divisor


class _Side(NamedTuple):
    """The lower bounds, or the upper ones."""

    sign: Array
    """One for a lower bound and minus one for an upper one. It is zero, as are `bound` and `y`, where there is none."""
    bound: Array
    slack: Array
    y: Array
    lack: Array
    """How far x is from leaving that slack. Between two bounds, it need not start inside."""

    def push(self, target: Array | float) -> Array:
        """Return its share of the right-hand side, if each slack times its y is to become the target."""
        return self.sign * (target - self.y * self.lack) / self.slack

    def follow(self, dx: Array, target: Array | float) -> tuple[Array, Array]:
        """Return the changes in the slacks and in y that go with dx. The target is zero where there is no bound."""
        ds = self.sign * dx + self.lack
        return ds, (target - self.y * ds) / self.slack - self.y

    def shrinkage(self, backend: Backend, ds: Array, dy: Array) -> tuple[Array, Array]:
        return -ds / self.slack, -dy / backend.xp.maximum(self.y, _TINY)


_Sides = tuple[_Side, ...]


class _State(NamedTuple):
    x: Array
    u: Array
    """The signed iterate."""
    face: Array
    is_held: Array
    diagonal: Array
    """What the next step adds to G."""


def _total(terms: list[Array]) -> Array:
    return sum(terms[1:], start=terms[0])


def _greatest(backend: Backend, rows: list[Array]) -> Array:
    return functools.reduce(backend.xp.maximum, rows).max(axis=1)


def _diagonal(sides: _Sides, is_held: Array) -> Array:
    return _total([side.y / side.slack for side in sides]) + _HOLDING * is_held + REGULARISATION


def _duality_gap(backend: Backend, sides: _Sides) -> Array:
    return _total([backend.dots(side.slack, side.y) for side in sides])


def _reach(backend: Backend, shrinkages: list[tuple[Array, Array]]) -> Array:
    """Return the longest step that keeps the slacks and y nonnegative."""
    fastest = _greatest(backend, [rate for pair in shrinkages for rate in pair])
    return 1 / backend.xp.maximum(fastest, 1 / _LONGEST_REACH)


@fused
def _start(
    backend: Backend,
    lower: Array,
    upper: Array,
    has_upper: bool,
    x: Array,
    gradient: Array,
    guess: Array,
    n: int,
    least_margin: float,
) -> tuple[_Sides, _State]:
    xp, is_held = backend.xp, upper - lower <= _NARROW
    bounds = [(1.0, lower), (-1.0, upper)][: 1 + has_upper]
    signs = [xp.where(xp.isfinite(bound) & ~is_held, sign, 0.0) for sign, bound in bounds]
    margin = xp.maximum(abs(x).sum(axis=1) / n, least_margin)[:, None]
    least_y = xp.maximum(abs(gradient).sum(axis=1) / n, _LEAST_START)[:, None]
    ys = [xp.maximum(sign * gradient, 0) + least_y for sign in signs]
    # A bound that is far off must not dominate the sum of slacks times multipliers.
    most_product = (abs(x).max(axis=1)[:, None] + margin) * _greatest(backend, ys)[:, None]

    shift = margin * _total(signs)

    def side(sign: Array, bound: Array, y: Array) -> _Side:
        bound, has_bound = xp.where(sign != 0, bound, 0.0), abs(sign)
        slack = sign * (x - bound) + margin
        lack = (sign * shift - margin) * has_bound
        return _Side(sign, bound, slack, xp.minimum(y, most_product / slack) * has_bound, lack)

    sides = tuple(side(sign, bound, y) for sign, (_, bound), y in zip(signs, bounds, ys, strict=True))
    face = (guess > lower) & (guess < upper)
    return sides, _State(x + shift, guess, face, is_held, _diagonal(sides, is_held))


@fused
def _predictor(backend: Backend, sides: _Sides, product: Array, b: Array) -> tuple[Array, Array]:
    """Return the gradient, and the right-hand side of the step that would close the duality gap."""
    gradient = product - b
    return gradient, _total([side.push(0.0) for side in sides]) - gradient


@fused
def _corrector(backend: Backend, sides: _Sides, gradient: Array, dx: Array) -> tuple[tuple[Array, ...], Array]:
    """Return the targets that the predicted step calls for, and the right-hand side for them."""
    xp, gap, changes = backend.xp, _duality_gap(backend, sides), [side.follow(dx, 0.0) for side in sides]
    shrinkages = [side.shrinkage(backend, *change) for side, change in zip(sides, changes, strict=True)]
    reach = xp.minimum(_reach(backend, shrinkages), 1.0)[:, None]
    moved = [
        backend.dots(side.slack + reach * ds, side.y + reach * dy)
        for side, (ds, dy) in zip(sides, changes, strict=True)
    ]
    left, has_bounds = xp.where(gap != 0, _total(moved) / gap, 0.0), [abs(side.sign) for side in sides]
    centre = (gap / xp.maximum(_total(has_bounds).sum(axis=1), 1) * left**3)[:, None]
    targets = tuple(centre * has - ds * dy for has, (ds, dy) in zip(has_bounds, changes, strict=True))
    return targets, _total([side.push(target) for side, target in zip(sides, targets, strict=True)]) - gradient


def _moved(sides: _Sides, changes: list[tuple[Array, Array]], reach: Array) -> _Sides:
    pairs = zip(sides, changes, strict=True)
    return tuple(
        side._replace(slack=side.slack + reach * ds, y=side.y + reach * dy, lack=(1 - reach) * side.lack)
        for side, (ds, dy) in pairs
    )


@fused
def _advance(
    backend: Backend,
    sides: _Sides,
    state: _State,
    b: Array,
    dx: Array,
    targets: tuple[Array, ...],
    tolerated: int,
    small_gap: float,
) -> tuple[_Sides, _State, Array]:
    """Take the step. The last result is the method's `gap`, which is zero for the points that are to stop."""
    xp, is_held = backend.xp, state.is_held
    changes = [side.follow(dx, target) for side, target in zip(sides, targets, strict=True)]
    shrinkages = [side.shrinkage(backend, *change) for side, change in zip(sides, changes, strict=True)]
    reach = xp.minimum(_TO_BOUNDARY * _reach(backend, shrinkages), 1.0)
    x, moved = state.x + reach[:, None] * dx, _moved(sides, changes, reach[:, None])

    u, face = xp.where(is_held, state.u, x), ~is_held
    for side, (of_slack, of_y) in zip(moved, shrinkages, strict=True):
        # Tapia's indicator: of a slack and its y, the one that is bound for zero shrinks faster.
        is_active = (side.sign != 0) & (of_slack >= of_y)
        u, face = xp.where(is_active, side.bound - side.sign * side.y, u), face & ~is_active

    gap = _duality_gap(backend, sides) / xp.maximum(abs(backend.dots(b, state.x)), 1.0)  # a QP's objective may be large
    is_settled = ((face != state.face).sum(axis=1) <= tolerated) & (reach > _LONG_STEP) & (gap < small_gap)
    is_solved = xp.isfinite(backend.squares(dx, 1))
    goes_on = is_solved & ~is_settled & (gap > _ROUNDING_GAP)
    new_state = _State(x, xp.where(is_solved[:, None], u, state.u), face, is_held, _diagonal(moved, is_held))
    return moved, new_state, xp.where(goes_on, 1.0, 0.0)[:, None]


class InteriorPoint(Method):
    name = "interior_point"
    per_point = ("_b",)

    def __init__(self, batch: Batch, rows: Array, tolerated: int = 0, small_gap: float = SMALL_GAP) -> None:
        """A point's steps end when x'y is below `small_gap`, and at most `tolerated` generators change sides."""
        super().__init__(batch, rows)
        backend, xp, n = self.backend, self.xp, batch.operator.shape[1]
        self._operator, self._tolerated = batch.operator.of(batch.index(rows)), tolerated
        self._small_gap = small_gap
        batch.drop_face_solver()
        self._b, (x, gradient) = batch.right_side(rows), backend.take_rows(rows, batch.x, batch.gradient)
        lower, upper = (xp.broadcast_to(bound, x.shape) for bound in self.region.bounds(n))
        has_upper = self.region.box is not None and bool(xp.isfinite(upper).any())
        # From too near the bounds, many steps go into leaving them. In a round, x is often far longer than z.
        margin = 1.0 if batch.problem.round else 1 / n
        self._sides, self._state = _start(backend, lower, upper, has_upper, x, gradient, batch.guess(rows), n, margin)
        self.aim = xp.zeros(len(rows))
        self._first_solver: Solve | None = self._operator.factor_with_diagonals(self._state.diagonal)

    def step(self, allowed: int) -> None:
        backend, region, sides, x = self.backend, self.region, self._sides, self._state.x
        try:
            solve = self._first_solver or self._operator.factor_with_diagonals(self._state.diagonal)
        except CannotFactor:
            self.gap = self.xp.zeros((len(x), 1))
            return
        self._first_solver = None
        gradient, rhs = _predictor(backend, sides, self._operator.normal(x), self._b)
        along = solve(self.xp.broadcast_to(region.summands, x.shape).copy()) if region.has_total else None

        def direction(rhs: Array) -> Array:
            dx = solve(rhs)
            if along is not None:  # the multiplier of the sum goes into b, so that only its changes are solved for
                multiplier = region.multiplier(x + dx, along)
                dx += multiplier * along
                gradient[...] -= multiplier * region.summands
                self._b += multiplier * region.summands
            return dx

        targets, rhs = _corrector(backend, sides, gradient, direction(rhs))
        dx = direction(rhs)
        self._sides, self._state, self.gap = _advance(
            backend, sides, self._state, self._b, dx, targets, self._tolerated, self._small_gap
        )

    def iterate(self) -> Array:
        return self._state.u

    def keep(self, rows: Array) -> None:
        super().keep(rows)
        self._sides = tuple(_Side(*self.backend.take_rows(rows, *side)) for side in self._sides)
        self._state, self._operator = _State(*self.backend.take_rows(rows, *self._state)), self._operator.of(rows)
