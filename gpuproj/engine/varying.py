"""Takes chunks of points whose matrices differ.

A whole chunk is solved together if its matrices are small enough to pivot on, or on a GPU to factor as a batch. Any
point that is left then becomes a problem of its own, with the plan for its own matrix.
"""

from __future__ import annotations

from dataclasses import replace

from ..backends.base import Backend
from ..backends.types import Array, rows_of
from ..operators.base import Operator
from ..operators.gram import GramOperator
from ..operators.stacked import VaryingOperator
from ..problem.answers import Answers
from ..problem.description import Chunk, Problem
from ..problem.generators import DenseGenerators, Generators, ImplicitGenerators, StackedGenerators
from ..problem.judge import is_attainable
from ..problem.quadratic import DenseQuadratic, StackedQuadratic
from ..problem.weighting import weighted
from . import plan
from .observers import Observer
from .quadratic import Quadratic
from .run import Loaded, Run, through_stages


class VaryingRun:
    def __init__(self, problem: Problem, backend: Backend) -> None:
        self._problem, self._backend = problem, backend
        self._stages, self.chunk_points, *_ = plan.for_varying(problem, backend)
        self._shared: Array | None = None
        generators = problem.generators
        if self._stages and not isinstance(generators, StackedGenerators):
            entries = generators.entries(backend) if isinstance(generators, ImplicitGenerators) else generators.matrix
            self._shared = backend.xp.ascontiguousarray(backend.asarray(entries, "float64"))[None]  # type: ignore[arg-type]

    def load(self, rows: slice) -> Loaded:
        chunk, factors = self._problem.chunk(rows, self._backend)
        return Loaded(chunk, factors, self._operator(rows, factors) if self._stages else None)

    def _operator(self, rows: slice, factors: Array | None) -> Operator:
        backend, generators = self._backend, self._problem.generators
        if isinstance(generators, StackedQuadratic):
            return generators.operator(rows, backend)
        matrices = (
            generators.stack.take(rows, backend, None) if isinstance(generators, StackedGenerators) else self._shared
        )
        assert matrices is not None
        return VaryingOperator(backend, rows.stop - rows.start, matrices, factors, self._damping(rows))

    def answer(self, rows: slice, loaded: Loaded, observer: Observer) -> Answers:
        problem, backend, (chunk, factors, operator) = self._problem, self._backend, loaded
        if operator is None:  # the chunk is one point
            return self._alone(rows.start, chunk, factors, problem.max_iter, observer)
        answers = self._together(chunk, operator, observer)
        left = ~answers.converged
        if problem.max_iter is not None:
            left &= answers.iterations < problem.max_iter
        if not (is_attainable(problem.tol) and left.any()) or observer.stopped:
            return answers
        places = backend.xp.flatnonzero(left)
        for place in (int(places[i]) for i in range(len(places))):
            one, spent = slice(place, place + 1), int(answers.iterations[place])
            allowed = None if problem.max_iter is None else problem.max_iter - spent
            own_factors = None if factors is None else rows_of(factors, one)
            found = self._alone(rows.start + place, chunk.of(one), own_factors, allowed, observer)
            found.iterations += spent
            answers.put(one, found)
        return answers

    def _together(self, chunk: Chunk, operator: Operator, observer: Observer) -> Answers:
        def stages(chunk: Chunk) -> Answers:
            return through_stages(self._problem, operator, chunk, self._stages, observer)

        if isinstance(operator, GramOperator):
            return Quadratic(self._problem, operator).answer(chunk, stages, seeks_rays=False)[0]
        return stages(chunk)

    def _damping(self, rows: slice) -> Array | None:
        return self._problem.weighting and self._problem.weighting.damping(rows, self._backend)

    def _own_generators(self, rows: slice, factors: Array | None) -> Generators:
        generators = self._problem.generators
        if isinstance(generators, StackedGenerators):
            matrix = generators.stack.take(rows, self._backend, None)[0]
            generators = (DenseQuadratic if self._problem.is_quadratic else DenseGenerators)(matrix, matrix.shape)
            generators.zeros_count = self._problem.generators.zeros_count
        return weighted(generators, factors, self._damping(rows))

    def _alone(
        self, row: int, chunk: Chunk, factors: Array | None, max_iter: int | None, observer: Observer
    ) -> Answers:
        problem, rows = self._problem, slice(row, row + 1)
        own = replace(problem, generators=self._own_generators(rows, factors), z=problem.z[rows], max_iter=max_iter)
        observer.first_row = row
        return Run(own, self._backend).solve(chunk, observer)
