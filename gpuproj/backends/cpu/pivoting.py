"""Pivots for one point on the Gram matrix. kernels/pivoting.cuh is its twin.

It keeps a Cholesky factor L of the face's block of G up to date. That gives every generator's distance from the face's
span, so the one that enters is about the one that gains most.

A sum s'x is kept on the face by its multiplier, which is folded into b. G is then taken as G + ss', which is the same
on the feasible set and is nonsingular on every face that has one solution.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..state import PointJob
from ..types import Array
from .jit import allocator, helper
from .limits import (
    Limits,
    bounds_of,
    clipped,
    feasible_pull,
    first_to_block,
    first_to_fill,
    held_value,
    is_warm,
    sum_gap,
)
from .products import dots
from .vectors import add_row, length

# Added to each generator's room when they are ranked. By gain alone, the face would creep through a smooth dictionary
# from one neighbour to the next.
_CUSHION = 1e-5


class Work(NamedTuple):
    """The solver's state for one point. What goes by position in the face has only `size` entries that count."""

    face: Array
    factor: Array
    """inv(L) G[face, :]."""
    triangle: Array
    """L, whose rows are the face's columns of `factor`. A solve would otherwise gather them from all over its rows."""
    inverse_pivots: Array
    """A solve would otherwise wait for a division at each step."""
    target: Array
    """inv(L) b[face], where the held generators have been taken out of b."""
    pull: Array
    """Minus the gradient."""
    sum_target: Array
    sum_pull: Array
    """What the last two would be for s in place of b."""
    room: Array
    """Each generator's squared distance from the face's span."""
    solution: Array
    """The best coefficients on the face, within their bounds or not, by position in it."""
    scratch: Array
    used: Array
    """Room for a list of generators, or of positions in the face."""


class Entry(NamedTuple):
    """What a generator must exceed to enter."""

    room: float
    pull: float
    gain: float


@allocator
def new_work(rank: int, n: int) -> Work:
    most, v, lists = min(rank, n), np.empty((8, n)), np.empty((2, n), np.uint64)
    factor, triangle = np.empty((most, n)), np.empty((most, most))
    return Work(lists[0], factor, triangle, v[7], v[0], v[1], v[2], v[3], v[4], v[5], v[6], lists[1])


@helper
def _shift_target(work: Work, size: int, j: int, amount: float) -> None:
    """Put this amount of generator j into b."""
    if amount != 0:
        for k in range(size):
            work.target[k] += amount * work.factor[k, j]


@helper
def _enter(job: PointJob, work: Work, limits: Limits | None, size: int, j: int, held: float) -> None:
    """Add generator j to the face, and a row to the factor."""
    face, factor, pull, room, row = work.face, work.factor, work.pull, work.room, work.scratch
    n, gram = len(pull), job.gram
    if len(gram):
        for i in range(n):
            row[i] = gram[j, i]
    else:
        dots(job.columns, job.columns[j], row)
    if limits is not None:
        add_row(row, limits.summands[j], limits.summands)
    used, count = work.used, 0
    for k in range(size):  # if the generators seldom overlap, few rows have a part in the new one
        used[count], work.triangle[size, k] = k, factor[k, j]
        count += factor[k, j] != 0
    for k in range(0, count - 3, 4):
        p, q, r, s = used[k], used[k + 1], used[k + 2], used[k + 3]
        a, b, c, d = factor[p, j], factor[q, j], factor[r, j], factor[s, j]
        for i in range(n):
            row[i] -= a * factor[p, i] + b * factor[q, i] + c * factor[r, i] + d * factor[s, i]
    for k in range(count - count % 4, count):
        p, a = used[k], factor[used[k], j]
        for i in range(n):
            row[i] -= a * factor[p, i]
    pivot = math.sqrt(room[j])
    inverse = 1 / pivot
    gain = pull[j] * inverse
    for i in range(n):
        entry = row[i] * inverse
        factor[size, i] = entry
        pull[i] -= gain * entry
        room[i] -= entry * entry
    face[size], work.target[size], work.inverse_pivots[size] = j, gain, inverse
    factor[size, j] = pivot
    for k in range(size + 1):
        pull[face[k]] = room[face[k]] = 0.0
        if k < size:
            factor[size, face[k]] = 0.0
    if limits is not None:
        _shift_target(work, size + 1, j, held)
        work.sum_target[size] = work.sum_pull[j] * inverse
        add_row(work.sum_pull, -work.sum_target[size], factor[size])
        work.sum_pull[j] = 0.0


