"""Says whether an answer of the stress run is right, without relying on gpuproj."""

from __future__ import annotations

from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np
import scipy.optimize

from gpuproj._bench.workloads import error

from . import extended
from .exact_problems import ExactFit, ExactQP, product
from .planted import Fit

RIGHT, WRONG, NEARER, ILL_POSED, NO_REFERENCE = (
    "right",
    "wrong",
    "better than the reference",
    "ill-posed",
    "SciPy gave up",
)

_ACCURACY = 1e-8
_ROUNDED_Q_ACCURACY = 4e-7  # a few hundred roundings in Q = A'A allow their root in Ax
_ROUNDINGS = 4  # in a row of Ax
_PROMISED_ROUNDING = 1e-14  # of the length that Ax would have if none of its terms cancelled
_LARGEST_COEFFICIENT = 1e100  # no exact problem needs a longer x, whose products might overflow
_SUM_ROUNDINGS = 10  # times the root of the number of terms
_LARGEST_X = 1e5  # times SciPy's largest coefficient; a larger one is no excuse for more rounding
_MOST_EXTENDED_WORK = 2e6  # multiply-adds in G, for which a hundred digits take some seconds
_CLEARLY_NEARER = 10  # a factor that the rounding of two equally good answers does not reach
_WOBBLES = 3  # random changes of the last bit that are tried
_WOBBLE_MARGIN = 10  # a change of one bit stands for the few roundings that the guarantee allows


def _scipy(A: np.ndarray, z: np.ndarray) -> np.ndarray:
    return scipy.optimize.nnls(A, z, maxiter=1000 * A.shape[1])[0]


def _excess(A: np.ndarray, x: np.ndarray, z: np.ndarray, rounding: np.ndarray) -> Fraction:
    """Return the squared distance in exact arithmetic, with each row's residual less its `rounding`."""
    exact = np.vectorize(Fraction, otypes=[object])
    rest = np.maximum(abs(exact(A[:, x > 0]) @ exact(x[x > 0]) - exact(z)) - exact(rounding), 0)
    return rest @ rest


