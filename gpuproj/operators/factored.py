"""What dense operators share: G, its factors and its spectrum, and the room that those may take."""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Self

from numpy.typing import DTypeLike

from ..backends.base import EPS, SINGLE_EPS, Backend
from ..backends.fusion import fused
from ..backends.types import EVERY, Array, Rows, Solve
from .base import CannotFactor, FaceSolver, NormalProduct, Operator, Spectrum
from .costs import GRAM, NARROW_GRAM, QUICK_RUN, Costs, Form

_SINGLE_NOISE = SINGLE_EPS / 2  # times the root of its order: how far rounding moves the eigenvalues of a float32 G
_KEPT_COPIES = 2  # of A or G, whichever is larger, that the matrices made from A may take together

# The eigenvalues of G.
_EIGENVALUE_NOISE = 4 * EPS  # for each root of the length of the sums in G, relative to the greatest
_EIGENVALUE_NOISE_OFFSET = 100  # added to the greatest, for the rounding in the entries of G themselves
_COUNTING_EIGENVALUE = 1e-3  # smaller ones would drag the mean to a shift that suits no face
_LEAST_STARTING_SHIFT = 0.05  # one huge eigenvalue would make the estimate far too small

# Many points are multiplied by the inverse of G + wI, which is quicker than two triangular solves.
_LEAST_POINTS_FOR_INVERSE = 3
_GENERATORS_PER_INVERTING_POINT = 48  # with fewer points, some twenty steps would not repay the inverse


class FactoredOperator(Operator, ABC):
    """An operator whose generators are at hand, so that G can be formed and factored."""

    first_shift_change = 256  # a new shift costs a factorisation here
    damping: Array | None = None
    """Each unit generator's entry in the rows of damping, if those are not stored."""
    _least_eigenvalue_range = 0.0, math.inf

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

    def stored_columns(self) -> Array:
        """Return the same in the stored rows."""
        return self.columns()

    def _unit_columns(self, key: str, rows: int, matrix: Callable[[], Array]) -> Array:
        def build() -> Array:
            columns = self.backend.converted(matrix().T, "float64")
            columns *= self.scale[:, None]
            return columns

        return self.derived(key, 8 * rows * self.shape[1], build)

    def unrounded_columns(self, index: Array) -> tuple[Array, Array]:
        """Return some generators in rows, scaled by powers of two alone, and the factors that make them unit ones.

        An index with a row for each point gives a stack.
        """
        raise NotImplementedError

    def part(self, index: Array) -> tuple[Array, Array, Rows]:
        """Do the same in only those rows in which they may have an entry, and return these too."""
        return *self.unrounded_columns(index), EVERY

    def _by_powers_of_two(self, columns: Array, index: Array) -> tuple[Array, Array]:
        xp = self.backend.xp
        mantissas, exponents = xp.frexp(self.scale[index])
        columns *= xp.ldexp(xp.ones(index.shape), exponents - 1)[..., None]
        return columns, 2 * mantissas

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
            rounding = self._eigenvalue_noise(most)
            return Spectrum(max(least - rounding, 0.0), most + rounding, math.exp(logs / len(values)))

        return self.cached("spectrum", build)

    def has_eigenvalues_above(self, least: float) -> bool:
        """One factor shows that, in a small part of the time that the spectrum takes."""
        low, high = self._least_eigenvalue_range
        if low < least < high:
            try:
                self._factor(-least - self._eigenvalue_noise(self.shape[1]), "float64")
                self._least_eigenvalue_range = low, high = least, high
            except CannotFactor:
                self._least_eigenvalue_range = low, least
        return least <= low

    def _eigenvalue_noise(self, greatest: float) -> float:
        return float(_EIGENVALUE_NOISE * max(self.shape) ** 0.5 * (greatest + _EIGENVALUE_NOISE_OFFSET))

    def rough_rank(self) -> int:
        """Return about how many generators a face can have."""
        return self.stored_rows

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
