"""Cholesky factorisation and solves by cuSOLVER."""

from __future__ import annotations

from typing import NamedTuple

import cupy
import cupyx.lapack
from cupy.cuda import cublas, cusolver

from .. import tiles
from ..base import Backend
from ..fusion import fused
from ..types import rows_of
from . import rows as batch_rows
from .launch import block_size, launch, real_of

_MOST_BATCHED = 65_535  # matrices in one call, which cuSOLVER may put on a grid's second dimension
_LOWER = cublas.CUBLAS_FILL_MODE_LOWER  # the batched routines take no other


@fused
def _has_failed(backend: Backend, diagonal: cupy.ndarray, failed: cupy.ndarray) -> cupy.ndarray:
    return (failed != 0) | ~backend.xp.isfinite(diagonal).all(axis=1)  # a NaN pivot need not be reported


def cholesky(backend: Backend, matrix: cupy.ndarray) -> cupy.ndarray | None:
    factor = cupy.ascontiguousarray(matrix)
    failed = tiles.factor(backend, factor)
    return None if _has_failed(backend, factor.diagonal()[None], failed)[0] else factor


def cholesky_solve(backend: Backend, factor: cupy.ndarray, rows: cupy.ndarray) -> cupy.ndarray:
    if len(factor) > tiles.LARGEST_ORDER:
        tiles.solve(backend, factor, rows.T)
        return rows
    # With the factor and the rows in Fortran order, potrs copies neither and solves in place.
    is_lower = tiles.is_by_columns(factor)
    solved = cupyx.lapack.potrs(factor if is_lower else factor.T, rows.T, lower=is_lower).T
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
    """The factors of a block of G for each point, in the type of G. Only a huge one makes the host wait."""

    _failed: cupy.ndarray

    def __init__(
        self, backend: Backend, grams: cupy.ndarray, faces: Faces, points: int, diagonals: cupy.ndarray | None = None
    ) -> None:
        self._backend, self._faces, size = backend, faces, faces.padded
        self._blocks, self._addresses = backend.large((points, size, size), grams.dtype), cupy.empty(points, "uint64")
        arguments = cupy.ascontiguousarray(grams), faces.n**2 if len(grams) > 1 else 0, diagonals, self._blocks
        self._launch("pack_blocks", points * size, size, *arguments, self._addresses)
        if points == 1:
            self._failed = tiles.factor(backend, self._blocks[0].T)
            return
        assert grams.dtype == "float64"
        self._failed = cupy.empty(points, "int32")
        for part in self._calls():
            matrices, failed = self._addresses[part], self._failed[part]
            handle = cupy.cuda.device.get_cusolver_handle()
            cusolver.dpotrfBatched(handle, _LOWER, size, matrices.data.ptr, size, failed.data.ptr, len(failed))

    def _launch(self, kernel: str, blocks: int, width: int, *arguments: object) -> None:
        launch("blocks", kernel, blocks, block_size(width), self._faces, *arguments, define=real_of(self._blocks))

    def _calls(self) -> list[slice]:
        return [slice(start, start + _MOST_BATCHED) for start in range(0, len(self._failed), _MOST_BATCHED)]

    def have_factors(self) -> cupy.ndarray:
        return (self._failed == 0) & cupy.isfinite(self._blocks[:, -1, -1])

    def solve(self, rows: cupy.ndarray, out: cupy.ndarray | None = None) -> cupy.ndarray:
        faces, points, size = self._faces, len(self._failed), self._faces.padded
        packed, addresses = cupy.empty((points, size), self._blocks.dtype), cupy.empty(points, "uint64")
        self._launch("pack_rows", points, size, cupy.ascontiguousarray(rows), packed, addresses)
        if points == 1:
            cholesky_solve(self._backend, self._blocks[0].T, packed)
        else:
            shapes, unused = (cupy.cuda.device.get_cusolver_handle(), _LOWER, size, 1), cupy.empty(1, "int32")
            for part in self._calls():
                matrices, vectors = self._addresses[part], addresses[part]
                pointers = matrices.data.ptr, size, vectors.data.ptr, size, unused.data.ptr
                cusolver.dpotrsBatched(*shapes, *pointers, len(vectors))
        out = cupy.empty((points, faces.n)) if out is None else out
        self._launch("unpack_rows", points, faces.n, packed, self._failed, out)
        return out


def factor_shifted(backend: Backend, grams: cupy.ndarray, diagonals: cupy.ndarray) -> Blocks:
    points, n = diagonals.shape
    return Blocks(backend, grams, Faces.whole(n), points, cupy.ascontiguousarray(diagonals))


def factor_face(backend: Backend, gram: cupy.ndarray, face: cupy.ndarray, size: int, shift: float) -> Blocks:
    diagonal = cupy.full((1, len(gram)), shift) if shift else None
    return Blocks(backend, gram[None], Faces(*batch_rows.split(face[None]), len(gram), size), 1, diagonal)


def solve_faces(backend: Backend, grams: cupy.ndarray, faces: cupy.ndarray, rows: cupy.ndarray) -> cupy.ndarray:
    out, (order, sizes) = cupy.empty(rows.shape), batch_rows.split(faces)
    padded = max(int(batch_rows.summarise(most=[sizes])[0]), 1)
    at_once = max(1, backend.room_for_factors() // (8 * padded**2))
    for start in range(0, len(rows), at_once):
        part = slice(start, start + at_once)
        some = Faces(order[part], sizes[part], faces.shape[1], padded)
        Blocks(backend, rows_of(grams, part), some, len(some.sizes)).solve(rows[part], out[part])
    return out
