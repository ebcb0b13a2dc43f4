"""A wide dense A with rows of damping below it. Those would be most of the matrix, so they are never written out.

G is then U'U plus a diagonal, where U is the upper part. By Woodbury's identity, a solve with it needs only a factor
that has a row for each row of U.
"""

from __future__ import annotations

import functools
import math

from numpy.typing import DTypeLike

from ..backends.base import EPS, Backend
from ..backends.types import Array, Solve
from .base import LEAST_USEFUL_EIGENVALUE, REGULARISATION, CannotFactor, FaceSolver, NormalProduct, Operator
from .costs import QUICK_RUN, Costs, Form
from .dense import DenseOperator
from .factored import FactoredOperator
from .scaling import is_tame, reciprocal

_FACTORS_AT_ONCE = 1 << 22  # entries, if the device has no share of memory for a batch of factors
_SOLVE_RESIDUAL = 1e-14  # about what a Cholesky factor of G would leave
_LEAST_SHIFT = 1e-4  # of Picard 2; with less, it would take too long over the large eigenvalues


def with_damping_rows(backend: Backend, matrix: Array, root: float) -> Array:
    m, n = matrix.shape
    backend.require_memory(8 * (m + n) * n, "A copy of A with its ridge")
    whole = backend.xp.zeros((m + n, n))
    whole[:m], whole[m:].reshape(-1)[:: n + 1] = backend.asarray(matrix), root
    return whole


def damped_operator(backend: Backend, matrix: Array, root: float) -> FactoredOperator:
    """Only a matrix that is written out can be rescaled by powers of two."""
    top = DenseOperator(backend, matrix)
    if top.exponents is None and (not root or is_tame(root * root, root * root, "float64")):
        return DampedOperator(top, root)
    return DenseOperator(backend, with_damping_rows(backend, matrix, root))


