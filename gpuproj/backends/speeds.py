"""About how fast a device does dense work. It decides how the work is cut up, and never what is certified."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike


class Speeds(NamedTuple):
    double_rate: float
    """Multiply-adds a second in a large product of float64 matrices."""
    single_rate: float
    longest_call_seconds: float
    """Ctrl-C, a progress bar and a display's watchdog get through only between two library calls."""

    def call_work(self, dtype: DTypeLike) -> float:
        """Return the most multiply-adds for one library call."""
        return self.longest_call_seconds * (self.single_rate if np.dtype(dtype) == np.float32 else self.double_rate)


CPU_SPEEDS = Speeds(double_rate=7e10, single_rate=1.4e11, longest_call_seconds=0.15)
"""Estimated for two cores with AVX-512."""

GPU_SPEEDS = Speeds(double_rate=2.5e13, single_rate=2.5e13, longest_call_seconds=0.5)
"""Estimated for an H100. A GPU that reports its clock gets its own rates."""
