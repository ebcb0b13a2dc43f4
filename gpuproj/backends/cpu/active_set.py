"""An active-set solver for one point at a time, on the Gram matrix. kernels/active_set.cu is its twin.

It keeps a Cholesky factor L of the face's block of G up to date. That gives every generator's distance from the face's
span, so the one that enters is the one that gains most.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..base import EPS
from ..state import FaceRule, PointAnswers, PointJob
from ..types import Array
from .jit import allocator, compiled, helper
from .products import dots

_ROUNDS = 4  # of pivoting and then refining; each gains three digits or more, if the factor is believable
_COLD_NOISE = 2  # until A has been consulted, `pull` has the rounding of its updates too


class _Work(NamedTuple):
    """The solver's state for one point. Of `face`, `factor` and `target`, only the first `size` entries count."""

    face: Array
    factor: Array
    """inv(L) G[face, :]."""
    target: Array
    """inv(L) b[face]."""
    pull: Array
    """Minus the gradient."""
    room: Array
    """Each generator's squared distance from the face's span."""
    solution: Array
    """The best coefficients on the face, of any sign, by position in it."""
    scratch: Array


class _Point(NamedTuple):
    """A point, and where its answer goes."""

    z: Array
    x: Array
    image: Array
    """Ax."""
    rest: Array
    """z - Ax."""


class _Verdict(NamedTuple):
    distance: float
    residual: float
    certified: bool
    pivots: int


@allocator
def _new_work(m: int, n: int) -> _Work:
    vectors = np.empty((5, n))
    target, pull, room, solution, scratch = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    return _Work(np.empty(n, np.uint64), np.empty((min(m, n), n)), target, pull, room, solution, scratch)


@helper
def _length(vector: Array) -> float:
    total = 0.0
    for i in range(len(vector)):
        total += vector[i] * vector[i]
    return math.sqrt(total)


@helper
def _enter(job: PointJob, work: _Work, size: int, j: int) -> None:
    """Add generator j to the face, and a row to the factor."""
    face, factor, pull, room, row = work.face, work.factor, work.pull, work.room, work.scratch
    n, gram = len(pull), job.gram
    if len(gram):
        for i in range(n):
            row[i] = gram[j, i]
    else:
        dots(job.columns, job.columns[j], row)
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
    face[size], work.target[size] = j, gain
    factor[size, j] = pivot
    for k in range(size + 1):
        pull[face[k]] = room[face[k]] = 0.0
        if k < size:
            factor[size, face[k]] = 0.0


@helper
def _leave(work: _Work, size: int, position: int) -> None:
    """Take a generator out of the face, and make the factor triangular again by Givens rotations."""
    face, factor, target, pull, room = work.face, work.factor, work.target, work.pull, work.room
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
def _best_to_enter(work: _Work, min_room: float, pull_noise: float, gain_noise: float) -> int:
    pull, room, gains = work.pull, work.room, work.scratch
    for j in range(len(pull)):
        gains[j] = pull[j] * pull[j] / room[j] if (pull[j] > pull_noise) & (room[j] > min_room) else 0.0
    best, most = -1, gain_noise * gain_noise
    for j in range(len(pull)):
        if gains[j] > most:
            best, most = j, gains[j]
    return best


@helper
def _measure(columns: Array, work: _Work, size: int, point: _Point) -> tuple[float, float]:
    """Recompute `image`, `rest` and `pull` from A. Return the distance and the KKT residual."""
    face, pull, (z, x, image, rest) = work.face, work.pull, point
    m = len(z)
    for i in range(m):
        image[i] = 0.0
    for k in range(0, size, 2):
        first, second = face[k], face[min(k + 1, size - 1)]
        a, b = x[first], x[second] if k + 1 < size else 0.0
        for i in range(m):
            image[i] += a * columns[first, i] + b * columns[second, i]
    distance = 0.0
    for i in range(m):
        rest[i] = z[i] - image[i]
        distance += rest[i] * rest[i]
    dots(columns, rest, pull)
    residual = 0.0
    for j in range(len(x)):
        residual += pull[j] * pull[j] if (x[j] > 0) | (pull[j] > 0) else 0.0
    return math.sqrt(distance), math.sqrt(residual)


