"""Lawson and Hanson's method on A itself, for cones whose digits G has lost. kernels/qr_active_set.cu is its twin."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..state import QRAnswers, QRJob, QRRule
from ..types import Array
from .active_set import first_to_block
from .jit import compiled, helper


class _Work(NamedTuple):
    """The solver's state for one point. The first `size` entries of `face` count."""

    rows: Array
    """The generators, then z, all reflected so that the face's generators form a triangle."""
    origin: Array
    """For each entry of a row, its place before the pivoting."""
    face: Array
    settled: Array
    """Which rows are in that triangle."""
    pull: Array
    """Minus the gradient."""
    solution: Array
    """A combination of the face's generators, by position in it."""


@helper
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@helper
def _reflect(work: _Work, j: int, first: int, last: int) -> None:
    """Zero entries first + 1 to last - 1 of generator j by a reflection of all that are not yet in the triangle."""
    rows, settled = work.rows, work.settled
    normal = rows[j, first:last]
    # The largest entry goes first, or else the reflection would spread a heavy row's rounding over the light ones.
    largest = 0
    for i in range(len(normal)):
        if abs(normal[i]) > abs(normal[largest]):
            largest = i
    normal[0], normal[largest] = normal[largest], normal[0]
    work.origin[first], work.origin[first + largest] = work.origin[first + largest], work.origin[first]
    height = -math.copysign(math.sqrt(_dot(normal, normal)), normal[0])
    normal[0] -= height
    settled[j] = True
    for other in range(len(rows)):
        if not settled[other]:
            part = rows[other, first:last]
            part[0], part[largest] = part[largest], part[0]
            weight = _dot(normal, part) / (height * normal[0])
            for i in range(len(part)):
                part[i] += weight * normal[i]
    for i in range(len(normal)):
        normal[i] = 0.0
    normal[0] = height


@helper
def _height(work: _Work, size: int, j: int) -> float:
    """Return the distance of row j from the face's span."""
    above = work.rows[j, size:]
    return math.sqrt(_dot(above, above))


@helper
def _express(work: _Work, size: int, j: int) -> None:
    """Put in `solution` the combination of the face's generators that is nearest to row j."""
    rows, out = work.rows, work.solution
    for k in range(size):
        out[k] = rows[j, k]
    for k in range(size - 1, -1, -1):
        column = rows[work.face[k]]
        value = out[k] = out[k] / column[k]
        for i in range(k):
            out[i] -= value * column[i]


@helper
def _terms_outside(columns: Array, work: _Work, size: int, j: int) -> float:
    """Return the length of the terms of generator j less its foot, in the entries that are not yet in the triangle."""
    total = 0.0
    for k in range(size + 1):
        weight, generator = (work.solution[k], columns[work.face[k]]) if k < size else (1.0, columns[j])
        for i in range(size, len(generator)):
            total += (weight * generator[work.origin[i]]) ** 2
    return math.sqrt(total)


@helper
def _may_enter(job: QRJob, rule: QRRule, work: _Work, size: int, x: Array, j: int) -> bool:
    """A height within the rounding of its own combination is noise, and would bring in huge coefficients."""
    height = _height(work, size, j)
    if work.pull[j] <= rule.gain_noise * height:
        return False
    _express(work, size, j)
    foot = work.solution[:size]
    spread = math.sqrt(1 + _dot(foot, foot))
    if height > rule.height_noise * spread:
        return True
    if height <= rule.least_height_noise * spread:
        return False
    reach = work.pull[j] / height**2  # its coefficient, unless another falls to zero first
    for k in range(size):
        reach = min(reach, x[work.face[k]] / foot[k]) if foot[k] > 0 else reach
    stays_short = reach * spread <= rule.most_growth * (1 + math.sqrt(_dot(x, x)))
    return stays_short and height > rule.height_noise * _terms_outside(job.columns, work, size, j)


@helper
def _best_to_enter(job: QRJob, rule: QRRule, work: _Work, size: int, x: Array) -> int:
    """Return -1 if what is left is rounding, by the judge's `qr_rule`."""
    rows, pull, priority, n = work.rows, work.pull, job.priority, len(work.pull)
    distance = _height(work, size, n)
    if distance <= rule.distance_noise:
        return -1
    for j in range(n):
        pull[j] = 0.0 if work.settled[j] else _dot(rows[j, size:], rows[n, size:])
    while True:
        best, most = -1, -1.0
        for j in range(n):
            if pull[j] > rule.pull_noise * distance and pull[j] * priority[j] > most:
                best, most = j, pull[j] * priority[j]
        if best < 0:
            return -1
        if _may_enter(job, rule, work, size, x, best):
            return best
        pull[best] = 0.0


@helper
def _solve(job: QRJob, rule: QRRule, work: _Work, x: Array, stop: Array) -> tuple[bool, int]:
    """Improve x. Return whether the method has finished, and the number of generators that entered."""
    face, settled, (n, m) = work.face, work.settled, job.columns.shape
    size = steps = 0
    for j in range(n):
        if x[j] > 0 and _height(work, size, j) > job.min_warm_height and not stop[0]:
            _reflect(work, j, size, m)
            face[size] = j
            size += 1
        else:
            x[j] = 0.0
    while not stop[0]:
        _express(work, size, n)
        position = first_to_block(size, face, x, work.solution)
        if position >= 0:
            settled[face[position]] = False
            size -= 1
            for k in range(position, size):
                face[k] = face[k + 1]
                settled[face[k]] = False
            for k in range(position, size):
                _reflect(work, np.int64(face[k]), k, k + 2)  # type: ignore[arg-type]
            continue
        j = _best_to_enter(job, rule, work, size, x)
        if j < 0 or steps >= job.max_steps:
            return j < 0, steps
        _reflect(work, j, size, m)
        face[size] = j
        size += 1
        steps += 1
    return False, steps


@compiled
def solve_points(job: QRJob, rule: QRRule, z: Array, answers: QRAnswers, stop: Array) -> None:
    n, m = job.columns.shape
    origin, face, settled = np.empty(m, np.uint64), np.empty(n, np.uint64), np.empty(n + 1, np.bool_)
    work = _Work(np.empty((n + 1, m)), origin, face, settled, np.empty(n), np.empty(n))
    for point in range(len(z)):
        for i in range(m):
            origin[i] = i
        for j in range(n + 1):
            work.settled[j] = False
            for i in range(m):
                work.rows[j, i] = job.columns[j, i] if j < n else z[point, i]
        answers.finished[point], answers.pivots[point] = _solve(job, rule, work, answers.x[point], stop)
