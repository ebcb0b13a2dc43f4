"""The CUDA backend. All work is queued on the caller's current stream."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import cast

import cupy
import cupyx.scipy.sparse as sparse
import numpy as np
from numpy.typing import DTypeLike

from ..base import Backend, T
from ..cpu.backend import CpuBackend
from ..lanes import Lane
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
from ..tuning import GPU_TUNING
from ..types import EVERY, Array, CsrMatrix, Product, Rows, Solve
from . import fusion, memory, monotone, solver, triangles
from . import rows as batch_rows
from .lane import SideLane
from .launch import MAX_THREADS, WARP, block_size, launch, launch_flat, prepared, prepared_tiled, real_of, tiles
from .per_point import PerPointSolvers
from .products import RowPasses
from .routines import CudaRoutines
from .sparse import SparseProduct
from .speeds import speeds_of
from .upload import STAGED_FROM, Uploader

_BLOCKS_PER_MULTIPROCESSOR = 32
_SPLIT_BY_A_BLOCK = 1 << 16  # points; for more, the launches of CuPy's scan take less time
# Entries of a matrix whose eigenvalues or QR factors cuSOLVER is asked for. Its workspace is a few times as large, and
# is counted in 32 bits.
_MOST_DECOMPOSED = 20_000**2

_HOST = CpuBackend()
_squares = cupy.ReductionKernel("T a", "float64 total", "(double)a * a", "a + b", "total = a", "0", "gpuproj_squares")


def _passed(box: Box | None) -> Box:
    return box or Box(np.empty(0), np.empty(0))


class CudaBackend(Backend):
    xp = cupy
    tuning = GPU_TUNING

    def __init__(self, index: int) -> None:
        self.index, self.name, self._uploader = index, f"cuda:{index}", Uploader(_HOST)
        with self.active() as device:
            multiprocessors = device.attributes["MultiProcessorCount"]
            self._per_point = PerPointSolvers(self, _BLOCKS_PER_MULTIPROCESSOR * multiprocessors)
            self._passes = RowPasses(index, multiprocessors)
            # Missing or unsuitable libraries would otherwise show up in the middle of a solve.
            capability, oldest = int(device.compute_capability), min(cupy.cuda.nvrtc.getSupportedArchs())
            if capability < oldest:
                raise RuntimeError(f"they need compute capability {oldest / 10}, and {self.name} has {capability / 10}")
            self.speeds = speeds_of(device.attributes, capability)
            cupy.cuda.device.get_cublas_handle()
            cupy.cuda.device.get_cusolver_handle()
            self._copy_stream = cupy.cuda.Stream(non_blocking=True)  # it is kept, since it has its own pool of memory

    def active(self) -> cupy.cuda.Device:
        return cupy.cuda.Device(self.index)

    def asarray(self, array: Array, dtype: DTypeLike | None = None) -> Array:
        if isinstance(array, np.ndarray):
            is_foreign = array.dtype.char == "g" or not array.dtype.isnative  # types that a GPU does not have
            dtype = dtype or ("float64" if is_foreign else array.dtype)
            if array.nbytes >= STAGED_FROM:
                return self._uploader.copy(array, dtype)
            array = array.astype(dtype, copy=False)
        elif array.device.id != self.index:
            with array.device:
                array = array if array.flags.c_contiguous or array.flags.f_contiguous else array.copy()
                cupy.cuda.get_current_stream().synchronize()
            source, array = array, array.copy(order="A")
            self.synchronize()  # the other device's pool may hand out the source again as soon as it is dropped
            del source
        return cupy.asarray(array, dtype)

    def large(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        is_small = self.always_fits(math.prod(shape) * np.dtype(dtype).itemsize)
        return cupy.empty(shape, dtype) if is_small else memory.unshared(shape, dtype)

    def free_bytes(self) -> int:
        return memory.free_bytes()

    def has_room(self, size: int) -> bool:
        return super().has_room(size) or memory.has_in_reserve(size)

    def synchronize(self) -> None:
        cupy.cuda.get_current_stream().synchronize()

    def mark(self) -> Callable[[], None]:
        event = cupy.cuda.Event(disable_timing=True)
        event.record()
        return lambda: cupy.cuda.get_current_stream().wait_event(event)

    def host_lane(self) -> Lane:
        return SideLane(self, self._copy_stream)

    def run_fused(self, function: Callable[..., T], *arguments: object) -> T:
        return fusion.run(self, function, arguments)

    def is_surely_zero(self, array: Array) -> bool:
        return False

    def summarise(
        self, least: Sequence[Array] = (), most: Sequence[Array] = (), total: Sequence[Array] = ()
    ) -> list[float]:
        return batch_rows.summarise(least, most, total)

    def true_rows(self, mask: Array) -> Array:
        if len(mask) > _SPLIT_BY_A_BLOCK:
            return super().true_rows(mask)
        order, trues = batch_rows.split(mask[None])
        return order[0, : int(trues[0])]

    def false_rows(self, mask: Array, count: int | None = None) -> Array:
        if len(mask) > _SPLIT_BY_A_BLOCK:
            return super().false_rows(mask)
        order, trues = batch_rows.split(mask[None])
        return order[0, int(trues[0]) if count is None else len(mask) - count :]

    def take_rows(self, rows: Array, *arrays: Array) -> list[Array]:
        taken = [cupy.empty((len(rows), *array.shape[1:]), array.dtype) for array in arrays]
        batch_rows.copy(arrays, taken, rows, None, None)
        return taken

    def put_rows(
        self, rows: Rows, targets: Sequence[Array], sources: Sequence[Array], skipped: Array | None = None
    ) -> None:
        if all(target.flags.c_contiguous for target in targets):
            batch_rows.copy(sources, targets, None, None if rows is EVERY else cast(Array, rows), skipped)
        else:
            super().put_rows(rows, targets, sources, skipped)

    def matmul(self, rows: Array, matrix: Array, out: Array | None = None) -> Array:
        return cupy.matmul(rows, matrix, out=out)

    def wide_product(self, rows: Array, matrix: Array) -> Array:
        if not self._passes.spare_widening(matrix, rows):
            return super().wide_product(rows, matrix)
        out = cupy.empty((len(rows), matrix.shape[1]))
        for row, product in zip(cupy.ascontiguousarray(rows), out, strict=True):
            if matrix.flags.c_contiguous:
                self._passes.adjoint(matrix, row, product)
            else:
                self._passes.apply(matrix.T, row, product)
        return out

    def image_and_gradient(self, matrix: Array, rows: Array, z: Array) -> tuple[Array, Array]:
        if not self._passes.spare_a_reading(matrix, rows):
            return super().image_and_gradient(matrix, rows, z)
        image, gradient = cupy.empty(z.shape), cupy.empty(rows.shape)
        for vectors in zip(cupy.ascontiguousarray(rows), cupy.ascontiguousarray(z), image, gradient, strict=True):
            self._passes.both(matrix, *vectors)
        return image, gradient

    def normal_product(self, matrix: Array, rows: Array, out: Array) -> None:
        if not self._passes.spare_a_reading(matrix, rows):
            super().normal_product(matrix, rows, out)
            return
        for row, product in zip(cupy.ascontiguousarray(rows), out, strict=True):
            self._passes.both(matrix, row, None, cupy.empty(len(matrix), rows.dtype), product)

    def routines(self) -> CudaRoutines:
        return CudaRoutines()

    def mirror(self, matrix: Array, scale: Array | None = None) -> None:
        n, square_bytes = len(matrix), WARP * (WARP + 1) * matrix.itemsize
        squares, define = math.ceil(n / WARP) ** 2, real_of(matrix)
        prepared("blocks", "mirror", squares, MAX_THREADS, matrix, scale, n, define=define, shared=square_bytes)()

    def squares(self, matrix: Array, axis: int) -> Array:
        if axis == 1 and matrix.flags.c_contiguous:
            return self.dots(matrix, matrix)
        return _squares(matrix, axis=axis)

    def dots(self, a: Array, b: Array) -> Array:
        a, b = cupy.ascontiguousarray(a), cupy.ascontiguousarray(b)
        return self._row_sums("row_dots", a, b)

    def _row_sums(self, kernel: str, a: Array, b: Array, *more: object) -> Array:
        shares = self.new_gap(*a.shape)
        prepared_tiled(kernel, a, a, b, shares, *more)()
        return shares[:, 0] if shares.shape[1] == 1 else shares.sum(axis=1)

    def cholesky(self, matrix: Array) -> Array | None:
        return solver.cholesky(self, matrix)

    def cholesky_solve(self, factor: Array, rows: Array) -> Array:
        return solver.cholesky_solve(self, factor, rows)

    def triangular_solve(self, factor: Array, rows: Array) -> Array:
        from cupyx.scipy.linalg import solve_triangular

        return solve_triangular(factor, rows.T, lower=True).T

    def stacked_triangular_solve(self, factors: Array, rows: Array) -> Array:
        return triangles.solve(factors, rows)

    def qr_triangles(self, columns: Array) -> Array:
        if math.prod(columns.shape[1:]) > _MOST_DECOMPOSED:
            return self.asarray(_HOST.qr_triangles(_HOST.asarray(columns)))
        return triangles.of_qr(columns)

    def eigenvalues(self, matrix: Array) -> Array:
        if matrix.size > _MOST_DECOMPOSED:
            return self.asarray(_HOST.eigenvalues(_HOST.asarray(matrix)))
        return cupy.linalg.eigvalsh(matrix)

    def eigenvectors(self, matrix: Array) -> tuple[Array, Array]:
        if matrix.size > _MOST_DECOMPOSED:
            values, vectors = _HOST.eigenvectors(_HOST.asarray(matrix))
            return self.asarray(values), self.asarray(vectors)
        return super().eigenvectors(matrix)

    def factor_shifted(self, grams: Array, diagonals: Array) -> Solve:
        return solver.factor_shifted(self, grams, diagonals).solve

    def factor_face(self, gram: Array, face: Array, size: int, shift: float = 0.0) -> Solve:
        return solver.factor_face(self, gram, face, size, shift).solve

    def solve_faces(self, grams: Array, faces: Array, rows: Array) -> Array:
        return solver.solve_faces(self, grams, faces, rows)

    def are_definite(self, stack: Array, shifts: Array) -> Array:
        return solver.factor_shifted(self, stack, cupy.broadcast_to(shifts[:, None], stack.shape[:2])).have_factors()

    def solve_tridiagonal(self, shift: float, factor: float, rows: Array) -> Array:
        return monotone.solve_tridiagonal(shift, factor, rows)

    def tridiagonal_product(self, rows: Array, out: Array) -> None:
        launch_flat("monotone", "tridiagonal_product", rows.size, rows, out, rows.size, rows.shape[1])

    def csr(self, matrix: sparse.spmatrix) -> CsrMatrix:
        if not sparse.issparse(matrix) or matrix.data.device.id != self.index:
            host = _HOST.csr(matrix)
            matrix = sparse.csr_matrix(tuple(map(self.asarray, (host.data, host.indices, host.indptr))), host.shape)
        copy = sparse.csr_matrix(matrix.astype("float64").tocsr(), copy=True)
        copy.sum_duplicates()
        return copy

    def csr_from_parts(self, values: Array, columns: Array, starts: Array, width: int) -> CsrMatrix:
        return sparse.csr_matrix((values, columns.astype("int32"), starts.astype("int32")), (len(starts) - 1, width))

    def sparse_product(self, matrix: CsrMatrix) -> Product:
        return SparseProduct(matrix)

    def new_gap(self, points: int, length: int) -> Array:
        return cupy.empty((points, tiles(length)))

    def tally(self, gap: Array, aim: Array) -> tuple[Array, int, float]:
        done, summary = cupy.empty(len(gap), "bool"), cupy.empty(2)
        launch("steps", "tally", 1, block_size(len(gap)), gap, aim, done, summary, *gap.shape)
        finished, level = summary.get()
        return done, int(finished), float(level) / max(len(gap) - int(finished), 1)

    def prepare_picard_step(self, state: PicardState, scale: Array, tuned: bool, box: Box | None) -> Callable[[], None]:
        sums = cupy.empty((len(state.x), 4 * state.gap.shape[1] + 3))  # kernels/cuda/steps.cu gives the layout
        take = prepared_tiled("picard_step", state.direction, state, scale, sums, tuned, _passed(box))
        if state.gap.shape[1] == 1:
            return take
        measure = prepared_tiled("picard_measure", state.direction, state, scale, sums, _passed(box))

        def measure_and_take() -> None:
            measure()
            take()

        return measure_and_take

    def prepare_picard2_step(
        self, state: Picard2State, shift: float, relaxation: float, box: Box | None
    ) -> Callable[[Array], None]:
        return prepared_tiled("picard2_step", state.rhs, state, float(shift), float(relaxation), _passed(box))

    def newton_step(self, state: NewtonState, x: Array, gradient: Array, slack: Array, box: Box | None = None) -> None:
        prepared_tiled("newton_step", x, state, x, gradient, slack, _passed(box))()

    def kkt_residual(self, x: Array, gradient: Array, box: Box | None = None) -> Array:
        return cupy.sqrt(self._row_sums("kkt_residual", x, gradient, _passed(box)))

    def active_set(
        self, job: PointJob, rule: FitRule, terms: PointTerms, own: PointMatrices, z: Array, answers: PointAnswers
    ) -> None:
        self._per_point.active_set(job, rule, terms, own, z, answers)

    def quadratic_active_set(self, job: QuadraticJob, terms: PointTerms, answers: Coefficients) -> None:
        self._per_point.quadratic_active_set(job, terms, answers)

    def qr_active_set(self, job: QRJob, rule: QRRule, terms: PointTerms, z: Array, answers: Coefficients) -> None:
        self._per_point.qr_active_set(job, rule, terms, z, answers)

    def pool_violators(self, y: Array, weights: Array | None, increasing: bool) -> tuple[Array, bool]:
        return monotone.pool_violators(y, weights, increasing)
