"""A sparse Q, which stays sparse."""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import DTypeLike

from ..backends import CPU
from ..backends.base import EPS, Backend
from ..backends.finite import not_finite_sparse
from ..backends.types import Array, CsrMatrix, FactorableGram, Product, Solve, SparseMatrix
from . import semidefinite
from .base import REGULARISATION, CannotFactor, NormalProduct
from .costs import QUICK_RUN, sparse_seconds
from .gram import GramOperator
from .matrix_free import random_probe
from .scaling import padded_scale
from .sparse import SparselyFactored

if TYPE_CHECKING:
    import scipy.sparse

_CLEARLY_DOMINANT = 1e-8  # of the diagonal, by which it must exceed the rest of its row
_CHEAP_FACTOR = 1000  # multiply-adds of BLAS for each entry, that take less time than Lanczos's steps
_SEEKING_COST = 1000  # multiply-adds of BLAS for each entry, to find a band, and at times a better order


def _with_mirror(matrix: scipy.sparse.csr_array) -> tuple[scipy.sparse.csr_array, Array]:
    """Store zeros until its pattern is symmetric and has the diagonal. Return it, and the values of its transpose.

    Arithmetic on those values is several times as quick as SciPy's on whole matrices.
    """
    import scipy.sparse

    mirror = matrix.T.tocsr()
    is_alike = np.array_equal(matrix.indptr, mirror.indptr) and np.array_equal(matrix.indices, mirror.indices)
    if is_alike and matrix.diagonal().all():
        return matrix, mirror.data
    (i, j), each = matrix.tocoo().coords, np.arange(matrix.shape[0], dtype=matrix.indices.dtype)
    values = np.concatenate([matrix.data, np.zeros(len(i) + len(each))])
    matrix = scipy.sparse.csr_array((values, (np.r_[i, j, each], np.r_[j, i, each])), matrix.shape)
    return matrix, matrix.T.tocsr().data


def _is_in_each_part(matrix: scipy.sparse.csr_array, is_marked: Array) -> bool:
    """Return whether every row is connected to a marked one."""
    if is_marked.all() or not is_marked.any():
        return bool(is_marked.any())
    from scipy.sparse.csgraph import connected_components

    parts, part = connected_components(matrix != 0, directed=False)
    return bool(len(np.unique(part[is_marked])) == parts)


