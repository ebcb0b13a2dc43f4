"""A product of one point with a large A reads it once, and in its own type."""

import numpy as np
import pytest

import gpuproj
from gpuproj._bench import workloads
from tests.support import assert_close, calls, counted

pytestmark = pytest.mark.cuda


@pytest.mark.parametrize(
    ("entries", "vectors", "tol"),
    [("float64", "float64", 1e-13), ("float32", "float64", 1e-13), ("float32", "float32", 1e-5)],
)
@pytest.mark.parametrize(
    "shape", [(1, 1), (3, 31), (70, 257), (97, 2049), (5, 8064), (33, 8065), (2, 16_129), (3, 70_001)]
)
def test_the_passes_match_numpy(device, rng, shape, entries, vectors, tol):
    """The longer rows lie on either side of what a multiprocessor holds."""
    A, passes, empty = rng.standard_normal(shape).astype(entries), device.backend._passes, device.xp.empty
    x, z, wide = *(rng.standard_normal(size).astype(vectors) for size in shape[::-1]), A.astype(float)
    image, out = empty(len(z), vectors), empty(len(x), vectors)
    passes.apply(device(A), device(x), image)
    assert_close(image, wide @ x, tol)
    passes.adjoint(device(A), device(z), out)
    assert_close(out, z @ wide, tol)
    image, out = empty(len(z), vectors), empty(len(x), vectors)
    passes.both(device(A), device(x), device(z), image, out)
    assert_close(image, wide @ x, tol)
    assert_close(out, (wide @ x - z) @ wide, tol)


@pytest.mark.emulated
@pytest.mark.parametrize(("m", "n", "dtype"), [(520, 520, "float64"), (600, 600, "float32"), (300, 8000, "float64")])
def test_a_step_of_picard_reads_a_once(device, monkeypatch, rng, m, n, dtype):
    device.pretend(monkeypatch, least_step_seconds=0.0)  # as for a large A, where G would not repay its making
    A, z = device(rng.standard_normal((m, n)).astype(dtype)), device(rng.standard_normal(m).astype(dtype))
    short, long = (counted(lambda k=k: gpuproj.project(A, z, method="picard", max_iter=k))[0] for k in (1, 3))
    assert long.kernels["pass_over_rows"] - short.kernels["pass_over_rows"] == 2
    assert A.nbytes <= (long.traffic.total() - short.traffic.total()) / 2 <= 1.2 * A.nbytes


@pytest.mark.emulated
@pytest.mark.parametrize(("order", "passes"), [("C", 1), ("F", 2)])
@pytest.mark.parametrize("points", [1, 3])
def test_a_float32_matrix_is_not_widened(device, order, passes, points):
    A, Z = workloads.make("gauss", 520, points=points)
    A = np.asarray(A, "float32", order)
    arrays = device(A), device(Z), device(Z[::-1].copy())
    counts, (_, gradient) = counted(lambda: device.backend.image_and_gradient(*arrays))
    assert_close(gradient, (Z @ A.T - Z[::-1]) @ A, 1e-13)
    assert counts.traffic.total() <= 1.2 * passes * points * A.nbytes
    assert calls(counts) <= 4 * points and counts.peak_bytes < A.nbytes / 8
