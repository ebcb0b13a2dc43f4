"""Brings vectors of any magnitude into the range where their squares are safe, without rounding them."""

from __future__ import annotations

from numpy.typing import DTypeLike

from ..backends.base import Backend
from ..backends.finite import not_finite
from ..backends.types import Array

TAME_LENGTH = 1e60
"""Within this factor of one, a product of several lengths or their squares stays inside the range of float64."""
TAME_SINGLE_LENGTH = 1e8
"""The same for float32."""


def is_tame(least_square: float, most_square: float, dtype: DTypeLike) -> bool:
    """Return whether vectors of this type, with squared lengths in this range, can stay as they are."""
    return least_square > 1 / _limit(dtype) and most_square < _limit(dtype)


def _limit(dtype: DTypeLike) -> float:
    return (TAME_SINGLE_LENGTH if dtype == "float32" else TAME_LENGTH) ** 2


def tame(
    backend: Backend, array: Array, axis: int, name: str, squares: Array | None = None
) -> tuple[Array, Array, Array | None]:
    """Return the array, the lengths of its vectors along `axis`, and the powers of two taken out of them.

    The powers are None, and the array is not copied, unless some vector is extreme. `squares` are the squared lengths,
    if the caller has them.
    """
    xp, limit = backend.xp, _limit(array.dtype)
    squares = backend.squares(array, axis) if squares is None else squares
    least, most = backend.summarise(least=[squares], most=[squares])
    if not array.size or is_tame(least, most, array.dtype):
        return array, xp.sqrt(squares), None
    peaks = xp.maximum(array.max(axis=axis), -array.min(axis=axis))
    if not (xp.isfinite(peaks) & ~xp.isnan(squares)).all():
        raise not_finite(name, array)
    if ((peaks == 0) | ((squares > 1 / limit) & (squares < limit))).all():
        return array, xp.sqrt(squares), None
    backend.require_memory(array.nbytes, f"Rescaling {name}")
    exponents = xp.frexp(peaks)[1]
    array = xp.ldexp(array, -xp.expand_dims(exponents, axis))
    return array, xp.sqrt(backend.squares(array, axis)), exponents


def reciprocal(backend: Backend, lengths: Array) -> Array:
    """Return 1 / lengths, with 1 for a zero vector."""
    return 1 / backend.xp.where(lengths > 0, lengths, 1.0)


def padded_scale(backend: Backend, lengths: Array, least_share: float) -> Array:
    """Return 1 / lengths, as if none were below a share of the longest along the last axis, and none were zero."""
    raised = backend.xp.maximum(lengths, least_share * lengths.max(axis=-1, keepdims=True))
    return scale_with_zeros(backend, reciprocal(backend, raised), lengths > 0)


def scale_with_zeros(backend: Backend, scale: Array, nonzero: Array) -> Array:
    """Give each zero vector the greatest scale of the others along the last axis."""
    xp = backend.xp
    greatest = xp.where(nonzero, scale, 0.0).max(axis=-1, keepdims=True)
    return xp.where(nonzero, scale, xp.where(greatest > 0, greatest, 1.0))
