"""The dual form, whose coefficients are the multipliers. It needs a G that is well enough conditioned to invert.

With G = R'R, and N for the rows of the bounds and of C, its generators are B = inv(R')N'. It is the quicker form where
few rows are on their limits.
"""

from __future__ import annotations

import functools
from typing import cast

import numpy as np

from ...backends import CPU
from ...backends.types import Array
from ...problem import blocks
from ...problem.blocks import Block, DenseBlock, SparseBlock, StoredBlock
from ...problem.constrained import Matrices, Posed, Standing
from ...problem.constrained_judge import MOST_INVERSE
from ...problem.judge import lengths_of
from ...problem.region import Region
from .inner import Setting
from .multipliers import Multipliers

_ROUNDS = 3  # each gains as many digits as G has left
_COPIES = 6  # of G, or of B'B, that forming, checking and factoring it take
_SAMPLE = 32  # points, which show how many rows will be on their limits
_LIFTED_ROUNDS = 4  # that the other form takes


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
    return DenseBlock(backend, inverse * matrices.units.T) if (inverse**2).sum() <= MOST_INVERSE else None


class Dual:
    def __init__(self, setting: Setting, matrices: Matrices, inverse: StoredBlock, bounded: Array) -> None:
        """`bounded` lists, on the host, the coefficients that have a finite bound."""
        self._setting, self._backend, self._xp, self._inverse = setting, setting.backend, setting.backend.xp, inverse
        self._bounded, count = setting.backend.asarray(bounded), len(bounded)
        self._N: Block = matrices.C
        if count:
            ones = self._xp.ones((1, count))
            self._N = blocks.above(
                matrices.C.placed((count, inverse.shape[0]), np.arange(count), bounded, ones), self._N
            )

    @functools.cached_property
    def _multipliers(self) -> Multipliers:
        return Multipliers(self._setting, blocks.product(cast(StoredBlock, self._N), self._inverse))

    def _limits(self, posed: Posed) -> Region:
        if not len(self._bounded):
            return posed.limits
        xp, bounds, limits = self._xp, posed.bounds, posed.limits

        def joined(bound: Array, limit: Array) -> Array:
            both = xp.empty((max(len(bound), len(limit)), self._N.shape[0]))
            both[:, : len(self._bounded)], both[:, len(self._bounded) :] = bound[:, self._bounded], limit
            return both

        return Region(self._backend, joined(bounds.lower, limits.lower), joined(bounds.upper, limits.upper))

    def suits(self, posed: Posed) -> bool:
        """Weigh its pivots against those of the lifted form, whose face holds the rows that are not on a limit."""
        count, n = self._N.shape
        if isinstance(self._inverse, SparseBlock):
            columns = cast(SparseBlock, self._multipliers.rows.T)
            return count > 0 and not columns.gram_fills_in()
        sample = posed.of(slice(0, _SAMPLE))
        values = self._N.times(self._inverse.times(self._descent(sample.gradient_at_zero())))
        active = min(float((self._limits(sample).clip(values) != values).sum()) / len(values), n)
        lifted = n + posed.matrices.C.shape[0]
        is_quicker = active**2 * count <= _LIFTED_ROUNDS * (lifted - active) ** 2 * lifted
        return count > 0 and is_quicker and self._backend.has_room(8 * _COPIES * count * n)

    def _descent(self, gradient: Array) -> Array:
        """Return R times the Newton step."""
        descent = self._inverse.T.times(gradient)
        return self._xp.negative(descent, out=descent)

    def solve(self, posed: Posed, standing: Standing) -> None:
        """Each round after the first corrects the rounding of the one before."""
        backend, xp, judge, held = self._backend, self._xp, self._setting.judge, len(self._bounded)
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

    def _step(self, posed: Posed, x: Array, y: Array | None, gradient: Array, spent: Array) -> tuple[Array, Array]:
        """Move x, in place, by the Newton step and then back within the limits. Return the new y and iterations."""
        descent, multipliers = self._descent(gradient), self._multipliers
        if y is None:
            change, iterations = multipliers.first(descent, self._limits(posed), spent)
        else:
            values = self._N.times(x) + multipliers.rows.times(descent)
            change, iterations = multipliers.change(values, y, self._limits(posed), spent)
        descent += multipliers.rows.T.times(change)
        x += self._inverse.times(descent)
        return change if y is None else y + change, iterations

    def _on_bounds(self, posed: Posed, x: Array, y: Array) -> Array:
        if not len(self._bounded):
            return x.copy()
        bounds, signs, x = posed.bounds, y, posed.bounds.clip(x)
        if len(self._bounded) < x.shape[1]:
            signs = self._xp.zeros(x.shape)
            signs[:, self._bounded] = y
        self._xp.copyto(x, bounds.lower, where=signs > 0)
        self._xp.copyto(x, bounds.upper, where=signs < 0)
        return x


def bounded_coefficients(posed: Posed) -> Array:
    xp, bounds = posed.bounds.xp, posed.bounds
    return np.flatnonzero(CPU.asarray(xp.any(xp.isfinite(bounds.lower) | xp.isfinite(bounds.upper), axis=0)))