@helper
def _refine(work: _Work, size: int) -> tuple[float, float]:
    """Move the face's part of `pull` into `target`. Return how far that moves the point, and the coefficients."""
    face, factor, pull, correction = work.face, work.factor, work.pull, work.solution
    for k in range(size):
        step = correction[k] = pull[face[k]] / factor[k, face[k]]
        work.target[k] += step
        for i in range(len(pull)):
            pull[i] -= step * factor[k, i]
        pull[face[k]] = 0.0
    _back_substitute(size, factor, face, correction, work.scratch)
    return _length(correction[:size]), _length(work.scratch[:size])


@helper
def _round_to_single(x: Array, scale: Array) -> float:
    """Round x so that x * scale fits float32. Return a bound on how far that moves the point."""
    drift = 0.0
    for j in range(len(x)):
        rounded = float(np.float32(x[j] * scale[j])) / scale[j]
        drift += abs(rounded - x[j])
        x[j] = rounded
    return drift


@helper
def _decline(point: _Point, warm: bool) -> _Verdict:
    """Answer a point that is zero. Leave to the caller one that is not finite or needs rescaling."""
    (z, x, image, rest), zero = point, True
    for i in range(len(z)):
        zero &= z[i] == 0
        image[i], rest[i] = 0.0, z[i]
    for j in range(len(x)):
        x[j] = x[j] if warm and not zero else 0.0
    return _Verdict(0.0, 0.0, zero, 0)


@helper
def _solve(job: PointJob, rule: FaceRule, work: _Work, point: _Point, stop: Array) -> _Verdict:
    z, x, pull, room = point.z, point.x, work.pull, work.room
    n, rank = len(x), len(work.factor)
    norm = _length(z)
    if not 1 / rule.max_length < norm < rule.max_length:
        return _decline(point, job.warm)
    dots(job.columns, z, pull)
    size = steps = 0
    for j in range(n):
        room[j] = 1.0
    for j in range(n):
        if job.warm and x[j] > 0 and room[j] > rule.min_room and size < rank and not stop[0]:
            _enter(job, work, size, j)
            size += 1
        else:
            x[j] = 0.0

    pull_noise, gain_noise = _COLD_NOISE * rule.pull_noise * norm, rule.gain_noise * norm
    hush = min(1.0, rule.lightness / rule.drowning_lightness)
    certified, distance, residual = False, norm, 0.0
    for attempt in range(_ROUNDS):
        while not stop[0]:
            _back_substitute(size, work.factor, work.face, work.target, work.solution)
            position = first_to_block(size, work.face, x, work.solution)
            if position >= 0:
                _leave(work, size, position)
                size -= 1
                steps = min(steps + 1, job.max_steps)
            else:
                j = _best_to_enter(work, rule.min_room, pull_noise, gain_noise)
                if j < 0 or size == rank or steps >= job.max_steps:
                    break
                _enter(job, work, size, j)
                size += 1
                steps += 1
        distance, residual = _measure(job.columns, work, size, point)
        move, change = _refine(work, size)

        # The judge's face_rule gives the argument for this test.
        magnitude, allowed = norm + _length(x), rule.max_move * norm
        pull_noise, gain_noise = hush * rule.pull_noise * distance, hush * rule.gain_noise * magnitude
        only_rounding = move <= rule.gain_noise * magnitude and change <= rule.max_move * magnitude
        negligible = move <= (allowed if only_rounding and attempt else rule.lightness * allowed)
        doubt = (1 - hush) * rule.pull_noise * change  # the refinement's own rounding, which may hide a light pull
        optimal = believable = change**2 <= rule.max_inverse * move**2
        for j in range(n):
            gains_nothing = pull[j] ** 2 <= gain_noise**2 * (room[j] - rule.min_room)
            optimal &= (x[j] > 0) | (pull[j] <= pull_noise - doubt) | gains_nothing
        certified = (optimal and negligible) or distance + EPS * magnitude <= rule.lightness * allowed
        if certified or not believable or steps >= job.max_steps:
            break

    if len(job.single_scale):
        drift = _round_to_single(x, job.single_scale)
        distance, residual = _measure(job.columns, work, size, point)
        certified &= drift <= rule.max_drift * norm and 1 / rule.max_single_length < norm < rule.max_single_length
    return _Verdict(distance, residual / norm, certified, steps)


