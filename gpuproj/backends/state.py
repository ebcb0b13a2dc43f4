"""The records that kernels work on. kernels/records.h has a struct of each name, with the same members in order.

A `gap` has a row of partial sums for each point, which say how far it has to go.
"""

from __future__ import annotations

import functools
from typing import Annotated, NamedTuple, TypeAlias, get_type_hints

from .types import Array

PerPoint: TypeAlias = Annotated[Array, "per point"]
"""Its first axis has an entry for each point, or one that all points share, or none if the array does not apply."""


@functools.cache
def per_point_fields(record: type) -> list[str]:
    return [name for name, kind in get_type_hints(record, include_extras=True).items() if kind == PerPoint]


class Box(NamedTuple):
    """Bounds on the coefficients, with a row for each point. A step that is given none keeps to x >= 0."""

    lower: Array
    upper: Array


class PicardState(NamedTuple):
    """What the x+ step updates in place."""

    x: Array
    gradient: Array
    direction: Array
    """(k, n): the step on trial, times the column scale, in the precision of the products."""
    curvature: Array
    """(k, n): A'A times `direction`."""
    control: Array
    """(k, 3): the step length, how far the objective may rise, and the last short Barzilai-Borwein length."""
    gap: Array
    """The squared KKT residual."""


class Picard2State(NamedTuple):
    """What the |x| step updates in place."""

    u: Array
    anchor: Array
    """(k, n): the solves find only how the answer differs from these coefficients, so they need few digits."""
    gradient: Array
    """(k, n): at the anchor."""
    rhs: Array
    """(k, n): the right-hand side of the next solve, in its precision."""
    gap: Array
    """The squared length of the last move."""


class NewtonState(NamedTuple):
    """What Newton's step updates in place."""

    face: Array
    u: Array
    gap: Array
    """The number of generators that changed sides."""


class PointJob(NamedTuple):
    """A cone and the settings for the solver that takes each point to the end on the Gram matrix.

    The arrays are all empty if each point has its own A.
    """

    columns: Array
    """(n, m): the generators, at unit length, in rows."""
    scale: Array
    """(n,): turns their coefficients into those that the terms and the answers speak of."""
    diagonal: Array
    """(n,): of G, which is zero for a zero generator. Empty stands for ones."""
    gram: Array
    """(n, n), or empty to have its rows computed as they are needed."""
    whole: Array
    """(n, n): the Cholesky factor of G and its transpose, in one matrix; or empty to start from no generator."""
    damping: Array
    """(n,), or empty. If given, the last n rows are left out of `columns`, and this is their diagonal."""
    most_members: int
    """Of a face, and at most n. A point that needs more is not certified."""
    rows: int
    """Those that count towards the distance. Any others are those of damping or of a penalty."""
    max_steps: int
    warm: bool
    """Start from the x that the answers hold."""
    single: bool
    """Whether x is rounded to float32 before it is measured."""
    in_lanes: bool
    """Whether to try a lane for each point first."""


class FitRule(NamedTuple):
    """The tolerances of the certificate for least squares. The judge sets them, and proves what they show."""

    max_miss: float
    """How far the witness may be from z - Ax, relative to |z|."""
    max_rounding: float
    """How large a rounding of x may be, relative to |z|."""
    max_change: float
    """How long a step may be, relative to |z| + |x|, and yet be taken to leave the light rows alone."""
    tilt: float
    """How far the witness may pull a generator, relative to its length."""
    noise: float
    """What rounding alone may leave in Ax, relative to |z| + |x|."""
    max_drift: float
    """How far rounding x to float32 may move Ax, relative to |z|."""
    max_length: float
    """A point longer than this, or shorter than its inverse, is declined unless it is zero."""
    max_single_length: float
    """The same for a float32 answer."""
    lightness: float
    """How light the light rows of A are. The miss and the tilt are multiplied by it."""
    drowning_lightness: float
    """Below this, the rounding in G would drown the light rows, so a step must be shorter in proportion."""
    ordinary_spread: float
    """For a kernel that finds the lightness of a point's own A: the factor by which rows differ without weights."""


