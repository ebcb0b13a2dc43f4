"""Solves a QP for one point at a time, by the same pivots. kernels/quadratic_active_set.cu is its twin.

The factor is that of G with a floor under its curvature, so it always exists. The gradient is recomputed without the
floor, which makes each round a proximal step.
"""

from __future__ import annotations

import math

import numpy as np

from ..base import EPS
from ..state import Coefficients, PointJob, PointTerms, QuadraticJob
from ..types import Array
from .jit import compiled, helper
from .limits import (
    Limits,
    feasible_pull,
    load_limits,
    load_start,
    new_limits,
    row_of,
    starting_size,
    store_coefficients,
)
from .pivoting import Entry, Work, enter_start, grow, hold_all, kkt_residual, new_work, refine, restore_sum, settle
from .vectors import length

_ROUNDS = 8  # two do, unless some curvature is near the floor or b spans many orders of magnitude
_COLD_NOISE = 1000  # the first round has the floor's pull towards zero in it, which is not worth pivoting on
_LEAST_RESIDUAL, _WORTH_A_ROUND = 2 * EPS, 0.75  # a certified point goes on while its residual falls so far and fast
_ENTRY_MARGIN = 4  # so that the pulls that are left add up to well under the allowed residual
_MAX_LENGTH = 1e100  # squares stay in range, even over the floor


@helper
def _measure(gram: Array, floor: float, work: Work, limits: Limits, x: Array, size: int) -> tuple[float, float]:
    """Recompute `pull`. Return the KKT residual, and the length of the linear term where it counts."""
    pull, slopes = work.pull, 0.0
    for i in range(len(x)):
        pull[i] = floor * x[i]
    for j in range(len(x)):
        weight = x[j]
        if weight:
            for i in range(len(x)):
                pull[i] -= weight * gram[j, i]
    residual = kkt_residual(work, limits, x, size)
    for j in range(len(x)):
        slopes += limits.linear[j] ** 2 if feasible_pull(limits, x, j, pull[j]) >= 0 else 0.0
    return residual, math.sqrt(slopes)


@helper
def solve(
    quadratic: QuadraticJob, p: int, work: Work, limits: Limits, x: Array, stop: Array
) -> tuple[float, bool, int]:
    """Return the residual over the gradient's terms, whether x is certified, and the pivots."""
    n, which = len(x), row_of(quadratic.gram, p)
    gram, floor, norm, noise = (
        quadratic.gram[which],
        quadratic.floor[which],
        quadratic.norm[which],
        quadratic.noise[which],
    )
    job = PointJob(gram[:0], gram, x[:0], quadratic.max_steps, quadratic.warm)
    forced, unforced = starting_size(limits)
    if not 1 / _MAX_LENGTH < forced < _MAX_LENGTH:
        for j in range(n if unforced else 0):
            x[j] = 0.0
        return 0.0, unforced, 0
    for j in range(n):
        work.room[j] = gram[j, j]
    hold_all(work, limits, x)
    _measure(gram, floor, work, limits, x, 0)
    size, steps = enter_start(job, work, limits, x, _COLD_NOISE * floor, stop), 0
    certified, before, residual, terms = False, math.inf, 0.0, 0.0
    # On a singular Q, the first round's rounding may send x far along a flat direction. The floor then brings it back.
    rounds_from_zero = 2 if floor > _LEAST_RESIDUAL * norm else 1
    for attempt in range(_ROUNDS):
        while not stop[0]:
            smaller = settle(work, limits, x, size)
            size, steps = smaller, min(steps + size - smaller, job.max_steps)
            for j in range(n):  # rounding may have eaten the floor
                work.room[j] = max(work.room[j], floor) if work.pull[j] else work.room[j]
            # If x has run off along a flat direction, the floor must be allowed to pull it back.
            so_far = length(x)
            cold = _COLD_NOISE * min(so_far, forced / norm) if attempt < rounds_from_zero else 0.0
            least = Entry(0.0, noise * norm * max(so_far / (_ENTRY_MARGIN * math.sqrt(n)), cold), 0.0)
            if steps >= job.max_steps or not grow(job, work, limits, x, size, least):
                break
            size, steps = size + 1, steps + 1
        feasible = restore_sum(work, limits, x, size)
        if attempt < rounds_from_zero - 1 and steps < job.max_steps:
            _measure(gram, 0.0, work, limits, x, size)
            refine(work, limits, x, size)
            continue
        residual, slopes = _measure(gram, floor, work, limits, x, size)
        # The judge gives the argument for this test. Half leaves it room for its own rounding.
        terms = norm * length(x) + slopes
        certified = feasible and residual <= noise / 2 * terms
        gains_more = _LEAST_RESIDUAL * terms < residual < _WORTH_A_ROUND * before
        if (certified and not gains_more) or steps >= job.max_steps:
            break
        before = residual
        refine(work, limits, x, size)
    return residual / terms if terms else 0.0, certified, steps


@helper
def _solve_each(
    job: QuadraticJob, terms: PointTerms, work: Work, limits: Limits, x: Array, answers: Coefficients, stop: Array
) -> None:
    for p in range(len(answers.x)):
        scale = job.scale[row_of(job.scale, p)]
        load_limits(terms, p, scale, limits)
        load_start(answers.x[p], job.warm, scale, x)
        _, answers.finished[p], answers.pivots[p] = solve(job, p, work, limits, x, stop)
        store_coefficients(terms, p, scale, limits, x, answers.x[p])


@compiled
def solve_points(job: QuadraticJob, terms: PointTerms, answers: Coefficients, stop: Array) -> None:
    n = answers.x.shape[1]
    _solve_each(job, terms, new_work(n, n), new_limits(terms, n), np.empty(n), answers, stop)
