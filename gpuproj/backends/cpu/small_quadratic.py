"""Checks and solves one small QP in a single compiled call, if its Q is plainly symmetric and definite."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..state import PointTerms, QuadraticJob
from ..types import Array
from .jit import compiled, helper
from .limits import load_limits, new_limits, store_coefficients
from .pivoting import new_work
from .quadratic_active_set import solve
from .small_call import load_terms
from .vectors import dot
from .whole_face import factor_whole


class Rule(NamedTuple):
    """The route's own thresholds for a definite Q."""

    max_length: float
    asymmetry: float
    least_share: float
    """With a total, a generator that is shorter beside the longest would need padding."""
    least_definite: float
    floor: float
    """This and the last are shares of the norm."""
    noise: float


@helper
def _to_unit_diagonal(Q: Array, rule: Rule, has_total: bool, scale: Array, gram: Array) -> float:
    """Return the greatest squared length of a row, or zero if anything about Q is in doubt."""
    n, is_plain, shortest, longest, norm = len(Q), True, math.inf, 0.0, 1.0
    for j in range(n):
        length = math.sqrt(Q[j, j])
        is_plain &= 1 / rule.max_length < length < rule.max_length
        scale[j], shortest, longest = 1 / length, min(shortest, length), max(longest, length)
    for j in range(n):
        for i in range(j + 1):
            lower, upper = Q[j, i] * scale[j] * scale[i], Q[i, j] * scale[j] * scale[i]
            gram[j, i] = gram[i, j] = (lower + upper) / 2
            is_plain &= 2 * abs(lower - upper) <= rule.asymmetry
    for j in range(n):
        norm = max(norm, dot(gram[j], gram[j]))
    return norm if is_plain and not (has_total and shortest < rule.least_share * longest) else 0.0


@compiled
def solve_once(
    Q: Array, b: Array, lower: Array, upper: Array, total: Array, thresholds: Array, max_steps: int, x: Array, y: Array
) -> tuple[float, float, bool, int]:
    """Fill x and y = Qx + b. Return the objective, the residual, whether x is certified, and the pivots.

    `thresholds` holds a Rule. A bound has one entry or n, and `total` may have none.
    """
    n, t, declined = len(Q), thresholds, (0.0, 0.0, False, 0)
    rule, vectors, gram, numbers = (
        Rule(t[0], t[1], t[2], t[3], t[4], t[5]),
        np.empty((6, n)),
        np.empty((1, n, n)),
        np.empty(3),
    )
    terms, scale, unit_x = (
        PointTerms(vectors[0:1], vectors[1:2], vectors[2:3], vectors[3:4], total),
        vectors[4],
        vectors[5],
    )
    work, limits = new_work(n, n), new_limits(terms, n)
    norm = _to_unit_diagonal(Q, rule, len(total) > 0, scale, gram[0])
    if not (norm and load_terms(lower, upper, 0.0, terms) and math.isfinite(dot(b, b))):
        return declined
    for j in range(n):
        terms.linear[0, j], unit_x[j], work.room[j] = b[j], 0.0, gram[0, j, j] - rule.least_definite * norm
        gram[0, j, j] += rule.floor * norm
    if not factor_whole(gram[0], work.room, work.factor):
        return declined
    load_limits(terms, 0, scale, limits)
    stop = np.empty(1, np.bool_)
    stop[0], numbers[0], numbers[1], numbers[2] = False, rule.floor * norm, norm, rule.noise
    job = QuadraticJob(gram, vectors[4:5], numbers[0:1], numbers[1:2], numbers[2:3], max_steps, stop[0])
    residual, certified, pivots = solve(job, 0, work, limits, unit_x, stop)
    store_coefficients(terms, 0, scale, limits, unit_x, x)
    objective = 0.0
    for j in range(n):
        y[j] = (dot(gram[0, j], unit_x) - rule.floor * norm * unit_x[j]) / scale[j] + b[j]
        objective += x[j] * (y[j] + b[j]) / 2
    return objective, residual, certified and math.isfinite(objective), pivots
