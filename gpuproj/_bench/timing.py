"""Medians of interleaved runs."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

Key = TypeVar("Key")


def interleaved(
    runs: Mapping[Key, Callable[[], Any]], repeats: int, pause: float = 0.0, warm_up: bool = True
) -> tuple[dict[Key, float], dict[Key, Any]]:
    """Return each run's median time in seconds, and its last result.

    Taking turns spreads the machine's drift over all of them. A pause lets the last one's BLAS threads stop spinning.
    """
    results = {name: run() for name, run in runs.items()} if warm_up else {}
    times: dict[Key, list[float]] = {name: [] for name in runs}
    for _ in range(repeats):
        for name, run in runs.items():
            if pause:
                time.sleep(pause)
            results.pop(name, None)
            start = time.perf_counter()
            results[name] = run()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(values) for name, values in times.items()}, results
