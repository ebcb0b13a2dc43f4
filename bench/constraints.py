"""gpuproj beside DAQP and PIQP on jobs with linear constraints, and the cost of choosing a ridge."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import daqp
import numpy as np
import scipy.optimize
import scipy.sparse

import gpuproj
from gpuproj._bench import jobs
from gpuproj._bench.timing import interleaved

from . import common, peers
from .constrained_jobs import JOBS, Job
from .race import ACCURACY
from .rivals import EQUALITY, UNBOUNDED

_RULES = {"growth of 1.02": {"growth": 1.02}, "distance": {"distance": 0.034}, "cross-validation": {}}


def by_daqp(job: Job) -> np.ndarray:
    """It is set up once, and each point starts from the active set of the one before."""
    (C, *limits), count, n = job.options["constraints"], len(job.points), job.matrix.shape[1]
    totals = [job.options["total"]] if "total" in job.options else []
    lower, upper = (
        np.hstack([np.full((count, n), bound), limit + np.zeros((count, len(C))), np.tile(totals, (count, 1))])
        for bound, limit in zip(job.options["bounds"], limits, strict=True)
    )
    lower, upper, rows = lower.clip(-UNBOUNDED), upper.clip(None, UNBOUNDED), np.vstack([C, np.ones((len(totals), n))])
    Q, B = (job.matrix, job.points) if job.is_quadratic else (job.matrix.T @ job.matrix, -job.points @ job.matrix)
    model, limits_move = daqp.Model(), bool((lower != lower[0]).any())
    model.settings = {"primal_tol": 1e-10, "iter_limit": 100_000}
    model.setup(Q.copy(), B[0].copy(), rows, upper[0], lower[0], (EQUALITY * (lower[0] == upper[0])).astype(np.intc))

    def solve(b: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        model.update(f=b, **({"bupper": high, "blower": low} if limits_move else {}))
        return model.solve()[0].copy()

    return np.array([solve(*point) for point in zip(B, lower, upper, strict=True)])


def by_piqp(job: Job) -> np.ndarray:
    """For one point, where A is the identity and Cx >= 0."""
    solver, C = peers.piqp_solver(1e-11, True), scipy.sparse.csc_matrix(job.options["constraints"][0])
    solver.setup(scipy.sparse.csc_matrix(job.matrix), -job.points[0], G=C, h_l=np.zeros(C.shape[0]))
    solver.solve()
    return solver.result.x[None].copy()


def by_hinges(job: Job) -> np.ndarray:
    """The exact convex fit is a line and some hinges that bend upwards."""
    z, t = job.points[0], np.linspace(0, 1, job.points.shape[1])
    line, hinges = np.linalg.qr(np.column_stack([t**0, t]))[0], (t[:, None] - t[1:-1]).clip(0)
    hinges -= line @ (line.T @ hinges)
    straight = line @ (z @ line)
    return (straight + hinges @ scipy.optimize.nnls(hinges, z - straight, maxiter=10**6)[0])[None]


def _error(job: Job, X: np.ndarray, right: np.ndarray) -> float:
    M, errors = job.matrix, X - right
    if job.is_quadratic:
        return float(np.sqrt((errors @ M * errors).sum(axis=1) / (right @ M * right).sum(axis=1)).max())
    return float((np.linalg.norm(M @ errors.T, axis=0) / np.linalg.norm(job.points, axis=1)).max())


def race(name: str, job: Job, repeats: int) -> dict[str, Any]:
    rival, rival_name = (by_piqp, "PIQP") if scipy.sparse.issparse(job.matrix) else (by_daqp, "DAQP")
    runs: dict[Any, Callable[[], np.ndarray]] = {"ours": job.solve}
    runs |= {threads: partial(common.with_blas_threads, threads, partial(rival, job)) for threads in (None, 1)}
    runs["alone"] = partial(common.on_one_thread, job.solve)
    times, answers = interleaved(runs, repeats, common.PAUSE)
    right = by_hinges(job) if rival is by_piqp else answers[1]
    if _error(job, answers[1], right) > ACCURACY:
        rival_name += " (inaccurate)"
    return {
        "job": name,
        "shape": job.options["constraints"][0].shape,
        "points": len(job.points),
        "seconds": times["ours"],
        "error": _error(job, answers["ours"], right),
        "rival": rival_name,
        "speed_up": min(times[None], times[1]) / times["ours"],
        "speed_up_on_one_thread": times[1] / times["alone"],
    }


def cost_of_choosing(job: jobs.Job, rule: dict[str, float], penalty: np.ndarray | None, repeats: int) -> float:
    """Return it as a multiple of the time of the fit with the ridges that are chosen."""
    choose = partial(gpuproj.choose_ridge, job.A, job.Z, penalty=penalty, **rule)
    fit = partial(gpuproj.solve_lsq, job.A, job.Z, penalty=penalty, ridge=choose())
    times = interleaved({"choose": choose, "fit": fit}, repeats, common.PAUSE)[0]
    return times["choose"] / times["fit"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--seed", type=int, default=0)
    options, rows, costs = parser.parse_args(), [], {}
    common.print_heading(["job", "C", "points", "gpuproj", "its error", "rival", "speed over it", "on one thread"])
    for name, make in JOBS.items():
        rows.append(row := race(name, make(np.random.default_rng(options.seed)), options.repeats))
        sizes = "{:,} x {:,}".format(*row["shape"]), f"{row['points']:,}"
        figures = common.duration(row["seconds"]), f"{row['error']:.0e}", row["rival"], f"**{row['speed_up']:.2g}**"
        common.print_row([name, *sizes, *figures, f"{row['speed_up_on_one_thread']:.2g}"])
    common.print_heading(["voxels", "penalty", *_RULES])
    for voxels in (5000, 30):
        job = jobs.relaxometry(np.random.default_rng(options.seed), voxels)
        for name, penalty in (("identity", None), ("second differences", np.diff(np.eye(job.A.shape[1]), 2, axis=0))):
            costs[f"{voxels}, {name}"] = own = [
                cost_of_choosing(job, rule, penalty, options.repeats) for rule in _RULES.values()
            ]
            common.print_row([f"{voxels:,}", name, *(f"{cost:.1f}" for cost in own)])
    common.save("constraints", {"seed": options.seed, "repeats": options.repeats, "rows": rows, "choosing": costs})


if __name__ == "__main__":
    main()
