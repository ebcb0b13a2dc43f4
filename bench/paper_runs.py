"""The paper's planted problems and its stopping rule (section 5.2)."""

from __future__ import annotations

import statistics
import time
from typing import Any

import numpy as np

from gpuproj import backends, paper
from gpuproj._bench.machine import is_emulated

TOLERANCES = (1e-7, 1e-10, 1e-13)
_MAX_STEPS = 100_000


def solution_and_start(m: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    return rng.uniform(-1e6, 1e6, m), rng.uniform(-1e6, 1e6, m)


def timeable(device: str) -> bool:
    if emulated := is_emulated(backends.named(device)):
        print("This device is hostcuda, whose times mean nothing: only iterations are reported.")
    return not emulated


def race(
    A: Any, z: np.ndarray, u: np.ndarray, x0: np.ndarray, method: str, device: str, repeats: int
) -> tuple[list[int], list[float]]:
    """Return the iterations and the median seconds until |u - x| / |u| is below each tolerance. Set-up counts."""
    backend, size = backends.named(device), np.linalg.norm(u)
    with backend.active():
        A = backend.asarray(A) if isinstance(A, np.ndarray) else A
        z, u, x0 = map(backend.asarray, (z, u, x0))
        runs = []
        for _ in range(repeats):
            backend.synchronize()
            start, steps, seconds = time.perf_counter(), [], []
            for step, x in enumerate(paper.iterates(A, z, method, x0), 1):
                error = float(backend.squares((u - x)[None], 1)[0]) ** 0.5 / size
                while len(steps) < len(TOLERANCES) and error < TOLERANCES[len(steps)]:
                    steps.append(step)
                    seconds.append(time.perf_counter() - start)
                if len(steps) == len(TOLERANCES):
                    break
                if step == _MAX_STEPS:
                    raise RuntimeError(f"{method} is at {error:.1e} after {step} steps")
            runs.append(seconds)
    return steps, [statistics.median(column) for column in zip(*runs, strict=True)]
