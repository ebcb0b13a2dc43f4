"""What the scripts share: the data sets, peak memory, and where results go."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpuproj._bench import machine
from gpuproj.backends.cpu import cores

RESULTS = Path(__file__).parent / "results"
DATA_SETS = {
    "jasper_ridge": "hyperspectral image",
    "breast560_signatures": "mutation signatures",
    "arsenic_xanes": "X-ray spectra",
    "illc1033": "small survey",
    "illc1850": "large survey",
}
FAMILY_NAMES = {
    "paper": "nearly orthogonal",
    "gauss": "Gaussian",
    "uniform": "correlated",
    "cond3": "condition 1e3",
    "cond6": "condition 1e6",
    "blur": "blur",
    "degenerate": "exact fit",
    "wide": "wide",
}
PAUSE = 0.15
"""Seconds between two timings, in which the last solver's BLAS threads stop spinning."""


def data_set(name: str) -> tuple[np.ndarray, np.ndarray] | None:
    """Return A and the points in rows, or None if GPUPROJ_DATA is not set."""
    if not (folder := os.environ.get("GPUPROJ_DATA")):
        return None
    with np.load(Path(folder, "data", f"{name}.npz")) as stored:
        return stored["A"], np.atleast_2d(stored["Z"])


def peak_bytes(run: Callable[[], Any]) -> int | None:
    """Return how far a call raises the resident memory at its peak, or None where the system cannot say."""

    def status(name: str) -> int:
        return 1024 * int(re.findall(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[0])

    try:
        Path("/proc/self/clear_refs").write_text("5")
        before = status("VmRSS")
    except OSError:
        run()
        return None
    run()
    return max(status("VmHWM") - before, 0)


def with_blas_threads(threads: int | None, run: Callable[[], np.ndarray]) -> np.ndarray:
    """None leaves BLAS as it is."""
    if threads is None:
        return run()
    with cores.blas().limit(limits=threads):
        return run()


def on_one_thread(run: Callable[[], np.ndarray]) -> np.ndarray:
    """Every solver counts the cores that it is allowed, or asks BLAS."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(allowed)])
    try:
        return with_blas_threads(1, run)
    finally:
        os.sched_setaffinity(0, allowed)


def result_path(name: str) -> Path:
    RESULTS.mkdir(exist_ok=True)
    return RESULTS / name


def save(name: str, report: dict[str, Any]) -> None:
    path = result_path(f"{name}.json")
    path.write_text(
        json.dumps({"machine": machine.describe("piqp", "adelie", "daqp", "spams-bin"), **report}, indent=1)
    )
    print(f"saved {path}")


def print_row(cells: Iterable[Any]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_heading(cells: Sequence[str]) -> None:
    print()
    print_row(cells)
    print_row(["---"] * len(cells))


def duration(seconds: float) -> str:
    unit, size = ("s", 1) if seconds >= 0.9995 else ("ms", 1e-3) if seconds >= 0.9995e-3 else ("µs", 1e-6)
    return f"{seconds / size:.3g} {unit}"
