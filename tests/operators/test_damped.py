"""A ridge on a wide dense A, whose rows of damping are not written out."""

import tracemalloc

import numpy as np
import pytest
import scipy.optimize

import gpuproj
from gpuproj.operators.damped import DampedOperator, damped_operator
from tests.support import METHODS, assert_close, host, scipy_coefficients


def written_out(A, Z, ridge):
    n = A.shape[1]
    return np.vstack([A, ridge**0.5 * np.eye(n)]), np.hstack([Z, np.zeros((len(Z), n))])


def library(rng, m, n, points):
    A = rng.random((m, n)) * rng.uniform(0.1, 10, n)
    return A, rng.random((points, 3)) @ A[:, :3].T + 0.3 * rng.standard_normal((points, m))


def assert_fit(fit, A, Z, ridge, expected=None, tol=1e-8):
    whole, points = written_out(A.astype(float), Z, ridge)
    expected = scipy_coefficients(whole, points) if expected is None else expected
    assert host(fit.converged).all()
    assert (np.linalg.norm((host(fit.x) - expected) @ whole.T, axis=1) <= tol * np.linalg.norm(Z, axis=1)).all()
    assert_close(fit.distance, np.linalg.norm(expected @ A.T - Z, axis=1), max(tol, 1e-6))


def test_products_and_solves(device, rng):
    A, x, shifts = library(rng, 5, 70, 1)[0], rng.standard_normal((2, 70)), rng.random((2, 70))
    A[:, 4], faces = 0, shifts < 0.6
    operator, whole = damped_operator(device.backend, device(A), 0.5), written_out(A, A[:1, :5], 0.25)[0]
    whole /= np.linalg.norm(whole, axis=0)
    gram, r = whole.T @ whole, rng.standard_normal((2, 75))
    assert isinstance(operator, DampedOperator)
    assert_close(operator.apply(device(x)), x @ whole.T, 1e-14)
    assert_close(operator.adjoint(device(r)), r @ whole, 1e-14)
    assert_close(operator.normal(device(x)), x @ gram, 1e-14)
    assert_close(operator.gram(), gram, 1e-14)
    assert_close(operator.columns(), whole.T, 1e-14)
    assert operator.extremes()[0] <= np.linalg.eigvalsh(gram)[0]
    assert_close(host(operator.shifted_solver(0.1, "float64", 2)(device(x))) @ (gram + 0.1 * np.eye(70)), x, 1e-11)
    solved = host(operator.factor_with_diagonals(device(shifts))(device(x)))
    assert_close(solved @ gram + solved * shifts, x, 1e-10)
    on_faces = host(operator.face_solver()(device(faces), device(x)))
    assert not on_faces[~faces].any()
    assert_close((on_faces @ gram)[faces], x[faces], 1e-9)


@pytest.mark.kernels
@pytest.mark.parametrize(("ridge", "finisher"), [(1e-9, "active_set"), (0.1, "active_set"), (1e5, "newton")])
@pytest.mark.parametrize("n", [101, 128])
def test_sparse_and_dense_answers(device, rng, ridge, finisher, n):
    A, Z = library(rng, 11, n, 6)
    fit = gpuproj.solve_lsq(device(A), device(Z), ridge=ridge)
    assert finisher in fit.method
    assert_fit(fit, A, Z, ridge)


@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize("n", [90, 600])
def test_named_methods(device, rng, method, n):
    A, Z = rng.standard_normal((8, n)), rng.standard_normal((2, 8))
    assert_fit(gpuproj.solve_lsq(device(A), device(Z), ridge=n / 10, method=method), A, Z, n / 10)


@pytest.mark.parametrize("ridge", [1e-3, 1e4])
def test_a_working_set(device, monkeypatch, rng, ridge):
    device.tune(monkeypatch, working_set_generators=100, working_set_entries=0)
    A, Z = library(rng, 9, 600, 2)
    fit = gpuproj.solve_lsq(device(A), device(Z), ridge=ridge)
    assert fit.method == ("working_set" if ridge < 1 else "newton")
    assert_fit(fit, A, Z, ridge)


@pytest.mark.parametrize("ridge", [1e-2, 1e3])
def test_bounds_weights_and_a_total(device, rng, ridge):
    (A, Z), roots = library(rng, 8, 90, 2), rng.uniform(0.5, 2, 8)
    whole, points = written_out(A * roots[:, None], Z * roots, ridge)
    fit = gpuproj.solve_lsq(device(A), device(Z), ridge=ridge, weights=roots**2, bounds=(0, 0.05))
    expected = [scipy.optimize.lsq_linear(whole, z, (0, 0.05), "bvls", tol=1e-14).x for z in points]
    assert_close(host(fit.x) @ whole.T, expected @ whole.T)
    x = host(gpuproj.solve_lsq(device(A), device(Z), ridge=ridge, weights=roots**2, total=2).x)
    gradient = (x @ whole.T - points) @ whole
    assert_close(x.sum(axis=1), [2, 2], 1e-14)
    assert x.min() >= 0 and abs(gradient - gradient.min(axis=1, keepdims=True))[x > 0].max() < 1e-10


def test_float32_extreme_scales_and_a_ridge_of_zero(device, rng):
    A, Z = (array.astype("float32") for array in library(rng, 8, 90, 2))
    fit = gpuproj.solve_lsq(device(A), device(Z), ridge=0.1)
    assert fit.x.dtype == "float32"
    assert_fit(fit, A, Z, 0.1, tol=1e-3)
    A, Z = A.astype(float), Z.astype(float)
    expected = scipy_coefficients(*written_out(A, Z, 0.1))
    assert_close(gpuproj.solve_lsq(device(A * 1e100), device(Z * 1e100), ridge=1e199).x, expected)
    path = gpuproj.solve_lsq(device(A), device(Z), ridge=np.array([[0], [0.1]]), method="newton")
    assert_close(host(path.x) @ A.T, np.array([scipy_coefficients(A, Z), expected]) @ A.T)


@pytest.mark.parametrize(("draw", "ridge"), [("random", 1e-2), ("random", 1e3), ("standard_normal", 1e-8)])
def test_memory_follows_the_matrix(rng, draw, ridge):
    A = getattr(rng, draw)((40, 6000))
    z = A[:, :5].sum(axis=1) + rng.standard_normal(40)
    gpuproj.solve_lsq(A, z, ridge=ridge)
    tracemalloc.start()
    fit = gpuproj.solve_lsq(A, z, ridge=ridge)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.converged and peak < 8 * A.nbytes
    gradient = ridge * fit.x - (z - A @ fit.x) @ A
    assert gradient.min() > -1e-12 and abs(gradient[fit.x > 0]).max() < 1e-12