def _wobbled(
    A: np.ndarray, z: np.ndarray, rest: np.ndarray, is_used: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the problem with A changed in its last bit.

    It is changed away from z - Ax; then so but for the generators that are used; then at random with the rows shuffled.
    """
    away = np.copysign(np.inf, -rest)[:, None]
    for direction in (away, np.where(is_used, -away, away)):
        yield np.where(A == 0, 0, np.nextafter(A, direction)), z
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
        if A.size * A.shape[1] <= _MOST_EXTENDED_WORK:
            exact = extended.nnls(weighted, point, x)
            ours, theirs = (np.linalg.norm(A @ (answer - exact)) for answer in (x, reference))
            if ours <= _ACCURACY * np.linalg.norm(z):
                return RIGHT
            if error(A, z, x, exact) <= _ACCURACY and _CLEARLY_NEARER * ours < theirs:
                return NEARER
            # Both solvers may agree on a point far from an answer whose x is too long for float64 to hold.
            our_excess, rounded_excess = (_excess(weighted, answer, point, 0 * point) for answer in (x, exact))
            if _CLEARLY_NEARER * np.linalg.norm(A @ (x - reference)) <= theirs and our_excess < rounded_excess:
                return ILL_POSED
        wobbled = _wobbled(weighted, point, point - weighted @ reference, x > 0)
        moves = (error_of(_scipy(*problem)) for problem in wobbled)
        return ILL_POSED if any(gap <= _WOBBLE_MARGIN * move for move in moves) else WRONG
    except RuntimeError:
        return NO_REFERENCE


def _is_feasible(x: np.ndarray, options: dict[str, Any]) -> bool:
    (lower, upper), total = options.get("bounds", (0, np.inf)), options.get("total")
    rounding = _SUM_ROUNDINGS * np.finfo(float).eps * len(x) ** 0.5 * abs(x).sum()
    return bool(((lower <= x) & (x <= upper)).all() and (total is None or abs(x.sum() - total) <= rounding))


def of_fit(fit: Fit, x: np.ndarray) -> str:
    """Judge an answer to `solve_lsq` by its error in the unweighted rows and the ridge, against the planted one."""
    if not _is_feasible(x, fit.options):
        return WRONG
    weights = fit.options.get("weights", 1.0) * ~np.isnan(fit.z)
    (A, z, weights), ridge = (array[weights > 0] for array in (fit.A, fit.z, weights)), fit.options["ridge"]
    lengths, change = np.hypot(np.linalg.norm(A, axis=0), ridge**0.5), x - fit.x
    forced = fit.x if "total" in fit.options else np.clip(0, *fit.options["bounds"])
    allowed = _ACCURACY * max(np.linalg.norm(z), np.linalg.norm(lengths * forced))
    if np.hypot(np.linalg.norm(A @ change), ridge**0.5 * np.linalg.norm(change)) <= allowed:
        return RIGHT
    exact = np.vectorize(Fraction, otypes=[object])

    def objective(x: np.ndarray) -> Fraction:
        rest, slope = exact(A) @ exact(x) - exact(z), Fraction(fit.options["l1"]) + Fraction(fit.multiplier)
        return (rest @ (exact(weights) * rest) + Fraction(ridge) * (exact(x) @ exact(x))) / 2 + slope * exact(x).sum()

    # Planting rounds A and z, so the planted point is the solution only for an A that differs in its last bits.
    excess, pull = float(objective(x) - objective(fit.x)), weights * abs(A @ fit.x - z)
    if excess <= 0:
        return NEARER
    return ILL_POSED if excess <= _WOBBLE_MARGIN * np.finfo(float).eps * (pull @ abs(A) @ abs(change)) else WRONG


def of_qp(A: np.ndarray, planted: np.ndarray, x: np.ndarray, options: dict[str, Any]) -> str:
    """Judge a solution for Q = A'A. All solutions have the same Ax."""
    is_near = np.linalg.norm(A @ (x - planted)) <= _ROUNDED_Q_ACCURACY * np.linalg.norm(abs(A) @ abs(planted))
    return RIGHT if is_near and _is_feasible(x, options) else WRONG


def _exact_change(problem: ExactFit | ExactQP, x: np.ndarray) -> float:
    """Return how far Ax is from that of the known answer. It is infinite if x is not feasible."""
    assert problem.x is not None
    if not (_is_feasible(x, problem.options) and abs(x).max() < _LARGEST_COEFFICIENT):
        return np.inf
    return float(np.linalg.norm(product(np.hstack([problem.A, -problem.A]), np.append(x, problem.x))))


def of_exact_fit(fit: ExactFit, x: np.ndarray) -> str:
    """Only the rounding of the known answer is forgiven, and none that comes from the length of x."""
    forced = fit.x if fit.options.get("total") is not None else np.clip(0, *fit.options.get("bounds", (0, np.inf)))
    size = max(np.linalg.norm(fit.z), np.linalg.norm(np.linalg.norm(fit.A, axis=0) * forced))
    allowed = _ACCURACY * size + _PROMISED_ROUNDING * np.linalg.norm(abs(fit.A) @ abs(fit.x))
    return RIGHT if _exact_change(fit, x) <= allowed else WRONG


def of_exact_qp(qp: ExactQP, x: np.ndarray) -> str:
    """Judge by the objective, which also shows an error along a flat direction."""
    if qp.x is None:
        return WRONG
    rounding = _PROMISED_ROUNDING * np.linalg.norm(abs(qp.A) @ abs(qp.x))
    excess = max(_exact_change(qp, x) - rounding, 0) ** 2 / 2 + qp.multipliers @ (x - qp.x)
    # With a total, adding a number to all of b changes nothing, so the multipliers show its size too.
    size = np.linalg.norm(product(qp.A, qp.x)) ** 2 + np.maximum(abs(qp.b), abs(qp.multipliers)) @ abs(qp.x)
    if qp.options.get("total") is not None:  # its rounding may go to any variable
        excess -= _PROMISED_ROUNDING * abs(qp.multipliers).max() * abs(qp.x).sum()
    lengths = np.linalg.norm(qp.A, axis=0)
    size += _ACCURACY * np.linalg.norm(qp.b[lengths > 0] / lengths[lengths > 0]) ** 2  # which counts if x is zero
    if not qp.b.any():  # only the bounds and the total can then give the problem a scale
        size += _ACCURACY * (lengths.max() * np.linalg.norm(qp.x)) ** 2
    return RIGHT if excess <= _ACCURACY * size else WRONG
