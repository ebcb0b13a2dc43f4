"""Q as the Gram matrix that it is. There is no A behind it.

The methods see Q with a floor under its curvature, which makes each of their runs a proximal step. The judge sees Q.
"""

from __future__ import annotations

from typing import Self

import numpy as np

from .._errors import NotFinite
from ..backends.base import Backend
from ..backends.types import Array, FactorableGram, LinearOperator, Rows, rows_of
from . import semidefinite
from .base import CannotFactor, Operator, Spectrum
from .costs import GRAM, NARROW_GRAM, Costs, Form
from .factored import FactoredOperator
from .matrix_free import Products, random_probe, without_scatter
from .scaling import padded_scale, reciprocal, scale_with_zeros
from .semidefinite import Curvature, UnitStack
from .sparse import SparselyFactored

_PROBES, _SCALING_ROUNDS = 12, 8  # each round halves the digits by which the rows differ, and mostly one is enough
_RANK_SHIFT = 10  # floors; a dependent generator's squared pivot is then nearer to that than to one


class GramOperator(Operator):
    curvature: Curvature
    lengths: Array
    """Those of the unit generators. They are one, unless a generator is zero or padded."""

    def of(self, rows: Rows) -> Self:
        return self

    def unrounded_normal(self, x: Array) -> Array:
        return self.normal(x)

    def product(self, x: Array) -> Array:
        """Return Qx, without the floor."""
        return self.normal(x) - self.curvature.floor[:, None] * x

    def gradient_terms(self, x: Array, linear: Array) -> Array:
        """Return about the length of the terms that cancel in Gx + linear."""
        return self.curvature.norm * self.backend.squares(x, 1) ** 0.5 + self.backend.squares(linear, 1) ** 0.5

    def stack(self) -> Array:
        """Return the matrices for a per-point solver."""
        raise NotImplementedError

    def _set_curvature(self, floor: float, norm: float, definite: bool) -> None:
        self.curvature = Curvature(*(self.backend.xp.full(1, value) for value in (floor, norm, definite)))


class StackedGram(GramOperator):
    def __init__(self, backend: Backend, checked: UnitStack) -> None:
        super().__init__(backend, checked.matrices.shape[1:], checked.scale)
        self.checked, self.curvature = checked, Curvature(*checked[-3:])
        self.lengths, self.nonzero = checked.lengths, checked.lengths > 0

    def of(self, rows: Rows) -> StackedGram:
        return StackedGram(self.backend, UnitStack(*(rows_of(array, rows) for array in self.checked)))

    def normal(self, x: Array) -> Array:
        return self.backend.stacked_product(x, self.checked.matrices)

    def stack(self) -> Array:
        return self.checked.matrices


class DenseGram(GramOperator, FactoredOperator):
    def __init__(self, backend: Backend, checked: UnitStack) -> None:
        super().__init__(backend, checked.matrices.shape[1:], checked.scale[0])
        self.curvature = Curvature(*checked[-3:])
        self.lengths, self.nonzero = checked.lengths[0], checked.lengths[0] > 0
        self._matrix = checked.matrices[0]

    def _gram(self) -> Array:
        return self._matrix

    def has_gram(self) -> bool:
        return True

    def stack(self) -> Array:
        return self._matrix[None]

    def costs(self, points: int) -> Costs:
        return Costs(self.backend.speeds, *self.shape, points, frozenset({GRAM}))

    def forms(self, narrow: bool) -> list[Form]:
        return [GRAM, NARROW_GRAM] if narrow and self.backend.has_room(4 * self._matrix.size) else [GRAM]

    def rough_rank(self) -> int:
        def build() -> int:
            if self.curvature.definite[0]:
                return self.shape[1]
            shift = _RANK_SHIFT * float(self.curvature.floor[0])
            try:
                return int((self._factor(shift, "float64").diagonal() ** 2 > shift**0.5).sum())
            except CannotFactor:
                return self.shape[1]

        return self.cached("rank", build)

    def spectrum(self) -> Spectrum:
        floored = super().spectrum()
        return floored._replace(least=max(floored.least - float(self.curvature.floor[0]), 0.0))


class MatrixFreeGram(GramOperator, SparselyFactored):
    """Its diagonal is not known, so probes bring its rows to about one length instead. It needs no `rmatvec`."""

    def __init__(self, backend: Backend, operator: LinearOperator, precision: float, least_share: float) -> None:
        xp, n, rng = backend.xp, operator.shape[0], np.random.default_rng(0)
        super().__init__(backend, operator.shape, xp.ones(n))
        self._call, self._floor, self.nonzero = Products(backend, operator, "Q"), 0.0, xp.ones(n, "bool")
        for _ in range(_SCALING_ROUNDS):
            lengths = xp.zeros(n)
            for _ in range(_PROBES):
                lengths = xp.hypot(lengths, self.normal(random_probe(backend, rng, n))[0] / _PROBES**0.5)
            if not xp.isfinite(lengths).all():
                raise NotFinite("Q", (int(xp.isfinite(lengths).argmin()), ":"))
            change = without_scatter(backend, scale_with_zeros(backend, reciprocal(backend, lengths), lengths > 0))
            self.scale = self.scale * xp.sqrt(change)
            if change.min() == change.max():
                break
        lengths = 1 / self.scale
        self.scale = padded_scale(backend, lengths, least_share)
        self.lengths = lengths * self.scale
        first, second = (random_probe(backend, rng, n) for _ in range(2))
        images = self.normal(first), self.normal(second)
        mismatch = abs(float((images[0] * second - images[1] * first).sum())) / n**0.5
        if mismatch > semidefinite.usual_asymmetry(precision):
            raise semidefinite.asymmetric("u'Qv differs from v'Qu for random vectors")
        twice, once = (float(backend.squares(rows, 1)[0]) for rows in (self.normal(images[0]), images[0]))
        norm = max(twice / max(once, 1), 1) ** 0.5  # by a step of the power method
        least, definite = semidefinite.least_ritz_value(backend, self.normal, first)
        if least < -norm * semidefinite.allowed_dip(n, precision, 0.0):
            raise semidefinite.negative_eigenvalue(least)
        # Its products may have been rounded to its own type, so it gets the higher floor in any case.
        self._floor = float(semidefinite.floor_for(norm, False, precision))
        self._set_curvature(self._floor, norm, definite)

    def normal(self, x: Array) -> Array:
        return self._call("matvec", x * self.scale) * self.scale + self._floor * x

    def seeking_cost(self) -> float:
        return self._call.sparse_entries_cost()

    def _factorable(self, most_cost: float) -> FactorableGram | None:
        import scipy.sparse

        if (entries := self._call.sparse_entries) is None:
            return None
        unit = entries * self.scale * self.scale[:, None]
        floored = (unit + unit.T) / 2 + self._floor * scipy.sparse.eye_array(len(self.scale))
        return self.backend.factorable(self.backend.csr(floored), most_cost)
