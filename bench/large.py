"""Large dense cones on the CPU, each beside the time of a product with its matrix."""

from __future__ import annotations

import argparse
import math
import statistics
from functools import partial

import gpuproj
from gpuproj._bench import large, workloads
from gpuproj._bench.sweep import Row
from gpuproj._bench.timing import interleaved
from gpuproj.backends import CPU

from . import common

_NAMES = common.FAMILY_NAMES | {"orthogonal": common.FAMILY_NAMES["paper"]}
_GAUSSIAN = (4000, 240), (4000, 260), (9000, 1)  # sizes and points; the batches lie on both sides of n / 16
_SEEDS = 3


def gaussian_row(n: int, points: int) -> Row:
    """Each seed's product is timed just before and just after its solve, since the machine drifts."""
    times, ratios = [], []
    for seed in range(_SEEDS):
        A, Z = workloads.make("gauss", n, points=points, seed=seed)
        product = partial(large.seconds_of, CPU, partial(CPU.matmul, Z, A))
        before = product()
        seconds, results = interleaved({"ours": partial(gpuproj.project, A, Z)}, 1, common.PAUSE, warm_up=False)
        assert results["ours"].converged.all()
        times.append(seconds["ours"])
        ratios.append(2 * seconds["ours"] / (before + product()))
    return {"n": n, "points": points, "seconds": statistics.median(times), "products": sorted(ratios)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="*", default=[5000, 10_000, 20_000])
    sizes, gaussian, planted = parser.parse_args().sizes, [], []
    common.print_heading(["n", "points", "time", "in products, for three seeds"])
    for n, points in _GAUSSIAN:
        gaussian.append(row := gaussian_row(n, points))
        products = ", ".join(f"{ratio:.0f}" for ratio in row["products"])
        common.print_row([f"{n:,}", points, common.duration(row["seconds"]), products])
    common.print_heading(["matrix", "n", "time", "one pass", "in passes", "iterations", "error", "methods"])
    for row in large.table(sizes, [CPU], math.inf):
        planted.append(row)
        if "left_out" not in row:
            seconds = row["seconds"], row["pass_seconds"]
            times = *map(common.duration, seconds), f"{seconds[0] / seconds[1]:,.0f}"
            found = row["iterations"], f"{row['error']:.0e}", f"`{row['method']}`"
            common.print_row([_NAMES[row["family"]], f"{row['n']:,}", *times, *found])
    common.save("large", {"gaussian": gaussian, "planted": planted})


if __name__ == "__main__":
    main()
