"""Points that are stored as the rows of a sparse matrix, and are written out only a chunk at a time."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .. import backends
from ..backends.types import Array


class SparsePoints:
    """Stands in for the (k, m) array of a problem's points. A slice of it is a dense array."""

    ndim = 2

    def __init__(self, matrix: Any, rows: np.ndarray | None = None) -> None:  # noqa: ANN401 - SciPy's or CuPy's CSR
        """`rows` says which row of the matrix each point is, if they have been broadcast or grouped."""
        self.matrix, self._rows, self.gpuproj_home = matrix, rows, backends.home_of(matrix)
        self.shape: tuple[int, int] = matrix.shape if rows is None else (len(rows), matrix.shape[1])
        self.dtype = matrix.dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, points: slice | np.ndarray) -> Array:
        home = self.gpuproj_home
        with home.active():
            rows = points if self._rows is None else self._rows[points]
            return self.matrix[rows if isinstance(rows, slice) else home.asarray(rows)].toarray()

    def _numbers(self) -> np.ndarray:
        return np.arange(len(self)) if self._rows is None else self._rows

    def broadcast(self, batch: tuple[int, ...]) -> SparsePoints:
        if math.prod(batch) == len(self):
            return self
        return SparsePoints(self.matrix, np.broadcast_to(self._numbers(), batch).reshape(-1))

    def at(self, batch: tuple[int, ...], place: tuple[int | slice, ...]) -> SparsePoints:
        return SparsePoints(self.matrix, self._numbers().reshape(batch)[place].reshape(-1))
