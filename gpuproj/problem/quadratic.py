"""Q as the caller gave it. It stands where A does, and its operators are the Gram matrix alone."""

from __future__ import annotations

import numpy as np
from numpy.typing import DTypeLike

from ..backends import home_of
from ..backends.base import EPS, SINGLE_EPS, Backend
from ..backends.types import Array, is_single
from ..operators.base import Operator
from ..operators.gram import DenseGram, MatrixFreeGram, StackedGram
from ..operators.matrix_free import Products
from ..operators.semidefinite import UnitStack, checked_stack
from ..operators.sparse_gram import SparseGram
from .generators import DenseGenerators, Generators, MatrixFreeGenerators, SparseGenerators, StackedGenerators
from .spread import Spread


def precision_of(array: object) -> float:
    return SINGLE_EPS if is_single(array) else EPS


def _dense_gram(Q: Generators, backend: Backend, entries: Array) -> Operator:
    return DenseGram(backend, checked_stack(backend, entries, precision_of(Q.matrix)))


class DenseQuadratic(DenseGenerators):
    name = "Q"

    def _build(self, backend: Backend) -> Operator:
        return _dense_gram(self, backend, self.matrix)


class CheckedQuadratic(Generators):
    """One matrix of a stack."""

    name = "Q"

    def __init__(self, checked: UnitStack, dtype: DTypeLike) -> None:
        """`dtype` is that of the stack, which tells its precision."""
        super().__init__(np.empty(0, dtype), checked.matrices.shape[1:])
        self._checked = checked

    def _build(self, backend: Backend) -> Operator:
        return DenseGram(backend, self._checked)

    def movable_work(self) -> float:
        return 0


class SparseQuadratic(SparseGenerators):
    name = "Q"
    _as_dense = _dense_gram

    def _build(self, backend: Backend) -> Operator:
        return SparseGram(backend, self.matrix, precision_of(self.matrix))


class MatrixFreeQuadratic(MatrixFreeGenerators):
    name = "Q"
    _as_dense = _dense_gram

    def _build(self, backend: Backend) -> Operator:
        return MatrixFreeGram(backend, self.matrix, precision_of(self.matrix))

    def entries(self, backend: Backend) -> Array:
        """They are checked more surely than probes could check them."""
        return Products(backend, self.matrix, self.name).entries()


class StackedQuadratic(StackedGenerators):
    """Each matrix is checked once, where it is, however many points share it."""

    name = "Q"

    def __init__(self, matrix: Array, batch: tuple[int, ...]) -> None:
        super().__init__(matrix, batch)
        home, lead = home_of(matrix), matrix.shape[:-2]
        with home.active():
            checked = checked_stack(home, matrix, precision_of(matrix))
            self._parts = [Spread(part.reshape(lead + part.shape[1:]), batch, part.ndim - 1) for part in checked]

    def operator(self, rows: slice, backend: Backend) -> StackedGram:
        return StackedGram(backend, UnitStack(*(part.take(rows, backend, None) for part in self._parts)))
