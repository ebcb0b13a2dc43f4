"""Sets up and solves one small problem in a single compiled call.

The arguments are plain arrays and numbers, which Numba takes far more quickly than records.
"""

from __future__ import annotations

import math

import numpy as np

from ..state import FaceRule, PointJob, PointTerms
from ..types import Array
from .active_set import Point, solve
from .jit import compiled, helper
from .limits import load_limits, new_limits, store_coefficients
from .own_columns import copy_columns, to_unit_length
from .pivoting import new_work
from .tiles import fill_gram
from .vectors import length
from .whole_face import factor_whole, may_pay


@helper
def _rule(t: Array) -> FaceRule:
    return FaceRule(t[0], t[1], t[2], t[3], t[4], t[5], t[6], t[7], t[8], t[9], t[10])


@compiled
def solve_once(
    matrix: Array, z: Array, tolerances: Array, max_steps: int, x: Array, point: Array, polar: Array
) -> tuple[float, float, bool, int]:
    """Return the verdict. `tolerances` holds a FaceRule.

    x gets the coefficients of the matrix itself, and `point` and `polar` are filled unless they are empty. A matrix
    that needs checking or rescaling is declined.
    """
    m, n = matrix.shape
    rule, work, columns, scale, nothing = _rule(tolerances), new_work(m, n), np.empty((n, m)), np.empty(n), x[:0]
    if not len(point):
        point, polar = np.empty(m), np.empty(m)
    copy_columns(matrix, nothing, 0.0, columns)
    lightness = to_unit_length(columns, rule.max_length, scale, work.room, polar)
    if not lightness:
        return 0.0, 0.0, False, 0
    stop = np.empty(1, np.bool_)
    stop[0] = False
    job = PointJob(columns, columns[:0], nothing, max_steps, stop[0])
    distance, residual, certified, pivots = solve(
        job, rule, work, None, job.gram, Point(z, x, point, polar, lightness), stop
    )
    for j in range(n):
        x[j] *= scale[j]
    return distance, residual, certified, pivots


@helper
def load_terms(lower: Array, upper: Array, l1: float, terms: PointTerms) -> bool:
    """Return whether they are plainly valid. What is in doubt is left to the caller's checks."""
    valid, least, most = 0 <= l1 < math.inf, 0.0, 0.0
    for j in range(terms.lower.shape[1]):
        low, high = lower[min(j, len(lower) - 1)], upper[min(j, len(upper) - 1)]
        terms.lower[0, j], terms.upper[0, j], terms.summands[0, j] = low, high, 1.0
        terms.linear[0, j] = 0.0 if len(terms.total) else l1
        valid &= low <= high and low < math.inf and high > -math.inf and (low >= 0 or l1 == 0)
        least, most = least + low, most + high
    return valid and (not len(terms.total) or least < terms.total[0] < most)


@compiled
def solve_once_with_terms(
    matrix: Array,
    z: Array,
    lower: Array,
    upper: Array,
    total: Array,
    weights: Array,
    ridge: float,
    l1: float,
    tolerances: Array,
    max_steps: int,
    x: Array,
) -> tuple[float, float, float, bool, int]:
    """Return the objective and the verdict. A bound has one entry or n, and `total` and `weights` may have none."""
    (rows, n), declined = matrix.shape, (0.0, 0.0, 0.0, False, 0)
    m, rule, vectors = rows + (n if ridge else 0), _rule(tolerances), np.empty((6, n))
    terms = PointTerms(vectors[0:1], vectors[1:2], vectors[2:3], vectors[3:4], total)
    scale, unit_x, columns, parts = vectors[4], vectors[5], np.empty((n, m)), np.empty((4, m))
    work, limits, factors = new_work(m + len(total), n), new_limits(terms, n), parts[3, : len(weights)]
    for i in range(len(weights)):
        factors[i] = math.sqrt(weights[i])  # a negative weight or ridge gives NaN, which is declined
    for i in range(m):
        parts[0, i] = 0.0 if i >= rows else z[i] * factors[i] if len(weights) else z[i]
    copy_columns(matrix, factors, math.sqrt(ridge), columns)
    lightness = to_unit_length(columns, rule.max_length, scale, work.room, parts[2])
    if not (lightness and load_terms(lower, upper, l1, terms)):
        return declined
    load_limits(terms, 0, scale, limits)
    stop = np.empty(1, np.bool_)
    stop[0] = False
    most_will_enter, tries_all = n <= 2 * m and length(terms.lower[0]) != 0, may_pay(terms, m)
    gram, whole = np.empty((n if most_will_enter or tries_all else 0, n)), np.empty((n if tries_all else 0, n))
    fill_gram(columns, gram)
    whole = whole[: factor_whole(gram, work.room, whole)]
    job = PointJob(columns, gram, x[:0], max_steps, stop[0])
    distance, residual, certified, pivots = solve(
        job, rule, work, limits, whole, Point(parts[0], unit_x, parts[1], parts[2], lightness), stop
    )
    store_coefficients(terms, 0, scale, limits, unit_x, x)
    objective = distance**2 / 2
    for j in range(n):
        objective += l1 * x[j]
    return objective, length(parts[2, :rows]), residual, certified, pivots
