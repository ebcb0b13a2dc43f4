"""Takes chunks of points through the plan for one matrix."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ..backends.base import Backend
from ..backends.types import Array
from ..methods.base import Stage
from ..operators.base import Operator
from ..operators.dense import DenseOperator
from ..operators.gram import GramOperator
from ..problem.answers import Answers
from ..problem.batch import Batch
from ..problem.description import Chunk, Problem
from ..problem.export import export
from ..problem.quadratic import QuadraticGenerators
from . import plan
from .driver import Driver
from .observers import Observer
from .quadratic import Quadratic
from .reduction import Reduction


class Loaded(NamedTuple):
    """All that has to reach the device for one chunk."""

    chunk: Chunk
    row_factors: Array | None
    operator: Operator | None = None
    """That of its own matrices, if they differ and are solved together."""


def through_stages(
    problem: Problem,
    operator: Operator,
    chunk: Chunk,
    stages: Sequence[Stage],
    observer: Observer,
    fallback: plan.Fallback | None = None,
) -> Answers:
    batch = Batch(problem, operator, chunk)
    driver = Driver(batch, observer)
    driver.run(stages)
    if fallback and driver.has_work(fallback.follow_up) and fallback.storage.copy_fits():
        batch.move_to(fallback.storage.dense_copy())
        driver.run(plan.resume(problem, batch.operator, fallback))
    observer.methods.update(dict.fromkeys(driver.names))
    return export(batch)


class Run:
    """For points that share their matrix."""

    def __init__(self, problem: Problem, backend: Backend) -> None:
        self._problem, self._backend = problem, backend
        self._operator = plan.first_operator(problem, backend)
        self._plan = plan.choose(problem, self._operator)
        self.chunk_points = self._plan.chunk_points
        self._reduction: Reduction | None = None
        if self._plan.reduces and isinstance(self._operator, DenseOperator):
            self._reduction = Reduction(problem, self._operator)

    def load(self, rows: slice) -> Loaded:
        return Loaded(*self._problem.chunk(rows, self._backend))

    def answer(self, rows: slice, loaded: Loaded, observer: Observer) -> Answers:
        return self.solve(loaded.chunk, observer)

    def solve(self, chunk: Chunk, observer: Observer) -> Answers:
        def stages(chunk: Chunk) -> Answers:
            return through_stages(
                self._problem, self._operator, chunk, self._plan.stages, observer, self._plan.fallback
            )

        def by_own_plan(problem: Problem, operator: Operator, chunk: Chunk) -> Answers:
            return through_stages(problem, operator, chunk, plan.choose(problem, operator).stages, observer)

        if self._reduction and (found := self._reduction.answer(chunk, by_own_plan)):
            if len(rows := self._backend.xp.flatnonzero(~found.converged)):
                found.put(rows, stages(chunk.of(rows)))
            return found
        if not isinstance(self._operator, GramOperator):
            return stages(chunk)
        found, is_too_coarse = Quadratic(self._problem, self._operator).answer(chunk, stages)
        if len(rows := self._backend.xp.flatnonzero(is_too_coarse)):
            found.put(rows, self._with_less_padding(chunk.of(rows), found.iterations[rows], observer))
        return found

    def _with_less_padding(self, chunk: Chunk, spent: Array, observer: Observer) -> Answers:
        problem = self._problem
        assert isinstance(problem.generators, QuadraticGenerators)
        allowed = None if problem.max_iter is None else problem.max_iter - int(spent.max())
        finer = replace(problem, generators=problem.generators.with_less_padding(), max_iter=allowed)
        found = Run(finer, self._backend).solve(chunk, observer)
        found.iterations += spent
        return found
