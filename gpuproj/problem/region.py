"""The coefficients that are feasible: x >= 0, a box, or a box cut by the plane of a sum.

Methods ask the region wherever the paper writes u+ or |u|. Each array has a row for each point, or one for all.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from ..backends.base import EPS, Backend
from ..backends.state import Box
from ..backends.types import Array, Rows, rows_of

_SUM_ROUNDINGS = 4  # of the sum of the terms' sizes, at which a sum is left alone
_ALLOWED_SUM_ROUNDINGS = 8  # times the root of their number, which covers the per-point kernels' own sums


class Region:
    """A box."""

    has_total = False
    summands: Array
    """With a total: the weights in the sum, of which the greatest is one."""
    total: Array

    def __init__(self, backend: Backend, lower: Array, upper: Array) -> None:
        self.backend, self.xp, self.lower, self.upper = backend, backend.xp, lower, upper

    @property
    def box(self) -> Box | None:
        """The bounds for a fused step. At unit scale they have a row for each point."""
        return Box(self.lower, self.upper)

    def bounds(self, n: int) -> tuple[Array, Array]:
        return self.lower, self.upper

    def of(self, rows: Rows) -> Region:
        return Region(self.backend, rows_of(self.lower, rows), rows_of(self.upper, rows))

    def on(self, index: Array) -> Region:
        """Return the region of some coefficients, if the others are zero."""
        return Region(self.backend, self.lower[:, index], self.upper[:, index])

    def scaled(self, convert: Callable[[Array], Array], scale: Array) -> Region:
        """Return the region of convert(x), which is x / scale up to a factor for each point."""
        return Region(self.backend, convert(self.lower), convert(self.upper))

    def directions(self, n: int) -> Region:
        """Return the region of the directions in which x can go on for ever."""
        lower, upper = (self.xp.where(self.xp.isfinite(bound), 0.0, bound) for bound in self.bounds(n))
        return self._of_directions(lower, upper)

    def directions_from(self, x: Array) -> Region:
        """Return the region of those in which this x can set out."""
        where = self.xp.where
        lower, upper = where(x > self.lower, -math.inf, 0.0), where(x < self.upper, math.inf, 0.0)
        return self._of_directions(lower, upper)

    def _of_directions(self, lower: Array, upper: Array) -> Region:
        return Region(self.backend, lower, upper)

    def clip(self, u: Array) -> Array:
        return self.xp.minimum(self.xp.maximum(u, self.lower), self.upper)

    def reflect(self, u: Array) -> Array:
        return 2 * self.clip(u) - u

    def inside(self, u: Array) -> Array:
        return (u > self.lower) & (u < self.upper)

    def feasible(self, u: Array) -> Array:
        """Return, in a new array, a feasible point near u. It has the face of u, if that can be."""
        return self.clip(u)

    def matching(self, converted: Array, source: Region, x: Array) -> Array:
        """Mend coefficients that were converted from x in another region, so that they meet the same bounds exactly."""
        where = self.xp.where
        return where(x <= source.lower, self.lower, where(x >= source.upper, self.upper, self.clip(converted)))

    def above_bound(self, x: Array, u: Array) -> Array:
        """Return x less the bound that is nearer to u."""
        return x - self.xp.where(u - self.lower > self.upper - u, self.upper, self.lower)

    def signed(self, x: Array, gradient: Array) -> Array:
        """Return the paper's u: x on its face, and elsewhere its bound less the gradient."""
        return self.xp.where(self.inside(x), x, x - gradient)

    def step(self, x: Array, wanted: Array, face: Array) -> Array:
        """Return the feasible move on a face that is nearest to one that is wanted."""
        return self.xp.minimum(self.xp.maximum(wanted, self.lower - x), self.upper - x)

    def moved(self, x: Array, step: Array) -> Array:
        """A step to a bound must land on it exactly."""
        where = self.xp.where
        return where(step <= self.lower - x, self.lower, where(step >= self.upper - x, self.upper, self.clip(x + step)))

    def is_free(self, x: Array, gradient: Array) -> Array:
        """Return which coefficients the gradient does not press against a bound."""
        return ~(((x <= self.lower) & (gradient > 0)) | ((x >= self.upper) & (gradient < 0)))

    def violations(self, x: Array, gradient: Array) -> Array:
        """Return the projected gradient."""
        return self.xp.where(self.is_free(x, gradient), gradient, 0.0)

    def residual(self, x: Array, gradient: Array) -> Array:
        return self.backend.kkt_residual(x, gradient, self.box)

    # These do nothing unless there is a total.

    def balanced(self, x: Array, gradient: Array) -> Array:
        """Add to the gradient the multiplier of the sum that leaves the least residual."""
        return gradient

    def balanced_on(self, face: Array, gradient: Array) -> Array:
        """Add the one that leaves the least on a face."""
        return gradient

    def meets_total(self, x: Array) -> Array | bool:
        return True

    def filled(self, u: Array, moves: Array) -> Array:
        """Clip u, and come as near to the total as can be by moving only some coefficients."""
        return self.clip(u)

    def multiplier(self, x: Array, along: Array) -> Array:
        """Return, as a column, how much of `along` x needs in order to meet the total."""
        raise NotImplementedError


