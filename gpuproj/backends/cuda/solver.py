"""Cholesky factorisation and solves by cuSOLVER."""

from __future__ import annotations

import cupy
import cupyx
import cupyx.lapack
import numpy as np
from cupy.cuda import cublas, cusolver

from .launch import block_size, launch

_BATCH_BYTES = 1 << 27
_MOST_BATCHED = 65_535  # matrices in one call, which cuSOLVER may put on a grid's second dimension


def cholesky(matrix: cupy.ndarray) -> cupy.ndarray | None:
    try:
        with cupyx.errstate(linalg="raise"):  # or else a failure is silent
            factor = cupy.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return None
    return factor if cupy.isfinite(factor.diagonal()).all() else None  # a NaN pivot need not be reported


def cholesky_solve(factor: cupy.ndarray, rows: cupy.ndarray) -> cupy.ndarray:
    # Both transposes are in Fortran order, so potrs copies neither and solves in place.
    solved = cupyx.lapack.potrs(factor.T, rows.T, lower=False).T
    if solved.data.ptr != rows.data.ptr:
        rows[...] = solved
    return rows


def _addresses(stack: cupy.ndarray) -> cupy.ndarray:
    return cupy.arange(len(stack), dtype="int64") * stack[0].nbytes + stack.data.ptr


def are_definite(stack: cupy.ndarray, shifts: cupy.ndarray) -> cupy.ndarray:
    (k, n, _), shifted = stack.shape, stack.copy()
    shifted.reshape(k, -1)[:, :: n + 1] += shifts[:, None]
    handle, lower = cupy.cuda.device.get_cusolver_handle(), cublas.CUBLAS_FILL_MODE_LOWER
    failed, matrices = cupy.empty(k, "int32"), _addresses(shifted)
    for start in range(0, k, _MOST_BATCHED):
        count = min(_MOST_BATCHED, k - start)
        cusolver.dpotrfBatched(handle, lower, n, matrices[start:].data.ptr, n, failed[start:].data.ptr, count)
    return (failed == 0) & cupy.isfinite(shifted[:, -1, -1])


def solve_faces(gram: cupy.ndarray, faces: cupy.ndarray, rows: cupy.ndarray) -> cupy.ndarray:
    out, n = cupy.zeros_like(rows), len(gram)
    ranks = cupy.cumsum(faces, axis=1, dtype="int64").copy()
    size = int(ranks[:, -1].max())
    if not size:
        return out
    handle, lower = cupy.cuda.device.get_cusolver_handle(), cublas.CUBLAS_FILL_MODE_LOWER
    at_once = max(1, min(_MOST_BATCHED, _BATCH_BYTES // (8 * size * size)))
    for start in range(0, len(rows), at_once):
        part = slice(start, start + at_once)
        k = len(rows[part])
        blocks, rhs = cupy.empty((k, size, size)), cupy.empty((k, size))
        arguments = gram, faces[part], ranks[part], rows[part], blocks, rhs, n, size
        launch("steps", "pack_faces", k * n, block_size(n), *arguments)
        failed, unused = cupy.empty(k, "int32"), cupy.empty(1, "int32")
        matrices, vectors = _addresses(blocks), _addresses(rhs)
        cusolver.dpotrfBatched(handle, lower, size, matrices.data.ptr, size, failed.data.ptr, k)
        cusolver.dpotrsBatched(
            handle, lower, size, 1, matrices.data.ptr, size, vectors.data.ptr, size, unused.data.ptr, k
        )
        solved = cupy.take_along_axis(rhs, cupy.maximum(ranks[part] - 1, 0), axis=1)
        out[part] = cupy.where(failed[:, None] != 0, np.nan, cupy.where(faces[part], solved, 0.0))
    return out
