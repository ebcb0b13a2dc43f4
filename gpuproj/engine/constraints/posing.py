"""Writes out the chunks of a problem with constraints."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple, cast

from ..._errors import NotFinite
from ...backends.base import Backend
from ...backends.finite import check_finite
from ...backends.types import Array
from ...operators.gram import GramOperator
from ...problem import blocks
from ...problem.blocks import SMALL_BLOCK, Block, DenseBlock, FreeBlock, StoredBlock
from ...problem.constrained import Matrices, Posed
from ...problem.description import Problem
from ...problem.generators import Generators, StackedGenerators
from ...problem.judge import SPECTRUM_UP_TO
from ...problem.quadratic import StackedQuadratic
from ...problem.region import Region
from ..varying import OwnMatrices
from .multipliers import FEW_ROWS, MOST_ROWS
from .powers import Powers, tamed_matrices, tamed_points

_BROKEN_ROWS = 8  # for each coefficient, that a point brings in over all its passes
_WORKING_ARRAYS = 4  # times those of a chunk without constraints


class Loaded(NamedTuple):
    posed: Posed
    x0: Array | None
    powers: Powers


class Poser:
    def __init__(self, problem: Problem, backend: Backend) -> None:
        assert problem.constraints is not None and problem.terms is not None
        # Bounds that were moved in to float32 numbers might conflict with the limits.
        self._problem = replace(problem, terms=problem.terms._replace(single=False))
        self._backend, self._constraints = backend, problem.constraints
        self._has_total = problem.terms.total is not None
        (m, n), k, tuning = problem.generators.shape, problem.constraints.C.shape[0], backend.tuning
        m += problem.weighting.damping_rows if problem.weighting and problem.varies else 0
        self._own, self._shared = OwnMatrices(problem, backend), None
        if problem.varies or isinstance(problem.constraints.C, StackedGenerators):
            entries = (max(m, n) + k + 1) * (n + k + 1)
            self.chunk_points = max(tuning.stack_chunk_bytes // (8 * _WORKING_ARRAYS * entries), 1)
            self.chunk_points = self.chunk_points if n + k <= SPECTRUM_UP_TO else 1
        else:
            self._shared = self._matrices(slice(0, 1), None)
            self.chunk_points = max(tuning.chunk_bytes // (8 * (m + 2 * (n + k) + 1)), 1)
            if k > MOST_ROWS and isinstance(self._shared[0].objective, DenseBlock):  # so that few of them get broken
                self.chunk_points = min(self.chunk_points, max(FEW_ROWS // (_BROKEN_ROWS * max(n, 1)), 1))

    def pose(self, rows: slice) -> Loaded:
        backend, xp = self._backend, self._backend.xp
        chunk, factors = self._problem.chunk(rows, backend)
        z, (region, linear, _) = xp.ascontiguousarray(chunk.z, "float64"), chunk.terms
        check_finite(self._problem.name, z)
        (matrices, powers), k = self._shared or self._matrices(rows, factors), self._constraints.C.shape[0]

        def with_total(limit: Array) -> Array:
            whole = xp.empty((max(len(limit), len(region.total) if self._has_total else 1), k + self._has_total))
            whole[:, :k] = limit
            if self._has_total:
                whole[:, k] = region.total
            return whole

        limits = (with_total(limit.take(rows, backend)) for limit in self._constraints[1:])
        bounds = Region(backend, *region.bounds(matrices.C.shape[1]))
        posed, powers = tamed_points(Posed(matrices, z, linear, bounds, Region(backend, *limits)), powers)
        return Loaded(posed, chunk.x0 if powers.are_zero else None, powers)

    def _matrices(self, rows: slice, factors: Array | None) -> tuple[Matrices, Powers]:
        backend, problem = self._backend, self._problem
        generators = problem.generators
        is_stack = rows.stop - rows.start > 1
        if problem.varies and is_stack:
            objective: Block = DenseBlock(backend, self._own.entries(rows, factors))
        else:
            generators = self._own.generators(rows, factors) if problem.varies else generators
            objective = blocks.block_of(backend, generators)
        m, n = objective.shape
        if is_stack or (n <= SPECTRUM_UP_TO and m * n <= SMALL_BLOCK):
            objective = objective.dense()
        lengths, floor = self._lengths(objective, generators), None
        if problem.is_quadratic and not n:
            floor = backend.xp.zeros((1, 1))
        elif problem.is_quadratic:
            checked = generators.operator(rows, backend) if isinstance(generators, StackedQuadratic) else None
            floor = cast(GramOperator, checked or generators.on(backend)).curvature.floor[:, None]
            if isinstance(objective, StoredBlock):
                objective = cast(StoredBlock, blocks.plus(objective, objective.T)).mapped(lambda twice: twice / 2)
        return tamed_matrices(Matrices(objective, self._rows(rows, objective), lengths, floor))

    def _lengths(self, objective: Block, generators: Generators) -> Array:
        backend, xp = self._backend, self._backend.xp
        if isinstance(objective, FreeBlock):
            operator = generators.on(backend)
            return (operator.nonzero / operator.scale)[None]
        assert isinstance(objective, StoredBlock)
        if self._problem.is_quadratic:
            return xp.sqrt(abs(objective.diagonal()))
        squares = objective.column_squares()
        if not xp.isfinite(squares).all():
            if not self._problem.varies:
                generators.on(backend)  # which names the entry, unless only its square is out of range
            elif not xp.isfinite(objective.mapped(lambda entries: 0 * entries).column_squares()).all():
                raise NotFinite("A")
        return xp.sqrt(squares)

    def _rows(self, rows: slice, objective: Block) -> StoredBlock:
        backend, given = self._backend, self._constraints.C
        if isinstance(given, StackedGenerators):
            C: StoredBlock = DenseBlock(backend, backend.xp.ascontiguousarray(given.stack.take(rows, backend)))
        else:
            C = cast(StoredBlock, blocks.block_of(backend, given))
        C = blocks.like(objective, C)
        if not self._has_total:
            return C
        return cast(StoredBlock, blocks.above(C, DenseBlock(backend, backend.xp.ones((1, C.shape[1])))))
