"""The problem that the dual form makes for the multipliers. Its generators are the columns of B.

If all the limits are zero, it is a projection onto their cone. Otherwise it is a QP with B'B, in which a multiplier is
positive for a lower limit and negative for an upper one.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple, cast

from ...backends.types import Array
from ...problem import blocks
from ...problem.blocks import SMALL_BLOCK, DenseBlock, SparseBlock, StoredBlock
from ...problem.description import Chunk, Round
from ...problem.judge import lengths_of
from ...problem.region import Orthant, Region
from ...problem.terms import Terms
from .inner import Inner, Setting, on_face

FEW_ROWS = 1024
"""B'B costs little for so many. With more in a dense problem, it is formed only for those that get broken."""
MOST_ROWS = math.isqrt(2 * SMALL_BLOCK)
"""Up to so many, a batch that would break most of them repays the whole of it."""

_MOST_PASSES = 50  # that bring in more rows, or turn some to their other limit; a few do


class Change(NamedTuple):
    y: Array
    iterations: Array


class Multipliers:
    def __init__(self, setting: Setting, rows: StoredBlock) -> None:
        """`rows` is B'."""
        self._setting, self._backend, self._xp, self.rows = setting, setting.backend, setting.backend.xp, rows

    @functools.cached_property
    def _of_all_rows(self) -> Inner:
        return self._quadratic(self.rows, len(self._setting.problem.z))

    @functools.cached_property
    def _cone(self) -> Inner:
        return Inner(self._setting, self.rows.T, len(self._setting.problem.z), is_quadratic=False, round=Round())

    def _quadratic(self, rows: StoredBlock, points: int) -> Inner:
        rank = rows.shape[1] if isinstance(rows, DenseBlock) else None
        return Inner(self._setting, blocks.gram(rows.T), points, is_quadratic=True, round=Round(rank=rank))

    def first(self, descent: Array, limits: Region, spent: Array) -> Change:
        """Return those that bring within the limits the x whose Rx is `descent`."""
        if len(limits.lower) == len(limits.upper) == 1:
            is_open = limits.lower == -math.inf, limits.upper == math.inf
            if (((limits.lower == 0) | is_open[0]) & ((limits.upper == 0) | is_open[1])).all():
                return self._by_moreau(descent, *is_open, spent)
        values = self.rows.times(descent)
        if not (self._takes_all_rows() and self._of_all_rows.takes_kinks()):
            return self.change(values, None, limits, spent)
        above_zero = values - limits.lower
        values -= limits.upper
        found = self._of_all_rows.solve(Chunk(above_zero, None, Terms(Orthant(self._backend), None, values), spent))
        return Change(found.coefficients, found.iterations)

    def _by_moreau(self, descent: Array, lacks_lower: Array, lacks_upper: Array, spent: Array) -> Change:
        signs: Region = Orthant(self._backend)
        if lacks_lower.any() or not lacks_upper.all():
            where = self._xp.where
            signs = Region(self._backend, where(lacks_upper, 0.0, -math.inf), where(lacks_lower, 0.0, math.inf))
        found = self._cone.solve(Chunk(-descent, None, Terms(signs, None), spent))
        return Change(found.coefficients, found.iterations)

    def change(self, values: Array, y: Array | None, limits: Region, spent: Array) -> Change:
        """Return the change in y that brings the rows' values within the limits.

        Each multiplier is for the nearer limit. A point that then breaks another gets a further pass.
        """
        backend, xp = self._backend, self._xp
        rows, change, iterations = xp.arange(len(values)), xp.zeros(values.shape), spent.copy()
        is_taken = None if self._takes_all_rows() else xp.zeros(values.shape[1], "bool")
        for _ in range(_MOST_PASSES):
            is_low = values - limits.lower < limits.upper - values
            is_low = is_low if y is None else (y > 0) | (is_low & (y == 0))
            chunk = self._correction(values, y, limits, is_low)._replace(spent=iterations[rows])
            if is_taken is None:
                found = self._of_all_rows.solve(chunk)
                step, iterations[rows] = found.coefficients, found.iterations
            else:
                is_taken |= self._worst_rows(values, y, limits)
                step, iterations[rows] = self._of_some_rows(chunk, backend.true_rows(is_taken))
            change[rows] += step
            y, values = step if y is None else y + step, values + self.rows.times(self.rows.T.times(step))
            is_below, is_above = values < limits.lower, values > limits.upper
            is_unseen = (is_above & is_low) | (is_below & ~is_low)
            is_unseen &= (y == 0) & (limits.lower < limits.upper)
            if is_taken is not None:
                is_unseen |= (is_below | is_above) & ~is_taken
            goes_on = is_unseen.any(axis=1) & self._setting.has_iterations_left(iterations[rows])
            if not len(left := backend.true_rows(goes_on)):
                break
            limits, (rows, values, y) = limits.of(left), backend.take_rows(left, rows, values, y)
        return Change(change, iterations)

    def _correction(self, values: Array, y: Array | None, limits: Region, is_low: Array) -> Chunk:
        where, least, is_range = self._xp.where, 0.0 if y is None else -y, limits.lower < limits.upper
        is_idle = (limits.lower == -math.inf) & (limits.upper == math.inf)
        slacks = values - where(is_low, limits.lower, where(is_idle, 0.0, limits.upper))
        lower = where((is_low & is_range) | is_idle, least, -math.inf)
        upper = where(~is_low & is_range, least, math.inf)
        start = None if y is None else on_face(y != 0)
        return Chunk(slacks, start, Terms(Region(self._backend, lower, upper), None))

    def _takes_all_rows(self) -> bool:
        count, n = self.rows.shape
        if isinstance(self.rows, SparseBlock) or count <= FEW_ROWS:
            return True
        return len(self._setting.problem.z) * n >= count and count <= MOST_ROWS

    def _worst_rows(self, values: Array, y: Array | None, limits: Region) -> Array:
        """Return those that hold a multiplier, and for each point the one that it breaks most in each of n runs.

        Neighbouring rows are often nearly alike, as on a grid, so the worst of all would mostly repeat each other.
        """
        xp, (count, n), points = self._xp, self.rows.shape, len(values)
        lengths, run = lengths_of(self._backend, self.rows.dense().entries[0]), -(-count // n)
        breaks = xp.zeros((points, n * run))
        breaks[:, :count] = abs(values - limits.clip(values)) / xp.where(lengths > 0, lengths, 1.0)
        is_worst = xp.arange(run) == breaks.reshape(points, n, run).argmax(axis=2)[:, :, None]
        is_worst = (is_worst.reshape(points, -1) & (breaks > 0))[:, :count]
        return xp.any(is_worst if y is None else is_worst | (y != 0), axis=0)

    def _of_some_rows(self, chunk: Chunk, taken: Array) -> Change:
        backend, region, step = self._backend, chunk.terms.region, self._xp.zeros(chunk.z.shape)
        if not len(taken):
            return Change(step, cast(Array, chunk.spent))
        rows = DenseBlock(backend, self.rows.dense().entries[0][taken])
        z, lower, upper = (self._xp.ascontiguousarray(a[:, taken]) for a in (chunk.z, region.lower, region.upper))
        start = None if chunk.x0 is None else self._xp.ascontiguousarray(chunk.x0[:, taken])
        part = Chunk(z, start, Terms(Region(backend, lower, upper), None), chunk.spent)
        found = self._quadratic(rows, len(z)).solve(part)
        step[:, taken] = found.coefficients
        return Change(step, found.iterations)
