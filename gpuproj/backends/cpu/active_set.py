"""An active-set solver for one point at a time, on the Gram matrix. kernels/active_set.cu is its twin.

With L the Cholesky factor of the face's block of G, the rows of `factor` hold inv(L) G[face, :]. That gives every
generator's squared distance from the face's span (`room`), so the one that enters is the one that gains most.
`pull` is minus the gradient, and `target` is inv(L) b[face].
"""

from __future__ import annotations

import math

import numpy as np

from ..base import EPS, Array
from .jit import compiled, helper
from .products import dots

MIN_ROOM = 1e-11  # closer to the span than this, G has too few digits left
MAX_INVERSE = 1e13  # the largest |inv(G[face, face])| at which the factor is believed
ROUNDS = 4


@helper
def _length(vector: Array) -> float:
    total = 0.0
    for i in range(len(vector)):
        total += vector[i] * vector[i]
    return math.sqrt(total)


@helper
def _enter(
    j: int,
    size: int,
    columns: Array,
    gram: Array,
    factor: Array,
    face: Array,
    target: Array,
    pull: Array,
    room: Array,
    row: Array,
) -> None:
    n = len(pull)
    if len(gram):
        for i in range(n):
            row[i] = gram[j, i]
    else:
        dots(columns, columns[j], row)
    for k in range(0, size - 3, 4):
        a, b, c, d = factor[k, j], factor[k + 1, j], factor[k + 2, j], factor[k + 3, j]
        for i in range(n):
            row[i] -= a * factor[k, i] + b * factor[k + 1, i] + c * factor[k + 2, i] + d * factor[k + 3, i]
    for k in range(size - size % 4, size):
        a = factor[k, j]
        for i in range(n):
            row[i] -= a * factor[k, i]
    pivot = math.sqrt(room[j])
    inverse = 1 / pivot
    gain = pull[j] * inverse
    for i in range(n):
        entry = row[i] * inverse
        factor[size, i] = entry
        pull[i] -= gain * entry
        room[i] -= entry * entry
    face[size], target[size] = j, gain
    factor[size, j] = pivot
    for k in range(size + 1):
        pull[face[k]] = room[face[k]] = 0.0
        if k < size:
            factor[size, face[k]] = 0.0


@helper
def _leave(position: int, size: int, factor: Array, face: Array, target: Array, pull: Array, room: Array) -> None:
    for k in range(position, size - 1):
        j = face[k] = face[k + 1]
        inverse = 1 / math.sqrt(factor[k, j] ** 2 + factor[k + 1, j] ** 2)
        cos, sin = factor[k, j] * inverse, factor[k + 1, j] * inverse
        upper, lower = factor[k], factor[k + 1]
        for i in range(len(pull)):
            upper[i], lower[i] = cos * upper[i] + sin * lower[i], cos * lower[i] - sin * upper[i]
        target[k], target[k + 1] = cos * target[k] + sin * target[k + 1], cos * target[k + 1] - sin * target[k]
        lower[j] = 0.0
    gain, last = target[size - 1], factor[size - 1]
    for i in range(len(pull)):
        pull[i] += gain * last[i]
        room[i] += last[i] * last[i]


@helper
def _back_substitute(size: int, factor: Array, face: Array, right: Array, out: Array) -> None:
    for k in range(size - 1, -1, -1):
        total, later, known = right[k], face[k + 1 : size], out[k + 1 : size]
        for i in range(len(later)):
            total -= factor[k, later[i]] * known[i]
        out[k] = total / factor[k, face[k]]


@helper
def first_to_block(size: int, face: Array, x: Array, solution: Array) -> int:
    """Move x towards the face's solution as far as is feasible. Return the position that stopped it, or -1."""
    position, reach = -1, 2.0
    for k in range(size):
        if solution[k] <= 0:
            ratio = x[face[k]] / (x[face[k]] - solution[k]) if x[face[k]] > 0 else 0.0
            if ratio < reach:
                position, reach = k, ratio
    for k in range(size):
        j = face[k]
        x[j] = solution[k] if position < 0 else max(x[j] + reach * (solution[k] - x[j]), 0.0)
    if position >= 0:
        x[face[position]] = 0.0
    return position


@helper
def _best_to_enter(pull: Array, room: Array, pull_noise: float, gain_noise: float, scratch: Array) -> int:
    for j in range(len(pull)):
        scratch[j] = pull[j] * pull[j] / room[j] if (pull[j] > pull_noise) & (room[j] > MIN_ROOM) else 0.0
    best, most = -1, gain_noise * gain_noise
    for j in range(len(pull)):
        if scratch[j] > most:
            best, most = j, scratch[j]
    return best


@helper
def _measure(
    size: int, columns: Array, face: Array, x: Array, z: Array, point: Array, rest: Array, pull: Array
) -> tuple[float, float]:
    """Recompute the point, the rest of z and `pull` from A. Return the distance and the KKT residual."""
    m = len(z)
    for i in range(m):
        point[i] = 0.0
    for k in range(0, size, 2):
        first, second = face[k], face[min(k + 1, size - 1)]
        a, b = x[first], x[second] if k + 1 < size else 0.0
        for i in range(m):
            point[i] += a * columns[first, i] + b * columns[second, i]
    distance = 0.0
    for i in range(m):
        rest[i] = z[i] - point[i]
        distance += rest[i] * rest[i]
    dots(columns, rest, pull)
    residual = 0.0
    for j in range(len(x)):
        residual += pull[j] * pull[j] if (x[j] > 0) | (pull[j] > 0) else 0.0
    return math.sqrt(distance), math.sqrt(residual)


