"""What a method knows of A: products and solves with its generators scaled to unit length."""

from __future__ import annotations

import functools
import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import NamedTuple, Self, TypeVar, cast

from numpy.typing import DTypeLike

from ..backends.base import EPS, SINGLE_EPS, Backend
from ..backends.fusion import fused
from ..backends.types import Array, Rows, Solve
from .costs import GRAM, NARROW_GRAM, QUICK_RUN, Costs, Form
from .krylov import conjugate_gradients
from .scaling import scale_with_zeros

T = TypeVar("T")
FaceSolver = Callable[[Array, Array], Array]
"""Takes face masks and right-hand sides. Returns solutions that are zero off the face, and NaN where it failed."""

BYTES_PER_GRAM_ENTRY = 16
"""What a method that factors needs: G, and a factor or an inverse."""

REGULARISATION = 1e-13
"""Added to the diagonal, it keeps the factor of a singular G above its rounding."""

LEAST_USEFUL_EIGENVALUE = 1e-12
"""A bound on the error from a smaller one would ask for a residual below rounding."""

_SINGLE_NOISE = SINGLE_EPS / 2  # times the root of its order: how far rounding moves the eigenvalues of a float32 G
_KEPT_COPIES = 2  # of A or G, whichever is larger, that the matrices made from A may take together

# Conjugate gradients, where nothing can be factored.
_SHIFTED_RTOL, _SHIFTED_STEPS = 1e-15, 1000  # Picard 2 does not correct a solve's error, so it goes to rounding level

# The eigenvalues of G.
_EIGENVALUE_NOISE = 4 * EPS  # for each root of the length of the sums in G, relative to the greatest
_EIGENVALUE_NOISE_OFFSET = 100  # added to the greatest, for the rounding in the entries of G themselves
_COUNTING_EIGENVALUE = 1e-3  # smaller ones would drag the mean to a shift that suits no face
_GAUSSIAN_SHIFT = 0.5  # the best shift for Gaussian generators, and the guess when nothing is known
_LEAST_STARTING_SHIFT = 0.05  # one huge eigenvalue would make the estimate far too small

# Many points are multiplied by the inverse of G + wI, which is quicker than two triangular solves.
_LEAST_POINTS_FOR_INVERSE = 3
_GENERATORS_PER_INVERTING_POINT = 48  # with fewer points, some twenty steps would not repay the inverse


class CannotFactor(ArithmeticError):
    """A factorisation that a method needs has failed or is not on offer. The next method must do without it."""


class NormalProduct(NamedTuple):
    """G x is scale * y after product(scale * x, y), with x and y of this dtype."""

    product: Callable[[Array, Array], object]
    scale: Array
    dtype: DTypeLike
    seconds: float = 0.0
    """About how long it keeps the device busy, if that is known."""


class Spectrum(NamedTuple):
    """What is known of the eigenvalues of G."""

    least: float
    """A lower bound on them."""
    most: float
    """An upper bound."""
    typical: float
    """The geometric mean of those that count."""


