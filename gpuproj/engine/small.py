"""The one short cut: a small problem on the CPU, in one compiled call a point. The route would take far longer."""

from __future__ import annotations

import functools
import math
from dataclasses import replace
from types import ModuleType
from typing import cast

import numpy as np

from .._results import LSQResult, QPResult
from ..backends.base import EPS
from ..backends.tuning import (
    BOUNDED_SMALL_CALL_ENTRIES,
    KEPT_SMALL_CALL_ENTRIES,
    SMALL_BATCH_ENTRIES,
    SMALL_CALL_ENTRIES,
)
from ..backends.types import REAL_KINDS, Array, is_single
from ..methods.active_set import ActiveSet
from ..operators import semidefinite
from ..operators.scaling import TAME_LENGTH
from ..problem import judge
from ..problem.generators import DenseGenerators
from ..problem.quadratic import PADDING_STEP
from .solution import Solution

_PIVOTS_PER_GENERATOR = 10  # a problem that needs more is better served by the route
_POINT_OVERHEAD = 600  # entries of A that take as long as a call to the kernel does
_NUMBERS = int, float  # a union would be built anew at each test
_FLOAT64 = np.dtype(np.float64)
_KEPT_TOLERANCES = 16  # a program seldom uses more than one
_NOTHING, _ZERO, _INFINITY = np.empty(0), np.zeros(1), np.full(1, math.inf)
# One point's fields are NumPy scalars. Adding to these makes one several times as fast as its constructor does.
_REAL_ZERO, _WHOLE_ZERO, _TRUE = (cast(Array, scalar) for scalar in (np.float64(0), np.int64(0), np.True_))


@functools.cache
def _kernels() -> ModuleType:
    from ..backends.cpu import small_call

    return small_call


@functools.cache
def _quadratic_kernels() -> ModuleType:
    from ..backends.cpu import small_quadratic

    return small_quadratic


@functools.lru_cache(_KEPT_TOLERANCES)
def _face_rule(tol: float | None) -> Array:
    return np.array(judge.face_rule(judge.tolerance(tol, single=False)))


@functools.lru_cache(_KEPT_TOLERANCES)
def _quadratic_rule(tol: float | None) -> Array:
    floor = semidefinite.floor_for(1.0, True, EPS)
    rule = _quadratic_kernels().Rule(
        max_length=TAME_LENGTH,
        asymmetry=semidefinite.usual_asymmetry(EPS),
        least_share=PADDING_STEP,
        least_definite=semidefinite.least_definite(EPS),
        floor=floor,
        noise=judge.qp_noise(np.array(floor), judge.tolerance(tol, single=False)),
    )
    return np.array(rule)


def _plain(array: Array) -> Array:
    """One type and layout, and never read-only, so that one compilation serves all callers."""
    return array if array.dtype is _FLOAT64 and array.flags.carray else array.astype(_FLOAT64, order="C")


def _gives_float64(A: Array, z: Array, allows_single: bool) -> bool:
    are_real = A.dtype.kind in REAL_KINDS and z.dtype.kind in REAL_KINDS
    return are_real and not (allows_single and is_single(A) and is_single(z))


def _is_small(A: Array, z: Array, most: int, allows_single: bool) -> bool:
    is_one_problem = A.ndim == 2 and z.ndim == 1 and len(z) == len(A) and 0 < A.size <= most
    return is_one_problem and (A.dtype is z.dtype is _FLOAT64 or _gives_float64(A, z, allows_single))


def _limit(n: int, max_iter: int | None) -> int:
    return _PIVOTS_PER_GENERATOR * n if max_iter is None else min(_PIVOTS_PER_GENERATOR * n, max_iter)


def solve(
    A: object, z: object, tol: float | None, max_iter: int | None, wants_parts: bool, allows_single: bool
) -> Solution | None:
    """Solve for one point, or a few in rows, if A and z are small NumPy arrays whose answer is in float64.

    Return None for any other problem, and for one that is not certified. The route then checks it and solves it.
    """
    most = SMALL_CALL_ENTRIES
    if type(A) is DenseGenerators:
        A, most = A.matrix, KEPT_SMALL_CALL_ENTRIES
    if type(A) is not np.ndarray or type(z) is not np.ndarray:
        return None
    if not _is_small(A, z, most, allows_single):
        is_few = z.ndim == 2 and 0 < len(z) * (A.size + _POINT_OVERHEAD) <= SMALL_BATCH_ENTRIES
        return (
            _solve_few(A, z, tol, max_iter, wants_parts) if is_few and _is_small(A, z[0], most, allows_single) else None
        )
    m, n = A.shape
    x, limit = np.empty(n), _limit(n, max_iter)
    point, polar = (np.empty(m), np.empty(m)) if wants_parts else (_NOTHING, _NOTHING)
    distance, residual, certified, pivots = _kernels().solve_once(
        _plain(A), _plain(z), _face_rule(tol), limit, x, point, polar
    )
    if not certified:
        return None
    return Solution(
        point if wants_parts else None,
        polar if wants_parts else None,
        x,
        _REAL_ZERO + distance,
        _REAL_ZERO + residual,
        _TRUE,
        _WHOLE_ZERO + pivots,
        ActiveSet.name,
        "cpu",
        True,
    )


