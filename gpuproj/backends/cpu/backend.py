"""The CPU backend. SciPy is imported where it is used, since many calls do without it."""

from __future__ import annotations

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import cast

import numpy as np
from numpy.typing import DTypeLike

from .. import tiles
from ..base import Backend
from ..speeds import CPU_SPEEDS
from ..state import (
    Box,
    Coefficients,
    FitRule,
    NewtonState,
    Picard2State,
    PicardState,
    PointAnswers,
    PointJob,
    PointMatrices,
    PointTerms,
    QRJob,
    QRRule,
    QuadraticJob,
)
from ..tuning import CPU_TUNING
from ..types import Array, ArrayModule, CsrMatrix, FactorableGram, Product, Solve, SparseMatrix, rows_of
from . import blas, guest, memory, monotone, per_point, products, threads
from .compiled import kernels
from .diagonals import as_diagonals
from .long_rows import long_rows
from .points import is_ready, ready

_ONE_PASS_FROM = 1 << 19  # entries of A; a smaller matrix stays in cache between two products
_OWN_ORDER = 512  # up to this, our kernels form and factor G as quickly as BLAS, which then need not be imported
_STRIP = 128  # rows that stay in cache while they are transposed

# Rough costs in multiply-adds, by which work is shared among threads.
_COPY_COST = 1  # of an entry; set low, since a worker would gain little on a small copy while BLAS threads spin
_SWEEP_COST = 10  # of an entry in a tridiagonal solve, where each waits for the last
_FACE_COST = 1 / 30  # of n**3, to factor a face that holds about half of the generators
_EIGENVECTOR_COST = 10  # of n**3, since much of that work is bound by memory
_TASK_COST = 1e7  # of a task that its caller knows to be large


def _in_one_pass(matrix: Array, rows: Array) -> bool:
    return len(rows) == 1 and matrix.size >= _ONE_PASS_FROM and matrix.flags.c_contiguous