@helper
def _rotate(vector: Array, k: int, cos: float, sin: float) -> None:
    vector[k], vector[k + 1] = cos * vector[k] + sin * vector[k + 1], cos * vector[k + 1] - sin * vector[k]


@helper
def _leave(work: Work, limits: Limits | None, size: int, position: int, held: float) -> None:
    """Take a generator out of the face, and make the factor triangular again by Givens rotations."""
    face, factor, target, pull, room = work.face, work.factor, work.target, work.pull, work.room
    if limits is not None:
        _shift_target(work, position + 1, face[position], -held)
    for k in range(position, size - 1):
        j = face[k] = face[k + 1]
        inverse = work.inverse_pivots[k] = 1 / math.sqrt(factor[k, j] ** 2 + factor[k + 1, j] ** 2)
        cos, sin = factor[k, j] * inverse, factor[k + 1, j] * inverse
        upper, lower = factor[k], factor[k + 1]
        for i in range(len(pull)):
            upper[i], lower[i] = cos * upper[i] + sin * lower[i], cos * lower[i] - sin * upper[i]
        lower[j] = 0.0
        _rotate(target, k, cos, sin)
        if limits is not None:
            _rotate(work.sum_target, k, cos, sin)
    for later in range(position, size - 1):
        for k in range(later):
            work.triangle[later, k] = factor[k, face[later]]
    gain, last = target[size - 1], factor[size - 1]
    for i in range(len(pull)):
        pull[i] += gain * last[i]
        room[i] += last[i] * last[i]
    if limits is not None:
        add_row(work.sum_pull, work.sum_target[size - 1], last)


@helper
def _balance(work: Work, limits: Limits, size: int, x: Array) -> float:
    """Change the sum's multiplier so that the face's solution meets the sum. Return the change."""
    if not (size and len(limits.total)):
        return 0.0
    gap, weight = sum_gap(limits, x)[0], 0.0
    for k in range(size):
        gap += limits.summands[work.face[k]] * x[work.face[k]] - work.sum_target[k] * work.target[k]
        weight += work.sum_target[k] ** 2
    change = gap / weight
    add_row(work.target[:size], change, work.sum_target)
    add_row(work.pull, change, work.sum_pull)
    return change


@helper
def _back_substitute(work: Work, size: int, right: Array, out: Array) -> None:
    """Four rows at a time, since starting a short loop takes longer than running it."""
    triangle, inverse, rest = work.triangle, work.inverse_pivots, size % 4
    for k in range(size):
        out[k] = right[k]
    for k in range(size - 4, rest - 1, -4):
        p, q, r, s = triangle[k], triangle[k + 1], triangle[k + 2], triangle[k + 3]
        d = out[k + 3] = out[k + 3] * inverse[k + 3]
        c = out[k + 2] = (out[k + 2] - d * s[k + 2]) * inverse[k + 2]
        b = out[k + 1] = (out[k + 1] - d * s[k + 1] - c * r[k + 1]) * inverse[k + 1]
        a = out[k] = (out[k] - d * s[k] - c * r[k] - b * q[k]) * inverse[k]
        for i in range(k):
            out[i] -= a * p[i] + b * q[i] + c * r[i] + d * s[i]
    for k in range(rest - 1, -1, -1):
        a = out[k] = out[k] * inverse[k]
        for i in range(k):
            out[i] -= a * triangle[k, i]


@helper
def _best_to_enter(work: Work, limits: Limits | None, x: Array, least: Entry) -> int:
    """The low bits of each score give way to its index, so that one loop, which vectorises, finds the best."""
    pull, room, best, index_bits = work.pull, work.room, 0, 1
    while index_bits < len(pull):  # no more than it takes, since near copies of a generator differ only in the rest
        index_bits = 2 * index_bits + 1
    for j in range(len(pull)):
        square = pull[j] * pull[j]
        may_enter = (feasible_pull(limits, x, j, pull[j]) > least.pull) & (room[j] > least.room)
        may_enter &= square > least.gain * least.gain * room[j]
        score = int(np.float64(square / (room[j] + _CUSHION)).view(np.int64))
        best = max(best, (score | index_bits) - j if may_enter else 0)
    return index_bits - (best & index_bits) if best else -1


