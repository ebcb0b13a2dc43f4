"""The one description of a problem, into which every public call is turned."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from .._results import Iterate
from ..backends.base import Backend
from ..backends.types import Array, Rows
from .generators import Generators, StackedGenerators
from .spread import Spread
from .terms import StatedTerms, Terms
from .weighting import Weighting

Result = TypeVar("Result")


class Side(NamedTuple):
    """Which of K = {Ax : x >= 0}, its polar, its dual and -K is meant. Moreau's theorem gives all four from K."""

    negated: bool = False
    swapped: bool = False


ITSELF = Side()


class Caller(NamedTuple, Generic[Result]):
    """What a public function calls its points, and what it wants back."""

    name: str = "z"
    wants_parts: bool = True
    """Whether it wants `point` and `polar`."""
    allows_single: bool = True
    """Whether float32 inputs get float32 answers."""
    is_quadratic: bool = False
    """Whether it gives Q and b in place of A and z."""


class Chunk(NamedTuple):
    """Some of a problem's points, on the device that solves them."""

    z: Array
    """With the weights, and a zero for each row of damping. For a QP this is b."""
    x0: Array | None
    terms: Terms
    spent: Array | None = None
    """If the points have been handed on: the iterations so far, which count towards max_iter."""

    def of(self, rows: Rows) -> Chunk:
        x0, spent = (None if array is None else array[rows] for array in (self.x0, self.spent))
        return Chunk(self.z[rows], x0, self.terms.of(rows), spent)


class StatedConstraints(NamedTuple):
    """lower <= Cx <= upper, as the caller gave them. They have been checked."""

    C: Generators
    lower: Spread
    upper: Spread


class Round(NamedTuple):
    """What is known of a problem that constraints have made. Its G is ill-conditioned, so its x may be long."""

    needs_certificate: bool = False
    """If not, their own judge measures its answers, so a point that a method has settled is done."""
    rank: int | None = None
    """A bound on that of Q. No face is larger."""
    lightness: float | None = None
    """That of the caller's rows, if heavy ones that add nothing to z have been put beside them."""
    is_repeated: bool = False
    """Another round will correct it, which is far cheaper than a dense copy of a sparse matrix."""


@dataclass(slots=True)
class Problem:
    """Everything in it has been checked, except that z is finite. That shows when z is first read."""

    generators: Generators
    side: Side
    z: Array
    """(k, m): the points, of any real type, where the caller has them. The answers go there too.

    They may be `SparsePoints`, so only slices of rows are taken."""
    name: str
    """What the caller calls z."""
    batch_shape: tuple[int, ...]
    """The shape in which the caller gave the k points."""
    x0: Array | None
    """(k, n): coefficients to start from."""

    wants_parts: bool
    """Whether `point` and `polar` are wanted. If not, they are neither allocated, counted nor transferred."""
    single: bool
    """Whether the answers are wanted in float32."""

    method: str
    device: str | None
    tol: float
    max_iter: int | None
    callback: Callable[[Iterate], object] | None
    progress: bool

    terms: StatedTerms | None = None
    """None stands for x >= 0 and nothing else."""
    weighting: Weighting | None = None
    """If all points share it, it is in `generators` already."""
    is_void: Array | None = None
    """The points that have no data. They are solved as if their gaps were zeros, and the caller blanks them."""
    is_quadratic: bool = False
    """`generators` is Q, and `z` is b."""
    constraints: StatedConstraints | None = None
    round: Round | None = None

    @property
    def varies(self) -> bool:
        """Whether the matrix differs between points."""
        return isinstance(self.generators, StackedGenerators) or bool(self.weighting and self.weighting.varies)

    @property
    def fitted_rows(self) -> int:
        """Those that count towards the distance."""
        return self.z.shape[1] if self.weighting is None else self.weighting.rows

    def chunk(self, rows: slice, backend: Backend) -> tuple[Chunk, Array | None]:
        """Return some points, and the roots of their weights."""
        z, factors = backend.asarray(self.z[rows]), None
        x0 = None if self.x0 is None else backend.asarray(self.x0[rows], "float64")
        terms = Terms.plain(backend) if self.terms is None else self.terms.take(rows, backend)
        if self.is_quadratic:
            z = backend.xp.ascontiguousarray(z, "float64")
        elif self.weighting is not None:
            z, factors = self.weighting.apply(z, rows, backend)
        return Chunk(z, x0, terms), factors

    @property
    def dtype(self) -> str:
        """That of the answers."""
        return "float32" if self.single or (self.terms and self.terms.single) else "float64"
