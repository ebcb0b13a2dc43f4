"""Dense linear algebra on SciPy's BLAS alone: NumPy ships a second one, and their idle threads compete."""

from __future__ import annotations

from collections.abc import Callable
from types import ModuleType

import numpy as np
from scipy.linalg import blas, eigvalsh, lapack

from ..types import Array
from . import guest


def _routine(module: ModuleType, name: str, array: Array) -> Callable[..., Array]:
    return getattr(module, ("s" if array.dtype == np.float32 else "d") + name)


def matmul(rows: Array, matrix: Array, out: Array | None = None) -> Array:
    if out is None:
        out = np.empty((len(rows), matrix.shape[1]), rows.dtype)
    if not (out.size and rows.size):
        out[...] = 0
        return out
    transposed = not matrix.flags.c_contiguous
    operand = matrix if transposed else matrix.T
    guest.before_blas(len(rows) * matrix.size)
    if len(rows) == 1:
        _routine(blas, "gemv", rows)(1, operand, rows[0], y=out[0], trans=transposed, overwrite_y=True)
    else:
        _routine(blas, "gemm", rows)(1, operand, rows.T, c=out.T, trans_a=transposed, overwrite_c=True)
    return out


def cholesky_solve(factor: Array, rows: Array) -> Array:
    if len(rows) > 2:
        guest.before_blas(len(rows) * factor.size)
        _routine(lapack, "potrs", rows)(factor.T, rows.T, overwrite_b=True)
        return rows
    trsv = _routine(blas, "trsv", rows)  # for one vector, three times as fast as potrs
    for row in rows:
        trsv(factor.T, row, trans=1, overwrite_x=True)
        trsv(factor.T, row, overwrite_x=True)
    return rows


def triangular_solve(factor: Array, rows: Array) -> Array:
    guest.before_blas(len(rows) * factor.size)
    return _routine(blas, "trsm", rows)(1, factor.T, rows.T, trans_a=1).T


def eigenvalues(matrix: Array) -> Array:
    guest.before_blas(len(matrix) ** 3)
    return eigvalsh(matrix, driver="evd", check_finite=False)
