"""What the code may assume of arrays and matrices, on any device."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol, Self, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array: TypeAlias = NDArray[Any]
"""A NumPy or a CuPy array. CuPy has no types of its own, and follows NumPy's interface."""
Rows: TypeAlias = Array | slice
"""Some rows of a batch."""
Solve: TypeAlias = Callable[[Array], Array]
"""Solves a linear system for each row. It may overwrite its argument."""

EVERY = slice(None)
REAL_KINDS = "fiub"


class ArrayModule(Protocol):
    """NumPy or CuPy. Its functions return arrays, except for those that are listed."""

    ndarray: type[Array]
    linalg: ArrayModule

    def __getattr__(self, name: str) -> Callable[..., Array]: ...
    def array_equal(self, first: Array, second: Array, /) -> bool: ...
    def finfo(self, dtype: DTypeLike, /) -> np.finfo[np.floating[Any]]: ...
    def eigh(self, matrix: Array, /) -> tuple[Array, Array]: ...
    def frexp(self, array: Array, /) -> tuple[Array, Array]: ...


class Shaped(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...


class SparseMatrix(Shaped, Protocol):
    """A sparse matrix of SciPy or cupyx, in any format."""

    @property
    def nnz(self) -> int: ...
    def astype(self, dtype: DTypeLike, /) -> Self: ...
    def copy(self) -> Self: ...
    def toarray(self) -> Array: ...


class CsrMatrix(SparseMatrix, Protocol):
    data: Array
    indices: Array
    indptr: Array

    @property
    def T(self) -> SparseMatrix: ...


class LinearOperator(Shaped, Protocol):
    def matvec(self, x: Array, /) -> object: ...
    def rmatvec(self, r: Array, /) -> object: ...


Matrix: TypeAlias = Array | SparseMatrix | LinearOperator


class FactorableGram(Protocol):
    """The Gram matrix of sparse generators, in a form that can be factored."""

    cost: float
    """Of a factorisation, in multiply-adds of BLAS."""

    def factor(self, shift: Array | float, face: Array | None = None) -> Solve | None:
        """Return a solver for G + diag(shift), or for its block on a face; or None if Cholesky fails."""


def rows_of(array: Array, rows: Rows) -> Array:
    """Return the entries of some points, or the one entry that all points share."""
    return array if len(array) <= 1 else array[rows]


def check_real(dtype: DTypeLike | None, name: str) -> None:
    kind = np.dtype(dtype).kind
    if kind not in REAL_KINDS:
        what = {"c": "complex numbers", "U": "text", "S": "text", "T": "text"}.get(kind, f"values of type {dtype}")
        raise TypeError(f"{name} must hold real numbers, not {what}")


def is_single(array: object) -> bool:
    """Return whether the type is float32, in either byte order."""
    return np.dtype(getattr(array, "dtype", None)).char == "f"


class Product(Protocol):
    """Multiplies rows by a matrix, and returns `out` or a new array."""

    def __call__(self, rows: Array, out: Array | None = None) -> Array: ...
