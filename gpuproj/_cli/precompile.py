"""gpuproj compile: solves an example of each kind of problem, so that later processes find their kernels compiled."""

from __future__ import annotations

import argparse
import itertools
import time
from collections.abc import Callable

import numpy as np

from .._isotonic import isotonic_regression
from .._lsq import solve_lsq
from .._monotone import MonotoneCone
from .._project import project
from .._qp import solve_qp
from ..engine.plan import METHODS

Rng = np.random.Generator

_TYPES, _BOUNDS = ("float64", "float32"), ((0, np.inf), (0, 1))
_LARGE = 730  # rows and generators with which products take the kernels for a large A
_TALL = 10_000, 50  # with which G comes from the pass that checks A
_LONG = 1 << 18  # entries with which a row is pooled in pieces
_NODES = 1000  # of a tree, with which its sparse Q gets a general factor rather than a band


def _small_problems(rng: Rng) -> None:
    A, Z = rng.random((6, 3)), rng.random((2, 6))
    for points in (Z[0], Z):
        project(A, points)
        solve_lsq(A, points, total=1)


def _hard_problems(rng: Rng) -> None:
    A = rng.random((6, 3))
    A[0] *= 1e10
    project(A, A.sum(axis=1))


def _named_methods(rng: Rng) -> None:
    A, Z = rng.standard_normal((20, 5)), rng.standard_normal((4, 20))
    for method, bounds in itertools.product(METHODS, _BOUNDS):
        solve_lsq(A, Z, bounds=bounds, method=method)


def _large_cones(rng: Rng) -> None:
    A, Z = rng.standard_normal((_LARGE, _LARGE)), rng.standard_normal((_LARGE // 10, _LARGE))
    for dtype, bounds in itertools.product(_TYPES, _BOUNDS):
        for laid_out in (A, A.T):
            solve_lsq(laid_out.astype(dtype), Z[0].astype(dtype), bounds=bounds)
        solve_lsq(A.astype(dtype), Z.astype(dtype), bounds=bounds)


def _tall_cones(rng: Rng) -> None:
    m, n = _TALL
    A, Z = rng.standard_normal((m, n)), rng.standard_normal((n, m))
    for dtype, matrix in itertools.product(_TYPES, (A, np.asfortranarray(A))):
        solve_lsq(matrix.astype(dtype), Z[0])
    solve_lsq(A[: m // 4], Z[:, : m // 4])


def _quadratic_problems(rng: Rng) -> None:
    A = rng.standard_normal((2, 6, 3))
    for Q in (A[0].T @ A[0], A.transpose(0, 2, 1) @ A):
        solve_qp(Q, rng.standard_normal(3))


def _sparse_problems(rng: Rng) -> None:
    import scipy.sparse
    from scipy.sparse.csgraph import laplacian

    children = np.arange(1, _NODES)
    edges = scipy.sparse.coo_array((np.ones(_NODES - 1), (children, children // 2)), shape=(_NODES, _NODES))
    solve_qp(laplacian(edges + edges.T) + 1e-6 * scipy.sparse.eye_array(_NODES), rng.standard_normal(_NODES))
    band = scipy.sparse.eye_array(_NODES) + 0.1 * scipy.sparse.eye_array(_NODES, k=1)
    project(band, rng.standard_normal(_NODES))


def _isotonic_fits(rng: Rng) -> None:
    y = rng.standard_normal(_LONG)
    isotonic_regression(y)
    MonotoneCone(4).project(y[:4], method="picard2")


EXAMPLES: dict[str, Callable[[Rng], None]] = {
    "small problems and batches": _small_problems,
    "ill-conditioned problems": _hard_problems,
    "the methods that can be named": _named_methods,
    "large cones": _large_cones,
    "tall cones": _tall_cones,
    "quadratic problems": _quadratic_problems,
    "sparse problems": _sparse_problems,
    "isotonic fits": _isotonic_fits,
}


def run(options: argparse.Namespace) -> int:
    from ..backends.cpu import cache

    for name, solve in EXAMPLES.items():
        print(f"{name}: ", end="", flush=True)
        started = time.perf_counter()
        solve(np.random.default_rng(0))
        print(f"{time.perf_counter() - started:.0f} s")
        if cache.failures:
            raise OSError(f"the kernels cannot be kept ({cache.failures[0]}): set NUMBA_CACHE_DIR to another folder")
    print(f"The kernels are in {', '.join(cache.folders)}.")
    return 0
