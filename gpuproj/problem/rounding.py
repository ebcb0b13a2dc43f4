"""Rounds coefficients to float32 when they are so large, and cancel so nearly, that plain rounding moves the point."""

from __future__ import annotations

from ..backends.base import Array
from ..operators.base import FactoredOperator


def round_jointly(operator: FactoredOperator, x: Array, factors: Array) -> Array:
    """Return float32 values near x * factors, for one point's coefficients x of the unit generators.

    This is Babai's nearest-plane rounding: each coefficient, from the largest down, makes up for the rounding of those
    before it as far as its generator can.
    """
    xp = operator.backend.xp
    face = xp.flatnonzero(x)
    face = face[xp.argsort(x[face])]
    rounded, wanted = (x * factors).astype("float32"), x[face]
    if not 0 < len(face) <= operator.shape[0]:
        return rounded
    triangle, errors = xp.linalg.qr(operator.columns()[face].T, mode="r"), xp.zeros(len(face))
    for k in reversed(range(len(face))):
        j = face[k : k + 1]
        ideal = wanted[k] - (triangle[k] * errors).sum() / triangle[k, k]
        rounded[j] = xp.maximum(ideal, 0) * factors[j]
        errors[k : k + 1] = rounded[j] / factors[j] - wanted[k]
    return rounded
