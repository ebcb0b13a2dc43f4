"""Finds the first NaN or infinity in an argument."""

from __future__ import annotations

import math

import numpy as np

from .._errors import NotFinite
from . import CPU, home_of
from .types import Array, SparseMatrix

_SCANNED_AT_ONCE = 1 << 22  # entries, so that the search needs little memory


def not_finite(name: str, array: Array) -> NotFinite:
    """Return the error for an array of any shape, on any device, in which a cheaper test has found one."""
    home, rows = home_of(array), array if array.ndim else array.reshape(1)
    height = max(1, _SCANNED_AT_ONCE // max(math.prod(rows.shape[1:]), 1))
    with home.active():
        for start in range(0, len(rows), height):
            part = rows[start : start + height].astype("float64", order="C")
            if not (finite := home.xp.isfinite(part)).all():
                row, *rest = map(int, np.unravel_index(int(finite.argmin()), part.shape))
                return NotFinite(name, (start + row, *rest), float(part[row, *rest]))
    return NotFinite(name)


def in_batch(error: NotFinite, batch: tuple[int, ...], first_row: int = 0) -> NotFinite:
    """Place an entry that was found among points in rows in the shape in which the caller gave them."""
    if not error.index:
        return error
    row, coordinate = error.index
    point = np.unravel_index(first_row + int(row), batch) if batch else ()
    return NotFinite(error.name, (*map(int, point), coordinate), error.value)


def check_finite(name: str, array: Array) -> None:
    home = home_of(array)
    with home.active():
        if not home.xp.isfinite(array).all():
            raise not_finite(name, array)


def not_finite_sparse(name: str, matrix: SparseMatrix) -> NotFinite:
    rows = CPU.csr(matrix)
    entry = int(np.isfinite(rows.data).argmin())
    row = int(np.searchsorted(rows.indptr, entry, side="right")) - 1
    return NotFinite(name, (row, int(rows.indices[entry])), float(rows.data[entry]))