class Operator:
    """A on one device. Vectors are float64 rows, and G is the Gram matrix of the unit generators.

    The user's generator j is 2**exponents[j] / scale[j] times the unit one.
    """

    exponents: Array | None = None
    row_squares: Array | None = None
    """The squared lengths of the user's rows, times any one factor. None means that they are alike."""
    least_row_share = 0.0
    """The least of them over the greatest, if that came with other work."""
    nonzero: Array
    """Which generators are not zero."""
    zeros_count = False
    """A zero generator changes nothing unless the coefficients have a fixed sum. Until then G may give it a one."""
    first_shift_change = 32
    """The step at which Picard 2 may first change its shift."""

    def __init__(self, backend: Backend, shape: tuple[int, ...], scale: Array) -> None:
        self.backend, self.shape, self.scale = backend, (shape[0], shape[1]), scale
        self._cache: dict[Hashable, tuple[object, Callable[[], None]]] = {}
        self._lock = threading.RLock()

    def apply(self, x: Array) -> Array:
        """Return Ax. A QP has G alone, so its operators lack this and all else that needs the generators."""
        raise NotImplementedError

    def adjoint(self, r: Array) -> Array:
        raise NotImplementedError

    def normal(self, x: Array) -> Array:
        return self.adjoint(self.apply(x))

    def unrounded_normal(self, x: Array) -> Array:
        """Return the same without G, which may lack the digits."""
        return self.adjoint(self.apply(x))

    def of(self, rows: Rows) -> Operator:
        """Return the operator for some of the points, if each has its own A."""
        return self

    def count_zeros(self) -> None:
        """Let zero generators take part in a sum, at the scale of the shortest other one. Call it before any solve."""
        xp, self.zeros_count = self.backend.xp, True
        if self.exponents is not None:
            least = xp.where(self.nonzero, self.exponents, self.exponents.max()).min(axis=-1, keepdims=True)
            self.exponents = xp.where(self.nonzero, self.exponents, least)
        self.scale = scale_with_zeros(self.backend, self.scale, self.nonzero)

    def image_and_gradient(self, x: Array, z: Array) -> tuple[Array, Array]:
        image = self.apply(x)
        return image, self.adjoint(image - z)

    def normal_seconds(self, points: int) -> float:
        """Return about how long `unrounded_normal` keeps the device busy, or zero if that is not known."""
        return 0.0

    def normal_product(self, points: int, steps: int = QUICK_RUN, narrow: bool = False) -> NormalProduct:
        """Return the cheapest way to multiply this many points by G so many times; `narrow` allows float32."""

        def product(rows: Array, out: Array) -> None:
            out[...] = self.normal(rows)

        return NormalProduct(product, self.backend.xp.ones(self.shape[1]), "float64")

    def shifted_solver(self, shift: float, dtype: DTypeLike, points: int) -> Solve:
        """Return a function that solves with G + shift I. It may overwrite its argument."""

        def solve(rows: Array) -> Array:
            return conjugate_gradients(
                self.backend, lambda x: self.normal(x) + shift * x, rows, _SHIFTED_RTOL, _SHIFTED_STEPS
            )[0]

        return solve

    def seek_factor(self, most_cost: float) -> float | None:
        """Make ready for the next two, if a sparse factor can be had for `most_cost` multiply-adds of BLAS.

        Return its cost, or None if there is none.
        """
        return None

    def factor_with_diagonals(self, diagonals: Array) -> Solve:
        """Return a direct solver for G plus each point's diagonal. It gives NaN for a point that has no factor."""
        raise CannotFactor

    def face_preconditioner(self, face: Array) -> Solve | None:
        """Return a rough solver for one face's block of G, or None if this face has none."""
        raise CannotFactor

    def face_solver(self, dtype: str = "float64") -> FaceSolver:
        """Return a direct solver for the faces. In float32 it is only a rough one."""
        raise CannotFactor

    def make_room(self, size: int) -> None:
        """Drop what could be made again, if a further matrix of so many bytes calls for that."""

    def extremes(self) -> tuple[float, float] | None:
        """Return bounds on the least and greatest eigenvalue of G, if they are known already."""
        return None

    def starting_shift(self) -> float:
        return _GAUSSIAN_SHIFT

    @functools.cached_property
    def has_zeros(self) -> bool:
        return not self.nonzero.all()

    @functools.cached_property
    def scale_range(self) -> tuple[float, float]:
        """The least and the greatest entry of `scale`."""
        least, most = self.backend.summarise(least=[self.scale.ravel()], most=[self.scale.ravel()])
        return least, most

    @functools.cached_property
    def evenness(self) -> float:
        """The length of the user's shortest generator over that of the longest."""
        if self.exponents is None and self.scale.ndim == 1:
            return self.scale_range[0] / self.scale_range[1]
        lengths = 1 / self.scale
        if self.exponents is not None:
            lengths = self.backend.xp.ldexp(lengths, self.exponents - self.exponents.max())
        return float((lengths.min(axis=-1) / lengths.max(axis=-1)).min())

    def cached(self, key: Hashable, build: Callable[[], T]) -> T:
        with self._lock:
            if key not in self._cache:
                self._cache[key] = build(), self.backend.mark()  # another thread may read it on another stream
            value, wait = self._cache[key]
        wait()
        return cast(T, value)