@helper
def _solve_each(job: PointJob, rule: FaceRule, work: _Work, z: Array, answers: PointAnswers, stop: Array) -> None:
    """If `image` and `rest` have only one row, every point uses that."""
    for i in range(len(z)):
        row = min(i, len(answers.image) - 1)
        verdict = _solve(job, rule, work, _Point(z[i], answers.x[i], answers.image[row], answers.rest[row]), stop)
        answers.distance[i], answers.residual[i], answers.certified[i], answers.pivots[i] = verdict


@compiled
def solve_points(job: PointJob, rule: FaceRule, z: Array, answers: PointAnswers, stop: Array) -> None:
    n, m = job.columns.shape
    x, image, rest, distance, residual, certified, pivots = answers
    if not len(image):
        image, rest = np.empty((1, m)), np.empty((1, m))
    answers = PointAnswers(x, image, rest, distance, residual, certified, pivots)
    _solve_each(job, rule, _new_work(m, n), z, answers, stop)


@helper
def _least_lightness(matrix: Array) -> float:
    """Return a lower bound on the lightness of the rows, which needs no sorting."""
    m, n = matrix.shape
    least, total = math.inf, 0.0
    for i in range(m):
        square = 0.0
        for j in range(n):
            square += matrix[i, j] * matrix[i, j]
        least, total = min(least, square) if square else least, total + square
    return min(1.0, math.sqrt(least * m / total))


@compiled
def solve_once(
    matrix: Array, z: Array, tolerances: Array, max_steps: int, x: Array, point: Array, polar: Array
) -> tuple[float, float, bool, int]:
    """Set up and solve one small problem in a single call, and return the verdict.

    x gets the coefficients of the matrix itself, and `point` and `polar` are filled unless they are empty. A matrix
    that needs checking or rescaling is declined. `tolerances` holds a FaceRule, which is quicker to pass as an array.
    """
    m, n = matrix.shape
    t = tolerances
    columns, scale = np.empty((n, m)), np.empty(n)
    shortest, longest, max_length = math.inf, 0.0, t[6]
    for j in range(n):
        for i in range(m):
            columns[j, i] = matrix[i, j]
        length = _length(columns[j])
        if not 1 / max_length < length < max_length:
            return 0.0, 0.0, False, 0
        scale[j], shortest, longest = 1 / length, min(shortest, length), max(longest, length)
        for i in range(m):
            columns[j, i] *= scale[j]
    lightness = _least_lightness(matrix) * shortest / longest  # long generators may hide the weights by that much
    rule = FaceRule(t[0], t[1], t[2], t[3], t[4], t[5], max_length, t[7], lightness, t[9])
    stop = np.empty(1, np.bool_)
    stop[0] = False
    job = PointJob(columns, np.empty((0, 0)), np.empty(0), max_steps, stop[0])
    if not len(point):
        point, polar = np.empty(m), np.empty(m)
    distance, residual, certified, pivots = _solve(job, rule, _new_work(m, n), _Point(z, x, point, polar), stop)
    for j in range(n):
        x[j] *= scale[j]
    return distance, residual, certified, pivots
