"""A sparse Q, which stays sparse."""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING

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


class SparseGram(GramOperator, SparselyFactored):
    """It is checked on the CPU, since only that has a sparse factor."""

    def __init__(self, backend: Backend, matrix: SparseMatrix, precision: float, least_share: float) -> None:
        import scipy.sparse

        given = scipy.sparse.csr_array(CPU.csr(matrix))
        if not np.isfinite(given.data).all():
            raise not_finite_sparse("Q", matrix)
        lengths = np.sqrt(abs(given.diagonal()))
        scale = padded_scale(CPU, lengths, least_share)
        super().__init__(backend, given.shape, backend.asarray(scale))
        self.lengths, self.nonzero = backend.asarray(lengths * scale), backend.asarray(lengths > 0)
        self._last_face = np.empty(0), None

        unit = given.copy()
        unit.data *= np.repeat(scale, np.diff(unit.indptr))
        unit.data *= scale[unit.indices]
        skew = abs(unit - unit.T).tocoo()
        asymmetry = float(skew.data.max(initial=0))
        if asymmetry > semidefinite.usual_asymmetry(precision):
            i, j = sorted(int(index[skew.data.argmax()]) for index in skew.coords)
            raise semidefinite.unequal_entries((), i, j, float(given[i, j]), float(given[j, i]))
        self._unit = ((unit + unit.T) / 2).tocsr()
        norm = max(float((self._unit * self._unit).sum(axis=1).max()), 1.0)
        if not math.isfinite(norm) or (given.diagonal() < 0).any() or (abs(self._unit) @ (lengths == 0)).any():
            raise semidefinite.indefinite("an entry of its diagonal is negative, or too small for its row")
        floor, definite = self._find_floor(1 / scale, norm, precision, asymmetry)
        self._set_curvature(floor, norm, definite)
        self._unit = (self._unit + floor * scipy.sparse.eye_array(len(scale))).tocsr()
        self._rows: CsrMatrix = backend.csr(self._unit)

    def _find_floor(self, lengths: Array, norm: float, precision: float, asymmetry: float) -> tuple[float, bool]:
        """Return the floor and whether Q is definite, by the cheapest argument that holds."""
        from scipy.sparse.csgraph import connected_components

        unit, n = self._unit, len(lengths)
        low, high = (float(semidefinite.floor_for(norm, definite, precision)) for definite in (True, False))
        surplus = 2 * unit.diagonal() - abs(unit) @ lengths / lengths  # of the diagonal of Q over the rest of its row
        if surplus.min() >= -high / 2:  # Gershgorin's theorem, and Taussky's for each connected part
            parts, part = connected_components(unit, directed=False)
            definite = len(np.unique(part[surplus > max(_CLEARLY_DOMINANT, high)])) == parts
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
