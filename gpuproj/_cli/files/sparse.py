"""Checks and completes a sparse matrix that came from a file."""

from __future__ import annotations

import inspect
from collections.abc import Callable

from ...backends import CPU
from ...backends.types import SparseMatrix
from .source import Refusal, Source

_BYTES_AN_ENTRY = 24  # a value and two indices
_BYTES_A_LINE = 64  # the vectors that a solve keeps, for each row and column


def asking_for_arrays(reader: Callable[..., object]) -> dict[str, bool]:
    """Return the keywords for one of SciPy's readers. It has this one from 1.15, and from 1.18 warns without it."""
    return {"spmatrix": False} if "spmatrix" in inspect.signature(reader).parameters else {}


def require_memory(source: Source, shape: tuple[int, ...], entries: int) -> None:
    size = _BYTES_AN_ENTRY * entries + _BYTES_A_LINE * sum(shape)
    CPU.require_memory(size, f"Reading {source}, of shape {shape},")


def check(source: Source, matrix: SparseMatrix) -> None:
    require_memory(source, matrix.shape, 0)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)  # an index out of range would crash a compiled product


def require_square(source: Source, rows: int, columns: int) -> None:
    if rows != columns:
        raise Refusal(f"{source} is {rows} x {columns}, but its header claims a symmetry, which needs a square matrix")


def mirrored(source: Source, stored: SparseMatrix, sign: int) -> SparseMatrix:
    """Complete a symmetric matrix from one triangle, or a skew-symmetric one if `sign` is -1."""
    import scipy.sparse

    require_square(source, *stored.shape)
    if sign < 0 and scipy.sparse.coo_array(stored).diagonal().any():
        raise Refusal(f"{source} has entries on its diagonal, but its header says that it is skew-symmetric")
    above, below = scipy.sparse.triu(stored, 1), scipy.sparse.tril(stored, -1)
    rows, columns = above.astype(bool).multiply(below.T.astype(bool)).nonzero()
    if len(rows):  # mirroring would double them
        raise Refusal(
            f"{source} stores both entry ({rows[0] + 1}, {columns[0] + 1}) and its mirror image, but its header says "
            "that one stands for the other; keep one triangle, or declare the matrix as general"
        )
    return stored + sign * (above + below).T
