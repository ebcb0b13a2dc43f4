"""`solve_lsq` and `solve_qp` beside the strongest peer that we found for each kind of problem."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import daqp
import numpy as np
import piqp
import scipy.optimize
import scipy.sparse
import spams
import threadpoolctl

import gpuproj
from gpuproj._bench.timing import interleaved

from . import common, jobs

_SAMPLE = 3000  # the points on which a loop over SciPy is timed
_PIQP_TOLERANCE = 1e-11
_LOOPED_WORK = 2e6  # entries of A, summed over the calls that are timed together, so that a clock can see them
_PAUSE = 0.15

Solver = Callable[[], np.ndarray]


class Race(NamedTuple):
    name: str
    ours: Solver
    peers: dict[str, Solver]
    difference: Callable[[np.ndarray, np.ndarray], float]
    """Between two answers, in the fit and relative to z."""
    peer_share: float = 1.0
    """Of the points."""
    calls: int = 1


def _in_fit(A: np.ndarray, Z: np.ndarray, first: np.ndarray, second: np.ndarray) -> float:
    first, second, Z = map(np.atleast_2d, (first, second, Z))
    change = (A @ (first[: len(second)] - second)[..., None])[..., 0]
    return float((np.linalg.norm(change, axis=1) / np.linalg.norm(Z[: len(second)], axis=1)).max())


def _relaxometry(rng: np.random.Generator) -> Race:
    A, Z = jobs.relaxometry(rng)

    def loop() -> np.ndarray:
        return np.array([scipy.optimize.nnls(A[i], Z[i], maxiter=6000)[0] for i in range(_SAMPLE)])

    name, difference = "MRI, 20,000 matrices of 32 x 60", partial(_in_fit, A[:_SAMPLE], Z)
    return Race(name, lambda: gpuproj.solve_lsq(A, Z).x, {"SciPy": loop}, difference, _SAMPLE / len(Z))


def _unmixing(rng: np.random.Generator) -> Race:
    A, Z = jobs.unmixing(rng)
    peers = {"SPAMS": lambda: spams.decompSimplex(Z.T, np.asfortranarray(A), True, 2).toarray().T}
    name = "unmixing with a sum of one, 200 x 8, 100,000 pixels"
    return Race(name, lambda: gpuproj.solve_lsq(A, Z, total=1).x, peers, partial(_in_fit, A, Z))


def _obstacle(rng: np.random.Generator) -> Race:
    Q, b = jobs.obstacle(rng)

    def by_piqp() -> np.ndarray:
        solver, size = piqp.SparseSolver(), np.linalg.norm(b)
        for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
            setattr(solver.settings, name, _PIQP_TOLERANCE)
        solver.setup(scipy.sparse.csc_matrix(scipy.sparse.triu(Q)), b / size, x_l=np.zeros(len(b)))
        solver.solve()
        return solver.result.x * size

    def difference(x: np.ndarray, other: np.ndarray) -> float:
        return float(((x - other) @ (Q @ (x - other)) / (x @ (Q @ x))) ** 0.5)

    return Race("obstacle, a sparse Q on 128 x 128", lambda: gpuproj.solve_qp(Q, b).x, {"PIQP": by_piqp}, difference)


def _bounded(rng: np.random.Generator, n: int, width: float) -> Race:
    A = rng.standard_normal((2 * n, n))
    z, lower, upper = A @ rng.standard_normal(n), np.full(n, -width), np.full(n, width)
    no_rows, kinds = np.zeros((0, n)), np.zeros(n, np.intc)
    peers = {
        "DAQP": lambda: daqp.solve(A.T @ A, -(z @ A), no_rows, upper, lower, kinds)[0],
        "lsq_linear": lambda: scipy.optimize.lsq_linear(A, z, (lower, upper), "bvls").x,
    }

    def ours() -> np.ndarray:
        return gpuproj.solve_lsq(A, z, bounds=(lower, upper)).x

    name = f"bounds, {2 * n} x {n}, {np.mean(abs(ours()) == width):.0%} of them reached"
    return Race(name, ours, peers, partial(_in_fit, A, z), calls=max(1, int(_LOOPED_WORK / A.size / n**0.5)))


def _races(rng: np.random.Generator) -> Iterator[Race]:
    yield from (make(rng) for make in (_relaxometry, _unmixing, _obstacle))
    yield from (_bounded(rng, n, width) for n in (30, 100, 300) for width in (0.5, 2.0))


def _repeated(solve: Solver, calls: int, threads: int | None = None) -> np.ndarray:
    if threads is None:
        return [solve() for _ in range(calls)][-1]
    with _BLAS.limit(limits=threads, user_api="blas"):
        return _repeated(solve, calls)


_BLAS = threadpoolctl.ThreadpoolController()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--seed", type=int, default=0)
    options, rows = parser.parse_args(), []
    common.print_heading(["work", "gpuproj", "strongest peer", "speed over it", "difference"])
    for race in _races(np.random.default_rng(options.seed)):
        runs = {
            (name, threads): partial(_repeated, solve, race.calls, threads)
            for name, solve in race.peers.items()
            for threads in (None, 1)
        }
        times, answers = interleaved(
            {"ours": partial(_repeated, race.ours, race.calls), **runs}, options.repeats, _PAUSE
        )
        best = min(runs, key=times.__getitem__)
        ratio, difference = (
            times[best] / race.peer_share / times["ours"],
            race.difference(answers["ours"], answers[best]),
        )
        rows.append(
            [race.name, common.duration(times["ours"] / race.calls), best[0], f"{ratio:.2g}", f"{difference:.0e}"]
        )
        common.print_row(rows[-1])
    common.save("options", {"rows": rows})


if __name__ == "__main__":
    main()
