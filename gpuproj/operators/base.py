"""What a method knows of A: products and solves with its generators scaled to unit length."""

from __future__ import annotations

import functools
import math
import threading
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeVar, cast

from numpy.typing import DTypeLike

from ..backends.base import Backend
from ..backends.types import Array, Rows, Solve
from .costs import QUICK_RUN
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

# Conjugate gradients, where nothing can be factored.
_SHIFTED_RTOL, _SHIFTED_STEPS = 1e-15, 1000  # Picard 2 does not correct a solve's error, so it goes to rounding level

_GAUSSIAN_SHIFT = 0.5  # the best shift for Gaussian generators, and the guess when nothing is known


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

    @property
    def stored_rows(self) -> int:
        """Those of A, without any rows of damping that are not stored."""
        return self.shape[0]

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

    def seeking_cost(self) -> float:
        """Return about how many multiply-adds of BLAS take as long as the next does."""
        return math.inf

    def seek_factor(self, most_cost: float) -> float | None:
        """Make ready for the next two, if a sparse factor can be had for `most_cost` multiply-adds of BLAS.

        Return its cost, or None if there is none.
        """
        return None

    def has_sparse_factor(self) -> bool:
        return False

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
