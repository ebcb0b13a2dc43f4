"""The paper's bidiagonal matrix B, with 1 on the diagonal and -1 below it. Its cone is the monotone cone's dual."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from ..backends.base import Array, Backend
from .base import NormalProduct, Operator


class BidiagonalOperator(Operator):
    def __init__(self, backend: Backend, m: int, scaled: bool = True) -> None:
        # The last generator is scaled like the rest, so that G stays a multiple of the paper's tridiagonal matrix.
        self._square_length = 2.0 if scaled else 1.0
        super().__init__(backend, (m, m), self._square_length**-0.5)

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

    def normal_product(self, points: int, narrow: bool = False) -> NormalProduct:
        return NormalProduct(
            self.backend.tridiagonal_product, self.backend.xp.full(self.shape[1], self.scale), "float64"
        )

    def shifted_solver(self, shift: float, dtype: Any, points: int) -> Callable[[Array], Array]:
        return lambda rows: self.backend.solve_tridiagonal(self._square_length * shift, self._square_length, rows)

    def extremes(self) -> tuple[float, float] | None:
        least = 2 * math.sin(math.pi / (4 * self.shape[0] + 2)) ** 2
        return (least, 2.0) if least > self.assumed_sigma**2 else None
