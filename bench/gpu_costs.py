"""Counts what the benchmark's problems ask of a GPU. It runs on hostcuda, and so states no time.

`make gpu-costs` runs it. With arguments, it takes only the rows whose name holds one of them.
"""

from __future__ import annotations

import sys

import cupy
import hostcuda
import numpy as np

import gpuproj
from gpuproj._bench import job_table, workloads
from gpuproj._bench.jobs import JOBS

from . import common

_JOB_HEADING = "job", "points", "calls", "waits", "MB up", "MB down", "difference from the CPU"
_SQUARE_HEADING = "matrix", "points", "calls", "waits"
_SQUARES = {
    f"{title}, {size:,} × {size:,}": (family, size, points)  # noqa: RUF001 - the manual's sign for a shape
    for title, family, size, points in [
        ("Gaussian", "gauss", 256, 200),
        ("Gaussian", "gauss", 560, 64),
        ("Gaussian", "gauss", 840, 50),
        ("Gaussian", "gauss", 2000, None),
        ("Gaussian", "gauss", 2100, 140),
        ("blur", "blur", 1000, None),
    ]
}


def _points_calls_waits(points: int, counts: hostcuda.Counts) -> list[str]:
    return [f"{number:,}" for number in (points, counts.kernels.total() + counts.library.total(), counts.syncs)]


def job_row(name: str) -> list[str]:
    job = JOBS[name](np.random.default_rng(0))
    with hostcuda.count() as counts:
        found = job.solve("cuda")
    megabytes = (f"{size / 1e6:,.2f}" for size in (counts.h2d_bytes, counts.d2h_bytes))
    return [*_points_calls_waits(len(job.Z), counts), *megabytes, f"{job.difference(found, job.solve()):.0e}"]


def square_row(name: str) -> list[str]:
    family, size, points = _SQUARES[name]
    A, Z = map(cupy.asarray, workloads.make(family, size, points=points))
    with hostcuda.count() as counts:
        gpuproj.project(A, Z)
    return _points_calls_waits(points or 1, counts)


def main() -> None:
    hostcuda.settings.find_races = False  # the tests look for them, and it would take several times as long
    try:
        wanted = job_table.named(sys.argv[1:], [*JOBS, *_SQUARES], "bench.gpu_costs")
    except ValueError as error:
        sys.exit(str(error))
    for heading, names, row in (_JOB_HEADING, JOBS, job_row), (_SQUARE_HEADING, _SQUARES, square_row):
        if chosen := [name for name in names if name in wanted]:
            common.print_heading(heading)
            for name in chosen:
                common.print_row([name, *row(name)])


if __name__ == "__main__":
    main()
