"""Gram matrices, Cholesky factors and inverses, in place and in library calls of bounded size, on either device.

Any array here may be a part of a matrix in either order. A symmetric or triangular one is held in its lower triangle.
"""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from typing import Protocol

from numpy.typing import DTypeLike

from .speeds import Speeds
from .types import Array, ArrayModule

LARGEST_ORDER = 1 << 15
"""Of a matrix that a library factors in one call. Its entries can then be counted in 32 bits, with room to spare."""

_ALWAYS_CONVERTED = 1 << 23  # entries; so small a panel is not worth cutting
_INVERSE_PANELS = 8  # with more, the inverse takes hardly less work or memory
_NARROWEST_INVERSE_PANEL = 512  # columns; a triangular solve with fewer runs well below its best rate


def is_by_columns(part: Array) -> bool:
    return bool(part.strides[0] == part.itemsize)


def leading_dimension(part: Array) -> int:
    """The part must be stored by columns."""
    return int(max(part.strides[1] // part.itemsize, len(part), 1))


def _stored(part: Array) -> Array:
    return part if is_by_columns(part) else part.T


def _letter(part: Array, letters: str) -> str:
    """Return the first letter if the library sees the part as it is, and the second if it sees its transpose."""
    return letters[0 if is_by_columns(part) else 1]


class Routines(ABC):
    """A device's BLAS, and its Cholesky factorisation."""

    @abstractmethod
    def _call(self, name: str, cost: float, *arguments: str | float | Array) -> None:
        """Take the arguments as Fortran does, except that an array brings its own leading dimension."""

    @abstractmethod
    def _potrf(self, triangle: str, matrix: Array) -> Array: ...

    def factor(self, matrix: Array) -> Array:
        """Return one number, which is not zero if the factorisation has failed. A NaN need not count as a failure."""
        return self._potrf(_letter(matrix, "LU"), _stored(matrix))

    def multiply(self, out: Array, left: Array, right: Array, factor: float = 1.0, kept: float = 0.0) -> None:
        """Set out to factor * left @ right + kept * out."""
        if not is_by_columns(out):
            out, left, right = out.T, right.T, left.T
        form, depth = (_letter(left, "NT"), _letter(right, "NT")), len(right)
        self._call("gemm", out.size * depth, *form, *out.shape, depth, factor, _stored(left), _stored(right), kept, out)

    def square(self, out: Array, rows: Array, factor: float, kept: float) -> None:
        """Do the same for rows @ rows.T."""
        form = _letter(out, "LU"), _letter(rows, "NT")
        self._call("syrk", rows.size * len(rows) / 2, *form, *rows.shape, factor, _stored(rows), kept, _stored(out))

    def solve(self, triangle: Array, columns: Array, transposed: bool = False) -> None:
        """Multiply the columns by the inverse of the triangle, or of its transpose."""
        flips = transposed ^ is_by_columns(triangle) ^ is_by_columns(columns)
        form = _letter(columns, "LR"), _letter(triangle, "LU"), "T" if flips else "N", "N"
        stored = _stored(columns)
        self._call("trsm", len(triangle) * columns.size / 2, *form, *stored.shape, 1.0, _stored(triangle), stored)


class Device(Protocol):
    """What this module needs of a `Backend`."""

    xp: ArrayModule
    speeds: Speeds

    def routines(self) -> Routines: ...
    def synchronize(self) -> None: ...
    def large(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array: ...
    def converted(self, matrix: Array, dtype: DTypeLike) -> Array: ...
    def mirror(self, matrix: Array, scale: Array | None = None) -> None: ...


def pieces(length: int, most: float) -> list[slice]:
    """Cut a length into the fewest pieces of about one size that are no longer than `most`."""
    count = math.ceil(length / max(int(min(most, length)), 1))
    return [slice(length * i // count, length * (i + 1) // count) for i in range(count)]


def _add_square(backend: Device, out: Array, rows: Array, factor: float, kept: float) -> None:
    """Set out to factor * rows @ rows.T + kept * out. Tiles as deep as they are wide move the least memory."""
    (n, depth), routines, work = rows.shape, backend.routines(), backend.speeds.call_work(out.dtype)
    if n * n * depth / 2 <= work:
        routines.square(out, rows, factor, kept)
        return
    sides = pieces(n, max(work ** (1 / 3), (work / depth) ** 0.5))
    for layer in pieces(depth, work / (sides[-1].stop - sides[-1].start) ** 2):
        for left, below in itertools.combinations_with_replacement(sides, 2):
            if left == below:
                routines.square(out[left, left], rows[left, layer], factor, kept)
            else:
                routines.multiply(out[below, left], rows[below, layer], rows[left, layer].T, factor, kept)
            backend.synchronize()
        kept = 1.0


def gram(backend: Device, matrix: Array, dtype: DTypeLike, scale: Array | None = None) -> Array:
    """Return the whole of A'A, with its rows and columns multiplied by `scale`.

    If A has another type, it is converted in panels that take at most half of its memory, and no more than G does.
    """
    m, n = matrix.shape
    if not matrix.size:
        return backend.xp.zeros((n, n), dtype)
    product, height = backend.large((n, n), dtype), float(m)
    if matrix.dtype != dtype:
        height = max(min(m * matrix.itemsize / (2 * product.itemsize), n), _ALWAYS_CONVERTED / n)
    for rows in pieces(m, height):
        panel = matrix[rows] if matrix.dtype == dtype else backend.converted(matrix[rows], dtype)
        _add_square(backend, product, panel.T, 1.0, 1.0 if rows.start else 0.0)
        del panel  # so that two are never held at once
    backend.mirror(product, scale)
    return product


def factor(backend: Device, matrix: Array) -> Array:
    """Overwrite a matrix with its Cholesky factor. Return what `Routines.factor` does, with no wait if it is small."""
    routines, work = backend.routines(), backend.speeds.call_work(matrix.dtype)
    while (n := len(matrix)) > LARGEST_ORDER or n**3 / 6 > work:
        size = max(int(min(work ** (1 / 3), LARGEST_ORDER, n / 2)), 1)
        corner, below, matrix = matrix[:size, :size], matrix[size:, :size], matrix[size:, size:]
        if (failed := routines.factor(corner))[0]:
            return failed
        for rows in pieces(len(below), 2 * work / size**2):
            routines.solve(corner, below[rows].T)
            backend.synchronize()
        _add_square(backend, matrix, below, -1.0, 1.0)
    return routines.factor(matrix)


def solve(backend: Device, factor: Array, columns: Array) -> None:
    """Multiply the columns by the inverse of the matrix that has this factor."""
    routines, most = backend.routines(), 2 * backend.speeds.call_work(factor.dtype) / factor.size
    parts = pieces(columns.shape[1], max(most, _NARROWEST_INVERSE_PANEL))
    for part in parts:
        routines.solve(factor, columns[:, part])
        routines.solve(factor, columns[:, part], transposed=True)
        if len(parts) > 1:
            backend.synchronize()


def invert(backend: Device, factor: Array) -> Array:
    """Overwrite a Cholesky factor with the whole inverse of its matrix.

    From any entry of the diagonal on, the inverse depends only on the factor from there on.
    """
    n = len(factor)
    for part in pieces(n, max(n / _INVERSE_PANELS, _NARROWEST_INVERSE_PANEL)):
        rest, width = factor[part.start :, part.start :], part.stop - part.start
        columns = backend.large((len(rest), width), factor.dtype)
        columns.fill(0)
        columns[:width].reshape(-1)[:: width + 1] += 1.0  # on a GPU, `eye` is one more kernel to compile
        solve(backend, rest, columns)
        rest[:, :width] = columns
        del columns  # so that two are never held at once
    backend.mirror(factor)
    return factor
