"""Weights, gaps and a ridge only change the rows of A and z.

A row is multiplied by the root of its weight, and a gap has the weight zero. A ridge adds rows of *damping*: its root
times the identity below A, and zeros below z.
"""

from __future__ import annotations

from typing import NamedTuple, cast

from ..backends import home_of
from ..backends.base import Backend
from ..backends.types import Array, CsrMatrix, LinearOperator
from ..operators.matrix_free import Products
from .generators import DenseGenerators, Generators, MatrixFreeGenerators, SparseGenerators
from .spread import Spread

_SMALL_DAMPING = 1 << 23  # entries; a larger block below a wide A would be most of the matrix, so it is kept sparse
_WIDE = 2  # generators a row


class Weighting(NamedTuple):
    rows: int
    n: int
    weights: Spread | None
    ridge: Spread | None
    has_gaps: bool
    """Whether z has NaN, which is then taken for zero."""
    gaps_differ: bool
    """Whether such an entry also needs its weight set to zero, point by point."""

    @property
    def varies(self) -> bool:
        return self.gaps_differ or any(part is not None and not part.is_shared for part in (self.weights, self.ridge))

    def row_factors(self, rows: slice, backend: Backend) -> Array | None:
        if self.weights is None:
            return None
        xp, weights = backend.xp, self.weights.take(rows, backend)
        return xp.sqrt(xp.broadcast_to(weights, (len(weights), self.rows)), out=xp.empty((len(weights), self.rows)))

    def damping(self, rows: slice, backend: Backend) -> Array | None:
        return None if self.ridge is None else backend.xp.sqrt(self.ridge.take(rows, backend))

    def apply(self, z: Array, rows: slice, backend: Backend) -> tuple[Array, Array | None]:
        """Return some points as the solvers see them, and the factors of their rows."""
        xp, factors = backend.xp, self.row_factors(rows, backend)
        if self.has_gaps:
            is_gap = xp.isnan(z)
            z = xp.where(is_gap, 0, z)
            if self.gaps_differ:
                factors = xp.ascontiguousarray(xp.where(is_gap, 0.0, 1.0 if factors is None else factors))
        if factors is None and self.ridge is None:
            return z, None
        extended = xp.zeros((len(z), self.rows + (0 if self.ridge is None else self.n)))
        xp.multiply(z, 1.0 if factors is None else factors, out=extended[:, : self.rows])
        return extended, factors


class _WeightedOperator:
    """A LinearOperator with weighted rows and damping. It takes and returns arrays of one device."""

    def __init__(self, backend: Backend, operator: LinearOperator, factors: Array, damping: float | None) -> None:
        self._backend, self._products = backend, Products(backend, operator, "A")
        self._factors, self._damping, (m, n) = factors, damping, operator.shape
        self.gpuproj_home = backend
        self.shape = (m if damping is None else m + n, n)

    def matvec(self, x: Array) -> Array:
        image = self._products("matvec", x[None])[0] * self._factors
        return image if self._damping is None else self._backend.xp.concatenate([image, self._damping * x])

    def rmatvec(self, r: Array) -> Array:
        m = len(self._factors)
        product = self._products("rmatvec", (r[:m] * self._factors)[None])[0]
        return product if self._damping is None else product + self._damping * r[m:]


def _weighted_dense(home: Backend, matrix: Array, factors: Array, damping: float | None) -> Array:
    m, n = matrix.shape
    shape = (m if damping is None else m + n, n)
    home.require_memory(8 * shape[0] * n, "A copy of A with its weights and ridge")
    weighted = home.xp.zeros(shape)
    home.xp.multiply(matrix, factors[:, None], out=weighted[:m])
    if damping is not None:
        weighted[m:].reshape(-1)[:: n + 1] = damping
    return weighted


def _weighted_sparse(home: Backend, rows: CsrMatrix, factors: Array, damping: float | None) -> CsrMatrix:
    xp, n = home.xp, rows.shape[1]
    values = rows.data * factors[xp.searchsorted(rows.indptr, xp.arange(rows.nnz), side="right") - 1]
    if damping is None:
        return home.csr_from_parts(values, rows.indices, rows.indptr, n)
    added = xp.full(n, damping), xp.arange(n), rows.nnz + xp.arange(1, n + 1)
    values, indices, starts = map(xp.concatenate, zip((values, rows.indices, rows.indptr), added, strict=True))
    return home.csr_from_parts(values, indices, starts, n)


def weighted(generators: Generators, factors: Array | None, damping: Array | None) -> Generators:
    """Return A with the rows of one point, where A is. `factors` has one row, and `damping` one entry."""
    if factors is None and damping is None:
        return generators
    matrix, (m, n), home = generators.matrix, generators.shape, home_of(generators.matrix)
    root = None if damping is None else float(damping[0])
    result: Generators
    with home.active():
        xp = home.xp
        factors = xp.ones(m) if factors is None else home.asarray(factors[0])
        if isinstance(generators, MatrixFreeGenerators):
            operator = _WeightedOperator(home, generators.matrix, factors, root)
            result = MatrixFreeGenerators(operator, operator.shape)
        elif isinstance(generators, SparseGenerators):
            rows = _weighted_sparse(home, home.csr(generators.matrix), factors, root)
            result = SparseGenerators(rows, rows.shape)
        elif root is not None and n > _WIDE * m and n * n > _SMALL_DAMPING:
            values = cast(Array, matrix).astype("float64").ravel()
            rows = home.csr_from_parts(values, xp.tile(xp.arange(n), m), n * xp.arange(m + 1), n)
            result = SparseGenerators(_weighted_sparse(home, rows, factors, root), (m + n, n))
        else:
            dense = _weighted_dense(home, cast(Array, matrix), factors, root)
            result = DenseGenerators(dense, dense.shape)
    result.zeros_count = generators.zeros_count
    return result
