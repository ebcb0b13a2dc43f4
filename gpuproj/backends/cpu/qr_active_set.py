"""Lawson and Hanson's method on A itself, for cones whose digits G has lost. kernels/qr_active_set.cu is its twin.

A sum is a first row that must be met exactly. It is used to eliminate the face's first generator from the other rows,
which is what a reflection comes to as a row's weight grows without limit.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..base import EPS
from ..state import Coefficients, PointTerms, QRJob, QRRule
from ..types import Array
from .jit import compiled, helper
from .limits import (
    Limits,
    feasible_pull,
    first_to_block,
    first_to_fill,
    held_value,
    is_warm,
    load_limits,
    new_limits,
    row_of,
)
from .vectors import dot, length

_PIVOT_GROWTH = 4  # a generator with so many times the first one's share in the sum takes its place
_LINEAR_NOISE = 2  # roundings of what the linear term adds to a multiplier
_SLACK_GROWTH, _SHORTEST_WATCH = 4, 20  # of the noise, each time that a face comes back within n + 20 steps
_FAR = 1e15  # times |x|: a move along dependent generators goes on until a bound stops it


class _Work(NamedTuple):
    """The solver's state for one point. The first `size` entries of `face` count."""

    rows: Array
    """The generators, then z, all reflected so that the face's generators form a triangle."""
    rest: Array
    """z less the held generators, reflected likewise."""
    tilt: Array
    """By position in the face: the part of z - Ax in the face's span, which is zero unless there is a linear term."""
    barred: Array
    """The generators that rounding turned back as soon as they entered."""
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
    height = -math.copysign(math.sqrt(dot(normal, normal)), normal[0])
    normal[0] -= height
    settled[j] = True
    for other in range(len(rows)):
        if not settled[other]:
            part = rows[other, first:last]
            part[0], part[largest] = part[largest], part[0]
            weight = dot(normal, part) / (height * normal[0])
            for i in range(len(part)):
                part[i] += weight * normal[i]
    for i in range(len(normal)):
        normal[i] = 0.0
    normal[0] = height


@helper
def _height(work: _Work, size: int, j: int) -> float:
    """Return the distance of row j from the face's span."""
    above = work.rows[j, size:]
    return math.sqrt(dot(above, above))


@helper
def _express(work: _Work, size: int, vector: Array) -> None:
    """Put in `solution` the combination of the face's generators that is nearest to a reflected vector."""
    rows, out = work.rows, work.solution
    for k in range(size):
        out[k] = vector[k]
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
        for i in range(size, len(work.origin)):
            total += (weight * generator[work.origin[i]]) ** 2
    return math.sqrt(total)


@helper
def _factor(columns: Array, z: Array, limits: Limits, work: _Work, size: int) -> None:
    """Copy the problem afresh, and bring the face's generators into a triangle."""
    rows, face, lead, (n, m) = work.rows, work.face, len(limits.total), columns.shape
    for i in range(m):
        work.origin[lead + i] = i
    for j in range(n + 1):
        work.settled[j] = False
        for i in range(m):
            rows[j, lead + i] = columns[j, i] if j < n else z[i]
    if lead:
        for k in range(size):
            if limits.summands[face[k]] > limits.summands[face[0]]:
                face[0], face[k] = face[k], face[0]
        first = face[0]
        for j in range(n + 1):
            rows[j, 0] = limits.summands[j] if j < n else limits.total[0]
            ratio = rows[j, 0] / limits.summands[first]
            for i in range(m):
                rows[j, 1 + i] -= ratio * columns[first, i]
        for i in range(m):
            rows[first, 1 + i] = 0.0
        work.settled[first] = True
    for k in range(lead, size):
        _reflect(work, np.int64(face[k]), k, lead + m)  # type: ignore[arg-type]


@helper
def _solve_on_face(limits: Limits, work: _Work, size: int, x: Array) -> float:
    """Fill `rest`, `tilt` and `solution`. Return one plus the length of the held coefficients."""
    rows, rest, tilt, held = work.rows, work.rest, work.tilt, 0.0
    for i in range(len(rest)):
        rest[i] = rows[len(x), i]
    for j in range(len(x)):
        if x[j] != 0 and not work.settled[j]:
            held += x[j] ** 2
            for i in range(len(rest)):
                rest[i] -= x[j] * rows[j, i]
    for k in range(size):
        column = rows[work.face[k]]
        tilt[k] = (limits.linear[work.face[k]] - dot(column[:k], tilt)) / column[k]
        rest[k] -= tilt[k]
    _express(work, size, rest)
    return 1 + math.sqrt(held)