@helper
def hold_all(work: Work, limits: Limits | None, x: Array) -> None:
    """Empty the face, and keep the start in `solution`. `room` must hold the diagonal of G."""
    for j in range(len(x)):
        work.solution[j], x[j] = x[j], held_value(limits, j, x[j])
        if limits is not None:
            work.sum_pull[j] = limits.summands[j]
            work.room[j] += limits.summands[j] ** 2


@helper
def enter_start(job: PointJob, work: Work, limits: Limits | None, x: Array, min_room: float, stop: Array) -> int:
    """Bring in the generators of the start that `hold_all` kept, and return their number."""
    size = 0
    for j in range(len(x) if job.warm else 0):
        if is_warm(limits, j, work.solution[j]) and work.room[j] > min_room and size < len(work.factor) and not stop[0]:
            _enter(job, work, limits, size, j, x[j])
            x[j] = work.solution[j]
            size += 1
    return size


@helper
def settle(work: Work, limits: Limits | None, x: Array, size: int) -> int:
    """Move x to the best point of the face, which shrinks if a bound is in the way. Return its new size."""
    while True:
        if limits is not None:
            _balance(work, limits, size, x)
        _back_substitute(work, size, work.target, work.solution)
        position = first_to_block(limits, size, work.face, x, work.solution)
        if position < 0:
            return size
        _leave(work, limits, size, position, x[work.face[position]])
        size -= 1


@helper
def grow(job: PointJob, work: Work, limits: Limits | None, x: Array, size: int, least: Entry) -> bool:
    """Bring in the next generator, and return whether there was one."""
    j = _best_to_enter(work, limits, x, least)
    if limits is not None:  # noqa: SIM102 - Numba drops the branch only if this test stands alone
        if not size and len(limits.total):
            j = first_to_fill(limits, x, work.pull)
    if j < 0 or size == len(work.factor):
        return False
    _enter(job, work, limits, size, j, x[j])
    return True


@helper
def restore_sum(work: Work, limits: Limits, x: Array, size: int) -> bool:
    """Give what the sum lacks to the face's shortest generator. Return whether the sum then holds to rounding."""
    if not len(limits.total):
        return True
    taker, most = 0, 0.0
    for k in range(size):
        j = np.int64(work.face[k])
        if limits.lower[j] < x[j] < limits.upper[j] and limits.summands[j] > most:
            taker, most = j, limits.summands[j]  # type: ignore[assignment]
    if most:
        value = clipped(limits, taker, x[taker] + sum_gap(limits, x)[0] / most)
        _shift_target(work, size, taker, value - x[taker])
        x[taker] = value
    gap, noise = sum_gap(limits, x)
    return abs(gap) <= noise


@helper
def kkt_residual(work: Work, limits: Limits | None, x: Array, size: int) -> float:
    """Add the linear term and the sum's multiplier to a `pull` that has been recomputed, and return the residual."""
    pull, face, residual = work.pull, work.face, 0.0
    if limits is not None:
        add_row(pull, -1.0, limits.linear)
        along = weight = 0.0
        for k in range(size):
            along += limits.summands[face[k]] * pull[face[k]]
            weight += limits.summands[face[k]] ** 2
        if weight:
            add_row(pull, -along / weight, limits.summands)
    for j in range(len(x)):
        lower, upper = bounds_of(limits, j)
        is_held = ((x[j] <= lower) & (pull[j] <= 0)) | ((x[j] >= upper) & (pull[j] >= 0))
        residual += 0.0 if is_held else pull[j] * pull[j]
    return math.sqrt(residual)


@helper
def refine(work: Work, limits: Limits | None, x: Array, size: int) -> tuple[float, float]:
    """Move the face's part of `pull` into `target`. Return how far that moves the point, and the coefficients."""
    face, factor, pull, correction = work.face, work.factor, work.pull, work.solution
    for k in range(size):
        step = correction[k] = pull[face[k]] * work.inverse_pivots[k]
        work.target[k] += step
        for i in range(len(pull)):
            pull[i] -= step * factor[k, i]
        pull[face[k]] = 0.0
    if limits is not None:
        add_row(correction[:size], _balance(work, limits, size, x), work.sum_target)
    _back_substitute(work, size, correction, work.scratch)
    return length(correction[:size]), length(work.scratch[:size])
