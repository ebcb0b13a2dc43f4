"""`solve_lsq` with bounds on both sides, beside DAQP and SciPy's `lsq_linear`."""

from __future__ import annotations

import argparse
import itertools
from collections.abc import Callable
from functools import partial

import daqp
import numpy as np
import scipy.optimize

import gpuproj
from gpuproj._bench.timing import interleaved

from . import common

SHAPES = (60, 30), (200, 100), (600, 300), (10_000, 100)
BOUNDS = (-0.5, 0.5), (-2.0, 2.0), (-9.0, 9.0), (0.0, 1.0)
_LOOPED_WORK = 2e6  # entries of A, summed over the calls that are timed together, so that a clock can see them


def _repeated(solve: Callable[[], np.ndarray], calls: int) -> np.ndarray:
    return [solve() for _ in range(calls)][-1]


def _row(rng: np.random.Generator, shape: tuple[int, int], bounds: tuple[float, float], repeats: int) -> list[str]:
    A, n = rng.standard_normal(shape), shape[1]
    z, lower, upper = A @ rng.standard_normal(n), np.full(n, bounds[0]), np.full(n, bounds[1])
    no_rows, kinds, calls = np.zeros((0, n)), np.zeros(n, np.intc), max(1, int(_LOOPED_WORK / A.size / n**0.5))
    peers = {
        "DAQP": lambda: daqp.solve(A.T @ A, -(z @ A), no_rows, upper, lower, kinds)[0],
        "lsq_linear": lambda: scipy.optimize.lsq_linear(A, z, (lower, upper), "bvls").x,
    }
    runs = {
        (name, threads): partial(common.with_blas_threads, threads, partial(_repeated, solve, calls))
        for name, solve in peers.items()
        for threads in (None, 1)
    }
    ours = partial(_repeated, lambda: gpuproj.solve_lsq(A, z, bounds=(lower, upper)).x, calls)
    times, answers = interleaved(
        {"ours": ours, "alone": partial(common.on_one_thread, ours), **runs}, repeats, common.PAUSE
    )
    best, x = min(runs, key=times.__getitem__), answers["ours"]
    return [
        "{:,} x {:,}".format(*shape),
        "{:g} to {:g}".format(*bounds),
        f"{np.isin(x, bounds).mean():.0%}",
        common.duration(times["ours"] / calls),
        best[0],
        f"{times[best] / times['ours']:.2g}",
        f"{min(times[name, 1] for name in peers) / times['alone']:.2g}",
        f"{np.linalg.norm(A @ (x - answers[best])) / np.linalg.norm(z):.0e}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--seed", type=int, default=0)
    options, rows = parser.parse_args(), []
    rng = np.random.default_rng(options.seed)
    headings = "gpuproj", "strongest peer", "speed over it", "on one thread", "difference"
    common.print_heading(["A", "bounds", "reached", *headings])
    for shape, bounds in itertools.product(SHAPES, BOUNDS):
        rows.append(_row(rng, shape, bounds, options.repeats))
        common.print_row(rows[-1])
    common.save("bounds", {"rows": rows})


if __name__ == "__main__":
    main()