@helper
def _is_independent(columns: Array, rule: QRRule, limits: Limits, work: _Work, size: int, x: Array, j: int) -> bool:
    """A height within the rounding of its own combination is noise, and would bring in huge coefficients."""
    height, foot = _height(work, size, j), work.solution[:size]
    spread = math.sqrt(1 + dot(foot, foot))
    if height > rule.height_noise * spread:
        return True
    if height <= rule.least_height_noise * spread:
        return False
    reach = abs(work.pull[j]) / height**2  # how far it moves, unless another meets a bound first
    for k in range(size):
        member, fall = work.face[k], foot[k] if work.pull[j] > 0 else -foot[k]
        if fall:
            reach = min(reach, (x[member] - (limits.lower[member] if fall > 0 else limits.upper[member])) / fall)
    stays_short = reach * spread <= rule.most_growth * (1 + length(x))
    return stays_short and height > rule.height_noise * _terms_outside(columns, work, size, j)


@helper
def _linear_noise(rule: QRRule, limits: Limits, work: _Work, size: int) -> float:
    """Return the rounding in the multiplier of the generator whose foot is in `solution`, from the linear term."""
    foot, terms = work.solution[:size], 0.0
    for k in range(size):
        terms += abs(foot[k] * limits.linear[work.face[k]])
    from_tilt = rule.gain_noise * length(work.tilt[:size]) * math.sqrt(1 + dot(foot, foot))
    return _LINEAR_NOISE * (from_tilt + EPS * terms)


@helper
def _best_to_move(
    job: QRJob,
    columns: Array,
    rule: QRRule,
    limits: Limits,
    work: _Work,
    size: int,
    x: Array,
    magnitude: float,
    slack: float,
) -> tuple[int, bool]:
    """Return a generator and whether it may enter, or -1 if what is left is rounding, by the judge's `qr_rule`.

    One that depends on the face can still be worth moving if there is a linear term. Its foot is left in `solution`.
    """
    rows, pull, priority, n = work.rows, work.pull, job.priority, len(x)
    has_slope, above = length(limits.linear) != 0, work.rest[size:]
    distance = math.sqrt(dot(above, above) + dot(work.tilt[:size], work.tilt))
    if distance <= rule.distance_noise * magnitude and not has_slope:
        return -1, False
    for j in range(n):
        pull[j] = 0.0
        if not (work.settled[j] or work.barred[j]):
            pull[j] = dot(rows[j, size:], above)
            pull[j] += dot(rows[j, :size], work.tilt) - limits.linear[j] if has_slope else 0.0
    pull_noise = slack * rule.pull_noise * distance
    while True:
        best, most = -1, -1.0
        for j in range(n):
            if feasible_pull(limits, x, j, pull[j]) > pull_noise and abs(pull[j]) * priority[j] > most:
                best, most = j, abs(pull[j]) * priority[j]
        if best < 0:
            return -1, False
        gain = abs(pull[best]) - slack * rule.gain_noise * magnitude * _height(work, size, best)
        if gain > 0:
            _express(work, size, rows[best])
            if not has_slope or gain > slack * _linear_noise(rule, limits, work, size):
                may_enter = _is_independent(columns, rule, limits, work, size, x, best)
                if may_enter or (has_slope and gain > rule.height_noise * distance):
                    return best, may_enter
        pull[best] = 0.0


@helper
def _slide(limits: Limits, work: _Work, size: int, x: Array, j: int) -> int:
    """Trade the face's generators for j, which leaves Ax alone. Return the position that stopped it; j's is `size`."""
    move = math.copysign(_FAR * (1 + length(x)), work.pull[j])
    for k in range(size):
        work.solution[k] = x[work.face[k]] - move * work.solution[k]
    work.face[size], work.solution[size] = j, x[j] + move
    return first_to_block(limits, size + 1, work.face, x, work.solution)


@helper
def _may_lead(limits: Limits, face: Array, size: int) -> bool:
    greatest = 0.0
    for k in range(size):
        greatest = max(greatest, limits.summands[face[k]])
    return greatest <= _PIVOT_GROWTH * limits.summands[face[0]]


@helper
def _leave(columns: Array, z: Array, limits: Limits, work: _Work, size: int, position: int, x: Array) -> int:
    """Take a generator out of the face, and return its new size."""
    face, settled = work.face, work.settled
    settled[face[position]] = False
    size -= 1
    for k in range(position, size):
        face[k] = face[k + 1]
        settled[face[k]] = False
    if len(limits.total) and not position:
        if not (size and _may_lead(limits, face, size)):
            j = -1 if size else first_to_fill(limits, x, work.pull)
            if j >= 0:
                face[0], size = j, 1
            if size:
                _factor(columns, z, limits, work, size)
            return size
        # A fresh copy would round differently each time, and the method could then cycle.
        rows, position, settled[face[0]] = work.rows, 1, True
        ratio = rows[face[0], 1] / rows[face[0], 0]
        for j in range(len(rows)):
            rows[j, 1] -= ratio * rows[j, 0]
        rows[face[0], 1] = 0.0
    for k in range(position, size):
        _reflect(work, np.int64(face[k]), k, k + 2)  # type: ignore[arg-type]
    return size