class Orthant(Region):
    """The box x >= 0. It is the same at every scale, and takes no memory."""

    def __init__(self, backend: Backend) -> None:
        super().__init__(backend, 0.0, math.inf)  # type: ignore[arg-type]

    @property
    def box(self) -> Box | None:
        return None

    def bounds(self, n: int) -> tuple[Array, Array]:
        return self.xp.zeros((1, n)), self.xp.full((1, n), math.inf)

    def of(self, rows: Rows) -> Region:
        return self

    def on(self, index: Array) -> Region:
        return self

    def scaled(self, convert: Callable[[Array], Array], scale: Array) -> Region:
        return self

    def clip(self, u: Array) -> Array:
        return self.xp.maximum(u, 0)

    def reflect(self, u: Array) -> Array:
        return abs(u)

    def inside(self, u: Array) -> Array:
        return u > 0

    def matching(self, converted: Array, source: Region, x: Array) -> Array:
        return converted

    def above_bound(self, x: Array, u: Array) -> Array:
        return x

    def moved(self, x: Array, step: Array) -> Array:
        return x + step


class Section(Region):
    """A box cut by the plane on which the sum of summands times x is the total."""

    has_total = True

    def __init__(self, backend: Backend, lower: Array, upper: Array, summands: Array, total: Array) -> None:
        super().__init__(backend, lower, upper)
        self.summands, self.total = summands, total

    def of(self, rows: Rows) -> Region:
        return Section(self.backend, *(rows_of(a, rows) for a in (self.lower, self.upper, self.summands, self.total)))

    def on(self, index: Array) -> Region:
        lower, upper, summands = (rows[:, index] for rows in (self.lower, self.upper, self.summands))
        greatest = summands.max(axis=1)
        return Section(self.backend, lower, upper, summands / greatest[:, None], self.total / greatest)

    def scaled(self, convert: Callable[[Array], Array], scale: Array) -> Region:
        summands = self.summands * scale
        greatest = summands.argmax(axis=1)[:, None]
        summands /= self.xp.take_along_axis(summands, greatest, axis=1)
        # The total converts as the coefficient with the greatest weight would, if it were the whole sum.
        totals = convert(self.total[:, None] / self.summands)
        total = self.xp.take_along_axis(totals, self.xp.broadcast_to(greatest, (len(totals), 1)), axis=1)[:, 0]
        return Section(self.backend, convert(self.lower), convert(self.upper), summands, total)

    def _of_directions(self, lower: Array, upper: Array) -> Region:
        return Section(self.backend, lower, upper, self.summands, self.xp.zeros(1))

    def _sums(self, rows: Array) -> Array:
        return (rows * self.summands).sum(axis=1)

    def _meeting(self, total: Array | float, x: Array, is_free: Array) -> Array:
        """Find the free entry with the greatest weight from the others, since its own rounding may outweigh them."""
        xp = self.xp
        leads = is_free & (xp.arange(x.shape[1]) == (self.summands * is_free).argmax(axis=1)[:, None])
        return xp.where(leads, (total - self._sums(xp.where(leads, 0.0, x)))[:, None] / self.summands, x)

    def _shift(self, u: Array, lower: Array, upper: Array, total: Array | float) -> Array:
        """Return the multiple of the summands that u must lose for its clipped sum to be the total.

        This is Bitran and Hax's method: solve as if there were no bounds, and fix the side that breaks them more.
        """
        xp, summands = self.xp, self.summands
        is_free, shift = xp.broadcast_to(lower < upper, u.shape), xp.zeros(len(u))
        values = xp.where(is_free, u, lower)
        for _ in range(u.shape[1]):
            weight = self._sums(summands * is_free)
            shift = xp.where(weight > 0, (self._sums(values) - total) / weight, shift)
            trial = self._meeting(total, xp.where(is_free, u - shift[:, None] * summands, values), is_free)
            clipped = xp.minimum(xp.maximum(trial, lower), upper)
            raised = xp.where(is_free, clipped - trial, 0.0)
            is_fixed = xp.where(self._sums(raised)[:, None] >= 0, raised > 0, raised < 0)
            if not is_fixed.any():
                break
            values, is_free = xp.where(is_fixed, clipped, values), is_free & ~is_fixed
        return shift[:, None] * summands

    def _projected(self, u: Array, lower: Array, upper: Array, total: Array | float) -> Array:
        return self.xp.minimum(self.xp.maximum(u - self._shift(u, lower, upper, total), lower), upper)

    def _is_within(self, x: Array, roundings: float) -> Array:
        return abs(self.total - self._sums(x)) <= roundings * EPS * self._sums(abs(x))

    def feasible(self, u: Array) -> Array:
        x = self.clip(u)
        for keeps_face in (True, False, True):  # the last takes up the rounding of a long move
            if (is_met := self._is_within(x, _SUM_ROUNDINGS)).all():
                break
            x = self.filled(x, ~is_met[:, None] & (self.inside(x) | (not keeps_face)))
        return x

    def filled(self, u: Array, moves: Array) -> Array:
        where, x = self.xp.where, self.clip(u)
        return self._projected(x, where(moves, self.lower, x), where(moves, self.upper, x), self.total)

    def step(self, x: Array, wanted: Array, face: Array) -> Array:
        down, up = (self.xp.where(face, bound - x, 0.0) for bound in (self.lower, self.upper))
        return self._projected(wanted, down, up, 0.0)

    def balanced(self, x: Array, gradient: Array) -> Array:
        face = self.inside(x)
        on_face = self.balanced_on(face, gradient)
        if (self.is_free(x, on_face) == face).all():  # as at a solution, which saves the search
            return on_face
        down, up = self.xp.where(x > self.lower, -math.inf, 0.0), self.xp.where(x < self.upper, math.inf, 0.0)
        return gradient + self._shift(-gradient, down, up, 0.0)

    def balanced_on(self, face: Array, gradient: Array) -> Array:
        weight = self._sums(self.summands * face)
        return gradient - self.xp.where(weight > 0, self._sums(gradient * face) / weight, 0.0)[:, None] * self.summands

    def meets_total(self, x: Array) -> Array | bool:
        return self._is_within(x, _ALLOWED_SUM_ROUNDINGS * x.shape[1] ** 0.5) | (self.lower == self.upper).all(axis=1)

    def multiplier(self, x: Array, along: Array) -> Array:
        return ((self.total - self._sums(x)) / self._sums(along))[:, None]


def box_region(backend: Backend, box: Box | None) -> Region:
    """Return the region of some bounds. A fused function takes a region's `box`, and makes it a region again."""
    return Orthant(backend) if box is None else Region(backend, *box)
