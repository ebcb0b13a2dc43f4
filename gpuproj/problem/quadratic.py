"""Q as the caller gave it. It stands where A does, and its operators are the Gram matrix alone."""

from __future__ import annotations

import functools
from typing import cast

from ..backends import home_of
from ..backends.base import EPS, SINGLE_EPS, Backend
from ..backends.types import Array, LinearOperator, Matrix, SparseMatrix, is_single
from ..operators.base import Operator
from ..operators.gram import DenseGram, MatrixFreeGram, StackedGram
from ..operators.matrix_free import Products
from ..operators.semidefinite import UnitStack, checked_stack
from ..operators.sparse_gram import BorderedGram, SparseGram
from .generators import DenseGenerators, Generators, MatrixFreeGenerators, SparseGenerators, StackedGenerators
from .spread import Spread

PADDING_STEP = 1e-4  # of the longest generator; magnified by so much, rounding is still far below the tolerance


def precision_of(array: object) -> float:
    return SINGLE_EPS if is_single(array) else EPS


class QuadraticGenerators(Generators):
    """Q is scaled to a unit diagonal. With a sum that would magnify b, and the sum's multiplier, without limit on a
    variable that Q hardly involves, such as cash in a portfolio. So short generators are then padded."""

    name = "Q"
    matrix: Matrix
    _padding = PADDING_STEP

    @property
    def _least_share(self) -> float:
        return self._padding if self.zeros_count else 0.0

    def with_less_padding(self) -> QuadraticGenerators:
        """Return the same Q for a solution that lies among the padded variables."""
        lower = type(self)(self.matrix, self.shape)
        lower.zeros_count, lower._padding = self.zeros_count, self._padding * PADDING_STEP
        return lower

    def entries(self, backend: Backend) -> Array:
        return backend.asarray(cast(Array, self.matrix))

    def unpadded(self, backend: Backend) -> UnitStack:
        """Return a dense copy with a unit diagonal throughout."""
        return checked_stack(backend, self.entries(backend), precision_of(self.matrix), 0.0)

    def _as_dense(self, backend: Backend, entries: Array) -> Operator:
        return DenseGram(backend, checked_stack(backend, entries, precision_of(self.matrix), self._least_share))


class DenseQuadratic(QuadraticGenerators, DenseGenerators):
    matrix: Array

    def _build(self, backend: Backend) -> Operator:
        return self._as_dense(backend, self.matrix)


class SparseQuadratic(QuadraticGenerators, SparseGenerators):
    matrix: SparseMatrix

    def _build(self, backend: Backend) -> Operator:
        return SparseGram(backend, self.matrix, precision_of(self.matrix), self._least_share)

    def entries(self, backend: Backend) -> Array:
        return SparseGenerators.entries(self, backend)


class BorderedQuadratic(QuadraticGenerators, SparseGenerators):
    """The Q of a round of constraints, which is `matrix` plus the Gram matrix of some long rows."""

    matrix: SparseMatrix

    def __init__(self, matrix: SparseMatrix, border: SparseMatrix) -> None:
        super().__init__(matrix, matrix.shape)
        self._border = border

    def _build(self, backend: Backend) -> Operator:
        return BorderedGram(backend, self.matrix, self._border)

    def entries(self, backend: Backend) -> Array:
        return SparseGenerators.entries(self, backend) + backend.gram(backend.asarray(self._border.toarray()))

    def movable_work(self) -> float:
        return float(self.matrix.nnz + 2 * self._border.nnz)


class MatrixFreeQuadratic(QuadraticGenerators, MatrixFreeGenerators):
    matrix: LinearOperator

    def _build(self, backend: Backend) -> Operator:
        return MatrixFreeGram(backend, self.matrix, precision_of(self.matrix), self._least_share)

    def entries(self, backend: Backend) -> Array:
        """They are checked more surely than probes could check them."""
        return Products(backend, self.matrix, self.name).entries()


class StackedQuadratic(QuadraticGenerators, StackedGenerators):
    matrix: Array
    _kind_of_one = DenseQuadratic

    def __init__(self, matrix: Array, batch: tuple[int, ...]) -> None:
        super().__init__(matrix, batch)
        self._batch = batch

    @functools.cached_property
    def _parts(self) -> list[Spread]:
        """Each matrix is checked once, where it is, however many points share it."""
        home, lead = home_of(self.matrix), self.matrix.shape[:-2]
        with home.active():
            checked = checked_stack(home, self.matrix, precision_of(self.matrix), self._least_share)
            return [Spread(part.reshape(lead + part.shape[1:]), self._batch, part.ndim - 1) for part in checked]

    def check(self) -> None:
        """Any error says which matrix is at fault."""
        _ = self._parts

    def operator(self, rows: slice, backend: Backend) -> StackedGram:
        return StackedGram(backend, UnitStack(*(part.take(rows, backend, None) for part in self._parts)))
