"""Finds the gaps in z, which are its NaN and masked entries."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..backends import home_of
from ..backends.finite import not_finite
from ..backends.types import Array
from ..problem.spread import Spread

_SCANNED_AT_ONCE = 1 << 18  # entries, which then stay in cache


class Gaps(NamedTuple):
    is_void: Array
    """The points that get no answer."""
    common: Array | None
    """The gaps of the other points, if they all have the same."""


def unmasked(z: object) -> object:
    """Put NaN in place of masked entries, in a copy."""
    if isinstance(z, list | tuple) and any(isinstance(row, np.ma.MaskedArray) for row in z):
        return [unmasked(row) for row in z]
    if not (isinstance(z, np.ma.MaskedArray) and z.dtype.kind in "fiub"):
        return z
    return np.ma.filled(z.astype(z.dtype if z.dtype.kind == "f" else np.float64, copy=False), np.nan)


def find(z: Array, batch: tuple[int, ...], weights: Spread | None, nan_policy: str) -> Gaps | None:
    """Take the points in rows. Return None if they have no gaps."""
    home = home_of(z)
    xp, height = home.xp, max(1, _SCANNED_AT_ONCE // max(z.shape[1], 1))
    is_void, common, any_gaps, are_alike = xp.zeros(len(z), "bool"), None, False, True
    for start in range(0, len(z), height):
        rows = slice(start, min(start + height, len(z)))
        is_gap = ~xp.isfinite(z[rows])
        if is_gap.any():
            if xp.isinf(z[rows]).any():
                error = not_finite("z", xp.where(xp.isnan(z), 0, z).reshape(*batch, -1))
                raise ValueError(f"z{list(error.index)} is {error.value}: nan_policy covers NaN, but not infinity")
            counts = ~is_gap if weights is None else ~is_gap & (weights.take(rows, home) > 0)
            is_void[rows], any_gaps = is_gap.any(axis=1) & ~(counts.any(axis=1) & (nan_policy == "omit")), True
            is_gap = is_gap[~is_void[rows]]
        if are_alike and len(is_gap):
            common = is_gap[0] if common is None else common
            are_alike = bool((is_gap == common).all())
    if not any_gaps:
        return None
    return Gaps(is_void, (xp.zeros(z.shape[1], "bool") if common is None else common) if are_alike else None)
