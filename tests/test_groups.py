"""Batches in which many points share each of a few matrices."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import gpuproj
from gpuproj.engine import route
from gpuproj.operators.costs import Costs
from tests.support import assert_close, host, matrix_free, scipy_coefficients


@pytest.fixture
def group_sizes(monkeypatch):
    sizes, solve = [], route._solve_group

    def counting(backend, problem, *others):
        sizes.append(len(problem.z))
        solve(backend, problem, *others)

    monkeypatch.setattr(route, "_solve_group", counting)
    return sizes


@pytest.fixture
def grouped(monkeypatch, group_sizes):
    """Small groups stand for large ones."""
    monkeypatch.setattr(Costs, "own_matrix", lambda self, has_gram: np.inf)
    return group_sizes


def by_scipy(A, Z, weights=1.0, ridge=0.0, upper=np.inf):
    (m, n), roots, damping = A.shape[-2:], np.sqrt(weights * np.ones(A.shape[-2])), np.sqrt(ridge)

    def solve(a, z, root, damping, upper):
        rows = np.vstack([a * root[:, None], damping * np.eye(n)])
        return scipy.optimize.lsq_linear(rows, np.r_[z * root, np.zeros(n)], (0, upper), "bvls", tol=1e-14).x

    assert Z.shape[-1] == m
    return np.vectorize(solve, signature="(m,n),(m),(m),(),(n)->(n)")(A, Z, roots, damping, upper * np.ones(n))


@pytest.mark.parametrize("lead", [(2, 1, 1), (3, 1), (4,), (2, 1, 4), (1, 1, 1)])
def test_a_stack_along_any_axes(device, rng, grouped, lead):
    A, Z, upper = rng.standard_normal((*lead, 9, 5)), rng.standard_normal((2, 3, 4, 9)), rng.random((3, 4, 5))
    fit = gpuproj.solve_lsq(device(A), device(Z), bounds=(0, device(upper)), x0=device(rng.random((2, 3, 4, 5))))
    expected = by_scipy(A, Z, upper=upper)
    assert grouped == [24 // np.prod(lead)] * np.prod(lead)
    assert fit.converged.all() and fit.x.flags.c_contiguous
    assert_close(fit.x, expected)
    assert_close(fit.distance, np.linalg.norm((A @ expected[..., None])[..., 0] - Z, axis=-1))


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, matrix_free])
def test_ridges_and_weights(rng, grouped, form):
    A, Z = rng.standard_normal((9, 5)), rng.standard_normal((4, 1, 9))
    weights, ridge = rng.random((2, 1, 1, 9)), np.array([0, 0.1, 3])
    fit = gpuproj.solve_lsq(form(A), Z, weights=weights, ridge=ridge)
    assert grouped == [4] * 6
    assert_close(fit.x, by_scipy(A, Z, weights, ridge))


def test_a_stack_with_shared_weights_gaps_and_a_penalty(device, rng, grouped):
    A, Z, L = rng.standard_normal((2, 1, 9, 5)), rng.standard_normal((3, 9)), rng.standard_normal((4, 5))
    Z[:, 0], roots = np.nan, rng.random(9)
    fit = gpuproj.solve_lsq(device(A), device(Z), weights=roots**2, ridge=4, penalty=L, nan_policy="omit")
    points = np.hstack([(Z * roots)[:, 1:], np.zeros((3, 4))])
    assert grouped == [3, 3]
    assert_close(fit.x, [scipy_coefficients(np.vstack([(a * roots[:, None])[1:], 2 * L]), points) for (a,) in A])


def test_quadratic_programs(device, rng, grouped):
    A, Z = rng.standard_normal((3, 9, 5)), rng.standard_normal((4, 1, 9))
    result = gpuproj.solve_qp(device(A.swapaxes(1, 2) @ A), device(-(Z[..., None, :] @ A)[..., 0, :]))
    assert grouped == [4] * 3
    assert_close(result.x, by_scipy(A, Z))


def test_a_stack_of_constraints(device, rng, grouped):
    A, Z, scales = rng.standard_normal((9, 5)), rng.standard_normal((4, 9)), rng.uniform(1, 9, (3, 1, 5))
    fit = gpuproj.solve_lsq(device(A), device(Z), constraints=(scales[..., None] * np.eye(5), -np.inf, 1))
    assert grouped == [4] * 3
    assert_close(fit.x, by_scipy(A, Z, upper=1 / scales))
    assert host(fit.multipliers).shape == (3, 4, 5)


def test_errors_name_their_place_in_the_whole(rng, grouped):
    A, Z = rng.random((3, 1, 4, 4)), rng.random((5, 4))
    Q = A.swapaxes(2, 3) @ A
    A[2, 0, 1, 3], Q[1] = np.nan, -Q[1]
    with pytest.raises(ValueError, match=r"A\[2, 0, 1, 3\]"):
        gpuproj.solve_lsq(A, Z)
    with pytest.raises(ValueError, match=r"Q\[1, 0\] is indefinite"):
        gpuproj.solve_qp(Q, Z)
    assert len(grouped) == 3 + 2


@pytest.mark.parametrize(("points", "groups"), [(2, [6]), (2000, [2000] * 3)])
def test_a_group_must_repay_its_set_up(rng, group_sizes, points, groups):
    gpuproj.solve_lsq(rng.random((3, 1, 40, 10)), rng.random((points, 40)))
    assert group_sizes == groups


def test_a_named_method_is_set_up_once_for_each_matrix(rng, group_sizes):
    gpuproj.solve_lsq(rng.random((3, 1, 40, 10)), rng.random((2, 40)), method="newton")
    assert group_sizes == [2] * 3
