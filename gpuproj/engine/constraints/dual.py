"""The dual form, whose coefficients are the multipliers. It needs a G that is well enough conditioned to invert.

With G = R'R, and N for the rows of the bounds and of C, its generators are B = inv(R')N'. If all the limits are zero it
is a projection onto their cone, and otherwise a QP with B'B. It is quickest where few rows are on their limits.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple, cast

import numpy as np

from ...backends import CPU
from ...backends.types import Array
from ...problem import blocks
from ...problem.blocks import SMALL_BLOCK, Block, DenseBlock, SparseBlock, StoredBlock
from ...problem.constrained import Matrices, Posed, Standing
from ...problem.description import Chunk
from ...problem.judge import lengths_of
from ...problem.region import Orthant, Region
from ...problem.terms import Terms
from .inner import Inner, Setting, on_face

_ROUNDS = 3  # each gains as many digits as G has left
_MOST_INVERSE = 1e10  # the trace of that of the unit G; beyond it, rounding in a gradient is more than a miss may be
_MOST_PASSES = 50  # that bring in more rows, or turn some to their other limit; a few do
_COPIES = 6  # of G, or of B'B, that forming, checking and factoring it take
_FILL = 100  # times the nonzeros of a sparse B; a B'B with more is not sparse
_SAMPLE = 32  # points, which show how many rows will be on their limits
_LIFTED_ROUNDS = 4  # that the other form takes
FEW_ROWS = 1024
"""B'B costs little for so many. With more in a dense problem, it is formed only for those that get broken."""


def _diagonal_inverse_root(matrices: Matrices) -> StoredBlock | None:
    objective = matrices.objective
    if not isinstance(objective, StoredBlock):
        return None
    if isinstance(objective, SparseBlock):
        most_in_a_row = np.diff(objective.entries.indptr).max(initial=0)
    else:
        most_in_a_row = (objective.dense().entries != 0).sum(axis=2).max()
    return matrices.C.with_diagonal(1 / matrices.lengths) if most_in_a_row <= 1 else None


def inverse_root(matrices: Matrices) -> StoredBlock | None:
    """Return inv(R), or None if it would be inaccurate, or dense for a problem that is not."""
    backend, objective, n = matrices.backend, matrices.objective, matrices.C.shape[1]
    if matrices.has_flats or not (matrices.are_shared and n):
        return None
    if isinstance(matrices.C, SparseBlock) and (diagonal := _diagonal_inverse_root(matrices)) is not None:
        return diagonal
    if not isinstance(objective, DenseBlock) or objective.shape[0] < n or not backend.has_room(8 * _COPIES * n * n):
        return None
    gram = cast(DenseBlock, objective if matrices.is_quadratic else blocks.gram(objective)).entries[0]
    factor = backend.cholesky(backend.xp.ascontiguousarray(gram * matrices.units * matrices.units.T))
    if factor is None:
        return None
    inverse = backend.triangular_solve(factor, backend.xp.eye(n))
    return DenseBlock(backend, inverse * matrices.units.T) if (inverse**2).sum() <= _MOST_INVERSE else None


class _Multipliers(NamedTuple):
    y: Array
    iterations: Array


