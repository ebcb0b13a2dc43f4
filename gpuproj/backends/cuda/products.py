"""Products of single vectors with a large matrix, which read it once and in its own type.

A multiprocessor has room for a row of some thousands of entries. Any columns beyond those are read a second time.
"""

from __future__ import annotations

import cupy

from ..tiles import pieces
from .launch import WARP, most_shared, prepared, real_of

_ROW_THREADS, _HELD_BYTES = 512, 256  # as in kernels/cuda/products.cu
_LEAST_STRIP = 32  # rows; a block's column sums are written and read again, which then adds a sixteenth at most
_ONE_PASS_FROM = 1 << 18  # entries of A; a smaller matrix stays in any GPU's cache between two products
_LEAST_ONE_PASS_ROW = 512  # entries; a shorter row leaves most of a warp's registers empty
_MOST_SEPARATE_POINTS = 8  # their passes over a float32 A move no more than widening it would


class RowPasses:
    """A matrix is in C order, and a vector is in float64 or in the type of the matrix."""

    def __init__(self, device: int, multiprocessors: int) -> None:
        self._multiprocessors = multiprocessors
        self.row_bytes = min(_ROW_THREADS * _HELD_BYTES, most_shared(device))

    def spare_widening(self, matrix: cupy.ndarray, rows: cupy.ndarray) -> bool:
        """cuBLAS has no product that mixes two types. This matrix may be in either order."""
        stored = matrix if matrix.flags.c_contiguous else matrix.T
        return matrix.dtype != rows.dtype and len(rows) <= _MOST_SEPARATE_POINTS and self._fills_device(stored, WARP)

    def spare_a_reading(self, matrix: cupy.ndarray, rows: cupy.ndarray) -> bool:
        """Return whether `both` is the quickest way, for a matrix in either order."""
        is_large = len(rows) == 1 and matrix.size >= _ONE_PASS_FROM and self._fills_device(matrix, _LEAST_ONE_PASS_ROW)
        return bool(matrix.flags.c_contiguous) and (is_large or self.spare_widening(matrix, rows))

    def _fills_device(self, matrix: cupy.ndarray, least_row: int) -> bool:
        """Half of the multiprocessors can about keep the memory busy."""
        return 2 * len(matrix) >= _LEAST_STRIP * self._multiprocessors and matrix.shape[1] >= least_row

    def apply(self, matrix: cupy.ndarray, x: cupy.ndarray, image: cupy.ndarray) -> None:
        """Set the image to Ax."""
        for panel in self._panels(matrix.shape[1], x):
            self._launch(matrix, panel, x, image if panel.start else None, None, image, None)

    def adjoint(self, matrix: cupy.ndarray, r: cupy.ndarray, out: cupy.ndarray) -> None:
        """Set out to A'r."""
        sums = self._new_sums(matrix, r)
        for panel in self._panels(matrix.shape[1], r):
            self._launch(matrix, panel, None, r, None, None, sums)
        sums.sum(axis=0, out=out)

    def both(
        self, matrix: cupy.ndarray, x: cupy.ndarray, z: cupy.ndarray | None, image: cupy.ndarray, out: cupy.ndarray
    ) -> None:
        """Set the image to Ax, and out to A'(Ax - z)."""
        n, sums = matrix.shape[1], self._new_sums(matrix, x)
        last = slice(max(n - self.row_bytes // x.itemsize, 0), n)
        others = self._panels(last.start, x)
        for panel in others:
            self._launch(matrix, panel, x, image if panel.start else None, None, image, None)
        self._launch(matrix, last, x, image if others else None, z, image, sums)
        for panel in others:
            self._launch(matrix, panel, None, image, z, None, sums)
        sums.sum(axis=0, out=out)

    def _panels(self, columns: int, vector: cupy.ndarray) -> list[slice]:
        return pieces(columns, self.row_bytes // vector.itemsize)

    def _threads(self, width: int, vector: cupy.ndarray) -> int:
        return WARP * -(-min(width * vector.itemsize, self.row_bytes) // (WARP * _HELD_BYTES))

    def _blocks(self, matrix: cupy.ndarray, vector: cupy.ndarray) -> int:
        resident = self._multiprocessors * (_ROW_THREADS // self._threads(matrix.shape[1], vector))
        return max(min(len(matrix) // _LEAST_STRIP, resident), 1)

    def _new_sums(self, matrix: cupy.ndarray, vector: cupy.ndarray) -> cupy.ndarray:
        return cupy.empty((self._blocks(matrix, vector), matrix.shape[1]), vector.dtype)

    def _launch(
        self,
        matrix: cupy.ndarray,
        panel: slice,
        x: cupy.ndarray | None,
        earlier: cupy.ndarray | None,
        z: cupy.ndarray | None,
        image: cupy.ndarray | None,
        sums: cupy.ndarray | None,
    ) -> None:
        vector, width = earlier if x is None else x, panel.stop - panel.start
        assert vector is not None
        define = real_of(vector) if vector.dtype == matrix.dtype else "ENTRY=float"
        shape = self._blocks(matrix, vector), self._threads(width, vector)
        arguments = matrix, x, earlier, z, image, sums, *matrix.shape, panel.start, width
        shared = 0 if sums is None else width * vector.itemsize
        prepared("products", "pass_over_rows", *shape, *arguments, define=define, shared=shared)()
