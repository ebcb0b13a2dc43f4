"""What the tests share: small kernels, and data for them."""

from typing import Any

import cupy as cp
import numpy as np
import pytest

both_orders = pytest.mark.parametrize("reverse", [False, True])


def random(*shape: int, dtype: str = "float64") -> np.ndarray:
    return np.random.default_rng(shape).standard_normal(shape).astype(dtype)


def assert_close(actual: cp.ndarray, expected: np.ndarray) -> None:
    tolerance = 1000 * np.finfo(actual.dtype).eps if actual.dtype.kind == "f" else 0
    np.testing.assert_allclose(actual.get(), expected, tolerance, tolerance, equal_nan=False, strict=True)


def kernel(body: str, params: str = "double *x") -> cp.RawKernel:
    return cp.RawKernel(f'extern "C" __global__ void probe({params}) {{ int t = threadIdx.x; {body} }}', "probe")


def run(body: str, threads: int = 1, size: int = 64, blocks: int = 1, **options: Any) -> np.ndarray:
    x = cp.zeros(size)
    kernel(body)((blocks,), (threads,), (x,), **options)
    return x.get()
