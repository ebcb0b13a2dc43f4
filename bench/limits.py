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


def _times(ratio: float) -> str:
    return f"{ratio:.2g}\N{MULTIPLICATION SIGN}"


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
    for name, run in calls.items():
        ratio = _ratio(lambda: scipy.optimize.nnls(A, z), run, times=5000)
        yield f"speed of {name} over SciPy's `nnls`, for one 10 x 10 problem", _times(ratio)


def smooth_dictionaries() -> Figures:
    rng = np.random.default_rng(0)
    for m, n in ((20, 4000), (20, 50_000), (1500, 1500)):
        A = np.exp(-np.outer(np.linspace(0, 5, m), np.logspace(-1, 2, n)))
        z = A[:, rng.choice(n, 4)].sum(axis=1) + 0.01 * rng.standard_normal(m)
        theirs, ours = (functools.partial(solve, A, z) for solve in (scipy.optimize.nnls, gpuproj.nnls))
        assert workloads.error(A, z, ours()[0], theirs()[0]) <= 1e-8
        yield f"speed over SciPy for four noisy decays, in a {m:,} x {n:,} dictionary", _times(_ratio(theirs, ours))


def isotonic() -> Figures:
    rng, theirs = np.random.default_rng(0), scipy.optimize.isotonic_regression
    for shape in ((1, 10**7), (20_000, 100)):
        y = rng.standard_normal(shape) + np.linspace(0, 5, shape[1])
        np.testing.assert_allclose(gpuproj.isotonic_regression(y).x[0], theirs(y[0]).x, atol=1e-9)
        ratio = _ratio(lambda y=y: [theirs(row) for row in y], lambda y=y: gpuproj.isotonic_regression(y))
        yield f"speed of `isotonic_regression` over SciPy's, for y of shape {shape[0]:,} x {shape[1]:,}", _times(ratio)
    z = y.ravel().repeat(5) + rng.standard_normal(10**7)
    times, _ = interleaved({"cone": lambda: gpuproj.MonotoneCone(z.size).project(z)}, 3)
    yield "time to project ten million entries onto a `MonotoneCone`", common.duration(times["cone"])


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
        matrix = f"{common.FAMILY_NAMES[family]}, 1,000 x 1,000"
        yield f"gain from keeping a `Cone` ({matrix})", _times(times["one-shot"] / times["kept"])
        yield "the same, also starting from the answer for a point 1e-6 away", _times(times["one-shot"] / times["warm"])


def warm_starts() -> Figures:
    for name in ("MRI relaxometry", "stellar spectrum", "MRI fibre orientations", "matrix factorisation", "regression"):
        job = jobs.JOBS[name](np.random.default_rng(0))
        cold = functools.partial(gpuproj.solve_lsq, job.A, job.Z)
        gain = _ratio(cold, functools.partial(cold, x0=1.001 * cold().x))
        yield f"gain from an `x0` that is 0.1% off, for {name}", _times(gain)


def sparse() -> Figures:
    A, z = workloads.make("sparse", 10**6)
    times, results = interleaved({"ours": lambda: gpuproj.project(A, z)}, 3)
    start = time.perf_counter()
    x = PEERS["L-BFGS-B"](A, z[None], 1e-8)[0]
    ratio = (time.perf_counter() - start) / times["ours"]
    error = workloads.error(A, z, x, results["ours"].coefficients)
    yield "time for a sparse A with a million rows and columns", common.duration(times["ours"])
    yield f"its speed over L-BFGS-B, which stops at an error of {error:.0e}", _times(ratio)
    yield "its peak memory for each nonzero entry", f"{_traced(lambda: gpuproj.project(A, z))[0] / A.nnz:.0f} bytes"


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
    yield "cost of a Picard step for an 8,000 x 8,000 matrix, in products of A with a vector", f"{ratio:.2f}"
    A, Z = workloads.make("gauss", 256, points=CPU.tuning.chunk_bytes // (16 * 256))
    out = np.empty_like(Z)
    ratio = _ratio(stepper(Picard2, A, Z), lambda: np.matmul(Z, A, out=out), times=30)
    yield f"cost of a Picard 2 step for {len(Z)} points and a 256 x 256 matrix, in matrix products", f"{ratio:.2f}"


def memory() -> Figures:
    m, rng = 20_000, np.random.default_rng(0)
    A = rng.standard_normal((m, m))
    A *= 0.07 / m**0.5
    A[np.diag_indices(m)] += 1
    peak, _ = _traced(functools.partial(gpuproj.project, A, rng.standard_normal(m)))
    yield "extra memory for a nearly orthogonal 20,000 x 20,000 matrix", f"{peak / A.nbytes:.2%} of A"
    A, Z = workloads.make("gauss", 256, points=20_000)
    few, many = (functools.partial(gpuproj.project, A, points) for points in (Z[:2000], Z))
    yield "time for 20,000 points over that for 2,000 (Gaussian, 256 x 256)", _times(_ratio(many, few, 3))
    working = " and ".join(f"{np.subtract(*_traced(run)) / 1e6:.0f} MB" for run in (many, few))
    yield "working memory of those two calls, beside the result", working


_START = "import gpuproj, numpy as np; A, Z = np.random.rand(100, 20), np.random.rand(1000, 100); "
_PROGRAMS = {
    "one `nnls`": _START + "gpuproj.nnls(A, Z[0])",
    "a batch, a batch with a total and a QP": _START
    + "gpuproj.solve_lsq(A, Z); gpuproj.solve_lsq(A, Z, total=1); gpuproj.solve_qp(A.T @ A, -Z[0] @ A)",
}


def start_up() -> Figures:
    """pip writes the bytecode of what it installs. A checkout may lack it, so the warm-up writes that of both sides."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    with tempfile.TemporaryDirectory() as folder:
        run = functools.partial(subprocess.run, env=environment | {"PYTHONPYCACHEPREFIX": folder}, check=True)
        programs = {"SciPy": "import scipy.optimize", **_PROGRAMS}
        runs = {name: functools.partial(run, [sys.executable, "-c", code]) for name, code in programs.items()}
        times = interleaved(runs, 11)[0]
    yield "time for a new process only to import `scipy.optimize`", common.duration(times["SciPy"])
    for name in _PROGRAMS:
        yield f"time for a new process to solve {name}, over that", f"{times[name] / times['SciPy']:.2f}"


def main() -> None:
    every_part = small_calls, smooth_dictionaries, isotonic, reuse, warm_starts, sparse, steps, memory, start_up
    parts = {part.__name__: part for part in every_part}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    rows = []
    common.print_heading(["measurement", "result"])
    for name in parser.parse_args().only:
        for row in parts[name]():
            common.print_row(row)
            rows.append(row)
    common.save("limits", {"rows": rows})


if __name__ == "__main__":
    main()
