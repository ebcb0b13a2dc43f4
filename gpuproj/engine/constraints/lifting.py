"""The variables u of the lifted form: x, and then a *stand-in* for each row of Cx that is not an equality.

A stand-in has its row's limits for bounds. So the constraints hold once the *gaps*, Cx less the stand-ins, are zero.
"""

from __future__ import annotations

import numpy as np

from ...backends import CPU
from ...backends.base import EPS
from ...backends.types import Array, Rows
from ...problem import blocks
from ...problem.blocks import Block, DenseBlock, StoredBlock
from ...problem.constrained import Posed
from ...problem.judge import SPECTRUM_UP_TO
from ...problem.region import Region

_ROUNDING = 2 * EPS  # of a row's terms


class Lifting:
    def __init__(self, posed: Posed, ranges: Array | None = None) -> None:
        """`ranges` lists, on the host, the rows that have a stand-in."""
        self.posed, C, limits, bounds = posed, posed.matrices.C, posed.limits, posed.bounds
        self._backend, self._xp, self.n = C.backend, C.backend.xp, C.shape[1]
        if ranges is None:
            ranges = np.flatnonzero(CPU.asarray(self._xp.any(limits.lower < limits.upper, axis=0)))
        self._on_host, self.ranges, self.width = ranges, C.backend.asarray(ranges), self.n + len(ranges)
        self.region = Region(
            C.backend, self.joined(bounds.lower, limits.lower), self.joined(bounds.upper, limits.upper)
        )

    def of(self, rows: Rows) -> Lifting:
        return Lifting(self.posed.of(rows), self._on_host)

    def joined(self, of_x: Array, of_rows: Array) -> Array:
        u = self._xp.empty((max(len(of_x), len(of_rows)), self.width))
        u[:, : self.n], u[:, self.n :] = of_x, of_rows[:, self.ranges]
        return u

    def lifted(self, x: Array) -> Array:
        return self.joined(x, self.posed.limits.clip(self.posed.matrices.C.times(x)))

    def x(self, u: Array) -> Array:
        return u[:, : self.n].copy()

    def _per_row(self, u: Array, of_equalities: Array | float) -> Array:
        values = self._xp.zeros((len(u), self.posed.matrices.C.shape[0])) + of_equalities
        values[:, self.ranges] = u[:, self.n :]
        return values

    def gaps(self, u: Array) -> Array:
        """One that is the rounding of its terms counts as zero, lest closing it stir up rows with smaller terms."""
        matrices, x = self.posed.matrices, self.x(u)
        gaps = matrices.C.times(x) - self._per_row(u, self.posed.limits.lower)
        return gaps * (abs(gaps) > _ROUNDING * matrices.C_sizes.times(abs(x)))

    def change_in_gaps(self, move: Array) -> Array:
        """It keeps the digits of a small move."""
        return self.posed.matrices.C.times(self.x(move)) - self._per_row(move, 0.0)

    def signed(self, y: Array, u: Array) -> Array:
        """Take out of some multipliers what their stand-ins do not allow, which is rounding."""
        xp, limits = self._xp, self.posed.limits
        values = self._per_row(u, limits.lower)
        return xp.where(((y > 0) & (values > limits.lower)) | ((y < 0) & (values < limits.upper)), 0.0, y)

    def gap_matrix(self) -> tuple[StoredBlock, Block]:
        """Return C in the form that suits, and the matrix that takes u to its gaps. Many stand-ins make it sparse."""
        matrices, count = self.posed.matrices, len(self.ranges)
        is_mostly_zero = matrices.are_shared and count > self.n and self.width > SPECTRUM_UP_TO
        C = matrices.C.sparse() if is_mostly_zero and isinstance(matrices.C, DenseBlock) else matrices.C
        stand_ins = C.placed((C.shape[0], count), self._on_host, np.arange(count), self._xp.full((1, count), -1.0))
        return C, blocks.beside(C, stand_ins)
