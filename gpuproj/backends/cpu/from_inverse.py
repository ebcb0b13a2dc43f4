"""A short cut for many points that share a few clearly independent generators, most of which they use.

It takes Newton's step on the face of all generators, by one inverse of G. Then it holds the worst offender at its
bound, and so on, each time by a change of rank one. That finds the right face for most points. The rest are pivoted.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..types import Array
from .jit import helper
from .limits import Limits, clipped, sum_gap
from .pivoting import Work, kkt_residual
from .vectors import add_row, dot

CLEAR_ROOM = 1e-6
"""Of a generator above the span of the others. One refinement then makes up for an inverse's or factor's rounding."""


class ShortCut(NamedTuple):
    inverse: Array
    sigma: float
    """A lower bound on the least singular value."""
    wants_rest: bool
    """Whether z - Ax must be formed, and not only its length."""


@helper
def invert(gram: Array, diagonal: Array, limits: Limits, inverse: Array) -> float:
    """Return a lower bound on the least singular value, or zero if the generators are not clearly independent.

    With a sum, both are for moves that keep it, and a further row of `inverse` is the move that raises it by one.
    """
    n, summands = inverse.shape[1], limits.summands
    for k in range(n):
        inverse[n, k] = 0.0
        for i in range(n):
            inverse[k, i] = summands[k] * summands[i] + (diagonal[k] if i == k else gram[k, i])
    for k in range(n):  # Gauss and Jordan's method, in place
        pivot, inverse[k, k] = inverse[k, k], 1.0
        if not pivot > CLEAR_ROOM:
            return 0.0
        for i in range(n):
            inverse[k, i] /= pivot
        for other in range(n):
            if other != k:
                weight, inverse[other, k] = inverse[other, k], 0.0
                add_row(inverse[other], -weight, inverse[k])
    weight = trace = 0.0
    for k in range(n):
        add_row(inverse[n], summands[k], inverse[k])
    for k in range(n):
        weight += summands[k] * inverse[n, k]
    for k in range(n if weight else 0):
        add_row(inverse[k], -inverse[n, k] / weight, inverse[n])
    for k in range(n):
        inverse[n, k], trace = inverse[n, k] / weight if weight else 0.0, trace + inverse[k, k]
    return 1 / math.sqrt(trace) if trace > 0 else 0.0


@helper
def _hold_offenders(inverse: Array, work: Work, limits: Limits, x: Array) -> int:
    """Return how many are held, or -1. The face's inverse is the whole one less the squares of rows of `factor`."""
    n, reach, is_free = len(x), work.target, work.sum_target
    for j in range(n):
        reach[j], is_free[j] = inverse[j, j], 1.0
    for held in range(n):
        worst, most = -1, 0.0
        for j in range(n):
            offence = (x[j] - clipped(limits, j, x[j])) ** 2 / reach[j]
            worst, most = (j, offence) if offence > most else (worst, most)
        if worst < 0:
            return held
        row, bound = work.factor[held], clipped(limits, worst, x[worst])
        for j in range(n):
            row[j] = inverse[worst, j] * is_free[j]
        for earlier in range(held):
            weight = work.factor[earlier, worst]
            for j in range(n):
                row[j] -= weight * work.factor[earlier, j] * is_free[j]
        if not row[worst] > CLEAR_ROOM * inverse[worst, worst]:
            break
        step, scale = (bound - x[worst]) / row[worst], 1 / math.sqrt(row[worst])
        for j in range(n):
            x[j] += step * row[j]
            row[j] *= scale
            reach[j] -= row[j] ** 2
        x[worst], is_free[worst] = bound, 0.0
    return -1


@helper
def guess(gram: Array, inverse: Array, b: Array, work: Work, limits: Limits, x: Array) -> int:
    """Take b = A'z, without the linear term. Return the size of a feasible x's face, or -1."""
    n, pull, is_free, summands = len(x), work.pull, work.sum_target, limits.summands
    total = limits.total[0] if len(limits.total) else 0.0
    for j in range(n):
        pull[j] = b[j] - limits.linear[j]
    for j in range(n):
        x[j] = dot(inverse[j], pull) + total * inverse[n, j]
    held = _hold_offenders(inverse, work, limits, x)
    if held < 0:
        return -1

    along = weight = 0.0
    for j in range(n):
        pull[j] = (pull[j] - dot(gram[j], x)) * is_free[j]
        along, weight = along + pull[j] * summands[j], weight + is_free[j] * summands[j] ** 2
    for j in range(n if weight else 0):
        pull[j] -= along / weight * summands[j] * is_free[j]
    for j in range(n):
        work.scratch[j] = dot(inverse[j], pull)
    for k in range(held):
        add_row(work.scratch, -dot(work.factor[k], pull), work.factor[k])
    size, shortest = 0, 0
    for j in range(n):
        x[j] += work.scratch[j] * is_free[j]
        work.face[size], size = j, size + int(is_free[j])
        shortest = j if summands[j] * is_free[j] > summands[shortest] * is_free[shortest] else shortest
    if weight:
        x[shortest] += sum_gap(limits, x)[0] / summands[shortest]
    for j in range(n):
        if not limits.lower[j] <= x[j] <= limits.upper[j]:
            return -1
    return size


@helper
def measure_by_gram(
    gram: Array, b: Array, z_squared: float, work: Work, limits: Limits, size: int, x: Array
) -> tuple[float, float]:
    """Return the distance and the KKT residual, with no further pass over A."""
    squared_distance = z_squared
    for j in range(len(x)):
        work.pull[j] = b[j] - dot(gram[j], x)
        squared_distance -= x[j] * (b[j] + work.pull[j])
    return math.sqrt(max(squared_distance, 0.0)), kkt_residual(work, limits, x, size)
