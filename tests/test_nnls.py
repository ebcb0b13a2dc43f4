import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import gpuproj
from gpuproj._bench import workloads
from tests.support import assert_close, host, scipy_coefficients


@pytest.mark.parametrize(
    ("A", "b"),
    [
        ([[1, 0], [1, 0], [0, 1]], [2, 1, 1]),
        ([[1, 0], [1, 0], [0, 1]], [-1, -1, -1]),
        (np.eye(3), np.array([[1.0], [-2], [3]])),
        (np.eye(2, dtype="float32") / 3, np.ones(2, "float32")),
        (np.zeros((2, 2)), np.ones(2)),
        (np.eye(2), np.zeros(2)),
        ([["1", "0"], ["0", "2"]], ["3", "4"]),
        (np.array([[2.0]]), np.array([[4.0]])),
        workloads.make("gauss", 10),
    ],
)
def test_same_answer_and_types_as_scipy(A, b):
    (x, rnorm), (expected, expected_rnorm) = gpuproj.nnls(A, b), scipy.optimize.nnls(A, b)
    assert type(x) is np.ndarray and x.dtype == "float64" and type(rnorm) is float
    assert_close(x, expected, 1e-12)
    assert rnorm == pytest.approx(expected_rnorm, abs=1e-12)


@pytest.mark.parametrize(
    ("A", "b", "message"),
    [
        (np.ones(3), np.ones(3), "Expected a 2D array"),
        (np.eye(2), np.ones(3), "Incompatible dimensions"),
        (np.eye(2), np.ones((2, 1, 1)), "Expected a 1D array"),
        (np.eye(2), np.array([1, np.nan]), "must not contain infs or NaNs"),
        (np.array([[np.inf]]), np.ones(1), "must not contain infs or NaNs"),
        ([["a"]], [1], "could not convert"),
    ],
)
def test_same_errors_as_scipy(A, b, message):
    for solve in (scipy.optimize.nnls, gpuproj.nnls):
        with pytest.raises(ValueError, match=message):
            solve(A, b)


def test_maxiter_by_position_and_atol():
    with pytest.raises(RuntimeError, match="Maximum number of iterations reached"):
        gpuproj.nnls(*workloads.make("uniform", 30), 1)
    with pytest.warns(DeprecationWarning, match="Arguments {'atol'} are deprecated"):  # the words of SciPy 1.17
        gpuproj.nnls(np.eye(2), np.ones(2), atol=1e-8)


def test_right_hand_sides_are_columns(device, rng):
    A, B = rng.standard_normal((7, 4)), rng.standard_normal((7, 5))
    X, rnorms = gpuproj.nnls(device(A), device(B))
    expected = [scipy.optimize.nnls(A, b) for b in B.T]
    assert isinstance(X, device.xp.ndarray)
    assert_close(X, np.array([x for x, _ in expected]).T)
    assert_close(rnorms, [rnorm for _, rnorm in expected])
    assert_close(gpuproj.nnls(A, B, device=device.name)[0], X)


def test_the_cap_raises_a_runtime_error_that_carries_the_result(device):
    A, b = workloads.make("uniform", 30)
    with pytest.raises(RuntimeError, match="Maximum number of iterations reached") as caught:
        gpuproj.nnls(device(A), device(b), maxiter=1)
    result = pickle.loads(pickle.dumps(caught.value)).result
    assert not result.converged and (result.coefficients >= 0).all()


@pytest.mark.parametrize("family", ["gauss", "uniform", "cond6", "blur", "wide", "degenerate"])
def test_the_smallest_maxiter_that_suffices_in_scipy_suffices(device, family):
    for seed in range(device.size(8, 1)):
        A, b = workloads.make(family, 14, seed=seed)
        A *= np.random.default_rng(seed).uniform(0.1, 10, A.shape[1])
        for maxiter in range(1, 200):
            try:
                expected = scipy.optimize.nnls(A, b, maxiter=maxiter)[0]
                break
            except RuntimeError:
                continue
        assert workloads.error(A, b, host(gpuproj.nnls(device(A), device(b), maxiter=maxiter)[0]), expected) <= 1e-8


def test_a_large_problem_with_a_short_answer_needs_few_iterations(rng):
    A = rng.standard_normal((700, 600))
    assert_close(gpuproj.nnls(A, A[:, 3], maxiter=3)[0], np.eye(600)[3])


@pytest.mark.parametrize("columns", [None, 3])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_the_result_in_the_error_has_every_field(device, columns, form):
    A, Z = workloads.make("uniform", 30, points=columns)
    B = device(Z.T.copy())
    with pytest.raises(gpuproj.ConvergenceError) as caught:
        gpuproj.nnls(device(form(A)), B, maxiter=2)
    B[...] = 0
    result = caught.value.result
    assert type(result) is gpuproj.Projection and host(result.iterations).max() == 2
    assert_close(result.point, host(result.coefficients) @ A.T, 1e-13)
    assert_close(result.polar, Z - host(result.point), 1e-13)
    assert_close(result.distance, np.linalg.norm(host(result.polar), axis=-1), 1e-13)


@pytest.fixture
def pixels(rng, monkeypatch):
    """Return spectra, and pixels in columns whose `point` alone would need more memory than there is."""
    monkeypatch.setattr(gpuproj.backends.CPU, "free_bytes", lambda: 80_000_000)
    return rng.random((200, 4)), np.broadcast_to(rng.integers(0, 255, 200, "u1"), (60_000, 200)).T


def test_point_and_polar_are_neither_counted_nor_allocated(pixels):
    A, B = pixels
    with pytest.raises(MemoryError, match="The result needs 195 MB"):
        gpuproj.project(A, B.T)
    gpuproj.nnls(A, B[:, :2])
    tracemalloc.start()
    X, _ = gpuproj.nnls(A, B)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_close(X, np.broadcast_to(scipy_coefficients(A, B[:, 0]).T, X.shape))
    threads = gpuproj.backends.cpu.threads.count()
    assert peak < 3 * X.nbytes + threads * 2_500_000  # each thread converts a megabyte or two of pixels at a time


def test_a_failure_is_reported_even_with_no_room_for_point_and_polar(pixels):
    with pytest.raises(gpuproj.ConvergenceError, match="60000 of 60000") as caught:
        gpuproj.nnls(*pixels, maxiter=-1)
    assert caught.value.result.point is None and caught.value.result.coefficients.shape == (60_000, 4)