class FactoredOperator(Operator, ABC):
    """An operator whose generators are at hand, so that G can be formed and factored."""

    first_shift_change = 256  # a new shift costs a factorisation here

    @functools.cached_property
    def _derived_bytes(self) -> dict[Hashable, int]:
        """The matrices that could be made again, with the one that was used last at the end."""
        return {}

    def derived(self, key: Hashable, size: int, build: Callable[[], Array]) -> Array:
        """Return a cached matrix of so many bytes, which may be dropped to make room for another."""
        with self._lock:
            if self._derived_bytes.pop(key, None) is None:
                self.make_room(size)
            matrix = self.cached(key, build)
            self._derived_bytes[key] = size
        return matrix

    def make_room(self, size: int) -> None:
        """Drop the matrices that were used longest ago, until one of so many bytes fits, and in a cone's share."""
        most = 8 * _KEPT_COPIES * max(self.shape) * self.shape[1]
        with self._lock:
            for key in list(self._derived_bytes):
                total = size + sum(self._derived_bytes.values())
                if not self.backend.always_fits(total) and (total > most or not self.backend.has_room(size)):
                    del self._derived_bytes[key], self._cache[key]

    def has_room(self, size: int) -> bool:
        """Return whether so many bytes are free, or would be once those matrices were dropped."""
        with self._lock:
            return self.backend.has_room(size - sum(self._derived_bytes.values()))

    def of(self, rows: Rows) -> Self:
        return self

    def columns(self) -> Array:
        """Return the unit generators as the rows of a float64 array."""
        raise NotImplementedError

    def unrounded_columns(self, index: Array) -> tuple[Array, Array]:
        """Return some generators in rows, scaled by powers of two alone, and the factors that make them unit ones.

        An index with a row for each point gives a stack.
        """
        raise NotImplementedError

    @abstractmethod
    def _gram(self) -> Array: ...

    def gram(self) -> Array:
        return self.derived(GRAM, 8 * self.shape[1] ** 2, self._gram)

    def _narrow_gram(self) -> Array:
        gram = self.gram()
        return self.derived(NARROW_GRAM, 4 * gram.size, lambda: self.backend.converted(gram, "float32"))

    def gram_in(self, dtype: str) -> Array:
        return self._narrow_gram() if dtype == "float32" else self.gram()

    def _rough_gram(self) -> Array:
        """Return G for a purpose that needs no more than float32, without forming it a second time."""
        return self._narrow_gram() if NARROW_GRAM in self._cache and not self.has_gram() else self.gram()

    def has_gram(self) -> bool:
        return GRAM in self._cache

    @abstractmethod
    def costs(self, points: int) -> Costs: ...

    @abstractmethod
    def forms(self, narrow: bool) -> list[Form]:
        """Return those that there is room for. `narrow` allows a float32 copy of what is in float64."""

    def _product_in(self, form: Form) -> NormalProduct:
        backend, gram = self.backend, self.gram_in(form.dtype)
        return NormalProduct(lambda x, out: backend.matmul(x, gram.T, out), backend.xp.ones(len(gram)), form.dtype)

    def normal_product(self, points: int, steps: int = QUICK_RUN, narrow: bool = False) -> NormalProduct:
        costs = self.costs(points)
        form = costs.cheapest(self.forms(narrow), steps)
        return self._product_in(form)._replace(seconds=costs.product(form))

    def normal_seconds(self, points: int) -> float:
        return self.costs(points).product(Form(False, "float64"))

    def normal(self, x: Array) -> Array:
        return self.backend.matmul(x, self.gram().T) if self.has_gram() else self.unrounded_normal(x)

    def _source(self, dtype: DTypeLike) -> Array:
        return self._rough_gram() if dtype == "float32" else self.gram()

    def _factor(self, shift: float, dtype: DTypeLike) -> Array:
        matrix = self.backend.converted(self._source(dtype), dtype)
        matrix.reshape(-1)[:: self.shape[1] + 1] += shift
        if (factor := self.backend.cholesky(matrix)) is None:
            raise CannotFactor
        return factor

    def whole_factor(self) -> Array:
        """Return the Cholesky factor of G with its transpose, in one symmetric matrix. It is empty if there is none."""

        def build() -> Array:
            try:
                lower = self._factor(0.0, "float64")
            except CannotFactor:
                return self.backend.xp.empty((0, 0))
            return self.backend.xp.where(self.backend.xp.tri(len(lower), dtype="bool"), lower, lower.T)

        return self.cached("whole", build)

    def factor_with_diagonals(self, diagonals: Array) -> Solve:
        gram = self.gram()
        self.make_room(gram.nbytes)
        return self.backend.factor_shifted(gram[None], diagonals)

    def spectrum(self) -> Spectrum:
        def build() -> Spectrum:
            values = self.backend.eigenvalues(self.gram())
            least, most, logs = self.backend.summarise([values], [values], total=[_counting_logs(self.backend, values)])
            rounding = _EIGENVALUE_NOISE * max(self.shape) ** 0.5 * (most + _EIGENVALUE_NOISE_OFFSET)
            return Spectrum(max(least - rounding, 0.0), most + rounding, math.exp(logs / len(values)))

        return self.cached("spectrum", build)

    def typical_eigenvalue(self) -> float:
        """Return about that of the spectrum, from the determinant, for the price of one float32 factor."""

        def build() -> float:
            try:
                pivots = self._factor(_COUNTING_EIGENVALUE, "float32").diagonal()
            except CannotFactor:
                return _COUNTING_EIGENVALUE
            (logs,) = self.backend.summarise(total=[_counting_logs(self.backend, pivots**2)])
            return math.exp(logs / len(pivots))

        return self.cached("typical", build)

    def extremes(self) -> tuple[float, float] | None:
        return self.spectrum()[:2] if "spectrum" in self._cache else None

    def starting_shift(self) -> float:
        if "spectrum" in self._cache:
            return self.spectrum().typical
        # The inverse of the eigenvalues' mean square: 1 for orthogonal generators and 1/2 for Gaussian ones.
        (squares,) = self.cached(
            "shift", lambda: self.backend.summarise(total=[self.backend.squares(self._rough_gram(), 1)])
        )
        return max(_LEAST_STARTING_SHIFT, self.shape[1] / squares)

    def shifted_solver(self, shift: float, dtype: DTypeLike, points: int) -> Solve:
        backend, n = self.backend, self.shape[1]
        size = self._source(dtype).size * backend.xp.dtype(dtype).itemsize
        if points < max(n // _GENERATORS_PER_INVERTING_POINT, _LEAST_POINTS_FOR_INVERSE):
            factor = self.derived(("factor", shift, str(dtype)), size, lambda: self._factor(shift, dtype))
            return lambda rows: backend.cholesky_solve(factor, rows)
        inverse = self.derived(
            ("inverse", shift, str(dtype)), size, lambda: backend.inverse(self._factor(shift, dtype))
        )
        return lambda rows: backend.matmul(rows, inverse)

    def face_solver(self, dtype: str = "float64") -> FaceSolver:
        backend, xp = self.backend, self.backend.xp
        last_face: Array | None = None  # with its solver, for a refinement to reuse
        solver: Solve | None = None

        def solve_one(face: Array, row: Array) -> Array:
            nonlocal last_face, solver
            size, changes = _size_and_changes(backend, face, face if last_face is None else last_face)[0].tolist()
            if not 0 < size <= self.shape[0]:  # with more generators than rows, the block is singular
                return xp.where(face, float("nan"), 0.0)
            if changes or solver is None:
                last_face = solver = None  # so that two factors are never held at once
                gram, shift = self.gram_in(dtype), _SINGLE_NOISE * size**0.5 if dtype == "float32" else 0.0
                self.make_room(size**2 * gram.itemsize)
                solver, last_face = backend.factor_face(gram, face[0], size, shift), face.copy()
            return solver(row)

        def solve(faces: Array, rows: Array) -> Array:
            if len(rows) == 1:
                return solve_one(faces, rows)
            if self.shape[1] < backend.tuning.one_by_one_generators:
                return backend.solve_faces(self.gram()[None], faces, rows)
            return xp.concatenate([solve_one(faces[i : i + 1], rows[i : i + 1]) for i in range(len(rows))])

        return solve


@fused
def _counting_logs(backend: Backend, eigenvalues: Array) -> Array:
    return backend.xp.log(backend.xp.maximum(eigenvalues, _COUNTING_EIGENVALUE))


@fused
def _size_and_changes(backend: Backend, face: Array, last_face: Array) -> Array:
    return backend.xp.stack([face.sum(axis=1), (face != last_face).sum(axis=1)], axis=1)
