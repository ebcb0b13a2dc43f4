"""Solves a QP whose Q the solvers have refused, if only rounding is to blame or if it is convex once the sum is fixed.

That is seldom needed, and costs the eigenvalues of Q in any case, so Q is mended on the host, a matrix at a time.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from .. import backends
from .._errors import NotSemidefinite, warn
from ..backends import CPU
from ..backends.base import SINGLE_EPS
from ..backends.types import Array, Matrix
from ..engine.solution import QuadraticSolution
from ..operators import semidefinite
from ..problem.generators import ImplicitGenerators
from ..problem.quadratic import precision_of
from . import arrays

_LARGEST_COPY = 4096  # variables of a sparse or matrix-free Q; the eigenvalues of more would take over ten seconds

# Errors of e in the entries lower an eigenvalue by about e sqrt(n).
_SAVED_ERROR = 4e-5  # relative to the diagonal: a few times what six significant digits leave
_SAVED_DECIMALS = range(5, 16)  # with fewer, the entries may well be exact
_MOST_REPAIR = 0.1  # of the greatest entry, however few digits of it were saved
_REPAIR = 2  # times the dip; Q is then definite, so rounding in b cannot make the problem unbounded


class _Mended(NamedTuple):
    """Q + diag(shift) + u1' + 1u' is semidefinite. Where the sum is fixed, u adds only a linear term."""

    shift: Array
    u: Array


def _sizes(Q: Array) -> Array:
    """Return the diagonal of a semidefinite Q, and for any other Q what its rows suggest for it."""
    peaks = abs(Q).max(axis=1)
    return np.maximum(abs(Q.diagonal()), (abs(Q) * (abs(Q) / np.where(peaks > 0, peaks, 1))).max(axis=1))


def _unit_dip(Q: Array) -> float:
    """Return how far the least eigenvalue is below zero, for Q scaled to a unit diagonal."""
    sizes = _sizes(Q)
    scale = 1 / np.sqrt(np.where(sizes > 0, sizes, 1))
    return -float(CPU.eigenvalues(Q * scale * scale[:, None])[0])


def _last_decimal(Q: Array) -> float:
    """Return the unit of the last decimal place if Q was saved with a fixed number of them, or else zero."""
    return next((10.0**-places for places in _SAVED_DECIMALS if np.array_equal(Q.round(places), Q)), 0.0)


def _shift(Q: Array, precision: float) -> Array | None:
    """Return what the diagonal needs for Q to be semidefinite, or None if rounding does not explain so much."""
    n, dip = len(Q), _unit_dip(Q)
    if dip <= semidefinite.allowed_dip(n, precision, 0.0) / 2:
        return np.zeros(n)
    if dip <= _SAVED_ERROR * n**0.5:
        return _REPAIR * dip * _sizes(Q)
    dip = -float(CPU.eigenvalues(Q)[0])  # fixed decimals leave small variances with few digits
    is_explained = 0 < dip <= min(_last_decimal(Q) * n**0.5, _MOST_REPAIR * abs(Q).max())
    return np.full(n, _REPAIR * dip) if is_explained else None


def _for_sum(Q: Array) -> Array:
    """Return the u that takes all curvature across the sum out of Q, and puts a little back that is positive.

    It is taken out along a direction among the least curved variables, so that those keep their digits.
    """
    sizes = _sizes(Q)
    weights = sizes.min() / sizes if sizes.all() else 1.0 * (sizes == 0)
    across = weights / weights.sum()
    return (across @ Q @ across + sizes.min() / weights.sum()) / 2 - Q @ across


def _refusal(Q: Array, place: tuple[int, ...], has_total: bool) -> ValueError:
    if has_total:
        Q = Q - Q.mean(axis=0) - Q.mean(axis=1, keepdims=True) + Q.mean()
    least, most = CPU.eigenvalues(Q)[[0, -1]]
    where = "among the moves that keep the total, " * has_total
    return semidefinite.indefinite(f"{where}its eigenvalues range from {least:.3g} to {most:.3g}", place)


def _mended(Q: Array, precision: float, has_total: bool, place: tuple[int, ...]) -> _Mended:
    """Of the ways that work, one that changes nothing comes first."""
    ways = [np.zeros(len(Q)), *([_for_sum(Q)] if has_total else [])]
    found = [_Mended(shift, u) for u in ways if (shift := _shift(Q + u + u[:, None], precision)) is not None]
    if not found:
        raise _refusal(Q, place, has_total) from None
    return min(found, key=lambda way: bool(way.shift.any()))


def _entries(matrix: Matrix, error: NotSemidefinite) -> Array:
    home = backends.home_of(matrix)
    if not (arrays.is_sparse(matrix) or arrays.is_linear_operator(matrix)):
        return CPU.asarray(cast(Array, matrix), "float64")
    if matrix.shape[0] > _LARGEST_COPY:
        raise error
    with home.active():
        return CPU.asarray(cast(ImplicitGenerators, arrays.as_generators(matrix, (), True)).entries(home), "float64")


def _has_single_asymmetry(Q: Array) -> bool:
    """Return whether Q was worked out in float32, and is as symmetric as that allows."""
    lengths = np.sqrt(abs(Q.diagonal(axis1=-2, axis2=-1)))
    allowed = semidefinite.usual_asymmetry(SINGLE_EPS) / 2 * lengths[..., None] * lengths[..., None, :]
    return np.array_equal(Q.astype("float32"), Q) and bool((abs(Q - Q.swapaxes(-1, -2)) <= allowed).all())


def solve_mended(
    error: NotSemidefinite, matrix: Matrix, b: object, total: object, solve: Callable[[Array, Array], QuadraticSolution]
) -> QuadraticSolution:
    """Return solve(Q, b) for a mended Q, with the gradient and the objective of the Q that was given."""
    with np.errstate(all="ignore"):
        given, precision = _entries(matrix, error), precision_of(matrix)
        is_rounded = np.isfinite(given).all() and _has_single_asymmetry(given)
        if not np.isfinite(given).all() or (error.is_asymmetric and not is_rounded):
            raise error
        symmetric, places = given / 2 + given.swapaxes(-1, -2) / 2, np.ndindex(given.shape[:-2])
        each = [_mended(symmetric[place], precision, total is not None, place) for place in places]
    shift, u = (np.reshape(parts, given.shape[:-1]) for parts in zip(*each, strict=True))
    Q = symmetric if is_rounded else given
    if size := max(shift.max(), abs(Q - given).max() * (precision < SINGLE_EPS)):
        warn(
            f"Q is not quite positive semidefinite and symmetric, as happens when it has been rounded. It was repaired "
            f"by changing its entries by up to {size:.1e}, where the greatest is {abs(given).max():.1e}.",
            RuntimeWarning,
        )
    Q = Q + shift[..., None] * np.eye(shift.shape[-1]) + u[..., None] + u[..., None, :]

    b, matrix_home = arrays.written_out(b, "b"), backends.home_of(matrix)
    home, total = backends.home_of(b), CPU.asarray(arrays.real_array(0 if total is None else total, "total"))
    with matrix_home.active():
        Q = matrix_home.asarray(Q, "float32" if precision == SINGLE_EPS else "float64")
    with home.active():
        slope = b - home.asarray(total[..., None] * u)
        found = solve(Q, slope.astype("float32" if precision_of(b) == SINGLE_EPS else "float64"))
        x = found.coefficients
        gradient = found.gradient - home.asarray(shift) * x - (home.asarray(u) * x).sum(axis=-1, keepdims=True)
        objective = (x * (gradient + b)).sum(axis=-1) / 2
        return replace(found, gradient=gradient.astype(x.dtype), objective=objective.astype(x.dtype))
