"""QR factorisations of a stack. cuSOLVER has none that is batched."""

from __future__ import annotations

import cupy

from ..types import Array


def qr_triangles(columns: Array) -> Array:
    """Go through the matrices, or through their columns for all of them at once, whichever are fewer."""
    count, size, _ = columns.shape
    if count <= size:
        return cupy.stack([cupy.linalg.qr(matrix.T, mode="r") for matrix in columns])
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
