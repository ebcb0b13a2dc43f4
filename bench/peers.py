"""The other solvers. Each takes A, points in rows and a tolerance, and does its set-up once for all the points."""

from __future__ import annotations

import contextlib
import importlib
import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from gpuproj.backends.cpu import threads


def scipy_nnls(A: np.ndarray, Z: np.ndarray, tol: float = 0) -> np.ndarray:
    return np.array([scipy.optimize.nnls(A, z, maxiter=100 * A.shape[1])[0] for z in Z])


def lbfgsb(A: Any, Z: np.ndarray, tol: float) -> np.ndarray:
    """It stops on its gradient alone. Its line search needs the objective's last digits, which limits its accuracy."""
    n, bounds = A.shape[1], scipy.optimize.Bounds(0, np.inf)

    def solve(z: np.ndarray) -> np.ndarray:
        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            difference = A @ x - z
            return difference @ difference / 2, A.T @ difference

        options = {"ftol": 0, "gtol": tol * abs(A.T @ z).max(), "maxiter": 50_000, "maxfun": 100_000}
        return scipy.optimize.minimize(
            objective, np.zeros(n), jac=True, method="L-BFGS-B", bounds=bounds, options=options
        ).x

    return np.array([solve(z) for z in Z])


def _lsq_linear(method: str) -> Callable[[np.ndarray, np.ndarray, float], np.ndarray]:
    def solve(A: np.ndarray, Z: np.ndarray, tol: float) -> np.ndarray:
        return np.array([scipy.optimize.lsq_linear(A, z, (0, np.inf), method, tol, max_iter=10_000).x for z in Z])

    return solve


def piqp_solver(tol: float, is_sparse: bool = False) -> Any:
    import piqp

    solver = piqp.SparseSolver() if is_sparse else piqp.DenseSolver()
    for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
        setattr(solver.settings, name, tol)
    return solver


def piqp_dense(A: np.ndarray, Z: np.ndarray, tol: float) -> np.ndarray:
    sizes = np.linalg.norm(Z, axis=1, keepdims=True) / len(A) ** 0.5  # its tolerances suit entries near one
    solver, linear, answers = piqp_solver(tol), -Z / sizes @ A, []
    solver.setup((A.T @ A).T, linear[0], x_l=np.zeros(A.shape[1]))
    for i, c in enumerate(linear):
        if i:
            solver.update(c=c)
        solver.solve()
        answers.append(solver.result.x.copy())
    return sizes * answers


def adelie_bvls(A: np.ndarray, Z: np.ndarray, tol: float) -> np.ndarray:
    import adelie

    n, cores = A.shape[1], threads.count() if A.size > 1e6 else 1  # threads slow it down on a small matrix
    matrix = adelie.matrix.dense(np.asfortranarray(A), n_threads=cores)
    bounds, options = (np.zeros(n), np.full(n, np.inf)), {"tol": tol**2, "max_iters": 10**6, "n_threads": cores}
    return np.array([np.array(adelie.solver.bvls(matrix, z, *bounds, **options).beta) for z in Z])


@contextlib.contextmanager
def _keeping_all_cores() -> Iterator[None]:
    """adelie has OpenMP bind the process to one core, which would slow every solver that runs after it."""
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    try:
        yield
    finally:
        if cores:
            os.sched_setaffinity(0, cores)


class Peer(NamedTuple):
    solve: Callable[[Any, np.ndarray, float], np.ndarray]
    tolerances: tuple[float, ...]
    """From loose to tight. The first that reaches the accuracy is the one that is timed."""
    module: str = "scipy"

    def __call__(self, A: Any, Z: np.ndarray, tol: float) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"), _keeping_all_cores():
            return np.maximum(self.solve(A, Z, tol), 0)  # forgive a bound that is missed by rounding

    def present(self) -> bool:
        try:
            with _keeping_all_cores():
                importlib.import_module(self.module)
        except (ImportError, RuntimeError):
            return False
        return True


PEERS = {
    "L-BFGS-B": Peer(lbfgsb, (1e-8, 1e-9, 1e-14)),
    "lsq_linear bvls": Peer(_lsq_linear("bvls"), (1e-10, 1e-14)),
    "lsq_linear trf": Peer(_lsq_linear("trf"), (1e-12, 1e-15)),
    "PIQP": Peer(piqp_dense, (1e-9, 1e-11, 1e-13), "piqp"),
    "adelie": Peer(adelie_bvls, (1e-9, 1e-11, 1e-13), "adelie"),
}