class SparseGram(GramOperator, SparselyFactored):
    """It is checked on the CPU, since only that has a sparse factor."""

    def __init__(self, backend: Backend, matrix: SparseMatrix, precision: float, least_share: float) -> None:
        unit, mirrored = _with_mirror(cast("scipy.sparse.csr_array", CPU.csr(matrix)))
        given, diagonal, columns = unit.data, unit.diagonal(), unit.indices
        if not np.isfinite(given).all():
            raise not_finite_sparse("Q", matrix)
        lengths = np.sqrt(abs(diagonal))
        scale = padded_scale(CPU, lengths, least_share)
        super().__init__(backend, unit.shape, backend.asarray(scale))
        self.lengths, self.nonzero = backend.asarray(lengths * scale), backend.asarray(lengths > 0)
        self._last_face = np.empty(0), None

        rows = np.repeat(np.arange(len(scale), dtype=columns.dtype), np.diff(unit.indptr))
        of_rows, of_columns = scale.take(rows), scale.take(columns)
        own, other = given * of_rows * of_columns, mirrored * of_columns * of_rows
        worst = int(abs(own - other).argmax())
        asymmetry = float(abs(own[worst] - other[worst]))
        if asymmetry > semidefinite.usual_asymmetry(precision):  # of two equal ones, that above the diagonal is first
            i, j = int(rows[worst]), int(columns[worst])
            raise semidefinite.unequal_entries((), i, j, float(given[worst]), float(mirrored[worst]))
        self._unit, unit.data = unit, (own + other) / 2
        norm = max(float(np.add.reduceat(unit.data**2, unit.indptr[:-1]).max()), 1.0)
        if not math.isfinite(norm) or (diagonal < 0).any() or unit.data[(lengths == 0).take(rows)].any():
            raise semidefinite.indefinite("an entry of its diagonal is negative, or too small for its row")
        floor, definite = self._find_floor(1 / scale, norm, precision, asymmetry)
        self._set_curvature(floor, norm, definite)
        unit.data[rows == columns] += floor
        unit.eliminate_zeros()
        self._rows: CsrMatrix = unit if backend is CPU else backend.csr(unit)

    def _find_floor(self, lengths: Array, norm: float, precision: float, asymmetry: float) -> tuple[float, bool]:
        """Return the floor and whether Q is definite, by the cheapest argument that holds."""
        unit, n = self._unit, len(lengths)
        low, high = (float(semidefinite.floor_for(norm, definite, precision)) for definite in (True, False))
        sizes = np.add.reduceat(abs(unit.data) * lengths.take(unit.indices), unit.indptr[:-1])
        surplus = 2 * unit.diagonal() - sizes / lengths  # of the diagonal of Q over the rest of its row
        if surplus.min() >= -high / 2:  # Gershgorin's theorem, and Taussky's for each connected part
            definite = _is_in_each_part(unit, surplus > max(_CLEARLY_DOMINANT, high))
            return low if definite else high, definite
        margin = semidefinite.least_definite(precision) * norm
        if (gram := CPU.factorable(unit, _CHEAP_FACTOR * unit.nnz)) and gram.factor(-margin) is not None:
            return low, True
        dip = semidefinite.allowed_dip(n, precision, asymmetry)
        start = random_probe(CPU, np.random.default_rng(0), n)
        least, definite = semidefinite.least_ritz_value(CPU, CPU.sparse_product(unit), start)
        if least < -dip:
            raise semidefinite.negative_eigenvalue(least)
        if definite or (gram := CPU.factorable(unit, CPU.tuning.most_factor_cost)) is None:
            return low if definite else high, definite
        for shift, floor in ((-margin, low), (high / 2, high), (dip, 2 * dip)):
            if gram.factor(shift) is not None:
                return floor, shift < 0
        raise semidefinite.negative_eigenvalue(-dip)

    @functools.cached_property
    def _product(self) -> Product:
        return self.backend.sparse_product(self._rows)

    def normal(self, x: Array) -> Array:
        return self._product(x)

    def normal_seconds(self, points: int) -> float:
        return sparse_seconds(self.backend.speeds, self._rows.nnz, points)

    def normal_product(self, points: int, steps: int = QUICK_RUN, narrow: bool = False) -> NormalProduct:
        return NormalProduct(self._product, self.backend.xp.ones(self.shape[1]), "float64", self.normal_seconds(points))

    def seeking_cost(self) -> float:
        return _SEEKING_COST * self._rows.nnz

    def _factorable(self, most_cost: float) -> FactorableGram | None:
        return self.backend.factorable(self._rows, most_cost)

    def shifted_solver(self, shift: float, dtype: DTypeLike, points: int) -> Solve:
        self.seek_factor(self.backend.tuning.most_factor_cost)
        try:
            return self.factor_with_diagonals(self.backend.xp.full((1, self.shape[1]), shift))
        except CannotFactor:
            return super().shifted_solver(shift, dtype, points)

    def face_preconditioner(self, face: Array) -> Solve | None:
        """A refinement comes back for the same face."""
        if not np.array_equal(face, self._last_face[0]):
            self._last_face = np.empty(0), None  # so that two factors are never held at once
            self._last_face = face.copy(), self._gram().factor(REGULARISATION, face)  # type: ignore[assignment]
        return self._last_face[1]


class BorderedGram(GramOperator, SparselyFactored):
    """A sparse S plus U'U, for a few long rows U that would fill it. Both are on the host, and S is semidefinite."""

    def __init__(self, backend: Backend, S: scipy.sparse.csr_array, U: scipy.sparse.csr_array) -> None:
        import scipy.sparse

        lengths = np.sqrt(S.diagonal() + (U * U).sum(axis=0))
        scaling = scipy.sparse.diags_array(scale := padded_scale(CPU, lengths, 0.0), format="csr")
        super().__init__(backend, S.shape, backend.asarray(scale))
        self.lengths, self.nonzero = backend.asarray(lengths * scale), backend.asarray(lengths > 0)
        S, U = scaling @ S @ scaling, U @ scaling
        row_lengths = np.sqrt((S * S).sum(axis=1)) + np.sqrt(abs(U @ U.T).sum(axis=1).max() * (U * U).sum(axis=0))
        norm = max(float(row_lengths.max()) ** 2, 1.0)
        self._set_curvature(floor := float(semidefinite.floor_for(norm, False, EPS)), norm, False)
        self._rows, self._border = backend.csr(S + floor * scipy.sparse.eye_array(len(scale))), backend.csr(U)
        self._products = [backend.sparse_product(part) for part in (self._rows, self._border, backend.csr(U.T))]

    def normal(self, x: Array) -> Array:
        by_sparse_part, apply_border, adjoint_border = self._products
        return by_sparse_part(x) + adjoint_border(apply_border(x))

    def normal_seconds(self, points: int) -> float:
        return sparse_seconds(self.backend.speeds, self._rows.nnz + 2 * self._border.nnz, points)

    def seeking_cost(self) -> float:
        return _SEEKING_COST * (self._rows.nnz + self._border.nnz)

    def _factorable(self, most_cost: float) -> FactorableGram | None:
        return self.backend.factorable(self._rows, most_cost, self._border)
