import tracemalloc

import numpy as np
import pytest
import scipy.optimize

import gpuproj
from tests.support import METHODS, assert_close, assert_right, host


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("m", [1, 2, 13])
def test_all_four_cones_agree_with_their_dense_generators(device, rng, method, m):
    sums, differences = np.triu(np.ones((m, m))), np.eye(m) - np.eye(m, k=-1)
    cone, Z = gpuproj.MonotoneCone(m), rng.standard_normal((2, 2, m))
    for turned, A in [
        (cone, sums),
        (cone.dual(), differences),
        (cone.polar(), -differences),
        (cone.dual().polar(), -sums),
    ]:
        result = turned.project(device(Z), method=method)
        assert_right(result, A, Z)
        assert_close(result.point, host(result.coefficients) @ A.T, 1e-12)
        assert_close(result.polar, Z - host(result.point), 1e-12)
        assert_close(result.distance, np.linalg.norm(host(result.polar), axis=-1))


@pytest.mark.parametrize("method", ["auto", "picard2", "newton"])
def test_a_long_vector(device, rng, method):
    m = device.size(100_000, 2500)
    z = rng.standard_normal(m) + np.linspace(m / 3, -1, m)
    result = gpuproj.MonotoneCone(m).project(device(z), method=method)
    assert result.converged and result.method == method.replace("auto", "pava")
    assert_close(result.point, scipy.optimize.isotonic_regression(z, increasing=False).x.clip(min=0))


def test_memory_is_linear(rng):
    z = rng.standard_normal(10**6)
    gpuproj.MonotoneCone(z.size).project(z)
    tracemalloc.start()
    assert gpuproj.MonotoneCone(z.size).dual().project(z).converged
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 15 * z.nbytes


@pytest.mark.parametrize("method", ["auto", "picard2"])
@pytest.mark.parametrize(("dtype", "size"), [("float64", 1e-170), ("float64", 1e170), ("float32", 1)])
def test_scales_and_types(device, method, dtype, size):
    result = gpuproj.MonotoneCone(4).project(device(np.array([1, 3, 1, -1], dtype) * size), method=method)
    assert result.point.dtype == dtype and result.converged
    assert_close(result.point / size, [2, 2, 1, 0], 1e-3 if dtype == "float32" else 1e-8)
    assert float(result.distance) / size == pytest.approx(3**0.5, 1e-3)


def test_edges(device):
    cone = gpuproj.MonotoneCone(3)
    assert host(cone.contains(device(np.array([[3, 3, 0], [1, 2, 0], [1, 0, -1]])))).tolist() == [True, False, False]
    assert gpuproj.MonotoneCone(0).project(device(np.ones(0))).point.shape == (0,)
    assert cone.project(device(np.ones((0, 3)))).point.shape == (0, 3)
    with pytest.raises(ValueError, match="z contains NaN"):
        cone.project(device(np.array([1, np.nan, 0])))
    with pytest.raises(TypeError, match="m must be an integer"):
        gpuproj.MonotoneCone(2.5)


def test_pooling_returns_a_monotone_point_exactly(device, rng):
    z = np.sort(rng.random((3, 50)))[:, ::-1]
    result = gpuproj.MonotoneCone(50).project(device(z))
    assert np.array_equal(host(result.point), z) and not result.polar.any()
    assert np.array_equal(host(result.coefficients), -np.diff(z, append=0))


@pytest.mark.parametrize(("dtype", "size"), [("float32", 3e38), ("float64", 1e308)])
def test_coefficients_that_overflow_are_not_called_converged(device, dtype, size):
    with pytest.warns(gpuproj.ConvergenceWarning):
        assert not gpuproj.MonotoneCone(3).dual().project(device(np.full(3, size, dtype))).converged
