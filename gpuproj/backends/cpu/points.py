"""Shares points of any type and layout among the cores, for kernels that take only float64 rows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..types import Array
from . import threads

_CONVERTED_AT_ONCE = 1 << 17  # entries, which then stay in cache until the kernel has read them


def is_ready(array: Array) -> bool:
    return array.dtype == np.float64 and array.flags.c_contiguous and array.flags.aligned


def ready(array: Array) -> Array:
    return array if is_ready(array) else array.astype(np.float64, order="C")


def share_points(task: Callable[[slice, Array], None], cost: float, *inputs: Array) -> None:
    """The first input has a row for each point. Those that need converting are taken a few points at a time."""
    points = len(inputs[0])
    converted = sum(array[0].size for array in inputs if len(array) == points and not is_ready(array))
    height = max(1, _CONVERTED_AT_ONCE // converted) if converted else points

    def run_part(part: slice, stop: Array) -> None:
        for start in range(part.start, part.stop, height):
            task(slice(start, min(start + height, part.stop)), stop)

    threads.share(run_part, points, cost)
