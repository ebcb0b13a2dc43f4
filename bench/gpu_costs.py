"""Counts what each of the benchmark's jobs asks of a GPU. It runs on hostcuda, and so states no time.

`make gpu-costs` runs it. With arguments, it takes only the jobs whose name holds one of them.
"""

from __future__ import annotations

import sys

import hostcuda
import numpy as np

from gpuproj._bench import job_table
from gpuproj._bench.jobs import JOBS

_HEADING = "job", "points", "calls", "waits", "MB up", "MB down", "difference from the CPU"


def row(name: str) -> tuple[str, ...]:
    job = JOBS[name](np.random.default_rng(0))
    with hostcuda.count() as counts:
        found = job.solve("cuda")
    whole_numbers = len(job.Z), counts.kernels.total() + counts.library.total(), counts.syncs
    megabytes = (f"{size / 1e6:,.2f}" for size in (counts.h2d_bytes, counts.d2h_bytes))
    return name, *(f"{number:,}" for number in whole_numbers), *megabytes, f"{job.difference(found, job.solve()):.0e}"


def main() -> None:
    hostcuda.settings.find_races = False  # the tests look for them, and it would take several times as long
    print(f"| {' | '.join(_HEADING)} |\n|{'---|' * len(_HEADING)}")
    for name in job_table.named(sys.argv[1:]):
        print(f"| {' | '.join(row(name))} |", flush=True)


if __name__ == "__main__":
    main()