class DampedOperator(FactoredOperator):
    damping: Array

    def __init__(self, top: DenseOperator, root: float) -> None:
        backend, xp, (m, n) = top.backend, top.backend.xp, top.shape
        lengths = xp.hypot(top.nonzero / top.scale, root)
        super().__init__(backend, (m + n, n), reciprocal(backend, lengths))
        self._top, self._root, self.nonzero = top, root, lengths > 0
        self._shares, self.damping = self.scale / top.scale, root * self.scale
        assert top.row_squares is not None
        self.row_squares = xp.concatenate([top.row_squares, xp.full(n, root * root)])

    @property
    def stored_rows(self) -> int:
        return self._top.shape[0]

    def _apply_top(self, x: Array) -> Array:
        return self._top.apply(x * self._shares)

    def _adjoint_top(self, r: Array) -> Array:
        return self._top.adjoint(self.backend.xp.ascontiguousarray(r)) * self._shares

    def apply(self, x: Array) -> Array:
        return self.backend.xp.concatenate([self._apply_top(x), x * self.damping], axis=1)

    def adjoint(self, r: Array) -> Array:
        return self._adjoint_top(r[:, : self.stored_rows]) + r[:, self.stored_rows :] * self.damping

    def _normal_top(self, x: Array) -> Array:
        return self._top.unrounded_normal(x * self._shares) * self._shares

    def unrounded_normal(self, x: Array) -> Array:
        return self._normal_top(x) + x * self.damping**2

    def normal(self, x: Array) -> Array:
        return self.unrounded_normal(x)

    def normal_product(self, points: int, steps: int = QUICK_RUN, narrow: bool = False) -> NormalProduct:
        return Operator.normal_product(self, points)._replace(seconds=self.normal_seconds(points))

    def costs(self, points: int) -> Costs:
        return self._top.costs(points)

    def forms(self, narrow: bool) -> list[Form]:
        return [Form(False, "float64")]

    def stored_columns(self) -> Array:
        return self._unit_columns("stored columns", self.stored_rows, lambda: self._top.matrix)

    def columns(self) -> Array:
        whole = functools.partial(with_damping_rows, self.backend, self._top.matrix, self._root)
        return self._unit_columns("columns", self.shape[0], whole)

    def unrounded_columns(self, index: Array) -> tuple[Array, Array]:
        return self._unrounded(index, self.backend.xp.arange(self.shape[1]))

    def _unrounded(self, index: Array, damped: Array) -> tuple[Array, Array]:
        """Of the rows of damping, return only those of the `damped` generators."""
        xp = self.backend.xp
        damping = xp.where(index[..., None] == damped, self._root, 0.0)
        columns = xp.concatenate([xp.moveaxis(self._top.matrix[:, index], 0, -1), damping], axis=-1)
        return self._by_powers_of_two(xp.ascontiguousarray(columns), index)

    def part(self, index: Array) -> tuple[Array, Array, Array]:
        rows = self.backend.xp.concatenate([self.backend.xp.arange(self.stored_rows), self.stored_rows + index])
        return *self._unrounded(index, index), rows

    def _gram(self) -> Array:
        gram = self.backend.gram(self._top.matrix, "float64", self.scale)
        gram.reshape(-1)[:: len(gram) + 1] = self.nonzero if self.zeros_count else 1
        return gram

    def extremes(self) -> tuple[float, float] | None:
        least = self._least_eigenvalue
        return super().extremes() or ((least, float(self.shape[1])) if least > LEAST_USEFUL_EIGENVALUE else None)

    def starting_shift(self) -> float:
        """It is the geometric mean of the damping's eigenvalues and the others, which are about one."""
        return max(float(self.damping.mean()), _LEAST_SHIFT)

    def _inverse_diagonals(self, added: Array | float) -> Array:
        return 1 / self.backend.xp.maximum(self.damping**2 + added, REGULARISATION)

    def _by_woodbury(self, inverse_diagonals: Array, solve_small: Solve) -> Solve:
        def solve(rows: Array) -> Array:
            pushed = self._adjoint_top(solve_small(self._apply_top(rows * inverse_diagonals)))
            return (rows - pushed) * inverse_diagonals

        return solve

    def _solver(self, inverse_diagonals: Array) -> Solve:
        """A generator whose entry is zero is off the face."""
        grams = self.backend.weighted_grams(self.stored_columns(), inverse_diagonals)
        ones = self.backend.xp.ones(grams.shape[:2])
        rough = self._by_woodbury(inverse_diagonals, self.backend.factor_shifted(grams, ones))
        diagonals = reciprocal(self.backend, inverse_diagonals)

        def solve(rows: Array) -> Array:
            x = rough(rows)
            for _ in range(self._refinements):
                x += rough(rows - self._normal_top(x) - diagonals * x)
            return x

        return solve

    @property
    def _least_eigenvalue(self) -> float:
        return (self._root * self.scale_range[0]) ** 2

    @property
    def _refinements(self) -> int:
        """The identity cancels, so it leaves a residual of a rounding over the least eigenvalue."""
        left = EPS / max(self._least_eigenvalue, REGULARISATION)
        return math.ceil(math.log(_SOLVE_RESIDUAL) / math.log(left)) - 1

    def points_at_once(self) -> int:
        """Return how many there is room to factor for."""
        m, n = self._top.shape
        return max(max(self.backend.room_for_factors() // 8, _FACTORS_AT_ONCE) // (m * (n + m)), 1)

    def factor_with_diagonals(self, diagonals: Array) -> Solve:
        return self._solver(self._inverse_diagonals(diagonals))

    def face_solver(self, dtype: str = "float64") -> FaceSolver:
        xp, inverse_diagonal, at_once = self.backend.xp, self._inverse_diagonals(0.0), self.points_at_once()

        def solve(faces: Array, rows: Array) -> Array:
            parts = (slice(start, start + at_once) for start in range(0, len(rows), at_once))
            return xp.concatenate([self._solver(faces[part] * inverse_diagonal)(rows[part]) for part in parts])

        return solve

    def shifted_solver(self, shift: float, dtype: DTypeLike, points: int) -> Solve:
        backend, inverse_diagonal = self.backend, self._inverse_diagonals(shift)
        small = backend.weighted_grams(self.stored_columns(), inverse_diagonal[None])[0]
        if (factor := backend.cholesky(small + backend.xp.eye(len(small)))) is None:
            raise CannotFactor
        return self._by_woodbury(inverse_diagonal, lambda rows: backend.cholesky_solve(factor, rows))
