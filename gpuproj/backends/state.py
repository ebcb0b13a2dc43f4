"""The records that kernels work on. Each CUDA kernel has a struct of the same name, with the same members in order.

A `gap` has a row of partial sums for each point, which say how far it has to go.
"""

from __future__ import annotations

from typing import NamedTuple

from .types import Array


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
    """A cone and the settings for the solver that takes each point to the end on the Gram matrix."""

    columns: Array
    """(n, m): the generators, at unit length, in rows."""
    gram: Array
    """(n, n), or empty to have its rows computed as they are needed."""
    single_scale: Array
    """(n,), or empty. If given, x is rounded before it is measured, so that x * single_scale fits float32."""
    max_steps: int
    warm: bool
    """Start from the x that the answers hold."""


class FaceRule(NamedTuple):
    """The tolerances by which that solver certifies a point. The judge sets them, and gives the argument."""

    max_move: float
    """How far a refinement may still move the point, relative to |z|."""
    max_drift: float
    """How far rounding to float32 may move it, relative to |z|."""
    min_room: float
    """The least squared distance from the face's span at which a generator may enter."""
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
    """(k, n): the coefficients of the unit generators. A point that is declined keeps its start."""
    image: Array
    """(k, m): Ax, or empty if it is not wanted."""
    rest: Array
    """(k, m): z - Ax, or empty if `image` is."""
    distance: Array
    residual: Array
    certified: Array
    pivots: Array


class QRJob(NamedTuple):
    """A cone and the settings for the solver that takes each unit point to the end on A itself."""

    columns: Array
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


class QRAnswers(NamedTuple):
    x: Array
    """(k, n): the start on entry."""
    finished: Array
    pivots: Array
