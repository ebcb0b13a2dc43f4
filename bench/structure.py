"""gpuproj beside its rivals on problems with a structure to use: long rows, a wide A, a band or a low rank."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from gpuproj._bench import jobs
from gpuproj._bench.timing import interleaved
from gpuproj._bench.workloads import ACCURACY

from . import cliffs, common, peers
from .cliff_cases import Case
from .cliff_rivals import Solver, fits, rivals_for

Rng = np.random.Generator


def _fit(A: Any, Z: np.ndarray, **options: Any) -> Case:
    return Case("", "sparse" if scipy.sparse.issparse(A) else "dense", A, A, Z, Z, options, ())


def _quadratic(A: Any, b: np.ndarray, **options: Any) -> Case:
    """Its Q is A'A. Errors are taken relative to |b|."""
    return Case("", "QP", A, A.T @ A, b[None], b[None], options, ())


def reconciliation(rng: Rng, items: int = 400, stores: int = 10) -> Case:
    """Forecasts of each item in each store, and of their sums by item, kind, store and region, and in all."""
    n = items * stores
    item, store = np.divmod(np.arange(n), stores)
    kind, region = item % 7, store % 3
    keys = 0 * item, region, store, kind % 3, kind, 7 * region + kind, 7 * store + kind, item, 3 * item + region
    sums = [scipy.sparse.csr_array((np.ones(n), (key, np.arange(n)))) for key in keys]
    A = scipy.sparse.vstack([*sums, scipy.sparse.eye_array(n)], "csr")
    sales = A @ rng.gamma(0.4, 3, n)
    return _fit(A, sales * rng.normal(1, 0.1, (1, len(sales))) + rng.normal(0, 0.5, len(sales)))


def library(rng: Rng) -> Case:
    A = rng.random((100, 8000))
    return _fit(A, A[:, :10] @ rng.random(10) + 0.05 * rng.standard_normal((1, 100)), ridge=0.01)


def spectrogram(rng: Rng) -> Case:
    job = jobs.spectrogram(rng, frames=50)
    return _fit(job.A, job.Z, ridge=1e-6)


def spikes(rng: Rng, n: int = 5000) -> Case:
    taps = np.arange(-12, 13)
    A = scipy.sparse.diags_array(np.exp(-(taps**2) / 18), offsets=taps, shape=(n, n)).tocsr()
    return _fit(A, (A @ (rng.random(n) * (rng.random(n) < 0.03)))[None])


def _differences(n: int, taps: list[float]) -> scipy.sparse.csr_array:
    return scipy.sparse.diags_array(taps, offsets=range(len(taps)), shape=(n + 1 - len(taps), n)).tocsr()


def trend(rng: Rng, n: int) -> Case:
    """The dual of l1 trend filtering."""
    y = np.cumsum(np.repeat(rng.standard_normal(n // 100), 100)) / 50 + rng.standard_normal(n)
    return _fit(_differences(n, [1.0, -2, 1]).T.tocsr(), y[None], bounds=(-50.0, 50.0))


def path(rng: Rng, n: int) -> Case:
    return _quadratic(_differences(n, [1.0, -1]), 0.01 * rng.standard_normal(n), bounds=(0.0, 1.0), total=n / 3)


def support_vectors(rng: Rng, n: int = 1000) -> Case:
    """The dual of a linear one-class machine with five features."""
    return _quadratic(rng.standard_normal((5, n)) + 1, np.zeros(n) - 1, bounds=(0.0, 1.0), total=n / 5)


def _by_lbfgsb(case: Case) -> np.ndarray:
    ((A, Z),) = fits(case)
    lengths, sizes = np.linalg.norm(A, axis=0), np.linalg.norm(Z, axis=1, keepdims=True)
    return peers.lbfgsb(scipy.sparse.csr_array(A / lengths), Z / sizes, tol=1e-11) / lengths * sizes


PROBLEMS: dict[str, tuple[Callable[[Rng], Case], tuple[str, ...]]] = {
    "forecasts and their sums": (reconciliation, ("PIQP, lifted",)),
    "a ridge on a library": (library, ("PIQP, lifted",)),
    "a ridge on a mel spectrogram": (spectrogram, ("L-BFGS-B", "PIQP, lifted")),
    "spikes without noise": (spikes, ("PIQP",)),
    "trend filtering": (partial(trend, n=2000), ("PIQP",)),
    "trend filtering, long": (partial(trend, n=50_000), ("PIQP",)),
    "a banded QP with a total": (partial(path, n=2000), ("PIQP",)),
    "a banded QP with a total, long": (partial(path, n=50_000), ("PIQP",)),
    "support vectors": (support_vectors, ("PIQP",)),
}


def _rows(name: str, case: Case, rivals: dict[str, Solver], repeats: int) -> list[list[str]]:
    runs: dict[Any, Callable[[], np.ndarray]] = {}
    for solver, solve in {"ours": cliffs.by_gpuproj, **rivals}.items():
        runs |= {(solver, None): partial(solve, case), (solver, 1): partial(common.on_one_thread, partial(solve, case))}
    times, answers = interleaved(runs, repeats, common.PAUSE)

    def row(rival: str) -> list[str]:
        apart = cliffs.difference(case, answers[rival, 1], answers["ours", None])
        return [
            name,
            "{:,} x {:,}".format(*case.matrix.shape),
            common.duration(times["ours", None]),
            rival + (f" (off by {apart:.0e})" if not apart <= ACCURACY["float64"] else ""),
            f"**{min(times[rival, None], times[rival, 1]) / times['ours', None]:.2g}**",
            f"{times[rival, 1] / times['ours', 1]:.2g}",
        ]

    return [row(rival) for rival in rivals]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--seed", type=int, default=0)
    options, rows = parser.parse_args(), []
    common.print_heading(["problem", "matrix", "gpuproj", "rival", "speed over it", "on one thread"])
    for name, (make, names) in PROBLEMS.items():
        case = make(np.random.default_rng(options.seed))
        rivals = rivals_for(case) | {"L-BFGS-B": _by_lbfgsb}
        for row in _rows(name, case, {rival: rivals[rival] for rival in names}, options.repeats):
            rows.append(row)
            common.print_row(row)
    common.save("structure", {"seed": options.seed, "repeats": options.repeats, "rows": rows})


if __name__ == "__main__":
    main()
