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
    b: Array
    rhs: Array
    """(k, n): the right-hand side of the next solve."""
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
    rows: int
    """Those that count towards the distance. Any others are damping."""
    max_steps: int
    warm: bool
    """Start from the x that the answers hold."""
    single: bool
    """Whether x is rounded to float32 before it is measured."""
    in_lanes: bool
    """Whether to try a lane for each point first."""


class FaceRule(NamedTuple):
    """The tolerances by which that solver certifies a point. The judge sets them, and gives the argument."""

    max_move: float
    """How far a refinement may still move the point, relative to |z|."""
    max_drift: float
    """How far rounding to float32 may move it, relative to |z|."""
    min_room: float
    """The least squared distance from the face's span at which a generator may enter."""
    min_passing_room: float
    """The same for a generator that is to push out a neighbour. No face that is this thin is certified."""
    max_inverse: float
    """The largest |inv(G[face, face])| at which the factor is believed."""
    pull_noise: float
    """The rounding in a multiplier, relative to the distance."""
    gain_noise: float
    """The rounding in what a generator would gain, relative to |z| + |x|."""
    max_length: float
    """A point longer than this, or shorter than its inverse, is declined unless it is zero."""
    max_single_length: float
    """The same for a float32 answer."""
    lightness: float
    """How light the light rows of A are. `max_move` is multiplied by it, as far as rounding allows."""
    drowning_lightness: float
    """Below this, the two kinds of noise are lowered in proportion, so that they do not drown the light rows."""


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
    slope_noise: float
    """The share of b that may slope along a flat direction. More may mean that the QP is unbounded."""
    max_residual: float


class QRJob(NamedTuple):
    """A cone and the settings for the solver that takes each unit point to the end on A itself."""

    columns: PerPoint
    priority: Array
    """(n,): the generator whose multiplier times this is the most negative enters."""
    max_steps: int
    min_warm_height: float
    """A generator nearer than this to the span of those before it is left out of a start."""


class QRRule(NamedTuple):
    """What that solver takes for rounding. It has finished when nothing else is left. The judge sets them."""

    distance_noise: float
    pull_noise: float
    """Of a multiplier, relative to the distance."""
    gain_noise: float
    """Of a multiplier, relative to its generator's height above the face."""
    height_noise: float
    """Of that height, relative to the coefficients of the generator's foot on the face."""
    least_height_noise: float
    """The same once the triangle has taken the heavy rows, since their rounding stays in it."""
    most_growth: float
    """How far a generator that passes only that test may move x, relative to 1 + |x|. Storing x rounds every row."""


class Coefficients(NamedTuple):
    """The answers of a solver that leaves measuring them to its caller."""

    x: Array
    """(k, n): the start on entry."""
    finished: Array
    pivots: Array
