"""`project` with a matrix for each point."""

import numpy as np
import pytest

import gpuproj
from gpuproj._bench import workloads
from tests.support import METHODS, assert_close, host, scipy_coefficients

pytestmark = pytest.mark.kernels


def expected_points(A, Z):
    return np.array([a @ scipy_coefficients(a, z)[0] for a, z in zip(A, Z, strict=True)])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("dtype", "tol"), [("float64", 1e-8), ("float32", 1e-3)])
def test_every_field(device, rng, method, dtype, tol):
    A, Z = rng.standard_normal((2, 9, 5)).astype(dtype), rng.standard_normal((3, 2, 9)).astype(dtype)
    result = gpuproj.project(device(A), device(Z), method=method)
    expected = np.array([expected_points(A, points) for points in Z])
    assert result.converged.all() and result.point.dtype == dtype
    assert_close(result.point, expected, tol)
    assert_close(result.polar, Z - expected, tol)
    assert_close(result.distance, np.linalg.norm(Z - expected, axis=-1), tol)
    assert_close((A @ host(result.coefficients)[..., None])[..., 0], expected, tol)


def test_hard_matrices_are_finished_together(device, monkeypatch):
    monkeypatch.setattr(gpuproj.engine.varying.VaryingRun, "_alone", None)
    A, Z = map(np.array, zip(*(workloads.make(family, 30) for family in ("cond12", "gauss", "cond12")), strict=True))
    A[2] *= 1e-200
    result = gpuproj.project(device(A), device(Z))
    assert result.converged.all() and result.method == "active_set+qr"
    A[2] *= 1e200
    assert_close(result.point, expected_points(A, Z))


def test_chunks_of_a_strided_stack(device, monkeypatch, rng):
    device.tune(monkeypatch, stack_chunk_bytes=1000)
    A, Z = rng.standard_normal((4, 6, 11)).T, rng.standard_normal((11, 6))
    assert_close(gpuproj.project(device(A), device(Z)).point, expected_points(A, Z))


def test_large_matrices_take_their_own_plans(rng):
    A, Z = map(np.array, zip(*(workloads.make(family, 520) for family in ("paper", "gauss")), strict=True))
    result = gpuproj.project(A, Z)
    assert result.method.startswith("picard")
    assert_close(result.point, expected_points(A, Z))


@pytest.mark.parametrize("method", ["auto", "newton"])
def test_a_callback_sees_each_point(rng, method):
    A, Z, seen = rng.random((3, 6, 4)), rng.random((3, 6)), np.zeros((3, 4))
    gpuproj.project(A, Z, method=method, callback=lambda state: seen.__setitem__(state.indices, state.coefficients))
    assert_close((A @ seen[..., None])[..., 0], expected_points(A, Z))


@pytest.mark.parametrize("lazy_stack", [False, True])
def test_dask_points(rng, lazy_stack):
    import dask.array as da

    A, Z = rng.random((5, 6, 4)), rng.random((2, 5, 6))
    result = gpuproj.project(da.from_array(A, 3) if lazy_stack else A, da.from_array(Z, 2))
    assert_close(result.point.compute(), [expected_points(A, points) for points in Z])


@pytest.mark.cpu
@pytest.mark.parametrize("support", [2, 60])
def test_large_matrices_with_few_and_many_generators_in_use(device, rng, support):
    A = rng.random((3, 1101, 61))
    Z = A[..., :support].sum(axis=2) + 0.01 * rng.standard_normal((3, 1101))
    result = gpuproj.project(A, Z)
    assert result.method == "active_set"
    assert_close(result.point, expected_points(A, Z))
