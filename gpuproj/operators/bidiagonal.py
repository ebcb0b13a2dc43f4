"""The paper's bidiagonal matrix B, with 1 on the diagonal and -1 below it. Its cone is the monotone cone's dual."""

from __future__ import annotations

import math

from numpy.typing import DTypeLike

from ..backends.base import Backend
from ..backends.types import Array, Solve
from .base import LEAST_USEFUL_EIGENVALUE, FaceSolver, NormalProduct, Operator
from .costs import QUICK_RUN


class BidiagonalOperator(Operator):
    def __init__(self, backend: Backend, m: int, scaled: bool = True) -> None:
        # The last generator is scaled like the rest, so that G stays a multiple of the paper's tridiagonal matrix.
        self._square_length = 2.0 if scaled else 1.0
        super().__init__(backend, (m, m), self._square_length**-0.5)
        self.nonzero = backend.xp.ones(1, "bool")

    def apply(self, x: Array) -> Array:
        out = x.copy()
        out[:, 1:] -= x[:, :-1]
        out *= self.scale
        return out

    def adjoint(self, r: Array) -> Array:
        out = r.copy()
        out[:, :-1] -= r[:, 1:]
        out *= self.scale
        return out

    def normal_product(self, points: int, steps: int = QUICK_RUN, narrow: bool = False) -> NormalProduct:
        return NormalProduct(
            self.backend.tridiagonal_product, self.backend.xp.full(self.shape[1], self.scale), "float64"
        )

    def shifted_solver(self, shift: float, dtype: DTypeLike, points: int) -> Solve:
        return lambda rows: self.backend.solve_tridiagonal(self._square_length * shift, self._square_length, rows)

    def face_solver(self, dtype: str = "float64") -> FaceSolver:
        return self._solve_faces

    def _solve_faces(self, faces: Array, rows: Array) -> Array:
        """G is a second difference: sum twice, then take off the line that zeroes the ends of each run of the face."""
        xp, (k, m) = self.backend.xp, rows.shape
        slopes = xp.cumsum(rows * faces, axis=1) * -self._square_length
        curve, ends = xp.zeros((k, m + 2)), xp.ones((k, m + 2), "bool")  # a place before the first and after the last
        curve[:, 2:], ends[:, 1:-1] = xp.cumsum(slopes, axis=1), ~faces
        places = xp.arange(curve.size).reshape(k, m + 2)[:, 1:-1]
        run, stops = xp.cumsum(ends).reshape(k, m + 2)[:, 1:-1], xp.flatnonzero(ends)
        before, after, flat = stops[run - 1], stops[run], curve.ravel()
        free_end = after % (m + 2) == m + 1  # there the last generator's missing -1 makes the slope zero instead
        slope = xp.where(free_end, slopes[:, -1:], (flat[after] - flat[before]) / (after - before))
        return curve[:, 1:-1] - flat[before] - slope * (places - before)

    def extremes(self) -> tuple[float, float] | None:
        least = 2 * math.sin(math.pi / (4 * self.shape[0] + 2)) ** 2
        return (least, 2.0) if least > LEAST_USEFUL_EIGENVALUE else None
