"""Cholesky factorisation and solves by cuSOLVER."""

from __future__ import annotations

from typing import NamedTuple

import cupy
import cupyx.lapack
from cupy.cuda import cublas, cusolver

from ..base import Backend
from ..fusion import fused
from ..types import rows_of
from . import rows as batch_rows
from .launch import block_size, launch

_MOST_BATCHED = 65_535  # matrices in one call, which cuSOLVER may put on a grid's second dimension
# cuSOLVER reads by columns. The batched routines take only its lower triangle, and its upper one is our lower.
_LOWER, _UPPER = cublas.CUBLAS_FILL_MODE_LOWER, cublas.CUBLAS_FILL_MODE_UPPER


def _factor(matrix: cupy.ndarray, triangle: int, failed: cupy.ndarray) -> None:
    """Factor in place. Unlike `cupy.linalg.cholesky`, this makes no copy and does not wait."""
    letter, n = "s" if matrix.dtype == "float32" else "d", len(matrix)
    arguments = cupy.cuda.device.get_cusolver_handle(), triangle, n, matrix.data.ptr, n
    workspace = cupy.empty(getattr(cusolver, f"{letter}potrf_bufferSize")(*arguments), matrix.dtype)
    getattr(cusolver, f"{letter}potrf")(*arguments, workspace.data.ptr, len(workspace), failed.data.ptr)


@fused
def _has_failed(backend: Backend, diagonal: cupy.ndarray, failed: cupy.ndarray) -> cupy.ndarray:
    return (failed != 0) | ~backend.xp.isfinite(diagonal).all(axis=1)  # a NaN pivot need not be reported


def cholesky(backend: Backend, matrix: cupy.ndarray) -> cupy.ndarray | None:
    factor, failed = cupy.ascontiguousarray(matrix), cupy.empty(1, "int32")
    _factor(factor, _UPPER, failed)
    return None if _has_failed(backend, factor.diagonal()[None], failed)[0] else factor


def cholesky_solve(factor: cupy.ndarray, rows: cupy.ndarray) -> cupy.ndarray:
    # Both transposes are in Fortran order, so potrs copies neither and solves in place.
    solved = cupyx.lapack.potrs(factor.T, rows.T, lower=False).T
    if solved.data.ptr != rows.data.ptr:
        rows[...] = solved
    return rows


class Faces(NamedTuple):
    """The struct of kernels/blocks.cu."""

    order: cupy.ndarray
    sizes: cupy.ndarray
    n: int
    padded: int

    @staticmethod
    def whole(n: int) -> Faces:
        return Faces(cupy.empty(0), cupy.empty(0), n, n)


class Blocks:
    """The factors of a block of G for each point. Nothing here makes the host wait."""

    def __init__(self, grams: cupy.ndarray, faces: Faces, points: int, diagonals: cupy.ndarray | None = None) -> None:
        self._faces, size = faces, faces.padded
        self._blocks, self._addresses = cupy.empty((points, size, size)), cupy.empty(points, "uint64")
        self._failed = cupy.empty(points, "int32")
        arguments = cupy.ascontiguousarray(grams), faces.n**2 if len(grams) > 1 else 0, diagonals, self._blocks
        launch("blocks", "pack_blocks", points * size, block_size(size), faces, *arguments, self._addresses)
        if points == 1:
            _factor(self._blocks[0], _LOWER, self._failed)
            return
        for part in self._calls():
            matrices, failed = self._addresses[part], self._failed[part]
            handle = cupy.cuda.device.get_cusolver_handle()
            cusolver.dpotrfBatched(handle, _LOWER, size, matrices.data.ptr, size, failed.data.ptr, len(failed))

    def _calls(self) -> list[slice]:
        return [slice(start, start + _MOST_BATCHED) for start in range(0, len(self._failed), _MOST_BATCHED)]

    def have_factors(self) -> cupy.ndarray:
        return (self._failed == 0) & cupy.isfinite(self._blocks[:, -1, -1])

    def solve(self, rows: cupy.ndarray, out: cupy.ndarray | None = None) -> cupy.ndarray:
        faces, points, size = self._faces, len(self._failed), self._faces.padded
        packed, addresses, unused = cupy.empty((points, size)), cupy.empty(points, "uint64"), cupy.empty(1, "int32")
        rows = cupy.ascontiguousarray(rows)
        launch("blocks", "pack_rows", points, block_size(size), faces, rows, packed, addresses)
        shapes = cupy.cuda.device.get_cusolver_handle(), _LOWER, size, 1
        if points == 1:
            cusolver.dpotrs(*shapes, self._blocks.data.ptr, size, packed.data.ptr, size, unused.data.ptr)
        else:
            for part in self._calls():
                matrices, vectors = self._addresses[part], addresses[part]
                pointers = matrices.data.ptr, size, vectors.data.ptr, size, unused.data.ptr
                cusolver.dpotrsBatched(*shapes, *pointers, len(vectors))
        out = cupy.empty((points, faces.n)) if out is None else out
        launch("blocks", "unpack_rows", points, block_size(faces.n), faces, packed, self._failed, out)
        return out


def factor_shifted(grams: cupy.ndarray, diagonals: cupy.ndarray) -> Blocks:
    points, n = diagonals.shape
    return Blocks(grams, Faces.whole(n), points, cupy.ascontiguousarray(diagonals))


def factor_face(gram: cupy.ndarray, face: cupy.ndarray, size: int) -> Blocks:
    return Blocks(gram[None], Faces(*batch_rows.split(face[None]), len(gram), size), 1)


def solve_faces(grams: cupy.ndarray, faces: cupy.ndarray, rows: cupy.ndarray, most_bytes: int) -> cupy.ndarray:
    out, (order, sizes) = cupy.empty(rows.shape), batch_rows.split(faces)
    padded = max(int(batch_rows.summarise(most=[sizes])[0]), 1)
    at_once = max(1, most_bytes // (8 * padded**2))
    for start in range(0, len(rows), at_once):
        part = slice(start, start + at_once)
        some = Faces(order[part], sizes[part], faces.shape[1], padded)
        Blocks(rows_of(grams, part), some, len(some.sizes)).solve(rows[part], out[part])
    return out
