"""Launches the kernels of kernels/monotone.cu."""

from __future__ import annotations

import math

import cupy

from ..types import Array
from .launch import launch_flat

_NEGLIGIBLE = 40  # exp(-40) is below rounding


def solve_tridiagonal(shift: float, factor: float, rows: Array) -> Array:
    k, m = rows.shape
    rate = 2 * math.asinh(math.sqrt(shift) / 2)
    window = math.ceil(_NEGLIGIBLE / rate)
    segments, weight, out = -(-m // window), factor / (2 * math.sinh(rate)), cupy.empty_like(rows)
    launch_flat(
        "monotone", "solve_tridiagonal", k * segments, rows, out, math.exp(-rate), weight, window, segments, k, m
    )
    return out


def pool_violators(y: Array, weights: Array | None, increasing: bool) -> tuple[Array, bool]:
    (k, m), sign = y.shape, 1.0 if increasing else -1.0
    mean, mass = cupy.empty_like(y), cupy.empty_like(y)
    link, first, last = (cupy.empty(y.shape, "int64") for _ in range(3))
    period = 1 if weights is None else weights.size
    launch_flat("monotone", "pool_start", y.size, y, weights, period, sign, mean, mass, link, y.size)
    half = 1
    while half < m:
        seams = (m + half - 1) // (2 * half)
        launch_flat("monotone", "pool_level", k * seams, mean, mass, link, first, last, half, seams, k, m)
        half *= 2
    fit = mass  # its work is done
    launch_flat("monotone", "pool_finish", y.size, mean, first, last, sign, fit, half // 2, y.size, m)
    return fit, bool(cupy.isfinite(fit).all())
