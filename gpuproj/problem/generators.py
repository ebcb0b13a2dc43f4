"""A as the caller gave it, and its operator on each device that has needed one. Each kind of A has a class."""

from __future__ import annotations

import contextlib
import copy
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Self

from ..backends.base import Backend, format_bytes
from ..backends.types import Array, LinearOperator, Matrix, SparseMatrix, is_single
from ..operators.base import BYTES_PER_GRAM_ENTRY, Operator
from ..operators.bidiagonal import BidiagonalOperator
from ..operators.damped import damped_operator
from ..operators.dense import DenseOperator
from ..operators.matrix_free import MatrixFreeOperator, Products
from ..operators.sparse import SparseOperator
from .spread import Spread

if TYPE_CHECKING:
    from ..backends.blocks.grid import Blocks

_WORKING_ARRAYS = 16  # about how many arrays the size of a point and its coefficients are alive at once
_PRODUCTS_A_POINT = 100  # that a first-order method takes on an easy cone


class Generators(ABC):
    name = "A"
    zeros_count = False
    """See `Operator.zeros_count`."""

    def __init__(self, matrix: Matrix | None, shape: tuple[int, ...]) -> None:
        self.matrix, self.shape = matrix, (int(shape[0]), int(shape[1]))
        self._operators: dict[tuple[Backend, str, bool], tuple[Operator, Callable[[], None]]] = {}
        self._lock = threading.RLock()

    @abstractmethod
    def _build(self, backend: Backend) -> Operator: ...

    @abstractmethod
    def movable_work(self) -> float:
        """Return the multiply-adds in one product with A that a GPU could take over."""

    def products_worth(self, points: int) -> float:
        """Return about how many such products take as long as a solve does."""
        return _PRODUCTS_A_POINT * points

    def allows_single(self) -> bool:
        """Return whether float32 points get float32 answers."""
        return is_single(self.matrix)

    def counting_zeros(self) -> Self:
        """Return the same A for a problem with a total. What the two keep, they keep together."""
        twin = copy.copy(self)
        twin.zeros_count = True
        return twin

    def _kept(self, backend: Backend, form: str, build: Callable[[Backend], Operator]) -> Operator:
        with self._lock, backend.active(), self.explaining_memory(backend):
            if (key := (backend, form, self.zeros_count)) not in self._operators:
                operator = build(backend)
                if self.zeros_count:
                    operator.count_zeros()
                self._operators[key] = operator, backend.mark()  # another thread may use another stream
            operator, wait = self._operators[key]
            wait()
            return operator

    def on(self, backend: Backend) -> Operator:
        return self._kept(backend, "own", self._build)

    def release(self, backend: Backend) -> None:
        with self._lock:
            for key in [key for key in self._operators if key[0] is backend]:
                del self._operators[key]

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
                f"Out of memory on {backend.name}: {self.name} with one point needs about {least}, and methods "
                f'that factor need {factors} more. {error} Try method="picard" or another device.'
            ) from None


class DenseGenerators(Generators):
    matrix: Array

    def _build(self, backend: Backend) -> Operator:
        return DenseOperator(backend, self.matrix)

    def movable_work(self) -> float:
        return float(self.matrix.size)

    def products_worth(self, points: int) -> float:
        """G is formed once. Each point then takes a product, and the pivots for a face of half the rank."""
        m, rank = max(self.shape[0], 1), min(self.shape)
        return rank + points * (1 + (rank / 2) ** 2 / m)


class DampedGenerators(Generators):
    """`matrix` is a wide dense A, and this multiple of the identity goes below it."""

    matrix: Array

    def __init__(self, matrix: Array, root: float) -> None:
        super().__init__(matrix, (sum(matrix.shape), matrix.shape[1]))
        self.root = root

    def _build(self, backend: Backend) -> Operator:
        return damped_operator(backend, self.matrix, self.root)

    def movable_work(self) -> float:
        return float(self.matrix.size)


class ImplicitGenerators(Generators):
    """A matrix that is not stored entry by entry, but can be."""

    @abstractmethod
    def entries(self, backend: Backend) -> Array: ...

    def _as_dense(self, backend: Backend, entries: Array) -> Operator:
        return DenseOperator(backend, entries)

    def dense_copy(self, backend: Backend) -> Operator:
        return self._kept(backend, "dense", lambda backend: self._as_dense(backend, self.entries(backend)))

    def has_dense_copy(self, backend: Backend) -> bool:
        return (backend, "dense", self.zeros_count) in self._operators


class SparseGenerators(ImplicitGenerators):
    matrix: SparseMatrix

    def _build(self, backend: Backend) -> Operator:
        return SparseOperator(backend, self.matrix)

    def entries(self, backend: Backend) -> Array:
        return backend.csr(self.matrix).toarray()

    def movable_work(self) -> float:
        return float(self.matrix.nnz)


class MatrixFreeGenerators(ImplicitGenerators):
    matrix: LinearOperator

    def _build(self, backend: Backend) -> Operator:
        return MatrixFreeOperator(backend, self.matrix)

    def entries(self, backend: Backend) -> Array:
        self.on(backend)  # which checks its products
        return Products(backend, self.matrix, self.name).entries()

    def movable_work(self) -> float:
        return 0  # it runs where it lives


class BlockedGenerators(Generators):
    """A that stays in blocks, with the factors of its rows and the root of its ridge."""

    keeps_blocks = False
    """Blocks that a call has put in memory stay there for the next."""

    def __init__(self, blocks: Blocks, factors: Array | None = None, root: float | None = None) -> None:
        m, n = blocks.shape
        super().__init__(blocks.source, (m if root is None else m + n, n))
        self.blocks, self._factors, self._root = blocks, factors, root

    def _build(self, backend: Backend) -> Operator:
        from ..operators.blocked import BlockedOperator  # other calls need not wait for this import

        return BlockedOperator(backend, self.blocks, self._factors, self._root)

    def movable_work(self) -> float:
        return 0  # each block is worked on where it lives


class StackedGenerators(Generators):
    """A matrix for each point. The route takes them a chunk at a time, so they have no one operator."""

    matrix: Array
    _kind_of_one = DenseGenerators

    def __init__(self, matrix: Array, batch: tuple[int, ...]) -> None:
        super().__init__(matrix, matrix.shape[-2:])
        self.stack = Spread(matrix, batch, 2)

    def one(self, matrix: Array) -> Generators:
        """Return those of one matrix of the stack."""
        own = self._kind_of_one(matrix, self.shape)
        own.zeros_count = self.zeros_count
        return own

    def _build(self, backend: Backend) -> Operator:
        raise AssertionError("a stack has an operator for each chunk")

    def movable_work(self) -> float:
        return 0  # each matrix would cost as much to move as to solve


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
