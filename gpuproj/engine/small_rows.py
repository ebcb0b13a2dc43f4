"""Lets a small fit with a penalty, or with gaps that all its points share, take the short cut as rows with weights."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeGuard

import numpy as np

from ..backends.tuning import SMALL_CALL_ENTRIES
from ..backends.types import Array
from .solution import QuadraticSolution, Solution

Terms = tuple[object, ...]
SmallSolve = Callable[[Array, Array, Terms], Solution | QuadraticSolution | None]

_FLOAT64 = np.dtype(np.float64)


def _is_small(value: object) -> TypeGuard[Array]:
    return type(value) is np.ndarray and value.dtype is _FLOAT64 and 0 < value.size <= SMALL_CALL_ENTRIES


def _row_weights(given: object, z: Array, omits_gaps: bool) -> Array | None:
    m = z.shape[-1]
    if not (given is None or (_is_small(given) and given.shape == (m,) and 0 <= given.min() <= given.max() < np.inf)):
        return None
    weights = np.ones(m) if given is None else np.array(given)
    if not omits_gaps:
        return weights
    is_gap = np.isnan(z).reshape(-1, m)
    weights[is_gap[0]] = 0
    return weights if (is_gap == is_gap[0]).all() and weights.any() else None


def solve(
    small_solve: SmallSolve, A: object, z: object, terms: Terms, penalty: object, omits_gaps: bool
) -> Solution | QuadraticSolution | None:
    lower, upper, given_weights, total, ridge, l1 = terms
    if not (_is_small(A) and _is_small(z) and A.ndim == 2 and z.shape[-1:] == A.shape[:1]):
        return None
    if (weights := _row_weights(given_weights, z, omits_gaps)) is None:
        return None
    z = np.where(np.isnan(z), 0.0, z) if omits_gaps else z
    if penalty is None:
        return small_solve(A, z, (lower, upper, weights, total, ridge, l1))
    if not (_is_small(penalty) and penalty.shape[1:] == A.shape[1:] and isinstance(ridge, float)):
        return None
    points, all_weights = np.zeros((*z.shape[:-1], len(A) + len(penalty))), np.full(len(A) + len(penalty), ridge)
    points[..., : len(A)], all_weights[: len(A)] = z, weights
    found = small_solve(np.concatenate([A, penalty]), points, (lower, upper, all_weights, total, None, l1))
    if isinstance(found, Solution):
        roots = np.sqrt(weights)
        found.distance = np.sqrt(np.square(found.coefficients @ (A.T * roots) - z * roots).sum(axis=-1))
    return found
