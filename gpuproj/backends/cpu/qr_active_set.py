"""Lawson and Hanson's method on A itself, for cones whose digits G has lost. kernels/qr_active_set.cu is its twin.

The rows of `work` are the generators, then z, all reflected so that the face's generators form a triangle.
"""

from __future__ import annotations

import math

import numpy as np

from ..base import EPS, Array
from .active_set import first_to_block
from .jit import compiled, helper

MIN_WARM_HEIGHT = 1e-7  # a starting guess may not bring in a nearly dependent generator


@helper
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@helper
def _reflect(work: Array, j: int, first: int, last: int, settled: Array) -> None:
    """Zero entries first + 1 to last - 1 of generator j by a reflection of all that are not yet in the triangle."""
    normal = work[j, first:last]
    height = -math.copysign(math.sqrt(_dot(normal, normal)), normal[0])
    normal[0] -= height
    settled[j] = True
    for other in range(len(work)):
        if not settled[other]:
            part = work[other, first:last]
            weight = _dot(normal, part) / (height * normal[0])
            for i in range(len(part)):
                part[i] += weight * normal[i]
    for i in range(len(normal)):
        normal[i] = 0.0
    normal[0] = height


@helper
def _express(work: Array, j: int, size: int, face: Array, out: Array) -> None:
    """Find the combination of the face's generators that is nearest to row j."""
    for k in range(size):
        out[k] = work[j, k]
    for k in range(size - 1, -1, -1):
        column = work[face[k]]
        value = out[k] = out[k] / column[k]
        for i in range(k):
            out[i] -= value * column[i]


@helper
def _best_to_enter(
    work: Array, size: int, face: Array, settled: Array, priority: Array, pull: Array, scratch: Array
) -> int:
    n = len(pull)
    rest = work[n, size:]
    distance = math.sqrt(_dot(rest, rest))
    if distance <= 4 * EPS:
        return -1
    for j in range(n):
        pull[j] = 0.0 if settled[j] else _dot(work[j, size:], rest)
    while True:
        best, most = -1, -1.0
        for j in range(n):
            if pull[j] > EPS * distance / 2 and pull[j] * priority[j] > most:
                best, most = j, pull[j] * priority[j]
        if best < 0:
            return -1
        height = math.sqrt(_dot(work[best, size:], work[best, size:]))
        if pull[best] > 2 * EPS * height:
            # A height within the rounding of its own combination is noise, and would bring in huge coefficients.
            _express(work, best, size, face, scratch)
            if height > 20 * EPS * math.sqrt(1 + _dot(scratch[:size], scratch[:size])):
                return best
        pull[best] = 0.0


@helper
def _solve(
    work: Array,
    priority: Array,
    max_steps: int,
    stop: Array,
    x: Array,
    face: Array,
    settled: Array,
    pull: Array,
    solution: Array,
) -> tuple[bool, int]:
    n, m = len(x), work.shape[1]
    size = steps = 0
    for j in range(n):
        if x[j] > 0 and _dot(work[j, size:], work[j, size:]) > MIN_WARM_HEIGHT**2 and not stop[0]:
            _reflect(work, j, size, m, settled)
            face[size] = j
            size += 1
        else:
            x[j] = 0.0
    while not stop[0]:
        _express(work, n, size, face, solution)
        position = first_to_block(size, face, x, solution)
        if position >= 0:
            settled[face[position]] = False
            size -= 1
            for k in range(position, size):
                face[k] = face[k + 1]
                settled[face[k]] = False
            for k in range(position, size):
                _reflect(work, np.int64(face[k]), k, k + 2, settled)  # type: ignore[arg-type]
            continue
        j = _best_to_enter(work, size, face, settled, priority, pull, solution)
        if j < 0 or steps >= max_steps:
            return j < 0, steps
        _reflect(work, j, size, m, settled)
        face[size] = j
        size += 1
        steps += 1
    return False, steps


@compiled
def solve_points(
    columns: Array, priority: Array, max_steps: int, stop: Array, z: Array, x: Array, finished: Array, steps: Array
) -> None:
    n, m = columns.shape
    work, face, settled = np.empty((n + 1, m)), np.empty(n, np.uint64), np.empty(n + 1, np.bool_)
    pull, solution = np.empty(n), np.empty(n)
    for point in range(len(z)):
        for j in range(n + 1):
            settled[j] = False
            for i in range(m):
                work[j, i] = columns[j, i] if j < n else z[point, i]
        finished[point], steps[point] = _solve(work, priority, max_steps, stop, x[point], face, settled, pull, solution)
