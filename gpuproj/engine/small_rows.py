"""Lets a small fit with a penalty, or with gaps, take the short cut as rows with weights."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeGuard

import numpy as np

from ..backends.tuning import SMALL_CALL_ENTRIES
from ..backends.types import Array, is_single
from .solution import QuadraticSolution, Solution

Terms = tuple[object, ...]
SmallSolve = Callable[[Array, Array, Terms, bool], Solution | QuadraticSolution | None]

_FLOATS = np.dtype(np.float64), np.dtype(np.float32)


def _is_small(value: object) -> TypeGuard[Array]:
    return type(value) is np.ndarray and value.dtype in _FLOATS and 0 < value.size <= SMALL_CALL_ENTRIES


def _row_weights(given: object, z: Array, is_gap: Array | None) -> Array | None:
    """Return one row for all points if that will do, since they then share their matrix."""
    if given is None:
        weights = np.ones(z.shape[-1])
    elif _is_small(given) and given.shape in (z.shape, z.shape[-1:]) and 0 <= given.min() <= given.max() < np.inf:
        weights = given.astype(np.float64)
    else:
        return None
    if is_gap is None:
        return weights
    first = is_gap.reshape(-1, z.shape[-1])[0]
    weights = weights * ~(first if z.ndim == 1 or (is_gap == first).all() else is_gap)
    return weights if weights.any(axis=-1).all() else None


def _extended(rows: Array, count: int, value: float) -> Array:
    whole = np.empty((*rows.shape[:-1], rows.shape[-1] + count))
    whole[..., :-count], whole[..., -count:] = rows, value
    return whole


def solve(
    small_solve: SmallSolve, A: object, z: object, terms: Terms, penalty: object, omits_gaps: bool
) -> Solution | QuadraticSolution | None:
    lower, upper, given_weights, total, ridge, l1 = terms
    if not (_is_small(A) and _is_small(z) and A.ndim >= 2 and z.shape[-1:] == A.shape[-2:-1]):
        return None
    is_gap, single = np.isnan(z) if omits_gaps else None, is_single(A) and is_single(z)
    if (weights := _row_weights(given_weights, z, is_gap)) is None:
        return None
    z = z if is_gap is None else np.where(is_gap, 0, z)
    if penalty is None:
        return small_solve(A, z, (lower, upper, weights, total, ridge, l1), single)
    if not (_is_small(penalty) and penalty.shape[1:] == A.shape[-1:] and isinstance(ridge, float)):
        return None
    (m, n), count = A.shape[-2:], len(penalty)
    rows = np.empty((*A.shape[:-2], m + count, n))
    rows[..., :m, :], rows[..., m:, :] = A, penalty
    terms = lower, upper, _extended(weights, count, ridge), total, None, l1
    found = small_solve(rows, _extended(z, count, 0.0), terms, single)
    if isinstance(found, Solution):
        misses = ((rows[..., :m, :] @ found.coefficients[..., None])[..., 0] - z) * np.sqrt(weights)
        found.distance = np.sqrt(np.square(misses).sum(axis=-1)).astype(found.coefficients.dtype)
    return found
