"""The shim: what a method may ask of a device. Points are rows, and all arrays are C-ordered unless stated."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TypeVar

from numpy.typing import DTypeLike

from . import tiles
from .lanes import Lane
from .speeds import Speeds
from .state import (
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
from .tuning import Tuning
from .types import EVERY, Array, ArrayModule, CsrMatrix, FactorableGram, Product, Rows, Solve, SparseMatrix

T = TypeVar("T")
EPS, SINGLE_EPS = 2.0**-52, 2.0**-23
_ALWAYS_FITS = 1 << 26  # bytes; asking how much is free has a cost, so smaller requests are let through
_SHARE_FOR_FACTORS = 1 / 4  # the rest is left to the points, and to other programs
_STEPS_IN_A_RUN = 40  # between the dozen that an easy cone needs and the hundred of a Gaussian one
_WIDENED_AT_ONCE = 1 << 20  # entries
_MOST_PANELS = 32  # so that a huge matrix does not take thousands of calls


class Backend(ABC):
    """One device. `xp` is its array module, for everything that NumPy and CuPy spell alike."""

    name: str
    xp: ArrayModule
    tuning: Tuning
    speeds: Speeds

    @abstractmethod
    def active(self) -> AbstractContextManager[object]:
        """Return a context in which new work goes to this device."""

    def setting_up(self, cost: float) -> AbstractContextManager[object]:
        """Return a context for library calls of this many multiply-adds, which a far longer kernel is to follow."""
        return nullcontext()

    @abstractmethod
    def asarray(self, array: Array, dtype: DTypeLike | None = None) -> Array:
        """Return the array on this device, copying only if it has to."""

    def copy_into(self, target: Array, source: Array) -> None:
        """The source may be on any device. If that is another one, it must have the target's type."""
        target[...] = self.asarray(source)

    def large(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        """Return an empty array whose memory can serve another of any size as soon as it is dropped."""
        return self.xp.empty(shape, dtype)

    def converted(self, matrix: Array, dtype: DTypeLike) -> Array:
        """Return a `large` copy of a matrix on this device, in C order."""
        copy = self.large(matrix.shape, dtype)
        copy[...] = matrix
        return copy

    def take_columns(self, matrix: Array, index: Array) -> Array:
        """Do the same for some columns of a matrix in C order."""
        return matrix.take(index, axis=1, out=self.large((len(matrix), len(index)), matrix.dtype))

    @abstractmethod
    def free_bytes(self) -> int: ...

    @abstractmethod
    def synchronize(self) -> None: ...

    def mark(self) -> Callable[[], None]:
        """Return a function that puts its caller's further work, on whatever stream, behind all that is queued now."""
        return lambda: None

    def host_lane(self) -> Lane:
        """Return one for the chunks of points that are on the host."""
        return Lane()

    def steps_between_looks(self, step_seconds: float) -> int:
        """Return how many steps to take at once. It balances the time of the looks against that of needless steps."""
        most = self.tuning.check_interval
        best = math.sqrt(2 * _STEPS_IN_A_RUN * self.speeds.look_seconds / step_seconds) if step_seconds else most
        return max(min(round(best), most), 1)

    def always_fits(self, size: int) -> bool:
        """Return whether so many bytes are too few to be worth any care."""
        return size <= _ALWAYS_FITS

    def has_room(self, size: int) -> bool:
        return self.always_fits(size) or size <= self.free_bytes()

    def affordable(self, most: int, share: float) -> int:
        """Return up to `most` bytes, which take no more than this share of the room."""
        while not self.has_room(int(most / share)):
            most //= 2
        return most

    def room_for_factors(self) -> int:
        """Return the bytes that the factors of a batch of points may take at once."""
        return self.affordable(self.tuning.factor_bytes, _SHARE_FOR_FACTORS)

    def require_memory(self, size: int, purpose: str, advice: str = "") -> None:
        """Refuse work that cannot fit."""
        if not self.has_room(size):
            free = format_bytes(self.free_bytes())
            raise MemoryError(f"{purpose} needs {format_bytes(size)} on {self.name}, which has {free} free. {advice}")

    def for_each(self, task: Callable[[int], None], count: int) -> None:
        """Run some large tasks, which are independent. If any fail, raise the error of the first."""
        for i in range(count):
            task(i)

    def run_fused(self, function: Callable[..., T], *arguments: object) -> T:
        """Call a function that `fusion.fused` has marked."""
        return function(self, *arguments)

    def is_surely_zero(self, array: Array) -> bool:
        """Return whether it is all zeros, to allow a short cut. A device that would have to wait to see says no."""
        return not array.any()

    # The rows of a batch

    def summarise(
        self, least: Sequence[Array] = (), most: Sequence[Array] = (), total: Sequence[Array] = ()
    ) -> list[float]:
        """Return, in that order, the least entry, the greatest entry or the sum of each vector. A NaN in it gives NaN.

        The host waits only once, for up to four of them.
        """
        leasts, mosts = [v.min(initial=math.inf) for v in least], [v.max(initial=-math.inf) for v in most]
        return [float(value) for value in (*leasts, *mosts, *(vector.sum() for vector in total))]

    def true_rows(self, mask: Array) -> Array:
        return self.xp.flatnonzero(mask)

    def false_rows(self, mask: Array, count: int | None = None) -> Array:
        """The host need not wait if their number is given."""
        return self.xp.flatnonzero(~mask)

    def take_rows(self, rows: Array, *arrays: Array) -> list[Array]:
        """Return these rows of each array, in new arrays."""
        return [array[rows] for array in arrays]

    def put_rows(
        self, rows: Rows, targets: Sequence[Array], sources: Sequence[Array], skipped: Array | None = None
    ) -> None:
        """Put each source in these rows of its target, but for the rows of the sources that are skipped."""
        chosen: Rows = EVERY
        if skipped is not None:
            chosen = self.false_rows(skipped)
            rows = chosen if rows is EVERY else rows[chosen]  # type: ignore[index]
        for target, source in zip(targets, sources, strict=True):
            target[rows] = source[chosen]

    # Linear algebra

    @abstractmethod
    def routines(self) -> tiles.Routines: ...

    @abstractmethod
    def mirror(self, matrix: Array, scale: Array | None = None) -> None:
        """Copy the lower triangle to the upper one, and multiply the rows and the columns by `scale`."""

    @abstractmethod
    def matmul(self, rows: Array, matrix: Array, out: Array | None = None) -> Array:
        """Return rows @ matrix. The matrix may be in either order."""

    def stacked_product(self, rows: Array, matrices: Array) -> Array:
        """Return each row times its own matrix, or times the one matrix that all share."""
        return self.xp.ascontiguousarray(self.xp.matmul(rows[:, None], matrices)[:, 0])

    def wide_product(self, rows: Array, matrix: Array) -> Array:
        """Return rows @ matrix in float64, without a float64 copy of the whole of a float32 matrix."""
        if matrix.dtype == rows.dtype or matrix.size <= _WIDENED_AT_ONCE or not len(rows):
            return self.matmul(rows, matrix.astype(rows.dtype, copy=False))
        rows, out = self.xp.ascontiguousarray(rows), self.xp.empty((len(rows), matrix.shape[1]))
        stored, multiply = matrix if matrix.flags.c_contiguous else matrix.T, self.routines().multiply
        parts = tiles.pieces(
            len(stored), max(_WIDENED_AT_ONCE / stored.shape[1], math.ceil(len(stored) / _MOST_PANELS))
        )
        room = self.large((max(part.stop - part.start for part in parts), stored.shape[1]), rows.dtype)
        for part in parts:
            panel = room[: part.stop - part.start]
            panel[...] = stored[part]
            if stored is matrix:
                multiply(out, rows[:, part], panel, kept=1.0 if part.start else 0.0)
            else:
                multiply(out[:, part], rows, panel.T)
        return out

    def image_and_gradient(self, matrix: Array, rows: Array, z: Array) -> tuple[Array, Array]:
        """Return Ax and A'(Ax - z) for each row x, in float64."""
        image = self.wide_product(rows, matrix.T)
        return image, self.wide_product(image - z, matrix)

    def normal_product(self, matrix: Array, rows: Array, out: Array) -> None:
        """Set out to rows @ A'A, in the precision of the rows."""
        if matrix.dtype == rows.dtype:
            self.matmul(self.matmul(rows, matrix.T), matrix, out)
        else:
            out[...] = self.wide_product(self.wide_product(rows, matrix.T), matrix)

    def gram(self, matrix: Array, dtype: DTypeLike = "float64", scale: Array | None = None) -> Array:
        """Return A'A, with its rows and columns multiplied by `scale`."""
        return tiles.gram(self, matrix, dtype, scale)

    def weighted_grams(self, matrix: Array, weights: Array) -> Array:
        """Return A'WA for each row of nonnegative weights, which is the diagonal of W."""
        return self.xp.matmul(matrix.T * weights[:, None, :], matrix)

    @abstractmethod
    def squares(self, matrix: Array, axis: int) -> Array:
        """Return the sums of squares along an axis, in float64, without a temporary."""

    def row_and_column_squares(self, matrix: Array) -> tuple[Array, Array]:
        return self.squares(matrix, 1), self.squares(matrix, 0)

    def gram_and_row_squares(self, matrix: Array) -> tuple[Array, Array]:
        return self.gram(matrix), self.squares(matrix, 1)

    def products_and_squares(self, rows: Array, matrix: Array) -> tuple[Array, Array]:
        """Return A'z and z'z in float64, for each row z of any type and layout."""
        z = self.xp.ascontiguousarray(rows, "float64")
        return self.wide_product(z, matrix), self.squares(z, 1)

    def reduce_points(self, matrix: Array, factor: Array, rows: Array) -> tuple[Array, Array]:
        """Return for each row z, of any type and layout, inv(L) A'z and then its distance from the span of A.

        The factor is the L of A'A = LL'. The lengths of the rows are returned too.
        """
        xp, (products, squares) = self.xp, self.products_and_squares(rows, matrix)
        inside = self.triangular_solve(factor, products)
        outside = xp.sqrt(xp.maximum(squares - self.squares(inside, 1), 0))
        return xp.ascontiguousarray(xp.concatenate([inside, outside[:, None]], axis=1)), xp.sqrt(squares)

    @abstractmethod
    def dots(self, a: Array, b: Array) -> Array:
        """Return the scalar product of each row of a with the same row of b."""

    @abstractmethod
    def cholesky(self, matrix: Array) -> Array | None:
        """Return a factor whose lower triangle is L, or None on failure. The symmetric matrix is overwritten."""

    @abstractmethod
    def cholesky_solve(self, factor: Array, rows: Array) -> Array:
        """Solve for each row, in place, and return the rows."""

    def inverse(self, factor: Array) -> Array:
        """Overwrite a Cholesky factor with the inverse of its matrix."""
        return tiles.invert(self, factor)

    @abstractmethod
    def triangular_solve(self, factor: Array, rows: Array) -> Array:
        """Return the solution of L x = row for each row."""

    @abstractmethod
    def stacked_triangular_solve(self, factors: Array, rows: Array) -> Array:
        """Do the same with its own L for each row."""

    @abstractmethod
    def eigenvalues(self, matrix: Array) -> Array:
        """Return those of a symmetric matrix, in ascending order."""

    def eigenvectors(self, matrix: Array) -> tuple[Array, Array]:
        """Return the same, and the eigenvectors in rows."""
        values, vectors = self.xp.linalg.eigh(matrix)
        return values, self.xp.ascontiguousarray(vectors.T)

    @abstractmethod
    def qr_triangles(self, columns: Array) -> Array:
        """Take a stack of tall matrices, with their columns in rows. Return the R of each one's QR factorisation."""

    # `grams` has a matrix for each point, or one for all. A solution is NaN if its Cholesky factorisation has failed.

    @abstractmethod
    def factor_shifted(self, grams: Array, diagonals: Array) -> Solve:
        """Return a solver for each point's Gram matrix plus its own diagonal."""

    @abstractmethod
    def factor_face(self, gram: Array, face: Array, size: int, shift: float = 0.0) -> Solve:
        """Return a solver for one point's block of G + shift I, in the precision of G. `size` counts the face."""

    @abstractmethod
    def solve_faces(self, grams: Array, faces: Array, rows: Array) -> Array:
        """Solve each point's block of its Gram matrix. The solution is zero off the face."""

    @abstractmethod
    def are_definite(self, stack: Array, shifts: Array) -> Array:
        """Return which symmetric matrices have a Cholesky factor once their shift is added to the diagonal."""

    @abstractmethod
    def solve_tridiagonal(self, shift: float, factor: float, rows: Array) -> Array:
        """Solve (B'B + shift I) x = factor * row for the paper's bidiagonal B. The rows may be overwritten."""

    @abstractmethod
    def tridiagonal_product(self, rows: Array, out: Array) -> None:
        """Set out to rows @ B'B."""

    @abstractmethod
    def csr(self, matrix: SparseMatrix) -> CsrMatrix:
        """Return a canonical float64 CSR copy, on this device, of any sparse matrix."""

    @abstractmethod
    def csr_from_parts(self, values: Array, columns: Array, starts: Array, width: int) -> CsrMatrix: ...

    @abstractmethod
    def sparse_product(self, matrix: CsrMatrix) -> Product:
        """Return a function, to be called many times, that multiplies rows by the transpose of a CSR matrix."""

    def sparse_normal_product(self, columns: CsrMatrix, rows: CsrMatrix) -> Callable[[Array, Array], object]:
        """Take A' and A. Return a function, to be called many times, that sets its second argument to x @ A'A."""
        adjoint, apply = self.sparse_product(columns), self.sparse_product(rows)
        return lambda x, out: adjoint(apply(x), out)

    def sparse_gram_cost(self, rows: CsrMatrix) -> float:
        """Return about how many multiply-adds of BLAS take as long as the next does."""
        return math.inf

    def sparse_gram(self, columns: CsrMatrix, rows: CsrMatrix, most_cost: float) -> FactorableGram | None:
        """Return a factorable form of the Gram matrix of sparse unit generators.

        Return None if a factor would not fit, or would take longer than `most_cost` multiply-adds of BLAS.
        """
        return None

    def factorable(self, gram: CsrMatrix, most_cost: float, border: CsrMatrix | None = None) -> FactorableGram | None:
        """Do the same for a sparse Gram matrix that is given, plus that of the rows of a `border`."""
        return None

    # Fused steps. equations.py defines each in plain NumPy.

    @abstractmethod
    def new_gap(self, points: int, length: int) -> Array:
        """Return a `gap` for the steps on this many vectors of this length."""

    @abstractmethod
    def tally(self, gap: Array, aim: Array) -> tuple[Array, int, float]: ...

    @abstractmethod
    def prepare_picard_step(self, state: PicardState, scale: Array, tuned: bool, box: Box | None) -> Callable[[], None]:
        """Return a function that takes the step, to be called many times on one stream."""

    @abstractmethod
    def prepare_picard2_step(
        self, state: Picard2State, shift: float, relaxation: float, box: Box | None
    ) -> Callable[[Array], None]:
        """Do the same. The function takes `solved`, which may be `state.rhs`."""

    @abstractmethod
    def newton_step(
        self, state: NewtonState, x: Array, gradient: Array, slack: Array, box: Box | None = None
    ) -> None: ...

    @abstractmethod
    def kkt_residual(self, x: Array, gradient: Array, box: Box | None = None) -> Array: ...

    # Solvers that take each point to the end.

    @abstractmethod
    def active_set(
        self, job: PointJob, rule: FitRule, terms: PointTerms, own: PointMatrices, z: Array, answers: PointAnswers
    ) -> None:
        """Fill the answers to least squares, for points z of any real type, layout and length."""

    @abstractmethod
    def quadratic_active_set(self, job: QuadraticJob, terms: PointTerms, answers: Coefficients) -> None:
        """Do the same for a QP."""

    @abstractmethod
    def qr_active_set(self, job: QRJob, rule: QRRule, terms: PointTerms, z: Array, answers: Coefficients) -> None:
        """Fill the answers, for unit points z."""

    @abstractmethod
    def pool_violators(self, y: Array, weights: Array | None, increasing: bool) -> tuple[Array, bool]:
        """Return the isotonic fit of each float64 row, and whether all of it is finite.

        The weights are None, one row for all, or a row for each.
        """


def format_bytes(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"
