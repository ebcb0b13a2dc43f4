"""The paper's experiment II: Picard 2 on the dual of the monotone cone. Prints its Table 1 beside our totals."""

from __future__ import annotations

import argparse

import numpy as np

import gpuproj

from . import common
from .paper_runs import race, solution_and_start, timeable

PUBLISHED = {
    100: (4927, 7475, 10036),
    500: (6613, 10333, 14055),
    1000: (8120, 12873, 17640),
    1500: (8159, 12924, 17732),
    2000: (8814, 14054, 19359),
}
PUBLISHED_PROBLEMS = 100


def totals(m: int, problems: int, device: str, rng: np.random.Generator) -> np.ndarray:
    """Return the iterations and the seconds at each tolerance, scaled to the paper's number of problems."""
    cone, total = gpuproj.MonotoneCone(m).dual(), np.zeros((2, 3))
    for _ in range(problems):
        u, x0 = solution_and_start(m, rng)
        # z = A u+ - inv(A') u-, where A takes differences and inv(A') sums from the end
        z = np.diff(np.maximum(u, 0), prepend=0) + np.minimum(u, 0)[::-1].cumsum()[::-1]
        total += race(cone, z, u, x0, "picard2", device, repeats=1)
    return total * PUBLISHED_PROBLEMS / problems


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=PUBLISHED_PROBLEMS)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    rng, timed, rows = np.random.default_rng(arguments.seed), timeable(arguments.device), []
    totals(
        10, 1, arguments.device, np.random.default_rng(0)
    )  # loads SciPy, and a GPU's kernels, before anything is timed
    common.print_heading(
        ["m", "ours at 1e-7 / 1e-10 / 1e-13", "published", "difference", *["seconds at 1e-13"] * timed]
    )
    for m, published in PUBLISHED.items():
        steps, seconds = totals(m, arguments.problems, arguments.device, rng)
        cells = [map("{:.0f}".format, steps), map(str, published), map("{:+.0%}".format, steps / published - 1)]
        common.print_row([m, *map(" / ".join, cells), *[f"{seconds[-1]:.2f}"] * timed])
        rows.append(
            {
                "m": m,
                "iterations": steps.tolist(),
                "published": published,
                "seconds": seconds.tolist() if timed else None,
            }
        )
    common.save("experiment_2", {"device": arguments.device, "rows": rows})


if __name__ == "__main__":
    main()
