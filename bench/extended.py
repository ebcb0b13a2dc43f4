"""Lawson and Hanson's method in a hundred digits, which settles a dispute between two solvers."""

from __future__ import annotations

import decimal

import numpy as np

_DIGITS = 100  # G loses twice the digits that a weight of 1e10 and a condition number of 1e17 cost
_ZERO = decimal.Decimal("1e-80")  # relative to the terms that cancel

_to_decimal = np.vectorize(decimal.Decimal, otypes=[object])


class _Face:
    """G and b, swept on the face's generators. The last column is then the face's solution, and the others' pulls."""

    def __init__(self, A: np.ndarray, z: np.ndarray) -> None:
        columns = _to_decimal(np.column_stack([A, z]))
        self.table = columns.T @ columns
        self.squares, self.is_member = self.table.diagonal().copy(), np.zeros(A.shape[1], bool)

    def has_room(self, j: int) -> bool:
        return bool(self.table[j, j] > _ZERO * self.squares[j])

    def exchange(self, j: int) -> None:
        pivot, row, column = self.table[j, j], self.table[j].copy(), self.table[:, j].copy()
        self.table -= np.outer(column / pivot, row)
        self.table[j], self.table[:, j], self.table[j, j] = row / pivot, -column / pivot, 1 / pivot
        self.is_member[j] ^= True

    def most_pulled(self) -> int | None:
        pulls = self.table[:-1, -1]
        held = [j for j in np.flatnonzero(~self.is_member & (pulls > 0)) if self.has_room(j)]
        gains = {j: pulls[j] ** 2 / self.table[j, j] for j in held}
        best = max(gains, key=gains.__getitem__, default=None)
        return best if best is not None and gains[best] > _ZERO * self.squares[-1] else None


def nnls(A: np.ndarray, z: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Return the solution, rounded to float64. A nonnegative start near it saves time."""
    with decimal.localcontext(prec=_DIGITS):
        face = _Face(A, z)
        for j in np.flatnonzero(start):
            if face.has_room(j):
                face.exchange(j)
        x = _to_decimal(start * face.is_member)
        while True:
            solution = np.where(face.is_member, face.table[:-1, -1], 0)
            if len(negative := np.flatnonzero(solution < 0)):
                shares = x[negative] / (x[negative] - solution[negative])
                x += shares.min() * (solution - x)
                x[negative[shares.argmin()]] = 0
                face.exchange(negative[shares.argmin()])
            elif (entering := face.most_pulled()) is None:
                return solution.astype(float)
            else:
                x = solution
                face.exchange(entering)
