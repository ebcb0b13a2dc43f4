"""Time against the dimension and against the batch size, with sizes on both sides of where "auto" changes its mind."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

import gpuproj
from gpuproj._bench import workloads
from gpuproj._bench.timing import interleaved

from . import common, pictures
from .peers import scipy_nnls

SIZES = (30, 60, 120, 212, 300, 362, 363, 512, 513, 799, 800, 1025)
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


def _sweep(heading: str, key: str, families: Sequence[str], cases: list[tuple[int, int]]) -> dict[str, pictures.Rows]:
    common.print_heading([heading, *(str(case[key == "points"]) for case in cases)])
    found = {}
    for family in families:
        found[family] = [_time(family, *case) for case in cases]
        ratios = (f"{row['scipy'] / row['gpuproj']:.1f}" for row in found[family])
        common.print_row([common.FAMILY_NAMES[family], *ratios])
    return found


def main() -> None:
    by_size = _sweep("rows of A", "m", workloads.DENSE, [(m, 1) for m in SIZES])
    by_batch = _sweep("points", "points", ("paper", "gauss", "blur"), [(BATCH_DIMENSION, k) for k in BATCHES])
    common.save("scaling", {"rows": [row for rows in (*by_size.values(), *by_batch.values()) for row in rows]})
    pictures.scaling(by_size, by_batch).savefig(common.result_path("scaling.png"), dpi=100)


if __name__ == "__main__":
    main()
