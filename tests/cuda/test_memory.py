"""What a solve takes from CuPy's own pool, and what it can tell of other allocators. Small cones stand for large."""

import gc
import sys

import pytest

import gpuproj
from gpuproj._bench import workloads
from gpuproj.backends import base
from tests.support import assert_right, counted, hostcuda

pytestmark = [pytest.mark.cuda, pytest.mark.emulated]
MEGABYTE = 1 << 20


@pytest.fixture
def pool(device):
    """Return a pool that allocates for the test. The emulator otherwise gives each array its own memory."""
    cupy = sys.modules["cupy"]
    pool = cupy.cuda.MemoryPool()
    with cupy.cuda.using_allocator(pool.malloc):
        yield pool
    gc.collect()
    pool.free_all_blocks()


def limit_device(monkeypatch, size):
    gc.collect()
    monkeypatch.setattr(hostcuda().settings, "memory_limit", hostcuda().memory.used[0] + int(size))


@pytest.mark.parametrize(
    ("family", "method", "speeds", "last"),
    [
        ("blur", "auto", {}, "interior_point"),
        ("cond6", "newton", {}, "interior_point"),
        (
            "blur",
            "auto",
            {"bandwidth": 1e9, "double_rate": 1e8, "single_rate": 1e10, "longest_call_seconds": 10},
            "interior_point",
        ),
        ("gauss", "picard2", {}, ""),
    ],
)
def test_a_hard_cone_peaks_at_three_times_a(device, monkeypatch, pool, family, method, speeds, last):
    A, z = workloads.make(family, 800)
    monkeypatch.setattr(base, "_ALWAYS_FITS", A.nbytes // 20)
    device.tune(monkeypatch, one_by_one_generators=256)
    device.pretend(monkeypatch, **speeds)
    limit_device(monkeypatch, 10 * A.nbytes)
    counts, result = counted(lambda: gpuproj.project(A, z, method=method, device="cuda"))
    assert_right(result, A, z)
    assert last in result.method
    assert 2 * A.nbytes < counts.peak_bytes <= 3 * A.nbytes + 100 * z.nbytes


def test_a_device_of_that_size_is_enough(device, monkeypatch, pool):
    A, z = workloads.make("blur", 700)
    monkeypatch.setattr(base, "_ALWAYS_FITS", A.nbytes // 20)
    device.tune(monkeypatch, one_by_one_generators=256)
    limit_device(monkeypatch, 3 * A.nbytes + 100 * z.nbytes)
    result = gpuproj.project(A, z, device="cuda")
    assert_right(result, A, z)
    assert "interior_point" in result.method


@pytest.mark.parametrize("is_foreign", [False, True], ids=["a private pool", "another library's"])
def test_what_an_allocator_has_in_reserve_counts_as_free(device, monkeypatch, pool, is_foreign):
    cupy = sys.modules["cupy"]
    limit_device(monkeypatch, 200 * MEGABYTE)
    cupy.empty(190 * MEGABYTE, "uint8")  # as RMM does when it starts
    with cupy.cuda.using_allocator((lambda size: pool.malloc(size)) if is_foreign else pool.malloc):
        A = cupy.zeros((3000, 3000))
        kept = gpuproj.Cone(A)
        assert kept.shape == A.shape
        with pytest.raises(MemoryError, match="A copy of A needs 72 MB"):
            gpuproj.Cone(A)


def test_float32_factors_serve_where_float64_ones_do_not_fit(device, monkeypatch, pool):
    A, z = workloads.make("uniform", 520)
    monkeypatch.setattr(base, "_ALWAYS_FITS", A.nbytes // 20)
    device.tune(monkeypatch, one_by_one_generators=256)
    limit_device(monkeypatch, 2.4 * A.nbytes)
    cone = gpuproj.Cone(A, "cuda")
    for _ in range(2):
        counts, result = counted(lambda: cone.project(z))
        assert_right(result, A, z)
        assert counts.library["cusolverDnSpotrf"] > 0 == counts.library["cusolverDnDpotrf"]
