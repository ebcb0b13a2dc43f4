"""Launches the kernels of kernels/monotone.cu and kernels/pooling.cu."""

from __future__ import annotations

import math
from typing import NamedTuple

import cupy

from ..types import Array
from .launch import block_size, launch, launch_flat

_NEGLIGIBLE = 40  # exp(-40) is below rounding
_LONG_RUN = 64  # entries; one thread walks along a shorter run in about the time that a thread block needs to start


class _Blocks(NamedTuple):
    """kernels/pooling.cu explains it."""

    mean: Array
    mass: Array
    link: Array
    is_head: Array
    pooled_first: Array
    pooled_last: Array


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
    link, first, last = (cupy.empty(y.shape, "int64") for _ in range(3))
    blocks = _Blocks(cupy.empty_like(y), cupy.empty_like(y), link, cupy.empty(y.shape, "bool"), first, last)
    period = 1 if weights is None else weights.size
    launch_flat("pooling", "pool_start", y.size, y, weights, period, sign, blocks, y.size)
    half = 1
    while half < m:
        seams = (m + half - 1) // (2 * half)
        if half < _LONG_RUN:
            launch_flat("pooling", "pool_short_runs", k * seams, blocks, half, seams, k, m)
        else:
            launch("pooling", "pool_long_runs", k * seams, block_size(half), blocks, half, seams, m)
        half *= 2
    fit = blocks.mass  # its work is done
    launch_flat("pooling", "pool_finish", y.size, blocks, sign, fit, half // 2, y.size, m)
    return fit, bool(cupy.isfinite(fit).all())