class CpuBackend(Backend):
    name = "cpu"
    xp = cast(ArrayModule, np)
    tuning = CPU_TUNING
    speeds = CPU_SPEEDS

    def active(self) -> AbstractContextManager[object]:
        return guest.Visit()

    def setting_up(self, cost: float) -> AbstractContextManager[object]:
        return guest.one_blas_thread(cost)

    def asarray(self, array: Array, dtype: DTypeLike | None = None) -> Array:
        if not isinstance(array, np.ndarray):
            with array.device:  # or else the copy would not follow the work on that device's stream
                array = array.get(order="A")
        array = np.asarray(array, dtype)
        return array if array.flags.aligned else array.copy("K")

    def copy_into(self, target: Array, source: Array) -> None:
        """Most of the time goes into touching new memory, which all cores can do at once."""
        if not isinstance(source, np.ndarray):
            with source.device:
                source.get(out=target)
            return

        def copy(part: slice, _: Array) -> None:
            with self.active():  # a worker has its own error state, and a cast may overflow
                target[part] = source[part]

        threads.share(copy, len(source), _COPY_COST * source.size / max(len(source), 1))

    def converted(self, matrix: Array, dtype: DTypeLike) -> Array:
        copy = np.empty(matrix.shape, dtype)
        if not tiles.is_by_columns(matrix):
            self.copy_into(copy, matrix)
            return copy

        def transpose(part: slice, _: Array) -> None:
            for columns in tiles.pieces(matrix.shape[1], _STRIP):
                copy[part, columns] = matrix[part, columns]

        threads.share(transpose, len(matrix), _COPY_COST * matrix.shape[1], max(_STRIP, -(-len(matrix) // _STRIP)))
        return copy

    def take_columns(self, matrix: Array, index: Array) -> Array:
        taken = np.empty((len(matrix), len(index)), matrix.dtype)

        def take(part: slice, _: Array) -> None:
            matrix[part].take(index, axis=1, out=taken[part], mode="clip")  # the default mode goes through a buffer

        threads.share(take, len(matrix), _COPY_COST * matrix.shape[1])
        return taken

    def for_each(self, task: Callable[[int], None], count: int) -> None:
        errors: dict[int, ValueError] = {}

        def run(part: slice, _: Array) -> None:
            for i in range(part.start, part.stop):
                try:
                    with self.active():
                        task(i)
                except ValueError as error:
                    errors[i] = error

        threads.share(run, count, _TASK_COST)
        if errors:
            raise errors[min(errors)]

    def free_bytes(self) -> int:
        return memory.available_bytes()

    def synchronize(self) -> None:
        pass

    def matmul(self, rows: Array, matrix: Array, out: Array | None = None) -> Array:
        return blas.matmul(rows, matrix, out)

    def normal_product(self, matrix: Array, rows: Array, out: Array) -> None:
        if _in_one_pass(matrix, rows):
            out[...] = self.image_and_gradient(matrix, rows, np.zeros((1, len(matrix)), rows.dtype))[1]
        else:
            super().normal_product(matrix, rows, out)

    def image_and_gradient(self, matrix: Array, rows: Array, z: Array) -> tuple[Array, Array]:
        if not _in_one_pass(matrix, rows):
            return super().image_and_gradient(matrix, rows, z)
        image, gradient = products.image_and_gradient(matrix, rows[0], z[0])
        return image[None], gradient[None]

    def wide_product(self, rows: Array, matrix: Array) -> Array:
        if len(rows) != 1 or matrix.size < _ONE_PASS_FROM:
            return super().wide_product(rows, matrix)
        return products.wide_product(rows[0], matrix)[None]

    def routines(self) -> tiles.Routines:
        from .lapack import CpuRoutines

        return CpuRoutines()

    def mirror(self, matrix: Array, scale: Array | None = None) -> None:
        for rows in tiles.pieces(len(matrix), _STRIP):
            corner, below = matrix[rows, rows], matrix[rows.stop :, rows]
            corner[...] = np.where(np.tri(len(corner), dtype=np.bool_), corner, corner.T)
            if scale is not None:
                corner *= np.outer(scale[rows], scale[rows])
                below *= np.outer(scale[rows.stop :], scale[rows])
            matrix[rows, rows.stop :] = below.T

    def _suits_own_kernel(self, matrix: Array) -> bool:
        """Long work goes to BLAS all the same, in calls between which Ctrl-C gets through."""
        n = matrix.shape[1]
        return n <= _OWN_ORDER and matrix.size * n <= self.speeds.call_work("float64")

    def gram(self, matrix: Array, dtype: DTypeLike = "float64", scale: Array | None = None) -> Array:
        is_readable = matrix.size and matrix.dtype.char in "fd" and matrix.dtype.isnative and matrix.flags.aligned
        if not (is_readable and self._suits_own_kernel(matrix) and dtype == "float64"):
            return super().gram(matrix, dtype, scale)
        gram = products.gram_and_row_squares(matrix)[0]
        if scale is not None:
            gram *= np.outer(scale, scale)
        return gram

    def weighted_grams(self, matrix: Array, weights: Array) -> Array:
        if matrix.size * matrix.shape[1] <= blas.SMALL_WORK:  # the calls for each point would take longer
            return super().weighted_grams(matrix, weights)
        grams = np.zeros((len(weights), matrix.shape[1], matrix.shape[1]))
        for gram, own in zip(grams, weights, strict=True):
            if len(used := np.flatnonzero(own)):
                rows = matrix[used]
                rows *= np.sqrt(own[used])[:, None]
                gram[...] = self.gram(rows)
        return grams

    def gram_and_row_squares(self, matrix: Array) -> tuple[Array, Array]:
        return products.gram_and_row_squares(matrix)

    def reduce_points(self, matrix: Array, factor: Array, rows: Array) -> tuple[Array, Array]:
        if matrix.size < _ONE_PASS_FROM and len(rows) >= matrix.shape[1]:  # which repays a transposed copy of A
            return products.reduce_points(matrix, factor, rows)
        with self.setting_up(len(rows) * matrix.size):
            return super().reduce_points(matrix, factor, rows)

    def products_and_squares(self, rows: Array, matrix: Array) -> tuple[Array, Array]:
        if len(rows) == 1:
            return super().products_and_squares(rows, matrix)
        return products.products_and_squares(rows, matrix)

    def squares(self, matrix: Array, axis: int) -> Array:
        return np.einsum("ij,ij->" + "ji"[axis], matrix, matrix, dtype=np.float64)

    def row_and_column_squares(self, matrix: Array) -> tuple[Array, Array]:
        if matrix.size < _ONE_PASS_FROM:
            return super().row_and_column_squares(matrix)
        return (
            products.row_and_column_squares(matrix)
            if matrix.flags.c_contiguous
            else products.row_and_column_squares(matrix.T)[::-1]
        )

    def dots(self, a: Array, b: Array) -> Array:
        return np.einsum("ij,ij->i", a, b)

    def cholesky(self, matrix: Array) -> Array | None:
        if self._suits_own_kernel(matrix) and is_ready(matrix):
            return matrix if kernels.factor_lower(matrix) else None
        return None if tiles.factor(self, matrix)[0] or not np.isfinite(matrix.diagonal()).all() else matrix

    def cholesky_solve(self, factor: Array, rows: Array) -> Array:
        return blas.cholesky_solve(factor, rows)

    def triangular_solve(self, factor: Array, rows: Array) -> Array:
        return blas.triangular_solve(factor, rows)

    def stacked_triangular_solve(self, factors: Array, rows: Array) -> Array:
        return np.concatenate([self.triangular_solve(L, row[None]) for L, row in zip(factors, rows, strict=True)])

    def eigenvalues(self, matrix: Array) -> Array:
        return blas.eigenvalues(matrix)

    def eigenvectors(self, matrix: Array) -> tuple[Array, Array]:
        return threads.interruptibly(lambda: Backend.eigenvectors(self, matrix), _EIGENVECTOR_COST * len(matrix) ** 3)

    def qr_triangles(self, columns: Array) -> Array:
        cost = columns.size * columns.shape[1]
        return threads.interruptibly(lambda: self.xp.linalg.qr(columns.swapaxes(1, 2), mode="r"), cost)

    def _solved(self, factor: Array | None, row: Array) -> Array:
        return np.full_like(row, np.nan) if factor is None else self.cholesky_solve(factor, row[None])[0]

    def factor_shifted(self, grams: Array, diagonals: Array) -> Solve:
        if (n := diagonals.shape[1]) ** 3 <= blas.SMALL_WORK:  # to factor for each solve is quicker than calls would be
            shifted, whole = grams + np.eye(n) * diagonals[:, None], np.ones(diagonals.shape, np.bool_)
            return lambda rows: self.solve_faces(shifted, whole, ready(rows))

        def factor(point: int) -> Array | None:
            matrix = grams[point if len(grams) > 1 else 0].copy()
            matrix.reshape(-1)[:: len(matrix) + 1] += diagonals[point]
            return self.cholesky(matrix)

        factors = [factor(point) for point in range(len(diagonals))]
        return lambda rows: np.array([self._solved(*pair) for pair in zip(factors, rows, strict=True)])

    def factor_face(self, gram: Array, face: Array, size: int, shift: float = 0.0) -> Solve:
        index, block = np.flatnonzero(face), np.empty((size, size), gram.dtype)
        kernels.gather_lower(gram, index, block)
        block.reshape(-1)[:: size + 1] += shift
        factor = self.cholesky(block)

        def solve(rows: Array) -> Array:
            out = np.zeros_like(rows)
            out[0, index] = self._solved(factor, rows[0, index].astype(gram.dtype, copy=False))
            return out

        return solve

    def solve_faces(self, grams: Array, faces: Array, rows: Array) -> Array:
        out = np.zeros_like(rows)
        threads.share(
            lambda part, _: kernels.solve_faces(rows_of(grams, part), faces[part], rows[part], out[part]),
            len(rows),
            _FACE_COST * rows.shape[1] ** 3,
        )
        return out

    def are_definite(self, stack: Array, shifts: Array) -> Array:
        out = np.empty(len(stack), np.bool_)
        kernels.are_definite(ready(stack), stack.shape[1], ready(shifts), out)
        return out

    def solve_tridiagonal(self, shift: float, factor: float, rows: Array) -> Array:
        threads.share(
            lambda part, _: kernels.solve_tridiagonal(shift, factor, rows[part]), len(rows), _SWEEP_COST * rows.shape[1]
        )
        return rows

    def tridiagonal_product(self, rows: Array, out: Array) -> None:
        np.subtract(rows[:, 1:], rows[:, :-1], out=out[:, 1:])
        out[:, 0] = rows[:, 0]
        out[:, :-1] -= out[:, 1:]

    def csr(self, matrix: SparseMatrix) -> CsrMatrix:
        import scipy.sparse

        if not scipy.sparse.issparse(matrix):
            with matrix.data.device:  # type: ignore[attr-defined]
                matrix = matrix.get()  # type: ignore[attr-defined]
        copy = scipy.sparse.csr_array(matrix.astype(np.float64))
        copy.sum_duplicates()
        if max(copy.nnz, *copy.shape) <= np.iinfo(np.int32).max:  # products are bound by memory
            copy.indices, copy.indptr = (part.astype(np.int32, copy=False) for part in (copy.indices, copy.indptr))
        return copy

    def csr_from_parts(self, values: Array, columns: Array, starts: Array, width: int) -> CsrMatrix:
        import scipy.sparse

        return scipy.sparse.csr_array((values, columns, starts), (len(starts) - 1, width))

    def sparse_product(self, matrix: CsrMatrix) -> Product:
        return functools.partial(products.sparse_product, matrix)

    def sparse_normal_product(self, columns: CsrMatrix, rows: CsrMatrix) -> Callable[[Array, Array], object]:
        diagonals = as_diagonals(columns)
        return super().sparse_normal_product(columns, rows) if diagonals is None else diagonals.normal_product

    def sparse_gram_cost(self, rows: CsrMatrix) -> float:
        return long_rows(rows).cost

    def sparse_gram(self, columns: CsrMatrix, rows: CsrMatrix, most_cost: float) -> FactorableGram | None:
        from .sparse_gram import sparse_gram

        return sparse_gram(columns, rows, most_cost, self)

    def factorable(self, gram: CsrMatrix, most_cost: float, border: CsrMatrix | None = None) -> FactorableGram | None:
        from .sparse_gram import bordered, factorable

        return factorable(gram, most_cost, self) if border is None else bordered(gram, border, most_cost, self)

    def new_gap(self, points: int, length: int) -> Array:
        return np.full((points, 1), np.inf)

    def tally(self, gap: Array, aim: Array) -> tuple[Array, int, float]:
        done = np.empty(len(gap), np.bool_)
        finished, level = kernels.tally(gap, aim, done)
        return done, int(finished), level / max(len(gap) - int(finished), 1)

    def prepare_picard_step(self, state: PicardState, scale: Array, tuned: bool, box: Box | None) -> Callable[[], None]:
        return lambda: kernels.picard_step(state, scale, tuned, box)

    def prepare_picard2_step(
        self, state: Picard2State, shift: float, relaxation: float, box: Box | None
    ) -> Callable[[Array], None]:
        return lambda solved: kernels.picard2_step(state, solved, shift, relaxation, box)

    def newton_step(self, state: NewtonState, x: Array, gradient: Array, slack: Array, box: Box | None = None) -> None:
        kernels.newton_step(state, x, gradient, slack, box)

    def kkt_residual(self, x: Array, gradient: Array, box: Box | None = None) -> Array:
        residual = np.empty(len(x))
        kernels.kkt_residual(x, gradient, residual, box)
        return residual

    def active_set(
        self, job: PointJob, rule: FitRule, terms: PointTerms, own: PointMatrices, z: Array, answers: PointAnswers
    ) -> None:
        per_point.active_set(job, rule, terms, own, z, answers)

    def quadratic_active_set(self, job: QuadraticJob, terms: PointTerms, answers: Coefficients) -> None:
        per_point.quadratic_active_set(job, terms, answers)

    def qr_active_set(self, job: QRJob, rule: QRRule, terms: PointTerms, z: Array, answers: Coefficients) -> None:
        per_point.qr_active_set(job, rule, terms, z, answers)

    def pool_violators(self, y: Array, weights: Array | None, increasing: bool) -> tuple[Array, bool]:
        return monotone.pool_violators(y, weights, increasing)
