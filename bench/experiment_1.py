"""The paper's experiment I: the three methods, as printed, on nearly orthogonal cones. Draws its Figures 1 and 2."""

from __future__ import annotations

import argparse

import numpy as np
from matplotlib.figure import Figure
from tqdm import trange

from gpuproj._bench.workloads import near_orthogonal

from . import common
from .paper_runs import TOLERANCES, race, solution_and_start, timeable

METHODS = ("picard", "picard2", "newton")
_TIE = 1.01  # the paper counts a method this close to the best as fastest too


def _draw_profiles(ratios: np.ndarray) -> None:
    figure = Figure(figsize=(10, 3.3), layout="constrained")
    across = np.geomspace(_TIE, max(4, ratios.max()), 400)
    for t, ax in enumerate(figure.subplots(1, 3, sharey=True)):
        for i, method in enumerate(METHODS):
            ax.semilogx(across, (ratios[:, i, t, None] <= across).mean(axis=0), label=method, base=2)
        ax.xaxis.set_major_formatter("{x:g}")
        ax.set(title=f"tolerance {TOLERANCES[t]:.0e}", xlabel="time over the best time", ylim=(-0.02, 1.02))
    figure.axes[0].set_ylabel("share of problems")
    figure.axes[0].legend()
    figure.savefig(common.result_path("experiment_1_profiles.png"), dpi=100)


def _draw_totals(totals: dict[str, np.ndarray]) -> None:
    figure = Figure(figsize=(5 * len(totals), 3.3), layout="constrained")
    for ax, (name, values) in zip(figure.subplots(1, len(totals), squeeze=False)[0], totals.items(), strict=True):
        for i, method in enumerate(METHODS):
            ax.bar(np.arange(3) + (i - 1) / 4, values[i], 0.25, label=method)
        ax.set_xticks(range(3), [f"{tol:.0e}" for tol in TOLERANCES])
        ax.set(xlabel="tolerance", ylabel=f"total {name}")
    figure.axes[0].legend()
    figure.savefig(common.result_path("experiment_1_totals.png"), dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=100)
    parser.add_argument("--m", type=int, default=1000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--full", action="store_true", help="the paper's 1,000 problems at m = 1000, each run 10 times")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    problems, m, repeats = (1000, 1000, 10) if arguments.full else (arguments.problems, arguments.m, arguments.repeats)
    rng, timed, runs = np.random.default_rng(arguments.seed), timeable(arguments.device), []
    for _ in trange(problems, disable=None):
        A = near_orthogonal(m, rng.uniform(0, rng.uniform(0, 1 / 3)), rng)
        u, x0 = solution_and_start(m, rng)
        z = A @ np.maximum(u, 0) + np.linalg.solve(A.T, np.minimum(u, 0))
        runs.append([race(A, z, u, x0, method, arguments.device, repeats) for method in METHODS])
    steps, seconds = np.moveaxis(np.array(runs), 2, 0)  # each by problem, method and tolerance
    ratios = seconds / seconds.min(axis=1, keepdims=True)
    totals = {"iterations": steps.sum(axis=0)} | ({"seconds": seconds.sum(axis=0)} if timed else {})
    tables = totals | ({"% fastest": 100 * (ratios <= _TIE).mean(axis=0)} if timed else {})

    common.print_heading(["method", *(f"{name} at 1e-7 / 1e-10 / 1e-13" for name in tables)])
    for i, method in enumerate(METHODS):
        common.print_row([method, *(" / ".join(f"{round(v, 2):g}" for v in table[i]) for table in tables.values())])
    common.save(
        "experiment_1",
        {"problems": problems, "m": m, "device": arguments.device}
        | {name: table.tolist() for name, table in tables.items()},
    )
    _draw_totals(totals)
    if timed:
        _draw_profiles(ratios)


if __name__ == "__main__":
    main()
