"""Takes chunks of points whose matrices differ.

The per-point solvers take a whole chunk together, if its matrices are small enough to pivot on. Any point that is left
then becomes a problem of its own, with the plan for its own matrix.
"""

from __future__ import annotations

from dataclasses import replace

from ..backends.base import Backend
from ..backends.types import Array, rows_of
from ..operators.base import Operator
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
from .run import Run, through_stages


class VaryingRun:
    def __init__(self, problem: Problem, backend: Backend) -> None:
        self._problem, self._backend = problem, backend
        self._stages, self.chunk_points, *_ = plan.for_varying(problem, backend)
        self._shared: Array | None = None
        generators = problem.generators
        if self._stages and not isinstance(generators, StackedGenerators):
            entries = generators.entries(backend) if isinstance(generators, ImplicitGenerators) else generators.matrix
            self._shared = backend.xp.ascontiguousarray(backend.asarray(entries, "float64"))[None]  # type: ignore[arg-type]

    def answer(self, rows: slice, observer: Observer) -> Answers:
        problem, backend = self._problem, self._backend
        chunk, factors = problem.chunk(rows, backend)
        if not self._stages:  # the chunk is one point
            return self._alone(rows.start, chunk, factors, problem.max_iter, observer)
        answers = self._together(rows, chunk, factors, observer)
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

    def _together(self, rows: slice, chunk: Chunk, factors: Array | None, observer: Observer) -> Answers:
        problem, backend, generators = self._problem, self._backend, self._problem.generators
        operator: Operator

        def stages(chunk: Chunk) -> Answers:
            return through_stages(problem, operator, chunk, self._stages, observer)

        if isinstance(generators, StackedQuadratic):
            operator = gram = generators.operator(rows, backend)
            return Quadratic(problem, gram).answer(chunk, stages, seeks_rays=False)[0]
        matrices = (
            generators.stack.take(rows, backend, None) if isinstance(generators, StackedGenerators) else self._shared
        )
        assert matrices is not None
        operator = VaryingOperator(backend, len(chunk.z), matrices, factors, self._damping(rows))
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
