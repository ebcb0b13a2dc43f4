"""The one short cut: a small problem on the CPU, in one compiled call. The route would take far longer.

Whatever is in doubt, even bad input, is declined and left to the route.
"""

from __future__ import annotations

import functools
import math
from typing import Any, cast

import numpy as np

from ..backends.base import EPS, SINGLE_EPS
from ..backends.cpu.compiled import kernels
from ..backends.state import ConstraintRule, FitRule, QuadraticRule
from ..backends.tuning import (
    CPU_TUNING,
    KEPT_SMALL_CALL_ENTRIES,
    SMALL_BATCH_ENTRIES,
    SMALL_CALL_ENTRIES,
    SMALL_DUAL_ROWS,
    SMALL_STACK_ENTRIES,
)
from ..backends.types import REAL_KINDS, Array, is_single
from ..methods.active_set import ActiveSet, suits_lanes
from ..operators import semidefinite
from ..operators.scaling import TAME_LENGTH
from ..problem import judge, quadratic_judge
from ..problem.description import Caller
from ..problem.generators import DenseGenerators
from ..problem.quadratic import PADDING_STEP
from .solution import QuadraticSolution, Solution

_PIVOTS_PER_UNKNOWN = 10  # a problem that needs more is better served by the route
_POINT_OVERHEAD = 600  # entries of A that take as long as a point does, however small A is
_LANE_SPEED_UP, _FACTOR_SPEED_UP = 24, 8  # of lanes over pivots, and of their factors over their passes
_KEPT_RULES = 16  # a program seldom uses more than one tolerance
_FLOAT64 = np.dtype(np.float64)
_NUMBERS = int, float, np.integer, np.floating  # a union would be built anew at each test
_READY_TERMS = frozenset({type(None), float})
_WEIGHTS, _RIDGE = 2, 4  # their places among the terms
_ENTRY_AXES = 1, 1, 1, 0, 0, 0  # of each term, for one point
_OWN_SET_UP = 2  # times the work of a point, if it shares none
_DUAL_SET_UP = 4  # times as long as the route takes to set up a problem without constraints
# One point's fields are NumPy scalars. Adding to a zero makes one several times as fast as its constructor does.
_REAL_ZERO, _WHOLE_ZERO, _TRUE, _FALSE = cast(list[Array], [np.float64(0), np.int64(0), np.True_, np.False_])
_NAME = ActiveSet.name


class _Declined(Exception):
    """An argument is not of a kind that the kernel takes."""


@functools.lru_cache(_KEPT_RULES)
def _fit_rule(tol: float | None, single: bool) -> FitRule:
    return judge.fit_rule(judge.tolerance(tol, single), single)


@functools.lru_cache(_KEPT_RULES)
def _quadratic_rule(tol: float | None, single_matrix: bool, single_slopes: bool) -> QuadraticRule:
    tol = judge.tolerance(tol, single_matrix and single_slopes)
    precision = SINGLE_EPS if single_matrix else EPS
    definite, singular = (np.array(semidefinite.floor_for(1.0, kind, precision)) for kind in (True, False))
    return QuadraticRule(
        max_length=TAME_LENGTH,
        asymmetry=semidefinite.usual_asymmetry(precision),
        least_share=PADDING_STEP,
        least_definite=semidefinite.least_definite(precision),
        definite_floor=float(definite),
        definite_noise=float(quadratic_judge.qp_noise(definite, tol)),
        singular_floor=float(singular),
        singular_noise=float(quadratic_judge.qp_noise(singular, tol)),
        definite_reach=quadratic_judge.DEFINITE_REACH,
        singular_reach=quadratic_judge.SINGULAR_REACH,
        free_share=quadratic_judge.FREE_SHARE,
        slope_noise=quadratic_judge.qp_slope_noise(SINGLE_EPS if single_slopes else precision, tol),
        max_residual=tol,
    )


@functools.lru_cache(_KEPT_RULES)
def _constraint_rules(tol: float | None, single: bool) -> tuple[ConstraintRule, QuadraticRule]:
    from ..problem.constrained_judge import constraint_rule  # a call without constraints need not wait for this import

    return constraint_rule(judge.tolerance(tol, single), single), _quadratic_rule(None, False, False)


def _plain(value: object) -> Array:
    """Return an array, or a list of numbers, as the kernel takes it."""
    if type(value) is np.ndarray:
        if value.dtype is _FLOAT64 and value.flags.carray:
            return value
    elif (type(value) is list or type(value) is tuple) and all(isinstance(entry, _NUMBERS) for entry in value):
        value = np.array(value)
    if type(value) is not np.ndarray or value.dtype.kind not in REAL_KINDS or value.itemsize > _FLOAT64.itemsize:
        raise _Declined
    return value.astype(_FLOAT64, order="C")


def _term(value: object) -> Array | float:
    return float(value) if type(value) is not np.ndarray and isinstance(value, _NUMBERS) else _plain(value)


def _as_single(*arrays: Array | None) -> list[Any]:
    with np.errstate(over="ignore"):  # an objective may be too large for it
        return [None if array is None else array.astype(np.float32) for array in arrays]


