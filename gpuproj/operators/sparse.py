"""A as a sparse matrix."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

from ..backends.base import Backend
from ..backends.finite import not_finite_sparse
from ..backends.types import Array, FactorableGram, Solve, SparseMatrix
from .base import LEAST_USEFUL_EIGENVALUE, REGULARISATION, CannotFactor, NormalProduct, Operator
from .costs import QUICK_RUN, sparse_seconds
from .scaling import TAME_LENGTH, reciprocal


class SparselyFactored(Operator, ABC):
    """An operator whose G is sparse, and may have a sparse factor."""

    _found: FactorableGram | None = None
    _sought_cost = -1.0

    @abstractmethod
    def _factorable(self, most_cost: float) -> FactorableGram | None: ...

    def seek_factor(self, most_cost: float) -> float | None:
        with self._lock:
            if self._found is None and most_cost > self._sought_cost:
                self._found, self._sought_cost = self._factorable(most_cost), most_cost
        return self._found.cost if self._found and self._found.cost <= most_cost else None

    def has_sparse_factor(self) -> bool:
        return self._found is not None

    def _gram(self) -> FactorableGram:
        if self._found is None:
            raise CannotFactor
        return self._found

    def factor_with_diagonals(self, diagonals: Array) -> Solve:
        (diagonal,) = diagonals  # sparse factors are not batched
        if (solve := self._gram().factor(diagonal)) is None:
            raise CannotFactor
        return solve

    def face_preconditioner(self, face: Array) -> Solve | None:
        return self._gram().factor(REGULARISATION, face)


class SparseOperator(SparselyFactored):
    """Holds the unit generators as CSR, and their transpose too, so that both products go by rows."""

    def __init__(self, backend: Backend, matrix: SparseMatrix) -> None:
        xp, n = backend.xp, matrix.shape[1]
        columns = backend.csr(backend.csr(matrix).T)
        values = columns.data
        if not xp.isfinite(values).all():
            raise not_finite_sparse("A", matrix)
        owner = xp.searchsorted(columns.indptr, xp.arange(len(values)), side="right") - 1

        def column_sums(entries: Array) -> Array:
            return xp.bincount(owner, entries, minlength=n) if len(entries) else xp.zeros(n)

        sizes = abs(values)
        if ((sizes > TAME_LENGTH) | ((sizes < 1 / TAME_LENGTH) & (sizes > 0))).any():
            self.exponents = xp.frexp(column_sums(xp.sqrt(sizes)))[1] * 2
            values[...] = xp.ldexp(values, -self.exponents[owner])
        relative = values
        if self.exponents is not None:
            relative = xp.ldexp(values, (self.exponents - self.exponents.max())[owner])
        if len(values):
            self.row_squares = xp.bincount(columns.indices, relative**2, minlength=matrix.shape[0])
        lengths = xp.sqrt(column_sums(values * values))
        scale, self.nonzero = reciprocal(backend, lengths), lengths > 0
        values *= scale[owner]
        self._columns, self._rows = columns, backend.csr(columns.T)
        self._apply, self._adjoint = backend.sparse_product(self._rows), backend.sparse_product(columns)
        super().__init__(backend, matrix.shape, scale)

    def apply(self, x: Array) -> Array:
        return self._apply(x)

    def adjoint(self, r: Array) -> Array:
        return self._adjoint(r)

    def normal_seconds(self, points: int) -> float:
        return 2 * sparse_seconds(self.backend.speeds, self._rows.nnz, points)

    def normal_product(self, points: int, steps: int = QUICK_RUN, narrow: bool = False) -> NormalProduct:
        return NormalProduct(
            self._normal_product(), self.backend.xp.ones(self.shape[1]), "float64", self.normal_seconds(points)
        )

    def unrounded_normal(self, x: Array) -> Array:
        out = self.backend.xp.empty(x.shape)
        self._normal_product()(x, out)
        return out

    def _normal_product(self) -> Callable[[Array, Array], object]:
        return self.cached("normal product", lambda: self.backend.sparse_normal_product(self._columns, self._rows))

    def extremes(self) -> tuple[float, float] | None:
        return self.cached("extremes", self._extremes_by_damping)

    def _extremes_by_damping(self) -> tuple[float, float] | None:
        """A row with one entry, as from damping or a ridge, adds to G's diagonal. The rest is semidefinite."""
        xp, rows, (m, n) = self.backend.xp, self._rows, self.shape
        lone = rows.indptr[xp.flatnonzero(xp.diff(rows.indptr) == 1)]
        if not 0 < n <= len(lone):
            return None
        least = float(xp.bincount(rows.indices[lone], rows.data[lone] ** 2, minlength=n).min())
        if least <= LEAST_USEFUL_EIGENVALUE:
            return None
        columns = self._columns
        row_sums = xp.bincount(columns.indices, abs(columns.data), minlength=m)
        column_sums = xp.bincount(rows.indices, abs(rows.data), minlength=n)
        return least, float(row_sums.max() * column_sums.max())

    def seeking_cost(self) -> float:
        return self.cached("seeking", lambda: self.backend.sparse_gram_cost(self._rows))

    def _factorable(self, most_cost: float) -> FactorableGram | None:
        return self.backend.sparse_gram(self._columns, self._rows, most_cost)