def _solve_few(A: Array, z: Array, tol: float | None, max_iter: int | None, wants_parts: bool) -> Solution | None:
    A, z, k, (m, n) = _plain(A), _plain(z), len(z), A.shape
    x, point, polar = np.empty((k, n)), np.empty((k, m)), np.empty((k, m))
    distance, residual, certified, pivots = np.empty(k), np.empty(k), np.empty(k, bool), np.empty(k, np.int64)
    solve_once, rule, limit = _kernels().solve_once, _face_rule(tol), _limit(n, max_iter)
    for p in range(k):
        distance[p], residual[p], certified[p], pivots[p] = solve_once(A, z[p], rule, limit, x[p], point[p], polar[p])
        if not certified[p]:
            return None
    solution = Solution(point, polar, x, distance, residual, certified, pivots, ActiveSet.name, "cpu", True)
    return solution if wants_parts else replace(solution, point=None, polar=None)


def _vector(value: object, length: int, default: Array) -> Array | None:
    """Return a number, or a vector of this length, as the kernel takes it; or None if it is anything else."""
    if type(value) is list and all(isinstance(entry, _NUMBERS) for entry in value):
        value = np.array(value)
    if type(value) is np.ndarray:
        is_vector = (
            value.ndim == 1 and len(value) == length and (value.dtype is _FLOAT64 or value.dtype.kind in REAL_KINDS)
        )
        return _plain(value) if is_vector else None
    return default if value is None else np.array((float(value),)) if isinstance(value, _NUMBERS) else None


def fit(A: object, z: object, terms: tuple[object, ...], tol: float | None, max_iter: int | None) -> LSQResult | None:
    """Do the same for `solve_lsq`. `terms` are the arrays of its `Statement`, which the kernel checks itself."""
    if type(A) is not np.ndarray or type(z) is not np.ndarray or not _is_small(A, z, BOUNDED_SMALL_CALL_ENTRIES, True):
        return None
    (m, n), (lower, upper, weights, total, ridge, l1) = A.shape, terms
    if m * n > SMALL_CALL_ENTRIES and not (lower is not None and total is None and n <= m):
        return None
    ridge, l1 = 0 if ridge is None else ridge, 0 if l1 is None else l1
    if not (
        isinstance(ridge, _NUMBERS) and isinstance(l1, _NUMBERS) and (total is None or isinstance(total, _NUMBERS))
    ):
        return None
    if isinstance(weights, _NUMBERS) or (ridge and n * n > SMALL_CALL_ENTRIES):
        return None
    lower, upper, weights = _vector(lower, n, _ZERO), _vector(upper, n, _INFINITY), _vector(weights, m, _NOTHING)
    if lower is None or upper is None or weights is None:
        return None
    x, total, limit = np.empty(n), _vector(total, 1, _NOTHING), _limit(n, max_iter)
    objective, distance, residual, certified, pivots = _kernels().solve_once_with_terms(
        _plain(A), _plain(z), lower, upper, total, weights, float(ridge), float(l1), _face_rule(tol), limit, x
    )
    if not certified:
        return None
    reals = _REAL_ZERO + distance, _REAL_ZERO + objective, _REAL_ZERO + residual
    return LSQResult(x, *reals, _TRUE, _WHOLE_ZERO + pivots, ActiveSet.name)


def minimise(
    Q: object, b: Array, terms: tuple[object, ...], tol: float | None, max_iter: int | None
) -> QPResult | None:
    """Do the same for `solve_qp`. A float32 Q or b is judged by its own rounding, which is left to the route."""
    if type(Q) is not np.ndarray or type(b) is not np.ndarray or not _is_small(Q, b, SMALL_CALL_ENTRIES, True):
        return None
    n, (lower, upper, _, total, *_) = len(b), terms
    if is_single(Q) or is_single(b) or not (total is None or isinstance(total, _NUMBERS)):
        return None
    lower, upper = _vector(lower, n, _ZERO), _vector(upper, n, _INFINITY)
    if lower is None or upper is None:
        return None
    x, y, total, limit = np.empty(n), np.empty(n), _vector(total, 1, _NOTHING), _limit(n, max_iter)
    objective, residual, certified, pivots = _quadratic_kernels().solve_once(
        _plain(Q), _plain(b), lower, upper, total, _quadratic_rule(tol), limit, x, y
    )
    if not certified:
        return None
    return QPResult(x, y, _REAL_ZERO + objective, _REAL_ZERO + residual, _TRUE, _WHOLE_ZERO + pivots, ActiveSet.name)