def _is_small_batch(m: int, n: int, points: int, is_quadratic: bool, varies: bool) -> bool:
    work = m * n + _POINT_OVERHEAD
    if varies:
        work *= _OWN_SET_UP
    elif suits_lanes(CPU_TUNING, m, n, points, n) and not is_quadratic:
        work = (work + n**3 // _FACTOR_SPEED_UP) // _LANE_SPEED_UP
    return m * n > 0 and 0 < points * work <= SMALL_BATCH_ENTRIES


def _most_dual_work(A: Array, terms: tuple[object, ...] | None, constraints: tuple[Any, ...]) -> int:
    """If anything but z differs between the points, the kernel sets each one up afresh."""
    C, *limits = constraints
    weights, ridge = (getattr(terms[place], "ndim", 0) if terms else 0 for place in (_WEIGHTS, _RIDGE))
    if A.ndim > 2 or C.ndim > 2 or weights > 1 or ridge:  # so would the route, which has no dual form for those
        return SMALL_STACK_ENTRIES
    has_own_limits = _varies(A, terms) or any(getattr(limit, "ndim", 0) > 1 for limit in limits)
    return SMALL_BATCH_ENTRIES * (1 if has_own_limits else _DUAL_SET_UP)


def _varies(A: Array, terms: tuple[object, ...] | None) -> bool:
    return A.ndim > 2 or any(
        getattr(term, "ndim", 0) > axes for term, axes in zip(terms or (), _ENTRY_AXES, strict=False)
    )


def solve(
    A: object,
    z: object,
    x0: object,
    terms: tuple[object, ...] | None,
    constraints: tuple[Any, ...] | None,
    tol: float | None,
    max_iter: int | None,
    caller: Caller[Any],
    was_single: bool = False,
) -> Solution | QuadraticSolution | None:
    """Return None unless the arguments are NumPy's, the problem is small, and every point is certified.

    `terms` are the arrays of a `Statement`, and `constraints` are C and its limits. The kernel checks them, and takes
    those that all points share, or that have an entry for each of a list of points. A and C may be stacks for such a
    list. `was_single` says that A and z have been made from float32 arrays.
    """
    most_entries = SMALL_CALL_ENTRIES
    if type(A) is DenseGenerators:
        A, most_entries = A.matrix, KEPT_SMALL_CALL_ENTRIES
    if type(A) is not np.ndarray or type(z) is not np.ndarray or not 2 <= A.ndim <= 3 or not z.ndim:
        return None
    (m, n), shape, is_one = A.shape[-2:], z.shape, z.ndim == 1
    points = 1 if is_one else math.prod(shape[:-1])
    rows, unknowns = m if terms is None or terms[_RIDGE] is None else m + n, n
    is_quadratic, wants_parts = caller.is_quadratic, caller.wants_parts
    if constraints is not None:
        if type(C := constraints[0]) is not np.ndarray or not (2 <= C.ndim <= 3 and C.size):
            return None
        unknowns += C.shape[-2]
        work = points * ((rows + unknowns) * n + _POINT_OVERHEAD)
        most = _most_dual_work(A, terms, constraints) if points > 1 else _DUAL_SET_UP * SMALL_BATCH_ENTRIES
        is_small = n <= rows and unknowns <= SMALL_DUAL_ROWS and 0 < work <= most
    elif points == 1:
        is_small = 0 < rows * n <= most_entries
    else:
        is_small = _is_small_batch(rows, n, points, is_quadratic, _varies(A, terms))
    if shape[-1] != m or not (A.size and is_small):
        return None

    single, single_matrix, single_points, multipliers = was_single, False, False, None
    x = np.empty(n if is_one else (*shape[:-1], n))
    try:
        if not (A.dtype is z.dtype is _FLOAT64 and A.flags.carray and z.flags.carray):
            single_matrix, single_points = is_single(A), is_single(z)
            A, z = _plain(A), _plain(z)
            single |= single_matrix and single_points and caller.allows_single
        if x0 is not None and (x0 := _plain(x0)).shape not in (x.shape, (n,)):
            return None
        if terms and not _READY_TERMS.issuperset(map(type, terms)):
            terms = tuple([term if type(term) in _READY_TERMS else _term(term) for term in terms])
        if constraints is not None:
            multipliers = np.empty((*shape[:-1], unknowns - n))
            constraints = *map(_term, constraints), *_constraint_rules(tol, single), multipliers
    except (_Declined, OverflowError):
        return None

    image: Array | None = np.empty(shape) if wants_parts or is_quadratic else None
    rest: Array | None = np.empty(shape) if wants_parts else None
    rule = _quadratic_rule(tol, single_matrix, single_points) if is_quadratic else _fit_rule(tol, single)
    limit = _PIVOTS_PER_UNKNOWN * unknowns if max_iter is None else min(_PIVOTS_PER_UNKNOWN * unknowns, max_iter)
    in_lanes = not (is_one or is_quadratic) and suits_lanes(CPU_TUNING, rows, n, points, limit)
    numbers = None if is_one else (*np.empty((3, *shape[:-1])), np.empty(shape[:-1], np.int64))
    numbers = kernels.small_call(
        is_quadratic, A, z, x0, terms, constraints, rule, limit, single, in_lanes, x, image, rest, numbers
    )
    if numbers is None:
        return None

    objective, residual, distance, pivots = numbers
    if is_one:
        objective, residual, distance = _REAL_ZERO + objective, _REAL_ZERO + residual, _REAL_ZERO + distance
        pivots, converged, is_unbounded = _WHOLE_ZERO + pivots, _TRUE, _FALSE
    else:
        converged, is_unbounded = np.ones(shape[:-1], np.bool_), np.zeros(shape[:-1], np.bool_)
    if single:
        x, image, rest, objective, residual, distance, multipliers = _as_single(
            x, image, rest, objective, residual, distance, multipliers
        )
    found: Solution | QuadraticSolution
    if is_quadratic:
        assert image is not None
        found = QuadraticSolution(x, converged, pivots, objective, residual, image, is_unbounded, _NAME, "cpu", True)
    else:
        found = Solution(x, converged, pivots, distance, residual, image, rest, _NAME, "cpu", True, objective)
    found.multipliers = multipliers
    return found