@helper
def _refine(
    size: int, factor: Array, face: Array, target: Array, pull: Array, correction: Array, scratch: Array
) -> tuple[float, bool]:
    """Move the face's part of `pull` into `target`. Return how far that moves the point, and if L is believable."""
    for k in range(size):
        step = correction[k] = pull[face[k]] / factor[k, face[k]]
        target[k] += step
        for i in range(len(pull)):
            pull[i] -= step * factor[k, i]
        pull[face[k]] = 0.0
    _back_substitute(size, factor, face, correction, scratch)
    move = _length(correction[:size])
    return move, _length(scratch[:size]) ** 2 <= MAX_INVERSE * move**2


@helper
def _solve(
    columns: Array,
    gram: Array,
    scale: Array,
    tol: float,
    max_steps: int,
    warm: bool,
    single: bool,
    stop: Array,
    point: Array,
    z: Array,
    x: Array,
    factor: Array,
    face: Array,
    vectors: Array,
    rest: Array,
) -> tuple[float, float, bool, int]:
    """Project z, leaving z - point in its place. Return the distance, residual, verdict and number of pivots."""
    pull, room, target, solution, scratch = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    n, rank = len(x), len(factor)
    norm = _length(z)
    dots(columns, z, pull)
    size = steps = 0
    for j in range(n):
        room[j] = 1.0
    for j in range(n):
        if warm and x[j] > 0 and room[j] > MIN_ROOM and size < rank and not stop[0]:
            _enter(j, size, columns, gram, factor, face, target, pull, room, scratch)
            size += 1
        else:
            x[j] = 0.0
    if not 1e-100 < norm < 1e100:  # zero, not finite or in need of scaling: the caller looks into it
        return 0.0, 0.0, False, 0

    pull_noise, gain_noise = 8 * EPS * norm, 16 * EPS * norm
    certified, distance, residual = False, norm, 0.0
    for _ in range(ROUNDS):
        while not stop[0]:
            _back_substitute(size, factor, face, target, solution)
            position = first_to_block(size, face, x, solution)
            if position >= 0:
                _leave(position, size, factor, face, target, pull, room)
                size -= 1
                steps = min(steps + 1, max_steps)
            else:
                j = _best_to_enter(pull, room, pull_noise, gain_noise, scratch)
                if j < 0 or size == rank or steps >= max_steps:
                    break
                _enter(j, size, columns, gram, factor, face, target, pull, room, scratch)
                size += 1
                steps += 1
        distance, residual = _measure(size, columns, face, x, z, point, rest, pull)
        rounding = EPS * (norm + _length(x))
        move, believable = _refine(size, factor, face, target, pull, solution, scratch)
        pull_noise, gain_noise = 4 * EPS * distance, 16 * rounding
        optimal = believable
        for j in range(n):
            optimal &= (pull[j] <= pull_noise) | (pull[j] ** 2 <= gain_noise**2 * (room[j] - MIN_ROOM))
        certified = (optimal and move <= 0.01 * tol * norm) or distance + rounding <= 0.01 * tol * norm
        if certified or not believable or steps >= max_steps:
            break

    if single:
        drift = 0.0
        for k in range(size):
            j = face[k]
            rounded = float(np.float32(x[j] * scale[j])) / scale[j]
            drift += abs(rounded - x[j])
            x[j] = rounded
        distance, residual = _measure(size, columns, face, x, z, point, rest, pull)
        certified &= drift <= tol * norm / 2 and 1e-30 < norm < 1e30
    for j in range(n):
        x[j] *= scale[j]
    for i in range(len(z)):
        z[i] = rest[i]
    return distance, residual / norm, certified, steps


@compiled
def solve_points(
    columns: Array,
    gram: Array,
    scale: Array,
    tol: float,
    max_steps: int,
    warm: bool,
    single: bool,
    stop: Array,
    point: Array,
    polar: Array,
    x: Array,
    distance: Array,
    residual: Array,
    converged: Array,
    steps: Array,
) -> None:
    """Solve for each row of `polar`, which holds z on entry."""
    n, m = columns.shape
    factor, face, vectors, rest = np.empty((min(m, n), n)), np.empty(n, np.uint64), np.empty((5, n)), np.empty(m)
    for i in range(len(x)):
        distance[i], residual[i], converged[i], steps[i] = _solve(
            columns,
            gram,
            scale,
            tol,
            max_steps,
            warm,
            single,
            stop,
            point[i],
            polar[i],
            x[i],
            factor,
            face,
            vectors,
            rest,
        )


@compiled
def solve_once(
    matrix: Array, z: Array, tol: float, point: Array, polar: Array, x: Array
) -> tuple[float, float, bool, int]:
    """Set up and solve one small problem in a single call. It declines a matrix that needs checking or scaling."""
    m, n = matrix.shape
    columns, scale = np.empty((n, m)), np.empty(n)
    for j in range(n):
        for i in range(m):
            columns[j, i] = matrix[i, j]
        length = _length(columns[j])
        if not 1e-100 < length < 1e100:
            return 0.0, 0.0, False, 0
        scale[j] = 1 / length
        for i in range(m):
            columns[j, i] *= scale[j]
    for i in range(m):
        polar[i] = z[i]
    stop = np.empty(1, np.bool_)
    stop[0] = False
    factor, face, vectors, rest = np.empty((min(m, n), n)), np.empty(n, np.uint64), np.empty((5, n)), np.empty(m)
    return _solve(
        columns,
        np.empty((0, 0)),
        scale,
        tol,
        10 * n,
        stop[0],
        stop[0],
        stop,
        point,
        polar,
        x,
        factor,
        face,
        vectors,
        rest,
    )
