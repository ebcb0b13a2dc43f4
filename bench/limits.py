"""Small calls, reuse, isotonic and sparse problems, steps against bare BLAS, memory and start-up."""

from __future__ import annotations

import argparse
import functools
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.optimize

import gpuproj
from gpuproj._bench import jobs, workloads
from gpuproj._bench.timing import interleaved
from gpuproj.backends import CPU
from gpuproj.inputs import call
from gpuproj.inputs.options import Options
from gpuproj.methods.picard import Picard
from gpuproj.methods.picard2 import Picard2
from gpuproj.problem.batch import Batch

from . import common
from .peers import PEERS

Figures = Iterator[tuple[str, str]]
"""What was measured, and the figure."""


def _ratio(first: Callable[[], Any], second: Callable[[], Any], repeats: int = 5, times: int = 1) -> float:
    def looped(run: Callable[[], Any]) -> None:
        for _ in range(times):
            run()

    found, _ = interleaved({run: functools.partial(looped, run) for run in (first, second)}, repeats, pause=0.2)
    return found[first] / found[second]


def _listed(ratios: list[float]) -> str:
    return " / ".join(f"{ratio:.2g}x" for ratio in ratios)


def _traced(run: Callable[[], Any]) -> tuple[int, int]:
    """Return the peak of the memory that a call allocates, and how much of it the result keeps."""
    tracemalloc.start()
    result = run()
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert result.converged.all()
    return peak, kept


def small_calls() -> Figures:
    A, z = workloads.make("gauss", 10)
    calls = {
        "`nnls`": functools.partial(gpuproj.nnls, A, z),
        "`project` with a `tol`": functools.partial(gpuproj.project, A, z, tol=1e-6),
        "`solve_lsq`": functools.partial(gpuproj.solve_lsq, A, z),
        "`solve_qp`": functools.partial(gpuproj.solve_qp, A.T @ A, -z @ A),
    }
    ratios = [_ratio(lambda: scipy.optimize.nnls(A, z), run, times=5000) for run in calls.values()]
    yield f"one 10 x 10 call in a loop, over SciPy's `nnls`: {' / '.join(calls)}", _listed(ratios)


def smooth_dictionaries() -> Figures:
    rng, shapes, ratios = np.random.default_rng(0), ((20, 4000), (20, 50_000), (1500, 1500)), []
    for m, n in shapes:
        A = np.exp(-np.outer(np.linspace(0, 5, m), np.logspace(-1, 2, n)))
        z = A[:, rng.choice(n, 4)].sum(axis=1) + 0.01 * rng.standard_normal(m)
        theirs, ours = (functools.partial(solve, A, z) for solve in (scipy.optimize.nnls, gpuproj.nnls))
        assert workloads.error(A, z, ours()[0], theirs()[0]) <= 1e-8
        ratios.append(_ratio(theirs, ours))
    yield f"four noisy decays, over SciPy: {' / '.join(f'{m:,} x {n:,}' for m, n in shapes)}", _listed(ratios)


def isotonic() -> Figures:
    rng, theirs = np.random.default_rng(0), scipy.optimize.isotonic_regression
    for shape in ((1, 10**7), (20_000, 100)):
        y = rng.standard_normal(shape) + np.linspace(0, 5, shape[1])
        np.testing.assert_allclose(gpuproj.isotonic_regression(y).x[0], theirs(y[0]).x, atol=1e-9)
        ratio = _ratio(lambda y=y: [theirs(row) for row in y], lambda y=y: gpuproj.isotonic_regression(y))
        yield f"`isotonic_regression` of {shape[0]:,} x {shape[1]:,}, over SciPy's", f"{ratio:.2g}x"
    z = y.ravel().repeat(5) + rng.standard_normal(10**7)
    times, _ = interleaved({"cone": lambda: gpuproj.MonotoneCone(z.size).project(z)}, 3)
    yield "`MonotoneCone(10**7).project`", common.duration(times["cone"])


def reuse() -> Figures:
    for family in ("uniform", "cond6"):
        A, z = workloads.make(family, 1000)
        cone = gpuproj.Cone(A)
        earlier, moved = cone.project(z), z + 1e-6 * z.std() * np.random.default_rng(1).standard_normal(len(z))
        runs = {
            "one-shot": functools.partial(gpuproj.project, A, moved),
            "kept": functools.partial(cone.project, moved),
            "warm": functools.partial(cone.project, moved, x0=earlier),
        }
        times, _ = interleaved(runs, 5)
        gains = [times["one-shot"] / times[name] for name in ("kept", "warm")]
        yield (
            f"{family} 1000, over one-shot: a kept `Cone` / also a start from a point 1e-6 away",
            _listed(gains),
        )


