"""Says whether an answer of the stress run is right, without relying on gpuproj."""

from __future__ import annotations

from collections.abc import Iterator
from fractions import Fraction

import numpy as np
import scipy.optimize

from gpuproj._bench.workloads import error

RIGHT, WRONG, NEARER, ILL_POSED, NO_REFERENCE = "right", "wrong", "nearer than SciPy", "ill-posed", "SciPy gave up"

_ACCURACY = 1e-8
_ROUNDED_Q_ACCURACY = 4e-7  # a few hundred roundings in Q = A'A allow their root in Ax
_ROUNDINGS = 4  # in a row of Ax
_LARGEST_X = 1e5  # times SciPy's largest coefficient; a larger one is no excuse for more rounding
_WOBBLES = 3  # random changes of the last bit that are tried
_WOBBLE_MARGIN = 10  # a change of one bit stands for the few roundings that the guarantee allows


def _scipy(A: np.ndarray, z: np.ndarray) -> np.ndarray:
    return scipy.optimize.nnls(A, z, maxiter=1000 * A.shape[1])[0]


def _excess(A: np.ndarray, x: np.ndarray, z: np.ndarray, rounding: np.ndarray) -> Fraction:
    """Return the squared distance in exact arithmetic, with each row's residual less its `rounding`."""
    exact = np.vectorize(Fraction, otypes=[object])
    rest = np.maximum(abs(exact(A[:, x > 0]) @ exact(x[x > 0]) - exact(z)) - exact(rounding), 0)
    return rest @ rest


def _wobbled(A: np.ndarray, z: np.ndarray, rest: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the problem with A changed in its last bit: away from z - Ax, and then at random with the rows shuffled."""
    yield np.where(A == 0, 0, np.nextafter(A, np.copysign(np.inf, -rest)[:, None])), z
    rng = np.random.default_rng(0)
    for _ in range(_WOBBLES):
        order = rng.permutation(len(A))
        yield np.nextafter(A, A * rng.choice([0.0, 2.0], A.shape))[order], z[order]


def of_projection(A: np.ndarray, z: np.ndarray, weights: np.ndarray, x: np.ndarray) -> str:
    """Judge coefficients for the rows of A and z times the weights, by their error in the unweighted rows."""
    heavy_first = np.argsort(-weights, kind="stable")  # the order in which SciPy is most accurate
    weighted, point = (A * weights[:, None])[heavy_first], (z * weights)[heavy_first]
    try:
        reference = _scipy(weighted, point)

        def error_of(other: np.ndarray) -> float:
            return error(A, z, other, reference)

        if (gap := error_of(x)) <= _ACCURACY:
            return RIGHT
        if not np.isfinite(gap):
            return WRONG
        # Storing x in float64 leaves this much in a heavy row, which would hide all that the light rows show.
        excused = np.minimum(x + reference, _LARGEST_X * reference.max())
        rounding = _ROUNDINGS * np.finfo(float).eps * (abs(weighted) @ excused)
        if _excess(weighted, x, point, rounding) < _excess(weighted, reference, point, rounding):
            return NEARER
        moves = (error_of(_scipy(*problem)) for problem in _wobbled(weighted, point, point - weighted @ reference))
        return ILL_POSED if any(gap <= _WOBBLE_MARGIN * move for move in moves) else WRONG
    except RuntimeError:
        return NO_REFERENCE


def of_qp(A: np.ndarray, planted: np.ndarray, x: np.ndarray) -> str:
    """Judge a solution for Q = A'A. All solutions have the same Ax."""
    is_near = np.linalg.norm(A @ (x - planted)) <= _ROUNDED_Q_ACCURACY * np.linalg.norm(abs(A) @ planted)
    return RIGHT if is_near and (x >= 0).all() else WRONG
