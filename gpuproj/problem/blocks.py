"""Matrices at the caller's scale, from which larger ones are put together. They are dense, sparse or matrix-free."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, cast

import numpy as np

from ..backends import CPU
from ..backends.base import Backend
from ..backends.cpu.long_rows import long_rows
from ..backends.types import Array, Matrix, Rows, SparseMatrix, rows_of
from ..operators.matrix_free import Products
from .generators import (
    DampedGenerators,
    DenseGenerators,
    Generators,
    MatrixFreeGenerators,
    SparseGenerators,
    StackedGenerators,
)
from .quadratic import BorderedQuadratic, DenseQuadratic, MatrixFreeQuadratic, SparseQuadratic, StackedQuadratic

if TYPE_CHECKING:
    import scipy.sparse

SMALL_BLOCK = 1 << 23
"""Entries, or 64 MB. Up to so many, a dense copy is not worth avoiding."""

_FILL = 100  # times the nonzeros of a sparse matrix; a Gram matrix with more is not sparse


class Block(ABC):
    """A matrix on one device. Vectors are float64 rows."""

    def __init__(self, backend: Backend, shape: tuple[int, ...]) -> None:
        self.backend, self.shape = backend, (shape[-2], shape[-1])

    @abstractmethod
    def times(self, rows: Array) -> Array: ...

    @abstractmethod
    def _transposed(self) -> Block: ...

    @functools.cached_property
    def T(self) -> Block:
        return self._transposed()

    @abstractmethod
    def scaled(self, factors: Array) -> Block:
        """Multiply the rows of the matrix by these, which come as one row, or as one for each matrix of a stack."""

    @abstractmethod
    def generators(self, is_quadratic: bool = False) -> Generators:
        """Return it as the A or the Q of a problem."""

    def of(self, rows: Rows) -> Block:
        """Return the matrices of some points, if each has its own."""
        return self

    def dense(self) -> DenseBlock:
        (m, n), eye = self.shape, self.backend.xp.eye
        return DenseBlock(self.backend, self.T.times(eye(m)) if m < n else self.times(eye(n)).T)

    def free(self) -> FreeBlock:
        return FreeBlock(self.backend, self.shape, self.times, lambda rows: self.T.times(rows))


class StoredBlock(Block):
    """One whose entries are at hand."""

    @abstractmethod
    def mapped(self, function: Callable[[Array], Array]) -> StoredBlock:
        """Apply a function that keeps zeros to each entry."""

    @abstractmethod
    def diagonal(self) -> Array: ...

    @abstractmethod
    def column_squares(self) -> Array: ...

    @abstractmethod
    def sparse(self) -> SparseBlock: ...

    @abstractmethod
    def placed(self, shape: tuple[int, int], rows: Array, columns: Array, values: Array) -> StoredBlock:
        """Return a matrix of the same kind with these entries alone. `values` has a row for each matrix."""

    def with_diagonal(self, values: Array) -> StoredBlock:
        places = np.arange(values.shape[1])
        return self.placed((len(places), len(places)), places, places, values)

    def zeros(self, *shape: int) -> StoredBlock:
        return self.placed((shape[0], shape[1]), np.arange(0), np.arange(0), self.backend.xp.empty((1, 0)))


class DenseBlock(StoredBlock):
    def __init__(self, backend: Backend, entries: Array) -> None:
        super().__init__(backend, entries.shape)
        self.entries = entries if entries.ndim > 2 else entries[None]
        """A matrix for each point, or one for all."""

    def times(self, rows: Array) -> Array:
        if len(self.entries) > 1:
            return self.backend.stacked_product(rows, self.entries.swapaxes(1, 2))
        return self.backend.matmul(self.backend.xp.ascontiguousarray(rows), self.entries[0].T)

    def _transposed(self) -> DenseBlock:
        return DenseBlock(self.backend, self.entries.swapaxes(-1, -2))

    def scaled(self, factors: Array) -> DenseBlock:
        return DenseBlock(self.backend, self.entries * factors[:, :, None])

    def generators(self, is_quadratic: bool = False) -> Generators:
        if len(self.entries) > 1:
            return (StackedQuadratic if is_quadratic else StackedGenerators)(self.entries, (len(self.entries),))
        return (DenseQuadratic if is_quadratic else DenseGenerators)(self.entries[0], self.shape)

    def of(self, rows: Rows) -> DenseBlock:
        return self if len(self.entries) == 1 else DenseBlock(self.backend, rows_of(self.entries, rows))

    def mapped(self, function: Callable[[Array], Array]) -> DenseBlock:
        return DenseBlock(self.backend, function(self.entries))

    def diagonal(self) -> Array:
        return self.entries.diagonal(axis1=1, axis2=2)

    def column_squares(self) -> Array:
        if len(self.entries) == 1:
            return self.backend.squares(self.entries[0], 0)[None]
        return (self.entries * self.entries).sum(axis=1)

    def dense(self) -> DenseBlock:
        return self

    def sparse(self) -> SparseBlock:
        import scipy.sparse

        (matrix,) = self.entries
        return SparseBlock(self.backend, scipy.sparse.csr_array(CPU.asarray(matrix)))

    def placed(self, shape: tuple[int, int], rows: Array, columns: Array, values: Array) -> DenseBlock:
        entries = self.backend.xp.zeros((len(values), *shape))
        entries[:, self.backend.asarray(rows), self.backend.asarray(columns)] = values
        return DenseBlock(self.backend, entries)


class SparseBlock(StoredBlock):
    """Its entries are kept on the host, where SciPy puts them together. Its products run on the device."""

    def __init__(self, backend: Backend, entries: scipy.sparse.csr_array) -> None:
        super().__init__(backend, entries.shape)
        self.entries = entries

    @functools.cached_property
    def _on_device(self) -> SparseMatrix:
        return self.entries if self.backend is CPU else self.backend.csr(self.entries)

    @functools.cached_property
    def _product(self) -> Callable[[Array], Array]:
        return self.backend.sparse_product(self._on_device)  # type: ignore[arg-type]

    def times(self, rows: Array) -> Array:
        return self._product(self.backend.xp.ascontiguousarray(rows))

    def _transposed(self) -> SparseBlock:
        return SparseBlock(self.backend, self.entries.T.tocsr())

    def _with_values(self, values: Array) -> SparseBlock:
        own = self.entries
        return SparseBlock(self.backend, type(own)((values, own.indices, own.indptr), own.shape))

    def scaled(self, factors: Array) -> SparseBlock:
        return self._with_values(self.entries.data * np.repeat(CPU.asarray(factors[0]), np.diff(self.entries.indptr)))

    def generators(self, is_quadratic: bool = False) -> Generators:
        return (SparseQuadratic if is_quadratic else SparseGenerators)(self._on_device, self.shape)

    def mapped(self, function: Callable[[Array], Array]) -> SparseBlock:
        return self._with_values(function(self.entries.data))

    def diagonal(self) -> Array:
        return self.backend.asarray(self.entries.diagonal()[None])

    def column_squares(self) -> Array:
        squares = np.bincount(self.entries.indices, self.entries.data**2, self.shape[1])
        return self.backend.asarray(squares[None], "float64")

    def dense(self) -> DenseBlock:
        return DenseBlock(self.backend, self.backend.asarray(self.entries.toarray()))

    def sparse(self) -> SparseBlock:
        return self

    def placed(self, shape: tuple[int, int], rows: Array, columns: Array, values: Array) -> SparseBlock:
        return SparseBlock(self.backend, type(self.entries)((CPU.asarray(values[0]), (rows, columns)), shape))

    def gram_fills_in(self) -> bool:
        """Return whether its Gram matrix may be both large and far from sparse."""
        most_nonzeros = np.square(np.diff(self.entries.indptr), dtype=float).sum()
        return bool(most_nonzeros > max(_FILL * self.entries.nnz, SMALL_BLOCK))


class FreeBlock(Block):
    """It is a LinearOperator too."""

    def __init__(
        self, backend: Backend, shape: tuple[int, ...], times: Callable[[Array], Array], back: Callable[[Array], Array]
    ) -> None:
        super().__init__(backend, shape)
        self._times, self._back, self.gpuproj_home = times, back, backend

    def times(self, rows: Array) -> Array:
        return self._times(rows)

    def matvec(self, x: Array) -> Array:
        return self._times(x[None])[0]

    def rmatvec(self, r: Array) -> Array:
        return self._back(r[None])[0]

    def _transposed(self) -> FreeBlock:
        return FreeBlock(self.backend, self.shape[::-1], self._back, self._times)

    def scaled(self, factors: Array) -> FreeBlock:
        return FreeBlock(
            self.backend, self.shape, lambda x: self._times(x) * factors, lambda r: self._back(r * factors)
        )

    def generators(self, is_quadratic: bool = False) -> Generators:
        return (MatrixFreeQuadratic if is_quadratic else MatrixFreeGenerators)(self, self.shape)


class BorderedBlock(FreeBlock):
    """A sparse semidefinite matrix, plus the Gram matrix of some long rows."""

    def __init__(self, square: SparseBlock, border: SparseBlock) -> None:
        def times(x: Array) -> Array:
            return square.times(x) + border.T.times(border.times(x))

        super().__init__(square.backend, square.shape, times, times)
        self._square, self._border = square, border

    def generators(self, is_quadratic: bool = False) -> Generators:
        return BorderedQuadratic(self._square.entries, self._border.entries)


def block_of(backend: Backend, generators: Generators) -> Block:
    if isinstance(generators, SparseGenerators):
        return SparseBlock(backend, CPU.csr(generators.matrix))
    if isinstance(generators, MatrixFreeGenerators):
        products, back = Products(backend, generators.matrix, generators.name), "rmatvec"
        if isinstance(generators, MatrixFreeQuadratic):  # it is symmetric, and need not have an rmatvec
            back = "matvec"
        return FreeBlock(backend, generators.shape, *(functools.partial(products, way) for way in ("matvec", back)))
    entries = backend.asarray(cast(Array, generators.matrix), "float64")
    is_contiguous = entries.flags.c_contiguous or entries.flags.f_contiguous
    block = DenseBlock(backend, entries if is_contiguous else entries.copy())
    if not isinstance(generators, DampedGenerators):
        return block
    top = block if block.shape[1] ** 2 <= SMALL_BLOCK else block.sparse()
    return above(top, top.with_diagonal(backend.xp.full((1, block.shape[1]), generators.root)))


def like(leader: Block, block: StoredBlock) -> StoredBlock:
    """Return the block in the form that suits a matrix which is mostly the leader."""
    if not isinstance(leader, DenseBlock):
        return block.sparse()
    is_small = block.shape[0] * block.shape[1] <= max(SMALL_BLOCK, leader.entries.size)
    return block.dense() if is_small or leader.entries.size > leader.shape[0] * leader.shape[1] else block


def _combined(
    first: Block,
    second: Block,
    dense: Callable[[Array, Array], Array],
    sparse: Callable[[scipy.sparse.csr_array, scipy.sparse.csr_array], Matrix],
    free: Callable[[], FreeBlock],
) -> Block:
    if isinstance(first, DenseBlock) and isinstance(second, DenseBlock):
        return DenseBlock(first.backend, dense(first.entries, second.entries))
    if isinstance(first, StoredBlock) and isinstance(second, StoredBlock):
        return SparseBlock(first.backend, sparse(first.sparse().entries, second.sparse().entries))
    return free()


def above(top: Block, bottom: Block) -> Block:
    backend, (m, n) = top.backend, top.shape
    xp, shape = backend.xp, (m + bottom.shape[0], n)

    def dense(upper: Array, lower: Array) -> Array:
        whole_shape = (*np.broadcast_shapes(upper.shape[:-2], lower.shape[:-2]), *shape)
        backend.require_memory(8 * int(np.prod(whole_shape)), "A copy of the matrix with further rows")
        whole = xp.empty(whole_shape)
        whole[..., :m, :], whole[..., m:, :] = upper, lower
        return whole

    def sparse(upper: scipy.sparse.csr_array, lower: scipy.sparse.csr_array) -> Matrix:
        import scipy.sparse

        return scipy.sparse.vstack([upper, lower], format="csr")

    def times(x: Array) -> Array:
        return xp.concatenate([top.times(x), bottom.times(x)], axis=1)

    def back(r: Array) -> Array:
        return top.T.times(r[:, :m]) + bottom.T.times(r[:, m:])

    return _combined(top, bottom, dense, sparse, lambda: FreeBlock(backend, shape, times, back))


def beside(left: Block, right: Block) -> Block:
    return above(left.T, right.T).T


def plus(first: Block, second: Block) -> Block:
    def free() -> FreeBlock:
        ways = (lambda x: first.times(x) + second.times(x)), (lambda r: first.T.times(r) + second.T.times(r))
        return FreeBlock(first.backend, first.shape, *ways)

    return _combined(first, second, lambda a, b: a + b, lambda a, b: a + b, free)


def product(left: StoredBlock, right: StoredBlock) -> StoredBlock:
    """Neither may be a stack."""
    if isinstance(left, SparseBlock) and isinstance(right, SparseBlock):
        return SparseBlock(left.backend, left.entries @ right.entries)
    return DenseBlock(left.backend, right.T.times(left.dense().entries[0]))


def gram(block: Block) -> Block:
    backend = block.backend

    def dense(left: Array, right: Array) -> Array:
        return backend.gram(right[0]) if len(right) == 1 and right.size else left @ right

    def normal(x: Array) -> Array:
        return block.T.times(block.times(x))

    shape = (block.shape[1], block.shape[1])
    return _combined(block.T, block, dense, lambda a, b: a @ b, lambda: FreeBlock(backend, shape, normal, normal))


def plus_gram(square: Block, rows: Block) -> Block:
    """Add the Gram matrix of some rows to a semidefinite matrix, without filling it if it is sparse."""
    if not isinstance(rows, SparseBlock):
        return plus(square, gram(rows))
    if isinstance(square, SparseBlock) and (is_long := long_rows(rows.entries).is_long).any():
        short, border = (SparseBlock(rows.backend, rows.entries[chosen]) for chosen in (~is_long, is_long))
        if not short.gram_fills_in():
            return BorderedBlock(cast(SparseBlock, plus(square, gram(short))), border)
    return plus(square, gram(rows.free() if rows.gram_fills_in() else rows))