class Dual:
    def __init__(self, setting: Setting, matrices: Matrices, inverse: StoredBlock, bounded: Array) -> None:
        """`bounded` lists, on the host, the coefficients that have a finite bound."""
        self._setting, self._backend, self._xp, self._inverse = setting, setting.backend, setting.backend.xp, inverse
        self.bounded, self._bounded, count = bounded, setting.backend.asarray(bounded), len(bounded)
        self._N: Block = matrices.C
        if count:
            ones = self._xp.ones((1, count))
            self._N = blocks.above(
                matrices.C.placed((count, inverse.shape[0]), np.arange(count), bounded, ones), self._N
            )

    @functools.cached_property
    def _rows(self) -> StoredBlock:
        """B'."""
        return blocks.product(cast(StoredBlock, self._N), self._inverse)

    @functools.cached_property
    def _of_all_rows(self) -> Inner:
        return self._quadratic(self._rows, len(self._setting.problem.z))

    @functools.cached_property
    def _cone(self) -> Inner:
        return Inner(self._setting, self._rows.T, len(self._setting.problem.z), is_quadratic=False)

    def _quadratic(self, rows: StoredBlock, points: int) -> Inner:
        rank = rows.shape[1] if isinstance(rows, DenseBlock) else None
        return Inner(self._setting, blocks.gram(rows.T), points, is_quadratic=True, rank=rank)

    def _limits(self, posed: Posed) -> Region:
        if not len(self.bounded):
            return posed.limits
        xp, bounds, limits = self._xp, posed.bounds, posed.limits

        def joined(bound: Array, limit: Array) -> Array:
            both = xp.empty((max(len(bound), len(limit)), self._N.shape[0]))
            both[:, : len(self.bounded)], both[:, len(self.bounded) :] = bound[:, self._bounded], limit
            return both

        return Region(self._backend, joined(bounds.lower, limits.lower), joined(bounds.upper, limits.upper))

    def suits(self, posed: Posed) -> bool:
        """Weigh its pivots against those of the lifted form, whose face holds the rows that are not on a limit."""
        count, n = self._N.shape
        if isinstance(self._inverse, SparseBlock):
            columns = cast(SparseBlock, self._rows.T)
            return count > 0 and columns.gram_terms() <= max(_FILL * columns.entries.nnz, SMALL_BLOCK)
        sample = posed.of(slice(0, _SAMPLE))
        values = self._N.times(self._inverse.times(self._descent(sample.gradient_at_zero())))
        active = min(float((self._limits(sample).clip(values) != values).sum()) / len(values), n)
        lifted = n + posed.matrices.C.shape[0]
        is_quicker = active**2 * count <= _LIFTED_ROUNDS * (lifted - active) ** 2 * lifted
        return count > 0 and is_quicker and self._backend.has_room(8 * _COPIES * count * n)

    def _descent(self, gradient: Array) -> Array:
        """Return R times the Newton step."""
        return -self._inverse.T.times(gradient)

    def solve(self, posed: Posed, standing: Standing) -> None:
        """Each round after the first corrects the rounding of the one before."""
        backend, xp, judge, held = self._backend, self._xp, self._setting.judge, len(self.bounded)
        rows = xp.arange(len(posed.z))
        x, y, gradient = xp.zeros((len(rows), self._N.shape[1])), None, posed.gradient_at_zero()
        for _ in range(_ROUNDS):
            y, standing.iterations[rows] = self._step(posed, x, y, gradient, standing.iterations[rows])
            found = judge.measure(posed, self._on_bounds(posed, x, y[:, :held]), xp.ascontiguousarray(y[:, held:]))
            is_stationary = judge.is_balanced(posed, found)
            if not posed.matrices.is_quadratic:
                is_stationary &= judge.is_near(posed, found, lengths_of(backend, self._descent(found.pull)))
            certified = judge.submit(standing, rows, posed, found, is_stationary)
            can_gain = judge.is_worth_correcting(found) & self._setting.has_iterations_left(standing.iterations[rows])
            if not len(left := backend.true_rows(can_gain & ~certified)):
                return
            posed, (rows, x, y) = posed.of(left), backend.take_rows(left, rows, x, y)
            gradient = posed.image_and_gradient(x)[1] - self._N.T.times(y)

    def _step(self, posed: Posed, x: Array, y: Array | None, gradient: Array, spent: Array) -> _Multipliers:
        """Move x, in place, by the Newton step and then back within the limits. Return the new y."""
        descent = self._descent(gradient)
        change, iterations = self._change(x, y, descent, self._limits(posed), spent)
        descent += self._rows.T.times(change)
        x += self._inverse.times(descent)
        return _Multipliers(change if y is None else y + change, iterations)

    def _on_bounds(self, posed: Posed, x: Array, y: Array) -> Array:
        if not len(self.bounded):
            return x.copy()
        bounds, signs, x = posed.bounds, y, posed.bounds.clip(x)
        if len(self.bounded) < x.shape[1]:
            signs = self._xp.zeros(x.shape)
            signs[:, self._bounded] = y
        self._xp.copyto(x, bounds.lower, where=signs > 0)
        self._xp.copyto(x, bounds.upper, where=signs < 0)
        return x

    def _change(self, x: Array, y: Array | None, descent: Array, limits: Region, spent: Array) -> _Multipliers:
        """Return the change in y that brings x within the limits after its Newton step. Without y, x is zero."""
        is_open = limits.lower == -math.inf, limits.upper == math.inf
        are_shared = len(limits.lower) == len(limits.upper) == 1
        if y is None and are_shared and (((limits.lower == 0) | is_open[0]) & ((limits.upper == 0) | is_open[1])).all():
            return self._by_moreau(descent, *is_open, spent)
        values = self._rows.times(descent)
        if y is not None:
            values += self._N.times(x)
        elif self._takes_all_rows() and self._of_all_rows.takes_kinks():
            above_zero = values - limits.lower
            values -= limits.upper
            found = self._of_all_rows.solve(Chunk(above_zero, None, Terms(Orthant(self._backend), None, values), spent))
            return _Multipliers(found.coefficients, found.iterations)
        return self._by_sides(values, y, limits, spent)

    def _by_moreau(self, descent: Array, lacks_lower: Array, lacks_upper: Array, spent: Array) -> _Multipliers:
        signs: Region = Orthant(self._backend)
        if lacks_lower.any() or not lacks_upper.all():
            where = self._xp.where
            signs = Region(self._backend, where(lacks_upper, 0.0, -math.inf), where(lacks_lower, 0.0, math.inf))
        found = self._cone.solve(Chunk(-descent, None, Terms(signs, None), spent))
        return _Multipliers(found.coefficients, found.iterations)

    def _by_sides(self, values: Array, y: Array | None, limits: Region, spent: Array) -> _Multipliers:
        """For methods that know of no kinks, a multiplier is for the nearer limit. A point that then breaks another
        gets a further pass."""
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
            y, values = step if y is None else y + step, values + self._rows.times(self._rows.T.times(step))
            is_below, is_above = values < limits.lower, values > limits.upper
            is_unseen = (is_above & is_low) | (is_below & ~is_low)
            is_unseen &= (y == 0) & (limits.lower < limits.upper)
            if is_taken is not None:
                is_unseen |= (is_below | is_above) & ~is_taken
            goes_on = is_unseen.any(axis=1) & self._setting.has_iterations_left(iterations[rows])
            if not len(left := backend.true_rows(goes_on)):
                break
            limits, (rows, values, y) = limits.of(left), backend.take_rows(left, rows, values, y)
        return _Multipliers(change, iterations)

    def _correction(self, values: Array, y: Array | None, limits: Region, is_low: Array) -> Chunk:
        where, least, is_range = self._xp.where, 0.0 if y is None else -y, limits.lower < limits.upper
        is_idle = (limits.lower == -math.inf) & (limits.upper == math.inf)
        slacks = values - where(is_low, limits.lower, where(is_idle, 0.0, limits.upper))
        lower = where((is_low & is_range) | is_idle, least, -math.inf)
        upper = where(~is_low & is_range, least, math.inf)
        start = None if y is None else on_face(y != 0)
        return Chunk(slacks, start, Terms(Region(self._backend, lower, upper), None))

    def _takes_all_rows(self) -> bool:
        count, n = self._N.shape
        if isinstance(self._rows, SparseBlock) or count <= FEW_ROWS:
            return True
        return len(self._setting.problem.z) * n >= count and count**2 <= 2 * SMALL_BLOCK

    def _worst_rows(self, values: Array, y: Array | None, limits: Region) -> Array:
        """Return those that hold a multiplier, and for each point as many broken ones as could be on their limits."""
        xp, (count, n) = self._xp, self._N.shape
        lengths = lengths_of(self._backend, self._rows.dense().entries[0])
        breaks = abs(values - limits.clip(values)) / xp.where(lengths > 0, lengths, 1.0)
        is_worst = (breaks > 0) & (breaks >= xp.sort(breaks, axis=1)[:, max(count - n, 0), None])
        is_worst &= xp.cumsum(is_worst, axis=1) <= n  # in case of ties
        return (is_worst if y is None else is_worst | (y != 0)).any(axis=0)

    def _of_some_rows(self, chunk: Chunk, taken: Array) -> _Multipliers:
        backend, region, step = self._backend, chunk.terms.region, self._xp.zeros(chunk.z.shape)
        if not len(taken):
            return _Multipliers(step, cast(Array, chunk.spent))
        rows = DenseBlock(backend, self._rows.dense().entries[0][taken])
        z, lower, upper = (self._xp.ascontiguousarray(a[:, taken]) for a in (chunk.z, region.lower, region.upper))
        start = None if chunk.x0 is None else self._xp.ascontiguousarray(chunk.x0[:, taken])
        part = Chunk(z, start, Terms(Region(backend, lower, upper), None), chunk.spent)
        found = self._quadratic(rows, len(z)).solve(part)
        step[:, taken] = found.coefficients
        return _Multipliers(step, found.iterations)


def bounded_coefficients(posed: Posed) -> Array:
    xp, bounds = posed.bounds.xp, posed.bounds
    return np.flatnonzero(CPU.asarray(xp.any(xp.isfinite(bounds.lower) | xp.isfinite(bounds.upper), axis=0)))
