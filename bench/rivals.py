"""The strongest rivals that we found for users' jobs, called as a careful user would call them.

Each takes a job and returns coefficients in rows. Its set-up is shared between the points, unless its name says
that it goes call by call.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import daqp
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import spams

from gpuproj._bench.jobs import Job
from gpuproj.backends.cpu import cores

from . import peers

Rival = Callable[[Job], np.ndarray]

_TALL = 20  # rows a generator, from which A is reduced to the Cholesky factor of A'A first
UNBOUNDED = 1e30  # DAQP's infinity
EQUALITY = 5  # DAQP's code for that kind of constraint


def _prepared(solve: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    """Give a solver unit columns and unit points, and a small A in place of a tall one."""

    def run(job: Job, **options: Any) -> np.ndarray:
        A, Z, is_sparse = job.A, job.Z, scipy.sparse.issparse(job.A)
        if not is_sparse and len(A) >= _TALL * A.shape[1]:
            factor = scipy.linalg.cholesky(A.T @ A)
            A, Z = factor, scipy.linalg.solve_triangular(factor, (Z @ A).T, trans="T").T.copy()
        lengths = scipy.sparse.linalg.norm(A, axis=0) if is_sparse else np.sqrt(np.einsum("ij,ij->j", A, A))
        scale, sizes = 1 / np.where(lengths > 0, lengths, 1), np.linalg.norm(Z, axis=1, keepdims=True)
        return solve((A * scale).tocsr() if is_sparse else A * scale, Z / sizes, **options) * scale * sizes

    return run


def scipy_loop(job: Job) -> np.ndarray:
    if job.A.ndim == 2:
        return peers.scipy_nnls(job.A, job.Z)
    return np.concatenate([peers.scipy_nnls(A, z[None]) for A, z in zip(job.A, job.Z, strict=True)])


scipy_on_factor = _prepared(peers.scipy_nnls)


@_prepared
def daqp_polar(A: np.ndarray, Z: np.ndarray) -> np.ndarray:
    """Projects onto the polar cone, whose multipliers are x. Each point starts from the face of the one before."""
    (m, n), model = A.shape, daqp.Model()
    model.settings = {
        "primal_tol": 1e-10,
        "dual_tol": 1e-12,
        "iter_limit": 100_000,
        "progress_tol": 1e-30,
        "cycle_tol": 1000,
    }
    model.setup(np.eye(m), np.zeros(m), A.T.copy(), np.zeros(n), np.full(n, -UNBOUNDED), np.zeros(n, np.intc))

    def solve(z: np.ndarray) -> np.ndarray:
        model.update(f=-z)
        return model.solve()[3]["lam"]

    return np.array([solve(z) for z in Z])


@_prepared
def spams_lasso(A: np.ndarray, Z: np.ndarray) -> np.ndarray:
    options = {"lambda1": 1e-12, "pos": True, "cholesky": True, "max_length_path": 50 * A.shape[1]}
    found = spams.lasso(np.asfortranarray(Z.T), D=np.asfortranarray(A), numThreads=len(cores.affinity()), **options)
    return found.toarray().T


def spams_simplex(job: Job) -> np.ndarray:
    points, generators = np.asfortranarray(job.Z.T), np.asfortranarray(job.A)
    return spams.decompSimplex(points, generators, True, len(cores.affinity())).toarray().T


def daqp_call_by_call(job: Job) -> np.ndarray:
    """Forms A'A for each point, and scales nothing, since in a small call that would take longer than the solve."""
    A, n, sums = job.A, job.A.shape[1], [] if job.total is None else [job.total]
    upper, lower = np.array([UNBOUNDED] * n + sums), np.array([0.0] * n + sums)
    rows, kinds = np.ones((len(sums), n)), np.array([0] * n + [EQUALITY] * len(sums), np.intc)
    return np.array([daqp.solve(A.T @ A, -(z @ A), rows, upper, lower, kinds, primal_tol=1e-10)[0] for z in job.Z])


def call_by_call(rival: Rival) -> Rival:
    return lambda job: np.concatenate([rival(job._replace(Z=z[None])) for z in job.Z])


def _piqp(gram: Any, linear: np.ndarray, tol: float) -> np.ndarray:
    is_sparse = scipy.sparse.issparse(gram)
    solver = peers.piqp_solver(tol, is_sparse)
    upper = scipy.sparse.csc_matrix(scipy.sparse.triu(gram)) if is_sparse else gram.T
    solver.setup(upper, linear, x_l=np.zeros(len(linear)))
    solver.solve()
    return solver.result.x[None].copy()


@_prepared
def piqp_on_gram(A: np.ndarray, Z: np.ndarray, tol: float) -> np.ndarray:
    return _piqp(A.T @ A, -(Z[0] @ A), tol)


def piqp_on_qp(job: Job, tol: float) -> np.ndarray:
    assert job.qp is not None
    (Q, b), size = job.qp, np.linalg.norm(job.qp[1])
    return _piqp(Q, b / size, tol) * size


lbfgsb = _prepared(peers.lbfgsb)


def at_tolerances(rival: Callable[..., np.ndarray], *tolerances: float) -> list[Rival]:
    return [functools.partial(rival, tol=tol) for tol in tolerances]
