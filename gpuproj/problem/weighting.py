"""Weights, gaps and a ridge only change the rows of A and z.

A row is multiplied by the root of its weight, and a gap has the weight zero. A ridge adds rows of *damping*: its root
times the identity below A, and zeros below z. With a penalty L, the rows below A are those of L, and the ridge is their
weight.
"""

from __future__ import annotations

from typing import NamedTuple, cast

from ..backends import home_of
from ..backends.base import Backend
from ..backends.types import Array, CsrMatrix
from ..operators.damped import with_damping_rows
from . import blocks
from .blocks import DenseBlock, StoredBlock
from .generators import (
    BlockedGenerators,
    DampedGenerators,
    DenseGenerators,
    Generators,
    MatrixFreeGenerators,
    SparseGenerators,
    StackedGenerators,
)
from .spread import Spread

_WIDE = 2  # generators a row; damping below such an A would be most of the matrix
_FEW_GENERATORS = 64  # up to so many, its rows cost less than a point's pivots


class Weighting(NamedTuple):
    rows: int
    n: int
    weights: Spread | None
    ridge: Spread | None
    has_gaps: bool
    """Whether z has NaN, which is then taken for zero."""
    gaps_differ: bool
    """Whether such an entry also needs its weight set to zero, point by point."""
    penalty_rows: int | None = None
    """Those of L, which are below A already."""

    @property
    def varies(self) -> bool:
        return self.gaps_differ or any(part is not None and not part.is_shared for part in (self.weights, self.ridge))

    @property
    def damping_rows(self) -> int:
        return self.n if self.ridge is not None and self.penalty_rows is None else 0

    def row_factors(self, rows: slice, backend: Backend, is_gap: Array | None = None) -> Array | None:
        xp, m = backend.xp, self.rows
        weights = None if self.weights is None else self.weights.take(rows, backend)
        if is_gap is not None:
            weights = xp.where(is_gap, 0.0, 1.0 if weights is None else weights)
        if self.penalty_rows is None or self.ridge is None:
            if weights is None:
                return None
            return xp.sqrt(xp.broadcast_to(weights, (len(weights), m)), out=xp.empty((len(weights), m)))
        ridge, weights = self.ridge.take(rows, backend), xp.ones((1, 1)) if weights is None else weights
        factors = xp.empty((max(len(weights), len(ridge)), m + self.penalty_rows))
        factors[:, :m], factors[:, m:] = xp.sqrt(weights), xp.sqrt(ridge)[:, None]
        return factors

    def damping(self, rows: slice, backend: Backend) -> Array | None:
        return backend.xp.sqrt(self.ridge.take(rows, backend)) if self.ridge and self.penalty_rows is None else None

    def apply(self, z: Array, rows: slice, backend: Backend) -> tuple[Array, Array | None]:
        """Return some points as the solvers see them, and the factors of their rows."""
        xp, m, is_gap = backend.xp, self.rows, None
        if self.has_gaps:
            is_gap = xp.isnan(z)
            z = xp.where(is_gap, 0, z)
        factors = self.row_factors(rows, backend, is_gap if self.gaps_differ else None)
        if factors is None and self.ridge is None:
            return z, None
        extended = xp.zeros((len(z), m + self.damping_rows + (self.penalty_rows or 0)))
        xp.multiply(z, 1.0 if factors is None else factors[:, :m], out=extended[:, :m])
        return extended, factors


def with_penalty(generators: Generators, penalty: Generators, batch: tuple[int, ...]) -> Generators:
    """Return A with L below it, where A is."""
    home = home_of(generators.matrix)
    with home.active():
        top = blocks.block_of(home, generators)
        whole = blocks.above(top, blocks.like(top, cast(StoredBlock, blocks.block_of(home, penalty))))
    if isinstance(generators, StackedGenerators):
        return StackedGenerators(cast(DenseBlock, whole).entries, batch)
    return whole.generators()


def _weighted_free(home: Backend, generators: Generators, factors: Array, damping: float | None) -> Generators:
    block, n = blocks.block_of(home, generators).scaled(factors[None]), generators.shape[1]
    if damping is not None:
        block = blocks.above(block, blocks.FreeBlock(home, (n, n), lambda x: damping * x, lambda r: damping * r))
    return block.generators()


def _weighted_dense(home: Backend, matrix: Array, factors: Array | None, root: float | None) -> Generators:
    m, n = matrix.shape
    if factors is not None:
        home.require_memory(8 * m * n, "A copy of A with its weights")
        matrix = home.xp.multiply(matrix, factors[:, None], dtype="float64")
    if root is not None and n > max(_WIDE * m, _FEW_GENERATORS) and m:
        return DampedGenerators(matrix.astype("float64", copy=False), root)
    matrix = matrix if root is None else with_damping_rows(home, matrix, root)
    return DenseGenerators(matrix, matrix.shape)


def _weighted_sparse(home: Backend, rows: CsrMatrix, factors: Array, damping: float | None) -> CsrMatrix:
    xp, n = home.xp, rows.shape[1]
    values = rows.data * factors[xp.searchsorted(rows.indptr, xp.arange(rows.nnz), side="right") - 1]
    if damping is None:
        return home.csr_from_parts(values, rows.indices, rows.indptr, n)
    added = xp.full(n, damping), xp.arange(n), rows.nnz + xp.arange(1, n + 1)
    values, indices, starts = map(xp.concatenate, zip((values, rows.indices, rows.indptr), added, strict=True))
    return home.csr_from_parts(values, indices, starts, n)


def weighted(generators: Generators, factors: Array | None, damping: Array | None) -> Generators:
    """Return A with the rows of one point, where A is. `factors` has one row, and `damping` one entry."""
    if factors is None and damping is None:
        return generators
    home, root = home_of(generators.matrix), None if damping is None else float(damping[0])
    result: Generators
    with home.active():
        given = None if factors is None else home.asarray(factors[0])
        of_rows = home.xp.ones(generators.shape[0]) if given is None else given
        if isinstance(generators, BlockedGenerators):
            result = BlockedGenerators(generators.blocks, given, root)
        elif isinstance(generators, MatrixFreeGenerators):
            result = _weighted_free(home, generators, of_rows, root)
        elif isinstance(generators, SparseGenerators):
            rows = _weighted_sparse(home, home.csr(generators.matrix), of_rows, root)
            result = SparseGenerators(rows, rows.shape)
        else:
            result = _weighted_dense(home, cast(Array, generators.matrix), given, root)
    result.zeros_count = generators.zeros_count
    return result
