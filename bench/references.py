"""The right answers to users' jobs, found without gpuproj, and a solver's error against them."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from gpuproj._bench.jobs import Job

from .peers import scipy_nnls

_ON_FACE = 1e-9  # of the greatest coefficient; a guess that the pivots then correct
_GRADIENT_ROUNDING = 1e-15
_MOST_PIVOT_ROUNDS = 100


def _by_block_pivots(A: Any, z: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """Pivot from the face of a guess until the optimality conditions hold."""
    gram, b, face = scipy.sparse.csc_array(A.T @ A), z @ A, guess > _ON_FACE * guess.max()
    for _ in range(_MOST_PIVOT_ROUNDS):
        x = np.zeros(len(b))
        x[face] = scipy.sparse.linalg.spsolve(gram[face][:, face], b[face], permc_spec="MMD_AT_PLUS_A")
        is_wrong = np.where(face, x < 0, gram @ x - b < -_GRADIENT_ROUNDING * abs(b).max())
        if not is_wrong.any():
            return x
        face ^= is_wrong
    raise ArithmeticError("no reference answer was found")


def _on_simplex(A: np.ndarray, z: np.ndarray, total: float) -> np.ndarray:
    """Where x sums to one, Ax - z is linear in x. So any multiple of the answer solves a plain problem."""
    matrix = np.vstack([total * A - z[:, None], np.ones(A.shape[1])])
    (multiple,) = scipy_nnls(matrix, np.append(np.zeros(len(z)), 1)[None])
    return total * multiple / multiple.sum()


def _matrices(job: Job) -> Any:
    return job.A if job.A.ndim == 3 else [job.A] * len(job.Z)


def solutions(job: Job, guesses: np.ndarray) -> np.ndarray:
    """The guesses only save time on a sparse A, which is too large for SciPy."""

    def solve(A: Any, z: np.ndarray, guess: np.ndarray) -> np.ndarray:
        if scipy.sparse.issparse(A):
            return _by_block_pivots(A, z, guess)
        return scipy_nnls(A, z[None])[0] if job.total is None else _on_simplex(A, z, job.total)

    return np.array([solve(*point) for point in zip(_matrices(job), job.Z, guesses, strict=False)])


def error(job: Job, X: np.ndarray, right: np.ndarray) -> float:
    """Return the greatest |A(x - right)| / |z|. A bound that is missed by rounding is forgiven."""
    return job.difference(X[: len(job.Z)].clip(0), right[: len(job.Z)])
