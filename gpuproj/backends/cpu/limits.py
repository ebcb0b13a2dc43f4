"""What keeps one point's coefficients feasible, for all per-point solvers. kernels/face.cuh is its twin.

Where `limits` may be None, that stands for x >= 0 alone. Numba compiles that case apart, so it pays for nothing else.
A generator that is off the face is *held*: at a bound, or at zero if that lies between its bounds.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..base import EPS
from ..state import PointTerms
from ..types import Array
from .jit import allocator, helper
from .vectors import length

_SUM_ROUNDINGS = 4  # times the root of the number of terms


class Limits(NamedTuple):
    """One point's `PointTerms`, for unit generators."""

    lower: Array
    upper: Array
    linear: Array
    summands: Array
    """The greatest is one. All are zero if the sum is free."""
    total: Array
    """One entry, or none if the sum is free."""


@allocator
def new_limits(terms: PointTerms, n: int) -> Limits:
    vectors = np.empty((4, n))
    return Limits(vectors[0], vectors[1], vectors[2], vectors[3], np.empty(min(len(terms.total), 1)))


@helper
def row_of(array: Array, point: int) -> int:
    """Return where a `PerPoint` array has this point's entry."""
    return min(point, len(array) - 1)


@helper
def load_limits(terms: PointTerms, point: int, scale: Array, limits: Limits) -> None:
    lower, upper = terms.lower[row_of(terms.lower, point)], terms.upper[row_of(terms.upper, point)]
    greatest = 0.0
    for j in range(len(scale)):
        limits.lower[j], limits.upper[j] = lower[j] / scale[j], upper[j] / scale[j]
        limits.linear[j] = terms.linear[row_of(terms.linear, point), j] * scale[j] if len(terms.linear) else 0.0
        limits.summands[j] = terms.summands[row_of(terms.summands, point), j] * scale[j] if len(terms.total) else 0.0
        greatest = max(greatest, limits.summands[j])
    if len(terms.total):
        limits.total[0] = terms.total[row_of(terms.total, point)] / greatest
        for j in range(len(scale)):
            limits.summands[j] /= greatest


@helper
def load_start(given: Array, warm: bool, scale: Array, x: Array) -> None:
    for j in range(len(x)):
        x[j] = given[j] / scale[j] if warm else 0.0


@helper
def store_coefficients(terms: PointTerms, point: int, scale: Array, limits: Limits, x: Array, out: Array) -> None:
    """Scaling rounds, and yet the bounds must hold exactly."""
    lower, upper = terms.lower[row_of(terms.lower, point)], terms.upper[row_of(terms.upper, point)]
    for j in range(len(x)):
        between = min(max(x[j] * scale[j], lower[j]), upper[j])
        out[j] = lower[j] if x[j] <= limits.lower[j] else upper[j] if x[j] >= limits.upper[j] else between


@helper
def bounds_of(limits: Limits | None, j: int) -> tuple[float, float]:
    if limits is None:
        return 0.0, math.inf
    return limits.lower[j], limits.upper[j]


@helper
def clipped(limits: Limits | None, j: int, value: float) -> float:
    lower, upper = bounds_of(limits, j)
    return min(max(value, lower), upper)


@helper
def is_warm(limits: Limits | None, j: int, start: float) -> bool:
    """Return whether a starting value asks for its generator to be on the face."""
    lower, upper = bounds_of(limits, j)
    return lower < start < upper and start != 0


@helper
def held_value(limits: Limits | None, j: int, start: float) -> float:
    """Return where a generator with this starting value is held, unless it enters."""
    if limits is None:
        return 0.0
    lower, upper = limits.lower[j], limits.upper[j]
    return lower if start <= lower else upper if start >= upper else min(max(0.0, lower), upper)


@helper
def feasible_pull(limits: Limits | None, x: Array, j: int, pull: float) -> float:
    """Return the pull on a held generator in a direction that is open to it. If that is negative, it stays."""
    if limits is None:
        return pull
    return max(pull if x[j] < limits.upper[j] else -math.inf, -pull if x[j] > limits.lower[j] else -math.inf)


@helper
def sum_gap(limits: Limits, x: Array) -> tuple[float, float]:
    """Return what the sum lacks, and how much of that rounding explains."""
    found = size = 0.0
    for j in range(len(x)):
        found += limits.summands[j] * x[j]
        size += abs(limits.summands[j] * x[j])
    return limits.total[0] - found, _SUM_ROUNDINGS * EPS * math.sqrt(len(x)) * size


@helper
def first_to_fill(limits: Limits, x: Array, pull: Array) -> int:
    """With a sum, the face is never empty. Return the generator that is cheapest to move towards it, or -1."""
    rising, best, most = sum_gap(limits, x)[0] >= 0, -1, 0.0
    for j in range(len(x)):
        worth = (pull[j] if rising else -pull[j]) / limits.summands[j]
        if (x[j] < limits.upper[j] if rising else x[j] > limits.lower[j]) and (best < 0 or worth > most):
            best, most = j, worth
    return best


@helper
def first_to_block(limits: Limits | None, size: int, face: Array, x: Array, solution: Array) -> int:
    """Move x towards the face's solution as far as is feasible. Return the position that stopped it, or -1."""
    if limits is not None:  # noqa: SIM102 - Numba drops the branch only if this test stands alone
        if size == 1 and len(limits.total):  # the sum decides, and its rounding must not empty the face
            j, (gap, noise) = face[0], sum_gap(limits, x)
            wanted = x[j] + gap / limits.summands[j]
            x[j] = clipped(limits, j, wanted)
            return 0 if abs(wanted - x[j]) * limits.summands[j] > noise else -1
    position, reach, stop_at = -1, 2.0, 0.0
    for k in range(size):
        j = face[k]
        lower, upper = bounds_of(limits, j)
        if not lower < solution[k] < upper:
            bound = lower if solution[k] <= lower else upper
            ratio = (x[j] - bound) / (x[j] - solution[k]) if x[j] != bound else 0.0
            if not math.isfinite(solution[k]):  # a large start of barely independent generators can overflow
                ratio, bound = 0.0, clipped(limits, j, 0.0)
            if ratio < reach:
                position, reach, stop_at = k, ratio, bound
    for k in range(size if reach > 0 else 0):
        j = face[k]
        x[j] = solution[k] if position < 0 else clipped(limits, j, x[j] + reach * (solution[k] - x[j]))
    if position >= 0:
        x[face[position]] = stop_at
    return position


@helper
def starting_size(limits: Limits) -> tuple[float, bool]:
    """Return about how far the limits force or pull x from zero, and whether they do not at all."""
    squares, is_zero = 0.0, True
    for j in range(len(limits.lower)):
        forced = clipped(limits, j, 0.0)
        falls = (limits.linear[j] < 0 and forced < limits.upper[j]) or (
            limits.linear[j] > 0 and forced > limits.lower[j]
        )
        slope = limits.linear[j] if falls or len(limits.total) else 0.0
        squares += forced**2 + slope**2
        is_zero &= forced == 0 and slope == 0
    if len(limits.total):
        squares += (limits.total[0] / length(limits.summands)) ** 2
        is_zero &= limits.total[0] == 0
    return math.sqrt(squares), is_zero
