"""gpuproj compile: solves an example of each kind on each GPU, so that later processes find their kernels compiled."""

from __future__ import annotations

import argparse
import itertools
import time
from collections.abc import Callable

import numpy as np

from .. import backends
from .._errors import DeviceError
from .._isotonic import isotonic_regression
from .._lsq import solve_lsq
from .._monotone import MonotoneCone
from .._project import project
from .._qp import solve_qp
from ..engine.plan import METHODS

Rng = np.random.Generator

_TYPES, _BOUNDS = ("float64", "float32"), ((0, np.inf), (0, 1))
_SHAPES = (6, 3), (40, 16)  # for which a thread takes a point, and for which a block does
_FILLING_SHAPE = 4096, 512  # a matrix that any GPU multiplies by a point with a kernel of ours


def _small_cones(rng: Rng, device: str) -> None:
    for (m, n), dtype in itertools.product(_SHAPES, _TYPES):
        A, Z = rng.random((m, n)).astype(dtype), rng.random((8, m)).astype(dtype)
        project(A, Z, device=device)
        solve_lsq(A, Z, total=1, device=device)


def _hard_problems(rng: Rng, device: str) -> None:
    A = rng.random(_SHAPES[0])
    A[0] *= 1e10
    project(A, A.sum(axis=1), device=device)


def _large_cones(rng: Rng, device: str) -> None:
    """The methods for large cones have the same kernels at any size."""
    A, Z = rng.standard_normal((20, 5)), rng.standard_normal((4, 20))
    for method, bounds, dtype in itertools.product(METHODS, _BOUNDS, _TYPES):
        solve_lsq(A.astype(dtype), Z.astype(dtype), bounds=bounds, method=method, device=device)


def _large_products(rng: Rng, device: str) -> None:
    """The plan chooses these by a cone's size and the card's speeds, so no one example would reach them all."""
    backend = backends.named(device)
    with backend.active():
        for vector_type, entry_type in itertools.combinations_with_replacement(_TYPES, 2):
            A = backend.asarray(rng.random(_FILLING_SHAPE), entry_type)
            x = A[:1].astype(vector_type)
            backend.normal_product(A, x, backend.xp.empty_like(x))
            backend.gram(A[:1], entry_type)


def _quadratic_problems(rng: Rng, device: str) -> None:
    for m, n in _SHAPES:
        A = rng.standard_normal((m, n))
        solve_qp(A.T @ A, rng.standard_normal((2, n)), device=device)


def _isotonic_fits(rng: Rng, device: str) -> None:
    y = rng.standard_normal(100)
    isotonic_regression(y, device=device)
    MonotoneCone(4).project(y[:4], method="picard2", device=device)


EXAMPLES: dict[str, Callable[[Rng, str], None]] = {
    "small cones": _small_cones,
    "ill-conditioned problems": _hard_problems,
    "large cones": _large_cones,
    "products with a large matrix": _large_products,
    "quadratic problems": _quadratic_problems,
    "isotonic fits": _isotonic_fits,
}


def run(options: argparse.Namespace) -> int:
    print("cpu: its kernels were compiled when gpuproj was installed")
    try:
        count = backends.gpu_count()
    except DeviceError as error:
        print(f"cuda: not available: {error}")
        return 0
    for index, (name, solve) in itertools.product(range(count), EXAMPLES.items()):
        print(f"cuda:{index}, {name}: ", end="", flush=True)
        started = time.perf_counter()
        solve(np.random.default_rng(0), f"cuda:{index}")
        print(f"{time.perf_counter() - started:.0f} s")
    return 0
