import pickle

import numpy as np
import pytest
import scipy.optimize

import gpuproj
from gpuproj._bench import workloads
from tests.support import assert_close, host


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
