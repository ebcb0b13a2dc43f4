"""Takes chunks of points through the plan for one matrix."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import NamedTuple

from ..backends.base import Backend
from ..backends.types import EVERY, Array, Rows
from ..operators.base import Operator
from ..operators.dense import DenseOperator
from ..operators.gram import GramOperator
from ..problem.answers import Answers, Found, QuadraticAnswers
from ..problem.description import Chunk, Problem
from ..problem.judge import is_attainable
from ..problem.quadratic import QuadraticGenerators
from . import plan
from .by_products import FIRST_ORDER
from .driver import Driver
from .observers import Observer
from .quadratic import Quadratic, without_variables
from .reduction import Reduction
from .root import Root, root_fits
from .stages import FIT, QUADRATIC, AnyFound, Kind, hand_on, through_stages


class Loaded(NamedTuple):
    """All that has to reach the device for one chunk."""

    chunk: Chunk
    row_factors: Array | None
    operator: Operator | None = None
    """That of its own matrices, if they differ and are solved together."""


class Run:
    """For points that share their matrix."""

    def __init__(self, problem: Problem, backend: Backend) -> None:
        self._problem, self._backend = problem, backend
        self._operator = plan.first_operator(problem, backend)
        self._plan = plan.choose(problem, self._operator)
        self.chunk_points = self._plan.chunk_points
        self._root: Root | None = None
        self._reduction: Reduction | None = None
        if self._plan.reduces and isinstance(self._operator, DenseOperator):
            self._reduction = Reduction(problem, self._operator)

    def load(self, rows: slice) -> Loaded:
        return Loaded(*self._problem.chunk(rows, self._backend))

    def answer(self, rows: slice, loaded: Loaded, observer: Observer) -> Found:
        return self.solve(loaded.chunk, observer)

    def solve(self, chunk: Chunk, observer: Observer) -> Found:
        return self._minimise(chunk, observer) if self._problem.is_quadratic else self._fit(chunk, observer)

    def by_stages(self, chunk: Chunk, observer: Observer) -> Found:
        """Do the same for a QP without measuring its answers, or looking for a ray."""
        if not (self._problem.is_quadratic and isinstance(self._operator, GramOperator)):
            return self.solve(chunk, observer)
        if chunk.terms.below_zero is None:
            return self._through_stages(QUADRATIC, chunk, observer)
        return through_stages(QUADRATIC, self._problem, self._operator, chunk, self._plan.stages[:1], observer)

    def takes_kinks(self) -> bool:
        return self._problem.is_quadratic and any(stage.opens for stage in self._plan.stages[:1])

    def _through_stages(self, kind: Kind[AnyFound], chunk: Chunk, observer: Observer) -> AnyFound:
        return through_stages(kind, self._problem, self._operator, chunk, self._plan.stages, observer, self._fall_back)

    def _fall_back(self, driver: Driver) -> None:
        for stages in self._plan.later:
            if driver.has_work(follow_up=False):
                driver.run(stages())
        fallback = self._plan.fallback
        if not fallback or (fallback.is_repeated and self._operator.has_sparse_factor()):
            return
        if driver.has_work(fallback.follow_up) and fallback.storage.copy_fits():
            driver.batch.move_to(fallback.storage.dense_copy())
            driver.run(plan.resume(self._problem, driver.batch.operator, fallback))

    def _fit(self, chunk: Chunk, observer: Observer) -> Answers:
        def by_own_plan(problem: Problem, operator: Operator, chunk: Chunk) -> Answers:
            return through_stages(FIT, problem, operator, chunk, plan.choose(problem, operator).stages, observer)

        def against_a(part: Chunk, _: Rows) -> Answers:
            return self._through_stages(FIT, part, observer)

        if self._reduction and (found := self._reduction.answer(chunk, by_own_plan)):
            return hand_on(self._backend, found, found.converged, chunk, against_a)
        return against_a(chunk, EVERY)

    def _minimise(self, chunk: Chunk, observer: Observer) -> QuadraticAnswers:
        problem, generators, operator = self._problem, self._problem.generators, self._operator
        if not (isinstance(generators, QuadraticGenerators) and isinstance(operator, GramOperator)):
            return without_variables(self._backend, len(chunk.z))

        def with_less_padding(part: Chunk, _: Rows) -> QuadraticAnswers:
            finer = replace(problem, generators=generators.with_less_padding())
            return Run(finer, self._backend)._minimise(part, observer)

        def by_root(part: Chunk, rows: Rows) -> QuadraticAnswers:
            self._root = self._root or Root(problem, generators, self._backend, quadratic.slope_noise)
            new = quadratic.from_root(part, self._root.solve(part, observer))
            worse = self._backend.true_rows(~(new.converged | (new.objective <= found.objective[rows])))
            for name in ("coefficients", "objective", "residual", "gradient"):
                getattr(new, name)[worse] = getattr(found, name)[rows][worse]
            return new

        quadratic = Quadratic(problem, operator)
        stages = functools.partial(self._through_stages, QUADRATIC, observer=observer)
        found, is_too_coarse, is_settled = quadratic.answer(chunk, stages)
        chunk = chunk._replace(spent=found.iterations)
        if (found.converged | found.is_unbounded).all():
            return found
        needs_root = ~(found.converged | found.is_unbounded | is_too_coarse)
        needs_root &= is_settled | (problem.method not in FIRST_ORDER)
        needs_root &= is_attainable(problem.tol) and root_fits(self._backend, operator.shape[1])
        if problem.max_iter is not None:
            needs_root &= found.iterations < problem.max_iter
        found = hand_on(self._backend, found, ~needs_root, chunk, by_root)
        return hand_on(self._backend, found, ~is_too_coarse, chunk, with_less_padding)
