"""Takes a chunk through its stages, and hands on the points that one way of solving them leaves."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar, cast

from ..backends.base import Backend
from ..backends.types import EVERY, Array, Rows
from ..methods.base import Stage
from ..operators.base import Operator
from ..problem.answers import Found
from ..problem.batch import Batch
from ..problem.description import Chunk, Problem
from ..problem.export import export
from ..problem.quadratic_batch import QuadraticBatch, export_coefficients
from .chunks import points_in_one_pass
from .driver import Driver
from .observers import Observer

AnyFound = TypeVar("AnyFound", bound=Found)


class Kind(NamedTuple, Generic[AnyFound]):
    """Least squares, or a QP."""

    batch: type[Batch]
    export: Callable[[Batch], AnyFound]


FIT, QUADRATIC = Kind(Batch, export), Kind(QuadraticBatch, export_coefficients)


def hand_on(
    backend: Backend,
    found: AnyFound,
    is_done: Array,
    chunk: Chunk,
    solve: Callable[[Chunk, Array], AnyFound],
    at_once: int | None = None,
) -> AnyFound:
    """Replace the answers that are not done by those of solve(their part of the chunk, their rows)."""
    if not is_done.all():
        left = backend.false_rows(is_done)
        at_once = at_once or points_in_one_pass(backend.tuning, chunk.z.shape[1], found.coefficients.shape[1])
        for rows in (left[start : start + at_once] for start in range(0, len(left), at_once)):
            found.put(rows, solve(chunk.of(rows), rows))
    return found


def through_stages(
    kind: Kind[AnyFound],
    problem: Problem,
    operator: Operator,
    chunk: Chunk,
    stages: Sequence[Stage],
    observer: Observer,
    afterwards: Callable[[Driver], None] = lambda driver: None,
) -> AnyFound:
    """An opening stage answers the points as they are. Only those that it leaves are brought to unit length."""
    later = [stage for stage in stages if not stage.opens]

    def at_unit_scale(part: Chunk, rows: Rows) -> AnyFound:
        driver = Driver(kind.batch(problem, operator.of(rows), part), observer)
        driver.run(later)
        afterwards(driver)
        return kind.export(driver.batch)

    if not (stages and stages[0].opens and len(chunk.z) <= (stages[0].group or sys.maxsize)):
        return at_unit_scale(chunk, EVERY)
    found = cast(AnyFound, Driver(kind.batch(problem, operator, chunk), observer).open(stages[0]))
    if not later:
        return found
    begun = chunk._replace(x0=found.coefficients, spent=found.iterations)
    return hand_on(operator.backend, found, found.converged, begun, at_unit_scale)
