"""Finds the coefficients that the result's type can hold, and has them judged in place of ours."""

from __future__ import annotations

from ..backends.types import EVERY, Array
from ..operators.base import FactoredOperator
from .batch import Batch, Measurement
from .generators import ImplicitGenerators

_BYTES_PER_ENTRY = 32  # of A: a dense copy, its unit generators, a face and its triangle


def representable_coefficients(batch: Batch) -> Array:
    """Return the caller's coefficients. If they had to be rounded, the batch is left describing the rounded ones."""
    xp, units, single = batch.backend.xp, batch.units, batch.problem.single
    coefficients = batch.coefficients(batch.x)
    if not (single or units.extreme):
        return coefficients
    if single:
        coefficients = coefficients.astype("float32").astype("float64")

    def measure() -> tuple[Measurement, Array]:
        coefficients[...] = xp.where(xp.isfinite(coefficients), coefficients, 0.0)
        measured = batch.measure(EVERY, units.unit_coefficients(coefficients))
        move_squared = batch.backend.squares(measured.image - batch.image, 1)
        return measured, batch.judge.survives_rounding(move_squared, batch.x)

    measured, survives = measure()
    spoilt = batch.converged & ~survives
    if single and not batch.terms.region.has_total and spoilt.any() and (dense := _dense_form(batch)):
        factors = units.coefficients(xp.ones_like(batch.x))
        for row in range(len(spoilt)):
            if spoilt[row]:
                one = slice(row, row + 1)
                is_free = batch.terms.region.of(one).inside(batch.x[one])[0]
                _round_jointly(dense, batch.x[row], is_free, factors[row], coefficients[row])
        coefficients[...] = batch.given_terms.region.clip(coefficients)
        measured, survives = measure()
    batch.converged &= survives
    batch.take(measured)
    return coefficients


def _dense_form(batch: Batch) -> FactoredOperator | None:
    """Move the batch to a dense copy of A, if it needs one and that fits."""
    generators, (m, n) = batch.problem.generators, batch.operator.shape
    if isinstance(generators, ImplicitGenerators) and batch.backend.has_room(_BYTES_PER_ENTRY * m * n):
        batch.move_to(generators.dense_copy(batch.backend))
    return batch.operator if isinstance(batch.operator, FactoredOperator) else None


def _round_jointly(operator: FactoredOperator, x: Array, is_free: Array, factors: Array, rounded: Array) -> None:
    """Put in `rounded` float32 values near x * factors, for one point's coefficients x of the unit generators.

    They are so large, and cancel so nearly, that plain rounding moves the point. This is Babai's nearest-plane
    rounding: each coefficient, from the largest down, makes up for the rounding of those before it as far as it can.
    """
    xp = operator.backend.xp
    face = xp.flatnonzero(is_free)
    face = face[xp.argsort(abs(x[face]))]
    wanted = x[face]
    if not 0 < len(face) <= operator.shape[0]:
        return
    triangle, errors = operator.backend.qr_triangle(operator.columns()[face].T), xp.zeros(len(face))
    for k in reversed(range(len(face))):
        j = face[k : k + 1]
        ideal = wanted[k] - (triangle[k] * errors).sum() / triangle[k, k]
        rounded[j] = (ideal * factors[j]).astype("float32")
        errors[k : k + 1] = rounded[j] / factors[j] - wanted[k]
