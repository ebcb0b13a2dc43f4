"""A as the caller gave it, and its operator on each device that has needed one. Each kind of A has a class."""

from __future__ import annotations

import contextlib
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator

from ..backends.base import Backend, format_bytes
from ..backends.types import Array, LinearOperator, Matrix, SparseMatrix, is_single
from ..operators.base import BYTES_PER_GRAM_ENTRY, Operator
from ..operators.bidiagonal import BidiagonalOperator
from ..operators.dense import DenseOperator
from ..operators.matrix_free import MatrixFreeOperator
from ..operators.sparse import SparseOperator
from .judge import SPECTRUM_UP_TO

_WORKING_ARRAYS = 16  # about how many arrays the size of a point and its coefficients are alive at once
_MATERIALISED_ROWS = 1 << 14  # a LinearOperator with few generators is made dense if that takes at most 64 MB


class Generators(ABC):
    def __init__(self, matrix: Matrix | None, shape: tuple[int, ...]) -> None:
        self.matrix, self.shape = matrix, (int(shape[0]), int(shape[1]))
        self._operators: dict[Backend, Operator] = {}
        self._lock = threading.Lock()

    @abstractmethod
    def _build(self, backend: Backend) -> Operator: ...

    @abstractmethod
    def movable_work(self) -> float:
        """Return the multiply-adds in one product with A that a GPU could take over."""

    def allows_single(self) -> bool:
        """Return whether float32 points get float32 answers."""
        return is_single(self.matrix)

    def on(self, backend: Backend) -> Operator:
        with self._lock, backend.active(), self.explaining_memory(backend):
            if backend not in self._operators:
                operator = self._build(backend)
                backend.synchronize()  # another thread may read it on another stream
                self._operators[backend] = operator
            return self._operators[backend]

    def release(self, backend: Backend) -> None:
        with self._lock:
            self._operators.pop(backend, None)

    @contextlib.contextmanager
    def explaining_memory(self, backend: Backend) -> Iterator[None]:
        """Add the sizes that are needed to a library's MemoryError."""
        try:
            yield
        except MemoryError as error:
            if type(error) is MemoryError and error.args:  # our own refusal, which has the size already
                raise
            least = format_bytes(8 * self.movable_work() + 8 * _WORKING_ARRAYS * sum(self.shape))
            factors = format_bytes(BYTES_PER_GRAM_ENTRY * self.shape[1] ** 2)
            raise MemoryError(
                f"Out of memory on {backend.name}: A with one point needs about {least}, and methods "
                f'that factor need {factors} more. {error} Try method="picard" or another device.'
            ) from None


class DenseGenerators(Generators):
    matrix: Array

    def _build(self, backend: Backend) -> Operator:
        return DenseOperator(backend, self.matrix)

    def movable_work(self) -> float:
        return float(self.matrix.size)


class SparseGenerators(Generators):
    matrix: SparseMatrix

    def _build(self, backend: Backend) -> Operator:
        return SparseOperator(backend, self.matrix)

    def movable_work(self) -> float:
        return float(self.matrix.nnz)


class MatrixFreeGenerators(Generators):
    matrix: LinearOperator

    def _build(self, backend: Backend) -> Operator:
        operator, (m, n) = MatrixFreeOperator(backend, self.matrix), self.shape
        is_small = n <= SPECTRUM_UP_TO and m <= _MATERIALISED_ROWS
        return DenseOperator(backend, operator.materialise()) if is_small else operator

    def movable_work(self) -> float:
        return 0  # it runs where it lives


class BidiagonalGenerators(Generators):
    """The paper's bidiagonal matrix, which is never formed."""

    def __init__(self, m: int) -> None:
        super().__init__(None, (m, m))

    def _build(self, backend: Backend) -> Operator:
        return BidiagonalOperator(backend, self.shape[0])

    def movable_work(self) -> float:
        return 0  # a linear-time solve costs no more than moving its data

    def allows_single(self) -> bool:
        return True  # the entries are exact in any precision