class PointAnswers(NamedTuple):
    """What that solver finds for k points, measured against A at the points' own scale."""

    x: Array
    """(k, n): the coefficients. A point that is declined keeps its start."""
    image: Array
    """(k, m): Ax, or empty if it is not wanted."""
    rest: Array
    """(k, m): z - Ax, or empty if `image` is."""
    distance: Array
    residual: Array
    certified: Array
    """A point that is marked on entry is passed over."""
    pivots: Array


class PointTerms(NamedTuple):
    """The bounds, the linear term and the sum of a per-point solver's problems. Each has n entries a point."""

    lower: PerPoint
    """If the bounds are empty, they are x >= 0."""
    upper: PerPoint
    linear: PerPoint
    summands: PerPoint
    """The weights of the coefficients in their sum."""
    total: PerPoint
    """That sum, which is one number a point."""


class PointMatrices(NamedTuple):
    """The parts of each point's own A, which the solver on the Gram matrix takes in place of its job's generators."""

    matrix: PerPoint
    """(rows, n): A at any scale."""
    row_factors: PerPoint
    """(rows,): these multiply its rows."""
    damping: PerPoint
    """This multiple of the identity goes below it."""


class QuadraticJob(NamedTuple):
    """A Gram matrix that has no generators, and the settings for the solver that takes each point to the end on it."""

    gram: PerPoint
    """(n, n): with a diagonal of ones and zeros, to which `floor` has been added."""
    scale: PerPoint
    """As in `PointJob`."""
    floor: PerPoint
    norm: PerPoint
    """About that of G."""
    noise: PerPoint
    """The share of the gradient's terms that may be left of it. The judge sets it."""
    reach: PerPoint
    """A start is dropped if it is so many times longer than what b and the bounds force on x."""
    below_zero: PerPoint
    """(n,), or empty. If given, each coefficient has a *kink* at zero in place of bounds. This is its linear term below
    zero, and that of the terms is the one above. An infinite one closes its side."""
    whole: Array
    """As in `PointJob`."""
    max_steps: int
    warm: bool


class QuadraticRule(NamedTuple):
    """How the small call checks Q and certifies a QP, as the route would. The floors are shares of the norm."""

    max_length: float
    """A generator longer than this, or shorter than its inverse, is declined unless it is zero."""
    asymmetry: float
    least_share: float
    """With a total, a generator that is shorter than this share of the longest is declined."""
    least_definite: float
    definite_floor: float
    definite_noise: float
    singular_floor: float
    singular_noise: float
    definite_reach: float
    singular_reach: float
    slope_noise: float
    """The share of b that may slope along a flat direction. More may mean that the QP is unbounded."""
    free_share: float
    """Of the square of x that counts towards swamping where no constraint forces it."""
    max_residual: float


class ConstraintRule(NamedTuple):
    """How the small call certifies a point with constraints. `problem/constrained_judge.py` explains the numbers."""

    max_length: float
    """A size beyond this, or below its inverse, is declined."""
    most_inverse: float
    most_gap: float
    most_pull: float
    max_miss: float
    max_rounding: float
    """The length of x over the size that tol is relative to."""
    least_term: float
    most_padding: float
    least_limit: float
    most_limit: float
    """Only a limit between these two tells a scale."""


class QRJob(NamedTuple):
    """A cone and the settings for the solver that takes each unit point to the end on A itself."""

    columns: PerPoint
    lengths: PerPoint
    """(n,): of the generators, which are one or zero."""
    row_sizes: PerPoint
    """(m,): positive. No entry of a generator is larger than the size of its row times that of the generator."""
    generator_sizes: PerPoint
    priority: Array
    """(n,): the generator whose multiplier times this is the most negative enters."""
    max_steps: int


class QRRule(NamedTuple):
    """The tolerances by which that solver applies the certificate. The judge sets them."""

    miss: float
    """The distance at which zero is taken for a witness."""
    tilt: float
    """As in `FitRule`, for a generator that is independent of the face."""
    height_noise: float
    """Of a generator's height above the face, relative to the coefficients of its foot on the face."""
    slope_noise: float
    """Of the linear term, relative to itself."""
    reach: float
    """The size that a coefficient may have without a proof that the answer needs it."""


class Coefficients(NamedTuple):
    """The answers of a solver that leaves measuring them to its caller."""

    x: Array
    """(k, n): the start on entry."""
    finished: Array
    pivots: Array
