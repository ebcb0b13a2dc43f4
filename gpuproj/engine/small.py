"""The one short cut: a small problem on the CPU, in one compiled call. The route would take far longer.

Whatever is in doubt, even bad input, is declined and left to the route.
"""

from __future__ import annotations

import functools
from typing import Any, cast

import numpy as np

from ..backends.base import EPS, SINGLE_EPS
from ..backends.cpu.compiled import kernels
from ..backends.state import FaceRule, QuadraticRule
from ..backends.tuning import CPU_TUNING, KEPT_SMALL_CALL_ENTRIES, SMALL_BATCH_ENTRIES, SMALL_CALL_ENTRIES
from ..backends.types import REAL_KINDS, Array
from ..methods.active_set import ActiveSet, suits_lanes
from ..operators import semidefinite
from ..operators.scaling import TAME_LENGTH
from ..problem import judge
from ..problem.description import Caller
from ..problem.generators import DenseGenerators
from ..problem.quadratic import PADDING_STEP
from .solution import QuadraticSolution, Solution

_PIVOTS_PER_GENERATOR = 10  # a problem that needs more is better served by the route
_POINT_OVERHEAD = 600  # entries of A that take as long as a point does, however small A is
_KEPT_RULES = 16  # a program seldom uses more than one tolerance
_FLOAT64 = np.dtype(np.float64)
_NUMBERS = int, float, np.integer, np.floating  # a union would be built anew at each test
_RIDGE = 4  # its place among the terms
_TRUE, _FALSE = cast(Array, np.True_), cast(Array, np.False_)
_NAME = ActiveSet.name


class _Declined(Exception):
    """An argument is not of a kind that the kernel takes."""


@functools.lru_cache(_KEPT_RULES)
def _face_rule(tol: float | None, single: bool) -> FaceRule:
    return judge.face_rule(judge.tolerance(tol, single), single)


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
        definite_noise=float(judge.qp_noise(definite, tol)),
        singular_floor=float(singular),
        singular_noise=float(judge.qp_noise(singular, tol)),
        slope_noise=judge.qp_slope_noise(SINGLE_EPS if single_slopes else precision, tol),
        max_residual=tol,
    )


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


def _term(value: object) -> Array | float | None:
    if value is None or type(value) is float:
        return value
    return float(value) if isinstance(value, _NUMBERS) else _plain(value)


def _is_small(m: int, n: int, points: int, most_entries: int) -> bool:
    if points == 1:
        return 0 < m * n <= most_entries
    return m * n > 0 and 0 < points * (m * n + _POINT_OVERHEAD) <= SMALL_BATCH_ENTRIES


def solve(
    A: object,
    z: object,
    x0: object,
    terms: tuple[object, ...] | None,
    tol: float | None,
    max_iter: int | None,
    caller: Caller[Any],
) -> Solution | QuadraticSolution | None:
    """Return None unless the arguments are NumPy's, the problem is small, and every point is certified.

    `terms` are the arrays of a `Statement`. The kernel checks them, and takes only those that all points share.
    """
    most_entries = SMALL_CALL_ENTRIES
    if type(A) is DenseGenerators:
        A, most_entries = A.matrix, KEPT_SMALL_CALL_ENTRIES
    if type(A) is not np.ndarray or type(z) is not np.ndarray or A.ndim != 2 or not z.size:
        return None
    (m, n), batch = A.shape, z.shape[:-1]
    points = z.size // m if batch and m else 1
    rows = m if terms is None or terms[_RIDGE] is None else m + n
    if z.shape[-1:] != (m,) or not _is_small(rows, n, points, most_entries):
        return None
    single_matrix, single_points = A.dtype.char == "f", z.dtype.char == "f"
    single = single_matrix and single_points and caller.allows_single
    try:
        A, z, x0 = _plain(A), _plain(z), None if x0 is None else _plain(x0)
        terms = terms and tuple(map(_term, terms))
    except (_Declined, OverflowError):
        return None
    x, reals, pivots = np.empty((*batch, n)), np.empty((3, *batch)), np.empty(batch, np.int64)
    if x0 is not None and x0.shape not in (x.shape, (n,)):
        return None

    is_quadratic, limit = caller.is_quadratic, _PIVOTS_PER_GENERATOR * n
    image: Array | None = np.empty(z.shape) if caller.wants_parts or is_quadratic else None
    rest: Array | None = np.empty(z.shape) if caller.wants_parts else None
    rule = _quadratic_rule(tol, single_matrix, single_points) if is_quadratic else _face_rule(tol, single)
    limit = limit if max_iter is None else min(limit, max_iter)
    in_lanes = points > 1 and suits_lanes(CPU_TUNING, rows, n, points, limit)
    if not kernels.small_call(
        is_quadratic, A, z, x0, terms, rule, limit, single, in_lanes, x, image, rest, reals, pivots
    ):
        return None

    if single:
        with np.errstate(over="ignore"):
            x, reals = x.astype(np.float32), reals.astype(np.float32)
            image, rest = (None if part is None else part.astype(np.float32) for part in (image, rest))
    converged = np.ones(batch, np.bool_) if batch else _TRUE
    if image is not None and is_quadratic:
        is_unbounded = np.zeros(batch, np.bool_) if batch else _FALSE
        return QuadraticSolution(x, converged, pivots[()], reals[0], reals[1], image, is_unbounded, _NAME, "cpu", True)
    return Solution(x, converged, pivots[()], reals[2], reals[1], image, rest, _NAME, "cpu", True, reals[0])
