"""The counts agree with what can be worked out by hand."""

import cupy as cp
import pytest
from cupy import cublas

import hostcuda

from .probes import random, run


def test_counts() -> None:
    a = random(16, 8)
    with hostcuda.count() as outer:
        da = cp.asarray(a)
        with hostcuda.count() as inner:
            factor = cp.linalg.cholesky(da.T @ da)
        float(factor.sum())
    assert inner.library == {"cublasGemmEx": 1, "cusolverDnDpotrf": 1}
    assert (inner.syncs, inner.d2h_copies, inner.h2d_copies, inner.net_bytes) == (0, 0, 0, factor.nbytes)
    assert outer.kernels == inner.kernels and outer.library - inner.library == {"cub.sum": 1}
    assert (outer.h2d_copies, outer.h2d_bytes, outer.d2h_copies, outer.d2h_bytes, outer.syncs) == (1, 1024, 1, 8, 1)
    assert outer.peak_bytes == inner.peak_bytes + a.nbytes >= a.nbytes + 2 * factor.nbytes


@pytest.mark.parametrize(
    ("steps", "float64_instructions"),
    [("100", 200), ("t == 3 ? 100 : 0", 100), ("t % 32", 62), ("t < 32 ? 10 : 70", 80)],
)
def test_a_warp_is_charged_for_its_busiest_lane(steps: str, float64_instructions: int) -> None:
    with hostcuda.count() as counts:
        run(f"double v = x[t]; for (int i = 0; i < ({steps}); i++) v = fma(v, v, 0.1); x[t] = v;", 64)
    assert counts.float64_instructions == {"probe": float64_instructions}


def test_barriers_and_the_longest_thread() -> None:
    def counted(steps: int, blocks: int) -> hostcuda.Counts:
        loop = f'_Pragma("unroll 1") for (int i = 0; i < {steps}; i++) {{ v = 1.5 / v; __syncthreads(); }}'
        with hostcuda.count() as counts:
            run(f"x += 64 * blockIdx.x; double v = x[t]; {loop} x[t] = v;", 64, 192, blocks)
        return counts

    short, long, wide = counted(100, 1), counted(1000, 1), counted(100, 3)
    assert [counts.barriers["probe"] for counts in (short, long, wide)] == [100, 1000, 300]
    assert short.float64_instructions["probe"] == 2 * 100 * 8
    assert wide.warp_instructions["probe"] == 3 * short.warp_instructions["probe"] == 6 * short.longest_thread["probe"]
    assert wide.longest_thread == short.longest_thread
    assert long.longest_thread["probe"] == pytest.approx(10 * short.longest_thread["probe"], rel=0.1)


def test_a_module_counts_when_it_is_first_used() -> None:
    values = cp.zeros(3)
    kernels = [cp.ElementwiseKernel("T a", "T b", f"b = a + {i}", f"counted_module_{i}") for i in range(2)]
    with hostcuda.count() as counts:
        for kernel in kernels * 3:
            kernel(values)
    assert (counts.modules, counts.kernels.total()) == (2, 6)


def test_traffic() -> None:
    a, row = cp.ones((400, 300)), cp.ones(300)
    square = cp.zeros((300, 300), order="F")
    with hostcuda.count() as counts:
        a * row
        cp.copyto(cp.empty_like(a), a)
        cublas.syrk("N", a.T, square, beta=1)
        a[:100] @ square
    (multiply,) = counts.kernels
    assert counts.traffic == {
        multiply: 2 * a.nbytes + row.nbytes,
        "copies": 2 * a.nbytes,
        "cublasDsyrk": a.nbytes + square.nbytes,
        "cublasGemmEx": a.nbytes // 2 + square.nbytes,
    }


def test_a_large_array_counts_each_time_that_it_is_read() -> None:
    row = cp.ones(20_000)
    with hostcuda.count() as counts:
        cp.broadcast_to(row, (3, len(row))) * 2
    assert counts.traffic.total() == 6 * row.nbytes
