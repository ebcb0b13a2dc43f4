"""Weighs working with a sparse or matrix-free A against working with a dense copy of it.

Costs are in multiply-adds of a dense product with one vector. The device's `Tuning` has the rates of exchange.
"""

from __future__ import annotations

from ..backends.base import Backend
from ..operators.base import Operator
from ..problem.generators import ImplicitGenerators, SparseGenerators
from ..problem.judge import SPECTRUM_UP_TO
from .case import dense_work_entries, has_small_faces

_SMALL_COPY = 1 << 23  # entries of A and of G: 64 MB each
_DENSE_SHARE = 1 / 3  # of the entries; with more, a dense copy is smaller than A and its transpose as CSR
_DENSE_PRODUCTS = 20  # that the dense plan spends before it factors
_PIVOTING_PRODUCTS = 30  # that pivoting spends on a point with a small face


class Storage:
    def __init__(self, generators: ImplicitGenerators, backend: Backend, points: int) -> None:
        self._generators, self._backend, self._points = generators, backend, max(points, 1)
        self.rows, self.generators = generators.shape
        self.nonzeros = generators.movable_work()
        """Zero for a LinearOperator."""

    def dense_copy(self) -> Operator:
        return self._generators.dense_copy(self._backend)

    def copy_is_small(self) -> bool:
        return max(self.rows, self.generators) * self.generators <= _SMALL_COPY

    def cone_is_small(self) -> bool:
        """With a dense copy, the judge can have the spectrum or the exact face."""
        return self.generators <= SPECTRUM_UP_TO and self.copy_is_small()

    def has_few_zeros(self) -> bool:
        """Nothing is gained by sparse products."""
        is_sparse, entries = isinstance(self._generators, SparseGenerators), self.rows * self.generators
        return is_sparse and self._generators.movable_work() > _DENSE_SHARE * entries and self.copy_fits()

    def copy_fits(self) -> bool:
        """There is room for the copy, and for the strongest methods to work on it."""
        m, n = self.rows, self.generators
        work = dense_work_entries(m, n, pivoted=self._is_pivoted() or n <= self._backend.tuning.per_point_generators)
        return self._generators.has_dense_copy(self._backend) or self._backend.has_room(8 * (m * n + work))

    def _is_pivoted(self) -> bool:
        return has_small_faces(self._backend.tuning, self.rows, self.generators)

    def picard_patience(self) -> int:
        """Return the least that Picard would get on a dense copy. It gets no second turn there."""
        tuning = self._backend.tuning
        return tuning.quick_patience if self._is_pivoted() else tuning.picard_patience

    def dense_factor_cost(self) -> float:
        """Return what the dense plan spends on each face, in multiply-adds of BLAS."""
        return min(self.rows, self.generators) ** 2 * self.generators / 6

    def affordable_steps(self) -> int:
        """Return how many steps with A's own products take as long as a quick solve on a dense copy."""
        tuning, m, n, k = self._backend.tuning, self.rows, self.generators, self._points
        if self._is_pivoted():
            dense = float(_PIVOTING_PRODUCTS * m * n)
        else:
            products = _DENSE_PRODUCTS * m * n / min(k, tuning.blas_speedup)
            dense = products + (m * n * n / (2 * k) + self.dense_factor_cost()) / tuning.blas_speedup
        if isinstance(self._generators, SparseGenerators):
            step = tuning.sparse_step_cost * (self._generators.movable_work() + 3 * (m + n)) + tuning.step_overhead / k
            return int(dense / step)
        step = tuning.operator_step_cost * (m + n) + 2 * tuning.step_overhead
        return int(dense / step + min(m, n) / (2 * k))  # the copy takes a product for each row or generator
