"""Stacks of triangles: finding them by QR, for which cuSOLVER has no batched routine, and solving with them."""

from __future__ import annotations

import cupy
import numpy as np
from cupy.cuda import cublas


def _addresses(stack: cupy.ndarray) -> cupy.ndarray:
    return cupy.arange(len(stack), dtype="int64") * stack[0].nbytes + stack.data.ptr


def solve(factors: cupy.ndarray, rows: cupy.ndarray) -> cupy.ndarray:
    """cuBLAS reads by columns, so it sees each lower triangle as its transpose."""
    (count, n), factors, solved, one = rows.shape, cupy.ascontiguousarray(factors), rows.copy(), np.ones(1)
    matrices, vectors = _addresses(factors), _addresses(solved)
    form = cublas.CUBLAS_SIDE_LEFT, cublas.CUBLAS_FILL_MODE_UPPER, cublas.CUBLAS_OP_T, cublas.CUBLAS_DIAG_NON_UNIT
    operands = one.ctypes.data, matrices.data.ptr, n, vectors.data.ptr, n
    cublas.dtrsmBatched(cupy.cuda.device.get_cublas_handle(), *form, n, 1, *operands, count)
    return solved


def of_qr(columns: cupy.ndarray) -> cupy.ndarray:
    """Go through the matrices, or through their columns for all of them at once, whichever are fewer."""
    count, size, _ = columns.shape
    if count <= size:
        triangles = cupy.empty((count, size, size))
        for triangle, matrix in zip(triangles, columns, strict=True):
            triangle[...] = cupy.linalg.qr(matrix.T, mode="r")
        return triangles
    work = columns.copy()
    for k in range(size):
        normal = work[:, k, k:].copy()
        height = -cupy.copysign(cupy.linalg.norm(normal, axis=1), normal[:, 0])
        normal[:, 0] -= height
        weight = cupy.where(height != 0, 1 / (height * normal[:, 0]), 0.0)
        rest = work[:, k + 1 :, k:]
        rest += (rest * normal[:, None]).sum(axis=2, keepdims=True) * (weight[:, None] * normal)[:, None]
        work[:, k, k] = height
    return cupy.triu(work[:, :, :size].swapaxes(1, 2))
