"""Time against the dimension and against the batch size, with sizes on both sides of where "auto" changes its mind."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import gpuproj
from gpuproj._bench import workloads
from gpuproj._bench.timing import interleaved

from . import common
from .peers import scipy_nnls

SIZES = (30, 60, 120, 212, 213, 300, 301, 512, 513, 799, 800, 1025)
BATCHES = (1, 4, 16, 45, 46, 200, 1000, 10_000)
BATCH_DIMENSION = 256


def _time(family: str, m: int, points: int) -> dict[str, Any]:
    A, Z = workloads.make(family, m, points=points)
    sample, z = Z[:8], Z[0] if points == 1 else Z
    runs = {"gpuproj": functools.partial(gpuproj.project, A, z), "scipy": functools.partial(scipy_nnls, A, sample)}
    times, results = interleaved(runs, 51 if m < 200 else 7 if m * points < 500 else 3)
    answers = zip(sample, np.atleast_2d(results["gpuproj"].coefficients), results["scipy"], strict=False)
    if (error := max(workloads.error(A, *answer) for answer in answers)) > 1e-8:
        raise AssertionError(f"{family}, m = {m}: error {error}")
    return {
        "family": family,
        "m": m,
        "points": points,
        "gpuproj": times["gpuproj"],
        "scipy": times["scipy"] * points / len(sample),
    }


def main() -> None:
    figure, rows = Figure(figsize=(10, 4), layout="constrained"), []
    sweeps = {
        "m": (workloads.DENSE, [(m, 1) for m in SIZES], "one point"),
        "points": (("paper", "gauss", "blur"), [(BATCH_DIMENSION, k) for k in BATCHES], f"m = {BATCH_DIMENSION}"),
    }
    for ax, (key, (families, cases, title)) in zip(figure.subplots(1, 2), sweeps.items(), strict=True):
        common.print_heading([f"{title}; {key} =", *(str(case[key == "points"]) for case in cases)])
        for family in families:
            series = [_time(family, *case) for case in cases]
            common.print_row([family, *(f"{row['scipy'] / row['gpuproj']:.1f}" for row in series)])
            rows += series
            colour, across = f"C{workloads.DENSE.index(family)}", [row[key] for row in series]
            ax.loglog(across, [row["gpuproj"] for row in series], "-", color=colour, label=family)
            ax.loglog(across, [row["scipy"] for row in series], ":", color=colour)
        ax.set(xlabel=key, ylabel="seconds", title=f"{title}: gpuproj solid, SciPy dotted")
        ax.legend(fontsize="small")
    common.save("scaling", {"rows": rows})
    figure.savefig(common.result_path("scaling.png"), dpi=100)


if __name__ == "__main__":
    main()
