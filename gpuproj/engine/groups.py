"""Finds the points of a batch that share their matrix, as when a few ridges are broadcast against many points.

Each such group becomes a problem of its own, so that its points share the work on that matrix too.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from .. import backends
from ..backends.base import Backend
from ..backends.types import EVERY, Array
from ..operators.costs import Costs
from ..problem.description import Problem
from ..problem.generators import StackedGenerators
from ..problem.sparse_points import SparsePoints
from ..problem.spread import Place, Spread, shape_at
from ..problem.weighting import weighted
from . import plan

Record = TypeVar("Record")

_FIRST = slice(0, 1)


def _parts_of_matrices(problem: Problem) -> list[Spread]:
    matrices = problem.generators, problem.constraints and problem.constraints.C
    parts = [matrix.stack for matrix in matrices if isinstance(matrix, StackedGenerators)]
    if problem.weighting and problem.weighting.varies:
        parts += filter(None, (problem.weighting.weights, problem.weighting.ridge))
    return parts


def _repays_set_up(problem: Problem, backend: Backend, points: int) -> bool:
    if not plan.for_varying(problem, backend).stages:  # each point would have a set-up of its own
        return True
    m, n = problem.generators.shape
    m += problem.weighting.damping_rows if problem.weighting else 0
    costs = Costs(backend.speeds, m, n, points, frozenset())
    return (points - 1) * costs.own_matrix(has_gram=problem.is_quadratic) > costs.restart()


def _group_axes(problem: Problem, backend: Backend) -> tuple[int, ...] | None:
    """Return the axes of the batch that tell its groups apart, or None if it is better taken whole."""
    has_own_gaps = problem.weighting is not None and problem.weighting.gaps_differ
    if has_own_gaps or problem.callback or not (parts := _parts_of_matrices(problem)):
        return None
    axes = sorted(set().union(*(part.varying_axes() for part in parts)))
    points = len(problem.z) // max(math.prod(problem.batch_shape[axis] for axis in axes), 1)
    return tuple(axes) if points > 1 and _repays_set_up(problem, backend, points) else None


def _at(record: Record, place: Place) -> Record:
    """Take a part of each `Spread` in some nested tuples."""
    if isinstance(record, Spread):
        return record.at(place)  # type: ignore[return-value]
    if isinstance(record, tuple):
        return getattr(record, "_make", tuple)(_at(member, place) for member in record)  # type: ignore[return-value]
    return record


def _group(whole: Problem, backend: Backend, place: Place) -> Problem:
    batch = shape_at(whole.batch_shape, place)

    def rows(array: Array) -> Array:
        with backends.home_of(array).active():
            return array.reshape(*whole.batch_shape, array.shape[1])[place].reshape(math.prod(batch), array.shape[1])

    terms, weighting, constraints = _at((whole.terms, whole.weighting, whole.constraints), place)
    generators = whole.generators
    if isinstance(generators, StackedGenerators):
        generators = generators.one(generators.stack.at(place).take(_FIRST, backend, None)[0])
    if weighting and whole.varies:
        generators = weighted(generators, weighting.row_factors(_FIRST, backend), weighting.damping(_FIRST, backend))
    if constraints and isinstance(C := constraints.C, StackedGenerators):
        constraints = constraints._replace(C=C.one(C.stack.at(place).take(_FIRST, backend, None)[0]))
    return replace(
        whole,
        generators=generators,
        z=whole.z.at(whole.batch_shape, place) if isinstance(whole.z, SparsePoints) else rows(whole.z),
        batch_shape=batch,
        x0=None if whole.x0 is None else rows(whole.x0),
        terms=terms,
        weighting=weighting,
        constraints=constraints,
    )


class Groups:
    """The problems that a batch is solved as. Mostly that is the batch itself."""

    def __init__(self, problem: Problem, backend: Backend) -> None:
        self._problem, self._backend, self._axes = problem, backend, _group_axes(problem, backend)

    @property
    def axes(self) -> tuple[int, ...]:
        return self._axes or ()

    def __iter__(self) -> Iterator[Problem]:
        if self._axes is None:
            yield self._problem
            return
        batch = self._problem.batch_shape
        for index in np.ndindex(*(batch[axis] for axis in self._axes)):
            fixed = dict(zip(self._axes, index, strict=True))
            yield _group(self._problem, self._backend, tuple(fixed.get(axis, EVERY) for axis in range(len(batch))))
