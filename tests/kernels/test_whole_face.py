"""The start from the face of all generators must give the answer of the pivots that it saves."""

import numpy as np
import pytest
import scipy.optimize

import gpuproj
from tests.support import assert_close, host

pytestmark = [pytest.mark.kernels, pytest.mark.usefixtures("device")]

ROWS, GENERATORS = 60, 30


def by_scipy(A, z, bounds):
    return scipy.optimize.lsq_linear(A, z, bounds, "bvls", 1e-15).x


@pytest.fixture
def A(rng):
    return rng.standard_normal((ROWS, GENERATORS)) * rng.uniform(0.1, 10, GENERATORS)


@pytest.mark.parametrize("batch", [(), (5,)])
@pytest.mark.parametrize("bounds", [(0, 1), (-1, 1), (0.05, np.inf), (-np.inf, 1)])
@pytest.mark.cpu
def test_a_fit_inside_its_bounds_turns_no_generator_back(A, rng, batch, bounds):
    x = rng.uniform(0.1, 0.9, (*batch, GENERATORS))
    result = gpuproj.solve_lsq(A, x @ A.T, bounds=bounds)
    np.testing.assert_allclose(result.x, x, atol=1e-12)
    assert result.converged.all() and (result.iterations == GENERATORS).all()


@pytest.mark.parametrize("batch", [(), (1,)])
@pytest.mark.parametrize("outside", [1, 7, 8, 25])
@pytest.mark.parametrize("lower", [0, 0.05, -0.05])
@pytest.mark.cpu
def test_any_number_of_bounds_may_be_reached(A, rng, batch, outside, lower):
    x = rng.uniform(0.1, 0.9, GENERATORS)
    x[rng.permutation(GENERATORS)[:outside]] = rng.choice([-0.2, 1.2], outside)
    result = gpuproj.solve_lsq(A, (A @ x).reshape(*batch, ROWS), bounds=(lower, 1))
    np.testing.assert_allclose(result.x.ravel(), by_scipy(A, A @ x, (lower, 1)), atol=1e-10)
    assert result.converged.all() and result.method == "active_set"


@pytest.mark.parametrize("batch", [(), (1,)])
@pytest.mark.cpu
def test_penalties_and_a_fixed_coefficient(A, rng, batch):
    z, lower, upper = A @ rng.uniform(0.3, 0.7, GENERATORS), np.zeros(GENERATORS), np.ones(GENERATORS)
    lower[3] = upper[3] = 0.5
    result = gpuproj.solve_lsq(A, z.reshape(*batch, ROWS), bounds=(lower, upper), ridge=0.2, l1=0.1)
    x = result.x.ravel()
    gradient = (A @ x - z) @ A + 0.2 * x + 0.1
    assert x[3] == 0.5 and result.converged.all()
    np.testing.assert_allclose(np.clip(x - gradient, lower, upper), x, atol=1e-10)


@pytest.mark.parametrize("batch", [(), (1,)])
@pytest.mark.parametrize("likeness", [0, 1])
@pytest.mark.cpu
def test_a_zero_or_repeated_generator_is_left_to_the_pivots(A, rng, batch, likeness):
    A[:, 9] = likeness * A[:, 4]
    z = A @ rng.uniform(0.1, 0.9, GENERATORS)
    result = gpuproj.solve_lsq(A, z.reshape(*batch, ROWS), bounds=(0, 1))
    np.testing.assert_allclose(A @ result.x.ravel(), z, atol=1e-10)
    assert result.converged.all()


@pytest.mark.cpu
def test_it_keeps_to_max_iter(A, rng):
    with pytest.warns(gpuproj.ConvergenceWarning):
        result = gpuproj.solve_lsq(A, A @ rng.random(GENERATORS), bounds=(0, 1), max_iter=GENERATORS - 1)
    assert result.iterations < GENERATORS


@pytest.mark.short_cut
@pytest.mark.parametrize("is_quadratic", [False, True])
@pytest.mark.parametrize("bounds", [(0, np.inf), (-1, 1)])
@pytest.mark.parametrize("negative", [0, 3, 20])
def test_a_batch_with_large_supports(device, monkeypatch, rng, is_quadratic, bounds, negative):
    """On these generators, many would otherwise enter and leave again."""
    device.tune(monkeypatch, whole_face_generators=16)
    A = np.linalg.qr(rng.standard_normal((ROWS, GENERATORS)))[0] * np.logspace(0, -2, GENERATORS)
    A = A @ np.linalg.qr(rng.standard_normal((GENERATORS, GENERATORS)))[0]
    X = rng.uniform(0.1, 0.9, (5, GENERATORS))
    X[:, :negative] = -1.01 if bounds[0] else -0.01
    solve, *given = (gpuproj.solve_qp, A.T @ A, -X @ A.T @ A) if is_quadratic else (gpuproj.solve_lsq, A, X @ A.T)
    result = solve(*map(device, given), bounds=bounds)
    assert host(result.converged).all()
    assert_close(result.x, np.array([by_scipy(A, A @ x, bounds) for x in X]), 1e-9)
    assert negative or host(result.iterations).mean() < GENERATORS + 4


def test_a_support_of_half_the_generators_keeps_its_zeros(device, A, rng):
    X = rng.uniform(0.1, 0.9, (5, GENERATORS)) * (np.arange(GENERATORS) % 2) / np.linalg.norm(A, axis=0)
    result = gpuproj.solve_lsq(device(A), device(X @ A.T))
    assert_close(result.x, X, 1e-12)
    assert (host(result.x) == 0).sum() > 0.8 * (X == 0).sum()
