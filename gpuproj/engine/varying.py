"""Takes chunks of points whose matrices differ.

A whole chunk is solved together if its matrices are small enough to pivot on, or on a GPU to factor as a batch. Any
point that is left then becomes a problem of its own, with the plan for its own matrix.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace

from ..backends.base import Backend
from ..backends.types import EVERY, Array, rows_of
from ..operators.base import Operator
from ..operators.gram import GramOperator
from ..operators.stacked import VaryingOperator
from ..problem.answers import Found
from ..problem.description import Chunk, Problem
from ..problem.generators import Generators, ImplicitGenerators, StackedGenerators
from ..problem.judge import is_attainable
from ..problem.quadratic import StackedQuadratic
from ..problem.weighting import weighted
from . import plan
from .observers import Observer
from .quadratic import Quadratic
from .run import Loaded, Run
from .stages import FIT, QUADRATIC, hand_on, through_stages


class OwnMatrices:
    """Makes the matrices of some points, with their weights and damping."""

    def __init__(self, problem: Problem, backend: Backend) -> None:
        self._problem, self._backend = problem, backend

    @functools.cached_property
    def _shared(self) -> tuple[Array, Callable[[], None]]:
        backend, generators = self._backend, self._problem.generators
        entries = generators.entries(backend) if isinstance(generators, ImplicitGenerators) else generators.matrix
        shared = backend.xp.ascontiguousarray(backend.asarray(entries, "float64"))[None]  # type: ignore[arg-type]
        return shared, backend.mark()  # the next chunk may be loaded on another stream

    def _unweighted(self, rows: slice) -> Array:
        if isinstance(generators := self._problem.generators, StackedGenerators):
            return generators.stack.take(rows, self._backend, None)
        shared, wait = self._shared
        wait()
        return shared

    def _damping(self, rows: slice) -> Array | None:
        return self._problem.weighting and self._problem.weighting.damping(rows, self._backend)

    def _varying(self, rows: slice, factors: Array | None) -> VaryingOperator:
        return VaryingOperator(
            self._backend, rows.stop - rows.start, self._unweighted(rows), factors, self._damping(rows)
        )

    def operator(self, rows: slice, factors: Array | None) -> Operator:
        if isinstance(generators := self._problem.generators, StackedQuadratic):
            return generators.operator(rows, self._backend)
        return self._varying(rows, factors)

    def entries(self, rows: slice, factors: Array | None) -> Array:
        return self._varying(rows, factors).columns_of(EVERY).swapaxes(1, 2)

    def generators(self, row: slice, factors: Array | None) -> Generators:
        """Return those of one point."""
        generators = self._problem.generators
        if isinstance(generators, StackedGenerators):
            generators = generators.one(generators.stack.take(row, self._backend, None)[0])
        return weighted(generators, factors, self._damping(row))


class VaryingRun:
    def __init__(self, problem: Problem, backend: Backend) -> None:
        self._problem, self._backend, self._own = problem, backend, OwnMatrices(problem, backend)
        self._stages, self.chunk_points, *_ = plan.for_varying(problem, backend)

    def load(self, rows: slice) -> Loaded:
        chunk, factors = self._problem.chunk(rows, self._backend)
        return Loaded(chunk, factors, self._own.operator(rows, factors) if self._stages else None)

    def answer(self, rows: slice, loaded: Loaded, observer: Observer) -> Found:
        problem, backend, (chunk, factors, operator) = self._problem, self._backend, loaded
        if operator is None:  # the chunk is one point
            return self._alone(rows.start, chunk, factors, observer)
        found = self._together(chunk, operator, observer)
        if not is_attainable(problem.tol) or observer.stopped:
            return found

        def alone(point: Chunk, place: Array) -> Found:
            own_factors = None if factors is None else rows_of(factors, place)
            return self._alone(rows.start + int(place[0]), point, own_factors, observer)

        is_done = found.converged
        if problem.max_iter is not None:
            is_done = is_done | (found.iterations >= problem.max_iter)
        return hand_on(backend, found, is_done, chunk._replace(spent=found.iterations), alone, at_once=1)

    def _together(self, chunk: Chunk, operator: Operator, observer: Observer) -> Found:
        def stages(chunk: Chunk) -> Found:
            return through_stages(QUADRATIC, self._problem, operator, chunk, self._stages, observer)

        if isinstance(operator, GramOperator):
            return Quadratic(self._problem, operator).answer(chunk, stages, seeks_rays=False)[0]
        return through_stages(FIT, self._problem, operator, chunk, self._stages, observer)

    def _alone(self, row: int, chunk: Chunk, factors: Array | None, observer: Observer) -> Found:
        problem, rows = self._problem, slice(row, row + 1)
        own = replace(problem, generators=self._own.generators(rows, factors), z=problem.z[rows])
        observer.first_row = row
        return Run(own, self._backend).solve(chunk, observer)
