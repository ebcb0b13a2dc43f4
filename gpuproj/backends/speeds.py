"""About how fast a device does dense work. It decides how work is done and cut up, and never what is certified."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike


class Speeds(NamedTuple):
    bandwidth: float
    """Bytes of memory a second."""
    double_rate: float
    """Multiply-adds a second in a large product of float64 matrices."""
    single_rate: float
    least_step_seconds: float
    """What the host takes over the calls of a step, however small they are."""
    look_seconds: float
    """What it loses by waiting for a result."""
    column_seconds: float
    """For each column of a Cholesky factor, which must wait for the one before."""
    packing_seconds: float
    """For each entry of a matrix, which a CPU's BLAS rearranges before it multiplies several points by it."""
    longest_call_seconds: float
    """Ctrl-C, a progress bar and a display's watchdog get through only between two library calls."""

    def rate(self, dtype: DTypeLike) -> float:
        return self.single_rate if np.dtype(dtype) == np.float32 else self.double_rate

    def call_work(self, dtype: DTypeLike) -> float:
        """Return the most multiply-adds for one library call."""
        return self.longest_call_seconds * self.rate(dtype)

    def reading(self, entries: float, dtype: DTypeLike) -> float:
        """Return the seconds for which so many entries keep the memory busy."""
        return entries * np.dtype(dtype).itemsize / self.bandwidth

    def product(self, entries: float, points: int, dtype: DTypeLike) -> float:
        """Return the seconds that it takes to multiply some points by a matrix."""
        packing = self.packing_seconds if points > 1 else 0.0
        return self.reading(entries, dtype) + entries * (packing + (points - 1) / self.rate(dtype))


CPU_SPEEDS = Speeds(
    bandwidth=2.5e10,
    double_rate=3.5e10,
    single_rate=7e10,
    least_step_seconds=3e-5,
    look_seconds=0.0,
    column_seconds=5e-7,
    packing_seconds=2.8e-10,
    longest_call_seconds=0.3,
)
"""Measured on two cores of an AMD EPYC."""

GPU_SPEEDS = Speeds(
    bandwidth=3e12,
    double_rate=2.5e13,
    single_rate=2.5e13,
    least_step_seconds=3e-5,
    look_seconds=6e-5,
    column_seconds=7e-7,
    packing_seconds=0.0,
    longest_call_seconds=0.5,
)
"""Estimated for an H100. A GPU that reports its clocks gets its own first three."""
