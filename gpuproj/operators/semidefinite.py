"""Checks that Q is symmetric and semidefinite, and finds the floor that must be put under its curvature.

All of it is decided for Q scaled to a unit diagonal, so the units of the variables do not matter.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._errors import NotSemidefinite
from ..backends.base import EPS, Backend
from ..backends.finite import check_finite
from ..backends.types import Array
from .scaling import padded_scale

ROUNDINGS = 16
"""Times the norm of Q: the curvature, and the share of a product with Q, that rounding may account for."""

_ASYMMETRY_NOISE = 1000  # roundings, which the products that built Q may leave
_MOST_ASYMMETRY = 1e-3  # more is taken for a mistake, however ill-conditioned Q is
_ZERO_EIGENVALUE = 4  # roundings of a float32 Q, below which it counts as singular
_NEGATIVE_EIGENVALUE, _MOST_ROWS = 10, 10_000  # roundings for each row up to so many, beyond which one is negative
_FLOOR_OVER_NEGATIVE = 8  # so that along a flat direction the floor is most of the curvature
_CHECKED_AT_ONCE = 1 << 18  # entries of a stack, which then stay in cache
_BYTES_PER_ENTRY = 40  # of what is checked at once

_LANCZOS_STEPS = 100
_LOG_RISK = -14  # of missing a negative eigenvalue: about one in a million


class Curvature(NamedTuple):
    """What is known of a unit Q. Each array has an entry for each matrix."""

    floor: Array
    """With this added to its diagonal, Q has a Cholesky factor."""
    norm: Array
    """The greatest squared length of a row, which is seldom much below the norm."""
    definite: Array


class UnitStack(NamedTuple):
    matrices: Array
    """Symmetric, with the floor added."""
    scale: Array
    lengths: Array
    """The roots of their diagonals, without the floor."""
    floor: Array
    norm: Array
    definite: Array


def floor_for(norm: Array | float, definite: Array | bool, precision: float) -> Array | float:
    return norm * (EPS * definite + ROUNDINGS * precision * (1 - definite * 1))


def least_definite(precision: float) -> float:
    """Return the share of the norm that the least eigenvalue must exceed."""
    return max(_ZERO_EIGENVALUE * precision, ROUNDINGS * EPS)


def usual_asymmetry(precision: float) -> float:
    """An inverse that was a part of Q leaves more than the products do, and its conditioning may not show in Q."""
    return max(EPS**0.5, _ASYMMETRY_NOISE * precision)


def allowed_dip(n: int, precision: float, asymmetry: float) -> float:
    """Return how far below zero rounding may put an eigenvalue."""
    return min(n, _MOST_ROWS) * max(_NEGATIVE_EIGENVALUE * precision, asymmetry)


def asymmetric(evidence: str) -> ValueError:
    return NotSemidefinite(
        f"Q is not symmetric: {evidence}. For a QP, pass (Q + Q.T) / 2, which has the same objective, or fill in the "
        "other triangle if Q holds only one. An LCP with an asymmetric matrix is a different problem, which is for "
        "solve_lcp.",
        is_asymmetric=True,
    )


def unequal_entries(place: tuple[int, ...], i: int, j: int, upper: float, lower: float) -> ValueError:
    return asymmetric(f"Q{[*place, i, j]} is {upper} but Q{[*place, j, i]} is {lower}")


def indefinite(evidence: str, place: tuple[int, ...] = ()) -> ValueError:
    which = f"Q{list(place)}" if place else "Q"
    return NotSemidefinite(
        f"{which} is indefinite, but must be positive semidefinite: {evidence}. If that comes from noise in its "
        "entries, set its negative eigenvalues to zero, or add enough to its diagonal to cancel the least one. "
        "If not, the problem is not convex, and gpuproj does not solve it."
    )


def negative_eigenvalue(bound: float, place: tuple[int, ...] = ()) -> ValueError:
    return indefinite(f"scaled to a unit diagonal, it has an eigenvalue of {bound:.3g} or less", place)


def checked_stack(backend: Backend, Q: Array, precision: float, least_share: float) -> UnitStack:
    """Take one dense matrix or a stack of them, on any device.

    `precision` is the rounding of its type, and `least_share` is that of `padded_scale`.
    """
    xp, lead, n = backend.xp, Q.shape[:-2], Q.shape[-1]
    count, at_once = math.prod(lead), max(1, _CHECKED_AT_ONCE // n**2)
    backend.require_memory(8 * Q.size + _BYTES_PER_ENTRY * n * n * min(count, at_once), "Checking Q")
    check_finite("Q", Q)
    flat = Q.reshape(count, n, n)

    def check(start: int) -> UnitStack:
        part = backend.asarray(flat[start : start + at_once], "float64")
        return _checked(
            backend, part, precision, least_share, lambda i: tuple(map(int, np.unravel_index(start + i, lead)))
        )

    first = check(0)
    if count <= at_once:
        return first
    whole = UnitStack(*(xp.empty((count, *array.shape[1:]), array.dtype) for array in first))

    def store(piece: int) -> None:
        for target, array in zip(whole, check(piece * at_once) if piece else first, strict=True):
            target[piece * at_once : (piece + 1) * at_once] = array

    backend.for_each(store, -(-count // at_once))
    return whole


def _have_factors(backend: Backend, stack: Array, shifts: Array) -> Array:
    if len(stack) > 1:
        return backend.are_definite(stack, shifts)
    shifted = stack[0].copy()
    shifted.reshape(-1)[:: len(shifted) + 1] += shifts
    return backend.xp.full(1, backend.cholesky(shifted) is not None)


def _checked(
    backend: Backend, Q: Array, precision: float, least_share: float, place_of: Callable[[int], tuple[int, ...]]
) -> UnitStack:
    xp, (k, n, _) = backend.xp, Q.shape
    lengths = xp.sqrt(abs(Q.diagonal(axis1=1, axis2=2)))
    nonzero, scale = lengths > 0, xp.ascontiguousarray(padded_scale(backend, lengths, least_share))
    halves = Q * scale[:, :, None]
    halves *= scale[:, None, :] / 2
    unit = xp.ascontiguousarray(halves + halves.swapaxes(1, 2))
    halves -= unit / 2
    skew = xp.abs(halves, out=halves).reshape(k, n * n)
    asymmetry, row_squares = 4 * skew.max(axis=1), backend.squares(unit.reshape(k * n, n), 1).reshape(k, n)
    norm = xp.maximum(row_squares.max(axis=1), 1.0)

    definite = _have_factors(backend, unit, -least_definite(precision) * norm)
    floor, is_plain = xp.asarray(floor_for(norm, definite, precision)), definite
    if not definite.all():
        is_impossible = ~xp.isfinite(norm) | (~nonzero & (unit != 0).any(axis=2)).any(axis=1)
        is_plain = _have_factors(backend, unit, floor / 2) & ~is_impossible
    doubtful = xp.flatnonzero(~is_plain | (asymmetry > usual_asymmetry(precision)))
    for index in (int(doubtful[i]) for i in range(len(doubtful))):
        is_possible = bool(xp.isfinite(norm[index])) and not (~nonzero[index, :, None] & (unit[index] != 0)).any()
        values = backend.eigenvalues(unit[index]) if is_possible else xp.full(1, -math.inf)
        least, most, worst = float(values[0]), float(values[-1]), float(asymmetry[index])
        of_an_inverse = min(most / least * precision, _MOST_ASYMMETRY) if least > 0 else 0.0
        if worst > max(usual_asymmetry(precision), of_an_inverse):
            i, j = sorted(divmod(int(skew[index].argmax()), n))
            raise unequal_entries(place_of(index), i, j, float(Q[index, i, j]), float(Q[index, j, i]))
        if least < -allowed_dip(n, precision, worst):
            raise negative_eigenvalue(least, place_of(index))
        floor[index] = max(float(floor[index]), -_FLOOR_OVER_NEGATIVE * least)
    unit.reshape(k, n * n)[:, :: n + 1] += floor[:, None]
    return UnitStack(unit, scale, lengths * scale, floor, norm, definite)


def least_ritz_value(backend: Backend, product: Callable[[Array], Array], start: Array) -> tuple[float, bool]:
    """Return an upper bound on the least eigenvalue, by Lanczos steps from a random row, and whether Q is definite.

    Kuczynski and Wozniakowski bound the chance that so many steps have missed an eigenvalue so far below the rest.
    """
    n, diagonal, beside = start.shape[1], [], [0.0]
    previous, vector = backend.xp.zeros_like(start), start / backend.squares(start, 1) ** 0.5
    for step in range(1, min(_LANCZOS_STEPS, n) + 1):
        rest = product(vector) - beside[-1] * previous
        diagonal.append(float(backend.dots(rest, vector)[0]))
        rest -= diagonal[-1] * vector
        values = np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside[1:], -1))
        beside.append(float(backend.squares(rest, 1)[0]) ** 0.5)
        least, most = float(values[0]), float(abs(values).max())
        if least > 0 and math.log(2 * n**0.5) - (least / most) ** 0.5 * (2 * step - 1) < _LOG_RISK:
            return least, True
        if not beside[-1] > EPS * most:  # the steps have seen every eigenvalue that the start has a part of
            return least, least > EPS**0.5 * most
        previous, vector = vector, rest / beside[-1]
    return least, False