@helper
def _start(job: QRJob, columns: Array, z: Array, limits: Limits, work: _Work, x: Array, stop: Array) -> int:
    """Hold every generator but those of the start, and return the size of the face."""
    size, first, start = len(limits.total), -1, work.solution
    for j in range(len(x)):
        start[j], x[j], work.pull[j], work.barred[j] = x[j], held_value(limits, j, x[j]), 0.0, False
        if is_warm(limits, j, start[j]) and (first < 0 or limits.summands[j] > limits.summands[first]):
            first = j
    if size:
        first = first_to_fill(limits, x, work.pull) if first < 0 else first
        if first < 0:
            return 0
        work.face[0] = first
    _factor(columns, z, limits, work, size)
    for j in range(len(x)):
        if not is_warm(limits, j, start[j]):
            continue
        if not work.settled[j] and _height(work, size, j) > job.min_warm_height and not stop[0]:
            _reflect(work, j, size, len(work.rest))
            work.face[size] = j
            size += 1
        x[j] = start[j] if work.settled[j] else x[j]
    return size


@helper
def _fingerprint(limits: Limits, work: _Work, x: Array) -> float:
    """Return a number that tells apart the faces, and the sides on which the other generators are held."""
    total = 0.0
    for j in range(len(x)):
        total += math.sqrt(j + math.pi) * (1 if work.settled[j] else 2 if x[j] >= limits.upper[j] else 0)
    return total


@helper
def _solve(
    job: QRJob, columns: Array, z: Array, rule: QRRule, limits: Limits, work: _Work, x: Array, stop: Array
) -> tuple[bool, int]:
    """Improve x. Return whether the method has finished, and the number of generators that it moved."""
    face, has_total = work.face, len(limits.total) > 0
    size, steps, entered, was = _start(job, columns, z, limits, work, x, stop), 0, -1, 0.0
    marked, slack, turned_back = -1.0, 1.0, False
    while not stop[0]:
        if has_total and not size:  # nothing can move
            return True, steps
        magnitude = _solve_on_face(limits, work, size, x)
        position = first_to_block(limits, size, face, x, work.solution)
        if entered >= 0:
            turned_back = position >= 0 and face[position] == entered and x[entered] == was
            if turned_back:
                work.barred[entered] = True
            else:
                for j in range(len(x)):
                    work.barred[j] = False
        entered = -1
        if position < 0:
            # Only rounding can bring a face back, so there is then more of it than the rule expects.
            face_now = _fingerprint(limits, work, x)
            if face_now == marked and not turned_back and slack * rule.gain_noise < rule.height_noise:
                slack *= _SLACK_GROWTH
            marked = face_now if steps % (len(x) + _SHORTEST_WATCH) == 0 else marked
            j, may_enter = _best_to_move(job, columns, rule, limits, work, size, x, magnitude, slack)
            if j < 0 or steps >= job.max_steps:
                return j < 0, steps
            steps += 1
            if may_enter:
                face[size], entered, was, size = j, j, x[j], size + 1
                if not _may_lead(limits, face, size):
                    _factor(columns, z, limits, work, size)
                else:
                    _reflect(work, j, size - 1, len(work.rest))
            else:
                position = _slide(limits, work, size, x, j)
                if position < 0:
                    break
        if 0 <= position < size:
            size = _leave(columns, z, limits, work, size, position, x)
    return False, steps


@compiled
def solve_points(job: QRJob, rule: QRRule, terms: PointTerms, z: Array, answers: Coefficients, stop: Array) -> None:
    n, limits = answers.x.shape[1], new_limits(terms, answers.x.shape[1])
    m, vectors, flags = z.shape[1] + len(limits.total), np.empty((4, n)), np.empty((2, n + 1), np.bool_)
    origin, face, ones = np.empty(m, np.uint64), np.empty(n, np.uint64), vectors[3]
    work = _Work(
        np.empty((n + 1, m)), np.empty(m), vectors[0], flags[0], origin, face, flags[1], vectors[1], vectors[2]
    )
    for j in range(n):
        ones[j] = 1.0
    for p in range(len(z)):
        load_limits(terms, p, ones, limits)
        columns = job.columns[row_of(job.columns, p)]
        answers.finished[p], answers.pivots[p] = _solve(job, columns, z[p], rule, limits, work, answers.x[p], stop)
