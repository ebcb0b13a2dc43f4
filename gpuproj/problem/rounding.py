"""Finds the coefficients that the result's type can hold, and has them judged in place of ours."""

from __future__ import annotations

from ..backends.base import Backend
from ..backends.fusion import fused
from ..backends.types import EVERY, Array
from ..operators.faces import PaddedFaces, padded_faces
from ..operators.factored import FactoredOperator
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
        for faces in padded_faces(dense, batch.terms.region.inside(batch.x) & spoilt[:, None], order=abs(batch.x)):
            rounded = _rounded_jointly(dense, faces, batch.x[faces.rows], factors[faces.rows])
            coefficients[faces.rows] = faces.with_values(coefficients[faces.rows], rounded)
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


def _rounded_jointly(operator: FactoredOperator, faces: PaddedFaces, x: Array, factors: Array) -> Array:
    """Return, on each face, float32 values near x * factors, for coefficients x of the unit generators.

    They are so large, and cancel so nearly, that plain rounding moves the point. This is Babai's nearest-plane
    rounding: each coefficient, from the largest down, makes up for the rounding of those before it as far as it can.
    """
    backend, xp = operator.backend, operator.backend.xp
    wanted, factors = faces.take(x), xp.take_along_axis(factors, faces.generators, axis=1)
    columns, to_unit_length = operator.unrounded_columns(faces.generators)
    triangles = faces.triangles(columns * to_unit_length[..., None])
    rounded, errors = xp.zeros_like(wanted), xp.zeros_like(wanted)
    for k in reversed(range(wanted.shape[1])):
        row = triangles[:, k]
        rounded[:, k], errors[:, k] = _rounded_next(backend, row, row[:, k], errors, wanted[:, k], factors[:, k])
    return rounded


@fused
def _rounded_next(
    backend: Backend, row: Array, pivot: Array, errors: Array, wanted: Array, factor: Array
) -> tuple[Array, Array]:
    ideal = wanted - backend.dots(row, errors) / pivot
    rounded = (ideal * factor).astype("float32")
    return rounded, rounded / factor - wanted