def warm_starts() -> Figures:
    makers = {
        "relaxometry": jobs.relaxometry,
        "stellar spectrum": jobs.stellar,
        "fibre orientations": jobs.diffusion,
        "factorisation": jobs.factorisation,
        "regression": jobs.regression,
    }
    gains = []
    for make in makers.values():
        job = make(np.random.default_rng(0))
        cold = functools.partial(gpuproj.solve_lsq, job.A, job.Z)
        gains.append(_ratio(cold, functools.partial(cold, x0=1.001 * cold().x)))
    yield f"a start on the right face, over none: {' / '.join(makers)}", _listed(gains)


def sparse() -> Figures:
    A, z = workloads.make("sparse", 10**6)
    times, results = interleaved({"ours": lambda: gpuproj.project(A, z)}, 3)
    start = time.perf_counter()
    x = PEERS["L-BFGS-B"](A, z[None], 1e-8)[0]
    ratio = (time.perf_counter() - start) / times["ours"]
    error = workloads.error(A, z, x, results["ours"].coefficients)
    yield (
        f"sparse 10^6 ({common.duration(times['ours'])}), over L-BFGS-B (which stops {error:.0e} away)",
        f"{ratio:.2g}x",
    )
    yield "its peak memory for each nonzero", f"{_traced(lambda: gpuproj.project(A, z))[0] / A.nnz:.0f} bytes"


def stepper(method: Any, A: np.ndarray, Z: np.ndarray) -> Callable[[], float]:
    """Return a function that takes a step as the driver does, and gives the mean log10 of what is left."""
    problem = call.describe(A, Z, Options())
    batch = Batch(problem, problem.generators.on(CPU), problem.chunk(slice(0, len(Z)), CPU)[0])
    batch.normalise()
    state = method(batch, np.arange(len(Z)))

    def step() -> float:
        state.step(1)
        return state.tally()[2]

    return step


def steps() -> Figures:
    A, z = workloads.make("gauss", 8000, points=1)
    ratio = _ratio(stepper(Picard, A, z), lambda: A @ z[0], times=10)
    yield "a Picard step at m = 8000, in GEMVs over A", f"{ratio:.2f}"
    A, Z = workloads.make("gauss", 256, points=CPU.tuning.chunk_bytes // (16 * 256))
    out = np.empty_like(Z)
    ratio = _ratio(stepper(Picard2, A, Z), lambda: np.matmul(Z, A, out=out), times=30)
    yield f"a Picard 2 step on a chunk of {len(Z)} points at m = 256, in its bare GEMMs", f"{ratio:.2f}"


def memory() -> Figures:
    m, rng = 20_000, np.random.default_rng(0)
    A = rng.standard_normal((m, m))
    A *= 0.07 / m**0.5
    A[np.diag_indices(m)] += 1
    peak, _ = _traced(functools.partial(gpuproj.project, A, rng.standard_normal(m)))
    yield "extra memory at m = 20,000, for I plus noise with \\|A'A - I\\| = 0.2", f"{peak / A.nbytes:.2%} of A"
    A, Z = workloads.make("gauss", 256, points=20_000)
    few, many = (functools.partial(gpuproj.project, A, points) for points in (Z[:2000], Z))
    yield "20,000 points against 2,000 (gauss 256): time", f"{_ratio(many, few, 3):.1f}x"
    working = " / ".join(f"{np.subtract(*_traced(run)) / 1e6:.0f} MB" for run in (many, few))
    yield "their working memory, beside the result", working


def start_up() -> Figures:
    command = [sys.executable, "-c", "import gpuproj, numpy; gpuproj.project(numpy.eye(3), numpy.ones(3))"]
    with tempfile.TemporaryDirectory() as cache:
        run = functools.partial(subprocess.run, command, env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True)
        for name, repeats in (("an empty", 1), ("a warm", 5)):
            seconds = interleaved({"run": run}, repeats, warm_up=False)[0]["run"]
            yield (
                f"a new process that projects a small point, with {name} compile cache",
                common.duration(seconds),
            )
    run = functools.partial(subprocess.run, [sys.executable, "-c", "import scipy.optimize"], check=True)
    yield "one that only imports `scipy.optimize`", common.duration(interleaved({"run": run}, 5)[0]["run"])


def main() -> None:
    every_part = small_calls, smooth_dictionaries, isotonic, reuse, warm_starts, sparse, steps, memory, start_up
    parts = {part.__name__: part for part in every_part}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    rows = []
    common.print_heading(["what", "figure"])
    for name in parser.parse_args().only:
        for row in parts[name]():
            common.print_row(row)
            rows.append(row)
    common.save("limits", {"rows": rows})


if __name__ == "__main__":
    main()
