"""Fits some of the points of one call at a time, each with a ridge of its own."""

from __future__ import annotations

import functools
import math
from typing import Any, cast

import numpy as np

from .. import _lsq, backends
from .._results import LSQResult
from ..backends.finite import check_finite
from ..backends.types import Array
from ..inputs import arrays, call, gaps, penalties
from ..inputs import statement as stated
from ..inputs.options import Options
from ..problem import blocks
from ..problem.generators import BlockedGenerators, Generators, StackedGenerators
from ..problem.sparse_points import SparsePoints

_RANGE = 1e14  # times the ridge that weighs as much as A does; beyond it either way, one of the two is lost in rounding


class Fits:
    def __init__(
        self, A: object, z: object, statement: stated.Statement, x0: object, options: Options, goal: str
    ) -> None:
        """The statement has the `goal` in the place of the ridge."""
        self._options, has_policy = options, statement.nan_policy != "raise"
        self.z = arrays.points(gaps.unmasked(z) if has_policy else z, "z", allows_nan=has_policy)
        self.home = home = backends.home_of(self.z)
        A = A.matrix if isinstance(A, BlockedGenerators) else A  # its many fits need A at hand
        self.A: Any = A if isinstance(A, Generators) else arrays.matrix(A, allows_stack=True)
        given = stated.as_arrays(statement.given(), home)
        self.statement = statement._replace(**given)  # type: ignore[arg-type]
        problem = call.describe(self.A, self.z, options, x0, statement=self.statement._replace(ridge=0.0))
        self.batch = stated.broadcast(problem.batch_shape, goal, given["ridge"].shape, 0)
        self.count, self.n = math.prod(self.batch), self.A.shape[-1]
        self._x0 = None if x0 is None else arrays.start(x0, (*self.batch, self.n), has_policy)
        if not has_policy:
            check_finite("z", arrays.stored_entries(self.z))
        self.generators: Generators = (
            A if isinstance(A, Generators) else arrays.as_generators(cast(Any, self.A), self.batch, False)
        )
        self.penalty = None if statement.penalty is None else penalties.checked(statement.penalty, self.n, True)
        with home.active():
            self.is_uncertain = home.xp.zeros(self.count, "bool")

    def part(self, value: Any, entry_axes: int, rows: Array) -> Any:  # noqa: ANN401 - any argument
        """Return the entries of some points, or the one that they share."""
        if value is None or isinstance(value, Generators) or len(value.shape) <= entry_axes:
            return value
        home, entry = backends.home_of(value), value.shape[len(value.shape) - entry_axes :]
        with home.active():
            whole = home.xp.broadcast_to(value, self.batch + entry)
            return whole[tuple(home.xp.unravel_index(home.asarray(rows), self.batch))]

    def points(self, rows: Array) -> Array:
        if isinstance(self.z, SparsePoints):
            return self.z.broadcast(self.batch)[backends.CPU.asarray(rows)].astype("float64", copy=False)
        z = self.part(self.z, 1, rows)
        return self.home.xp.broadcast_to(z.astype("float64", copy=False), (len(rows), z.shape[-1]))

    def statement_of(self, rows: Array) -> stated.Statement:
        whole = self.statement
        parts = {name: self.part(value, stated.ENTRY_AXES[name], rows) for name, value in whole.given().items()}
        return whole._replace(**parts, C=self.part(whole.C, 2, rows))

    def goals(self, rows: Array) -> Array:
        return self.part(self.statement.ridge, 0, rows) + self.home.xp.zeros(len(rows))

    def at(self, rows: Array, ridges: Array | float, start: Array | None = None) -> LSQResult:
        """Points that share a ridge share their matrix, and are quicker to solve from no start at all."""
        statement = self.statement_of(rows)._replace(ridge=ridges)
        if isinstance(ridges, float) and not ridges:
            statement = statement._replace(ridge=None, penalty=None)
        if start is None and self._x0 is not None:
            start = self.home.asarray(self._x0)[rows]
        matrix = self.part(self.A, 2, rows) if isinstance(self.generators, StackedGenerators) else self.generators
        result, found = _lsq.fit(matrix, self.points(rows), statement, start, self._options)
        self.is_uncertain[rows] |= ~(found.converged | result.infeasible)
        return result

    @functools.cached_property
    def balancing_ridge(self) -> float:
        """That at which the penalty weighs about as much as the data."""
        weights = cast("Array | None", self.statement.weights)
        of_data = _mean_square(self.generators) * (1.0 if weights is None else float(weights.mean()))
        of_penalty = 1.0 if self.penalty is None else _mean_square(self.penalty)
        return of_data / of_penalty if of_data and of_penalty else 1.0

    @property
    def least_ridge(self) -> float:
        return self.balancing_ridge / _RANGE**2

    @property
    def greatest_ridge(self) -> float:
        return self.balancing_ridge * _RANGE


def _mean_square(generators: Generators) -> float:
    """Return that of the generators' lengths. Of a stack, the first matrix stands for all."""
    if isinstance(generators, StackedGenerators):
        generators = arrays.generators(generators.matrix[(0,) * (generators.matrix.ndim - 2)])
    with (home := backends.home_of(generators.matrix)).active():
        block = blocks.block_of(home, generators)
        squares = block.column_squares() if isinstance(block, blocks.StoredBlock) else generators.on(home).scale ** -2.0
        return float(np.sum(squares)) / max(generators.shape[1], 1)
