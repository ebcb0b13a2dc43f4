"""Checks a sparse matrix that came from a file."""

from __future__ import annotations

from ...backends import CPU
from ...backends.types import SparseMatrix
from .source import Source

_BYTES_AN_ENTRY = 24  # a value and two indices
_BYTES_A_LINE = 64  # the vectors that a solve keeps, for each row and column


def require_memory(source: Source, shape: tuple[int, ...], entries: int) -> None:
    size = _BYTES_AN_ENTRY * entries + _BYTES_A_LINE * sum(shape)
    CPU.require_memory(size, f"Reading {source}, of shape {shape},")


def check(source: Source, matrix: SparseMatrix) -> None:
    require_memory(source, matrix.shape, 0)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)  # an index out of range would crash a compiled product
