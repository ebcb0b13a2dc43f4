"""The one short cut: a small problem on the CPU, in one compiled call. The route's set-up would outweigh the solve."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import cast

import numpy as np

from ..backends.tuning import KEPT_SMALL_CALL_ENTRIES, SMALL_CALL_ENTRIES
from ..backends.types import REAL_KINDS, Array, is_single
from ..methods.active_set import ActiveSet
from ..problem import judge
from ..problem.generators import DenseGenerators
from .solution import Solution

_PIVOTS_PER_GENERATOR = 10  # a problem that needs more is better served by the route
_FLOAT64 = np.dtype(np.float64)
_TOLERANCES = np.array(judge.face_rule(judge.tolerance(None, single=False)))
_NOT_WANTED = np.empty(0), np.empty(0)
# One point's fields are NumPy scalars. Adding to these makes one several times as fast as its constructor does.
_REAL_ZERO, _WHOLE_ZERO, _TRUE = (cast(Array, scalar) for scalar in (np.float64(0), np.int64(0), np.True_))


@functools.cache
def _solve_once() -> Callable[..., tuple[float, float, bool, int]]:
    from ..backends.cpu.active_set import solve_once

    return solve_once


def _plain(array: Array) -> Array:
    """One type and layout, and never read-only, so that one compilation serves all callers."""
    return array if array.dtype is _FLOAT64 and array.flags.carray else array.astype(_FLOAT64, order="C")


def _gives_float64(A: Array, z: Array, allows_single: bool) -> bool:
    are_real = A.dtype.kind in REAL_KINDS and z.dtype.kind in REAL_KINDS
    return are_real and not (allows_single and is_single(A) and is_single(z))


def solve(A: object, z: object, max_iter: int | None, wants_parts: bool, allows_single: bool) -> Solution | None:
    """Solve for one point at the default tolerance, if A and z are small NumPy arrays whose answer is in float64.

    Return None for any other problem, and for one that is not certified. The route then checks it and solves it.
    """
    most = SMALL_CALL_ENTRIES
    if type(A) is DenseGenerators:
        A, most = A.matrix, KEPT_SMALL_CALL_ENTRIES
    if type(A) is not np.ndarray or type(z) is not np.ndarray or A.ndim != 2 or z.ndim != 1:
        return None
    m, n = A.shape
    if len(z) != m or not 0 < m * n <= most:
        return None
    if not (A.dtype is z.dtype is _FLOAT64 or _gives_float64(A, z, allows_single)):
        return None

    limit = _PIVOTS_PER_GENERATOR * n if max_iter is None else min(_PIVOTS_PER_GENERATOR * n, max_iter)
    x = np.empty(n)
    point, polar = (np.empty(m), np.empty(m)) if wants_parts else _NOT_WANTED
    distance, residual, certified, pivots = _solve_once()(_plain(A), _plain(z), _TOLERANCES, limit, x, point, polar)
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
