"""A as a dense array, which is used in place: the scaling of its columns is implicit."""

from __future__ import annotations

from ..backends.base import Backend
from ..backends.fusion import fused
from ..backends.tuning import Tuning
from ..backends.types import Array, Rows
from .base import NormalProduct, Operator
from .costs import GRAM, LONG_RUN, NARROW_GRAM, NARROW_MATRIX, Costs, Form
from .factored import FactoredOperator
from .scaling import TAME_SINGLE_LENGTH, is_tame, reciprocal, tame

_ROOM_FOR_A_COPY = 1.5  # times its size, since the points need memory too, and G may need a converted panel of A


def _gets_gram_at_once(tuning: Tuning, m: int, n: int) -> bool:
    """Every plan forms the G of such an A, so the pass that checks A does that too."""
    return n <= tuning.one_pass_generators and m * n >= tuning.tall_entries


@fused
def _scale(backend: Backend, squares: Array) -> tuple[Array, Array]:
    """Return what brings generators with these squared lengths to unit length, and which of them are not zero."""
    return reciprocal(backend, backend.xp.sqrt(squares)), squares > 0


class DenseOperator(FactoredOperator):
    def __init__(self, backend: Backend, matrix: Array, scaled: bool = True) -> None:
        dtype = "float32" if matrix.dtype.char == "f" else "float64"
        usable = matrix.dtype == dtype and (matrix.flags.c_contiguous or matrix.flags.f_contiguous)
        if not (usable and isinstance(matrix, backend.xp.ndarray)):
            backend.require_memory(matrix.size * backend.xp.dtype(dtype).itemsize, f"A {dtype} copy of A")
        matrix = backend.asarray(matrix, dtype)
        if not (matrix.flags.c_contiguous or matrix.flags.f_contiguous):
            matrix = matrix.copy()
        self._unscaled_gram: Array | None = None
        if _gets_gram_at_once(backend.tuning, *matrix.shape):
            self._unscaled_gram, self.row_squares = backend.gram_and_row_squares(matrix)
            column_squares = self._unscaled_gram.diagonal()
        else:
            self.row_squares, column_squares = backend.row_and_column_squares(matrix)
        least_row, least, most, most_row = backend.summarise(
            least=[self.row_squares, column_squares], most=[column_squares, self.row_squares]
        )
        self.matrix, self._scaled, self.least_row_share = matrix, scaled, least_row / most_row if most_row else 0.0
        if matrix.size and is_tame(least, most, matrix.dtype):
            self.scale_range = (most**-0.5, least**-0.5) if scaled else (1.0, 1.0)
            self.has_zeros = False
        else:
            column_squares = self._tame(backend, column_squares)
        scale, self.nonzero = _scale(backend, column_squares)
        super().__init__(backend, matrix.shape, scale if scaled else backend.xp.ones_like(scale))

    def _tame(self, backend: Backend, column_squares: Array) -> Array:
        """Take powers of two out of any extreme generators. Return the squared lengths that are left."""
        tamed, _, exponents = tame(backend, self.matrix, 0, "A", column_squares)
        if exponents is None:
            return column_squares
        self._unscaled_gram, self.least_row_share = None, 0.0  # the squares may have left the range
        self.row_squares = backend.squares(backend.xp.ldexp(tamed, exponents - exponents.max()), 1)
        if self._scaled:
            self.matrix, self.exponents = tamed, exponents
        return backend.squares(tamed, 0)

    def apply(self, x: Array) -> Array:
        return self.backend.wide_product(x * self.scale, self.matrix.T)

    def adjoint(self, r: Array) -> Array:
        product = self.backend.wide_product(r, self.matrix)
        product *= self.scale
        return product

    def image_and_gradient(self, x: Array, z: Array) -> tuple[Array, Array]:
        image, gradient = self.backend.image_and_gradient(self.matrix, x * self.scale, z)
        gradient *= self.scale
        return image, gradient

    def unrounded_normal(self, x: Array) -> Array:
        product = self.backend.xp.empty(x.shape)
        self.backend.normal_product(self.matrix, self.backend.xp.ascontiguousarray(x * self.scale), product)
        product *= self.scale
        return product

    def costs(self, points: int) -> Costs:
        at_hand = {Form(False, self.matrix.dtype.name), *(key for key in list(self._cache) if isinstance(key, Form))}
        return Costs(self.backend.speeds, *self.shape, points, frozenset(at_hand))

    def forms(self, narrow: bool) -> list[Form]:
        (m, n), own = self.shape, Form(False, self.matrix.dtype.name)
        sizes = {GRAM: 8 * n * n} if own.dtype == "float64" else {}
        if self.fits_float32() and (narrow or own.dtype == "float32"):
            sizes |= {NARROW_MATRIX: 4 * m * n, NARROW_GRAM: 4 * n * n}
        is_affordable = {form: self.backend.has_room(int(_ROOM_FOR_A_COPY * size)) for form, size in sizes.items()}
        return [own, *(form for form in sizes if form in self._cache or is_affordable[form])]

    def fits_float32(self) -> bool:
        least, most = self.scale_range
        return least > 1 / TAME_SINGLE_LENGTH and most < TAME_SINGLE_LENGTH

    def _product_in(self, form: Form) -> NormalProduct:
        if form.by_gram:
            return super()._product_in(form)
        backend, matrix = self.backend, self._matrix_in(form.dtype)
        return NormalProduct(lambda x, out: backend.normal_product(matrix, x, out), self.scale, form.dtype)

    def product_on(self, index: Array) -> NormalProduct | None:
        """Return the products for one point that moves only these generators, if a copy of them is worth making.

        It leaves the others' entries of its output as they are.
        """
        backend, xp, costs = self.backend, self.backend.xp, self.costs(1)
        form = costs.cheapest(self.forms(narrow=True), LONG_RUN)
        if not (len(index) and costs.repays_part(form, len(index) / self.shape[1])):
            return None
        matrix = self._matrix_in(form.dtype)
        self.make_room(size := len(index) * len(matrix) * matrix.itemsize)
        if not (matrix.flags.c_contiguous and backend.has_room(int(_ROOM_FOR_A_COPY * size))):
            return None
        part, on_part = backend.take_columns(matrix, index), xp.empty((1, len(index)), form.dtype)

        def product(x: Array, out: Array) -> None:
            backend.normal_product(part, x.take(index, axis=1), on_part)
            out[0, index] = on_part[0]

        return NormalProduct(product, self.scale, form.dtype, costs.product(form) * len(index) / self.shape[1])

    def _matrix_in(self, dtype: str) -> Array:
        return self.matrix if dtype == self.matrix.dtype else self._narrow_matrix()

    def _narrow_matrix(self) -> Array:
        return self.derived(NARROW_MATRIX, 4 * self.matrix.size, lambda: self.backend.converted(self.matrix, "float32"))

    def _narrow_gram(self) -> Array:
        if self.has_gram() or self._unscaled_gram is not None or not self.fits_float32():
            return super()._narrow_gram()
        matrix = self._narrow_matrix() if NARROW_MATRIX in self._cache else self.matrix
        return self.derived(NARROW_GRAM, 4 * self.shape[1] ** 2, lambda: self._gram_of(matrix, "float32"))

    def columns(self) -> Array:
        return self._unit_columns("columns", self.shape[0], lambda: self.matrix)

    def unrounded_columns(self, index: Array) -> tuple[Array, Array]:
        columns = self.backend.xp.moveaxis(self.matrix[:, index], 0, -1)
        return self._by_powers_of_two(columns.astype("float64", order="C", copy=False), index)

    def _gram(self) -> Array:
        return self._gram_of(self.matrix, "float64")

    def _gram_of(self, matrix: Array, dtype: str) -> Array:
        if self._unscaled_gram is None:
            gram = self.backend.gram(matrix, dtype, self.scale if self._scaled else None)
        else:
            gram = self._unscaled_gram * self.backend.xp.outer(self.scale, self.scale)
        if not self._scaled:
            return gram
        gram.reshape(-1)[:: len(gram) + 1] = self.nonzero if self.zeros_count else 1
        return gram

    def _triangle(self) -> Array:
        """Return the L of A'A = LL'. The generators must be clearly independent."""
        return self.cached("triangle", lambda: self.backend.xp.tril(self._factor(0.0, "float64")) / self.scale[:, None])

    def reduced(self) -> DenseOperator:
        """Return the same generators in the n + 1 coordinates of `reduce`."""

        def build() -> DenseOperator:
            xp, n = self.backend.xp, self.shape[1]
            operator = DenseOperator(self.backend, xp.concatenate([self._triangle().T, xp.zeros((1, n))]))
            operator.row_squares = None  # its rows say nothing of the user's weights
            if "spectrum" in self._cache:
                operator.cached("spectrum", self.spectrum)
            return operator

        return self.cached("reduced", build)

    def reduce(self, z: Array) -> tuple[Array, Array]:
        """Return points in an orthonormal basis of the span and, last, their distance from it; and their lengths."""
        return self.backend.reduce_points(self.matrix, self._triangle(), z)


def part_of(whole: Operator, columns: Array, rows: Rows) -> DenseOperator:
    """Take some of the generators, in the rows that they have.

    They may not show the weights of the rows, so they are judged by those of the whole.
    """
    part = DenseOperator(whole.backend, columns.T)
    part.row_squares = None if whole.row_squares is None else whole.row_squares[rows]
    part.least_row_share, part.evenness = whole.least_row_share, whole.evenness
    return part
