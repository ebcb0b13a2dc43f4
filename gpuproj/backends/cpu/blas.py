"""Dense linear algebra. Whatever is large enough for threads goes to SciPy's BLAS alone: NumPy ships a second one, and
their idle threads compete. Small work does without SciPy, whose import takes longer than most solves.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from ..types import Array
from . import guest
from .compiled import kernels
from .points import is_ready

SMALL_WORK = 1 << 18
"""Multiply-adds that BLAS does on one thread, in about the time of a few calls."""
_SMALL_SPECTRUM = 512  # in order; threads gain little on it, and would then spin while the pivots want their cores


@functools.cache
def _routine(name: str, dtype: np.dtype) -> Callable[..., Array]:
    from scipy.linalg import blas, lapack

    name = ("s" if dtype == np.float32 else "d") + name
    return getattr(blas, name, None) or getattr(lapack, name)


def _call(name: str, cost: float, like: Array, *arguments: object, **options: object) -> Array:
    routine = _routine(name, like.dtype)
    guest.before_blas(cost)
    return routine(*arguments, **options)


def matmul(rows: Array, matrix: Array, out: Array | None = None) -> Array:
    if out is None:
        out = np.empty((len(rows), matrix.shape[1]), rows.dtype)
    if (cost := len(rows) * matrix.size) <= SMALL_WORK:
        return np.matmul(rows, matrix, out=out)
    transposed = not matrix.flags.c_contiguous
    operand = matrix if transposed else matrix.T
    if len(rows) == 1:
        _call("gemv", cost, rows, 1, operand, rows[0], y=out[0], trans=transposed, overwrite_y=True)
    else:
        _call("gemm", cost, rows, 1, operand, rows.T, c=out.T, trans_a=transposed, overwrite_c=True)
    return out


def _is_small_solve(factor: Array, rows: Array) -> bool:
    return len(rows) * factor.size <= SMALL_WORK and is_ready(factor) and is_ready(rows)


def cholesky_solve(factor: Array, rows: Array) -> Array:
    if _is_small_solve(factor, rows):
        kernels.substitute(factor, rows, True)
    elif len(rows) > 2:
        _call("potrs", len(rows) * factor.size, rows, factor.T, rows.T, overwrite_b=True)
    else:
        trsv = _routine("trsv", rows.dtype)  # for one vector, three times as fast as potrs
        for row in rows:
            trsv(factor.T, row, trans=1, overwrite_x=True)
            trsv(factor.T, row, overwrite_x=True)
    return rows


def triangular_solve(factor: Array, rows: Array) -> Array:
    if _is_small_solve(factor, rows):
        kernels.substitute(factor, rows := rows.copy(), False)
        return rows
    return _call("trsm", len(rows) * factor.size, rows, 1, factor.T, rows.T, trans_a=1).T


def eigenvalues(matrix: Array) -> Array:
    if len(matrix) <= _SMALL_SPECTRUM:
        with guest.one_blas_thread(len(matrix) ** 3):
            return np.linalg.eigvalsh(matrix)
    from scipy.linalg import eigvalsh

    guest.before_blas(len(matrix) ** 3)
    return eigvalsh(matrix, driver="evd", check_finite=False)
