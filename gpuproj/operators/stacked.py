"""A matrix for each point of a chunk. The per-point solvers work with these, and so do the methods that factor."""

from __future__ import annotations

import copy
import functools

from ..backends.base import Backend
from ..backends.types import EVERY, Array, Rows, Solve, rows_of
from .base import FaceSolver, Operator
from .scaling import reciprocal, tame


class VaryingOperator(Operator):
    """The parts from which each point's matrix is made. A kernel puts them together for one point at a time.

    Each has an entry for each point, or one for all.
    """

    def __init__(
        self, backend: Backend, points: int, matrices: Array, row_factors: Array | None, damping: Array | None
    ) -> None:
        _, m, n = matrices.shape
        super().__init__(backend, (m if damping is None else m + n, n), backend.xp.ones(n))
        self._points, self.matrices, self.row_factors, self.damping = points, matrices, row_factors, damping

    def apply(self, x: Array) -> Array:
        return self.of(EVERY).apply(x)

    def adjoint(self, r: Array) -> Array:
        return self.of(EVERY).adjoint(r)

    def of(self, rows: Rows) -> Operator:
        return StackedOperator(self.backend, self.columns_of(rows))

    def columns_of(self, rows: Rows) -> Array:
        """Write out the matrices of these points, with their generators in rows."""
        xp, (_, m, n) = self.backend.xp, self.matrices.shape
        columns = xp.zeros((len(xp.arange(self._points)[rows]), n, self.shape[0]))
        columns[:, :, :m] = rows_of(self.matrices, rows).swapaxes(1, 2)
        if self.row_factors is not None:
            columns[:, :, :m] *= rows_of(self.row_factors, rows)[:, None]
        if self.damping is not None:
            columns[:, :, m:] = rows_of(self.damping, rows)[:, None, None] * xp.eye(n)
        return columns


class StackedOperator(Operator):
    """The matrices written out. `scale`, `exponents` and `row_squares` have a row for each."""

    def __init__(self, backend: Backend, columns: Array) -> None:
        """Take the generators of each matrix in rows."""
        xp, (k, n, m) = backend.xp, columns.shape
        tamed, lengths, exponents = tame(backend, columns.reshape(k * n, m), 1, "A")
        self._tamed, self.nonzero = tamed.reshape(k, n, m), lengths.reshape(k, n) > 0
        super().__init__(backend, (m, n), reciprocal(backend, lengths).reshape(k, n))
        if exponents is not None:  # the squares may have left the range
            self.exponents = exponents.reshape(k, n)
            columns = xp.ldexp(self._tamed, (self.exponents - self.exponents.max(axis=1, keepdims=True))[:, :, None])
        self.row_squares = (columns * columns).sum(axis=1)
        self._columns = self._tamed * self.scale[:, :, None]
        self.count_zeros()

    def of(self, rows: Rows) -> StackedOperator:
        if rows is EVERY:
            return self
        part = copy.copy(self)
        for name in ("_tamed", "_columns", "_grams", "nonzero", "scale", "exponents", "row_squares"):
            if (array := vars(self).get(name)) is not None:
                setattr(part, name, array[rows])
        return part

    def apply(self, x: Array) -> Array:
        return self.backend.stacked_product(x, self._columns)

    def adjoint(self, r: Array) -> Array:
        return self.backend.stacked_product(r, self._columns.swapaxes(1, 2))

    def columns(self) -> Array:
        return self._columns

    def unrounded_columns(self, index: Array) -> tuple[Array, Array]:
        """As for a `FactoredOperator`, with a row of the index for each matrix."""
        xp = self.backend.xp
        places = xp.arange(len(index))[:, None], index
        mantissas, exponents = xp.frexp(self.scale[places])
        return xp.ldexp(self._tamed[places], exponents[:, :, None] - 1), 2 * mantissas

    @functools.cached_property
    def _grams(self) -> Array:
        return self._columns @ self._columns.swapaxes(1, 2)

    def factor_with_diagonals(self, diagonals: Array) -> Solve:
        return self.backend.factor_shifted(self._grams, diagonals)

    def face_solver(self, dtype: str = "float64") -> FaceSolver:
        return lambda faces, rows: self.backend.solve_faces(self._grams, faces, rows)
