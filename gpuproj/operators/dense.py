"""A as a dense array, which is used in place: the scaling of its columns is implicit."""

from __future__ import annotations

from .._scaling import reciprocal, tame
from ..backends.base import Array, Backend
from .base import FactoredOperator, NormalProduct

_BLOCK = 1 << 20  # entries of a float32 matrix that are widened at a time


class DenseOperator(FactoredOperator):
    def __init__(self, backend: Backend, matrix: Array, scaled: bool = True) -> None:
        dtype = "float32" if matrix.dtype.char == "f" else "float64"
        usable = matrix.dtype == dtype and (matrix.flags.c_contiguous or matrix.flags.f_contiguous)
        if not (usable and isinstance(matrix, backend.xp.ndarray)):
            backend.require_memory(matrix.size * backend.xp.dtype(dtype).itemsize, f"A {dtype} copy of A")
        matrix = backend.asarray(matrix, dtype)
        if not (matrix.flags.c_contiguous or matrix.flags.f_contiguous):
            matrix = matrix.copy()
        tamed, lengths, exponents = tame(backend, matrix, 0, "A")
        self.matrix, self.exponents = (tamed, exponents) if scaled else (matrix, None)
        self._scaled = scaled
        super().__init__(
            backend, matrix.shape, reciprocal(backend, lengths) if scaled else backend.xp.ones_like(lengths)
        )
        self.assumed_sigma = max(1e-6, 5e-9 * len(matrix) ** 0.5)  # rounding in a product grows with its length

    def apply(self, x: Array) -> Array:
        return self._product(x * self.scale, self.matrix.T)

    def adjoint(self, r: Array) -> Array:
        product = self._product(r, self.matrix)
        product *= self.scale
        return product

    def _product(self, rows: Array, matrix: Array) -> Array:
        """Return rows @ matrix in float64, without a wide copy of the whole of a float32 matrix."""
        backend = self.backend
        if matrix.dtype == rows.dtype or matrix.size <= _BLOCK:
            return backend.matmul(rows, matrix.astype(rows.dtype, copy=False))
        out = backend.xp.zeros((len(rows), matrix.shape[1]))
        by_rows = matrix.flags.c_contiguous
        length, other = matrix.shape if by_rows else matrix.shape[::-1]
        width = max(1, _BLOCK // other, length // 64)
        for start in range(0, length, width):
            part = slice(start, start + width)
            if by_rows:
                out += backend.matmul(rows[:, part].copy(), matrix[part].astype(rows.dtype))
            else:
                out[:, part] = backend.matmul(rows, matrix[:, part].astype(rows.dtype))
        return out

    def normal_product(self, points: int) -> NormalProduct:
        backend, (m, n) = self.backend, self.shape
        if n > 2 * m or not (self.has_gram() or 8 * points >= n):
            return NormalProduct(
                lambda x, out: backend.normal_product(self.matrix, x, out), self.scale, self.matrix.dtype
            )
        gram = self.cached("narrow gram", lambda: self.gram().astype(self.matrix.dtype, copy=False))
        return NormalProduct(lambda x, out: backend.matmul(x, gram.T, out), backend.xp.ones(n), gram.dtype)

    def columns(self) -> Array:
        def build() -> Array:
            columns = self.matrix.T.astype("float64", order="C")
            columns *= self.scale[:, None]
            return columns

        return self.cached("columns", build)

    def _gram(self) -> Array:
        gram = self.backend.gram(self.matrix)
        if not self._scaled:
            return gram
        gram *= self.scale
        gram *= self.scale[:, None]
        gram.reshape(-1)[:: len(gram) + 1] = 1  # also for a zero generator, which then stays at zero
        return gram
