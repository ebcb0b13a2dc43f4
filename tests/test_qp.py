import numpy as np
import pytest
import scipy.optimize

import gpuproj
from tests.support import METHODS, assert_close, host

pytestmark = pytest.mark.kernels


def planted(rng, n, batch=(), digits=1):
    basis = np.linalg.qr(rng.standard_normal((n, n)))[0]
    Q, u = (basis * np.logspace(0, -digits, n)) @ basis.T, rng.standard_normal((*batch, n))
    x, y = u.clip(min=0), -u.clip(max=0)
    return Q, y - x @ Q, x, y


@pytest.mark.parametrize("solve", [gpuproj.solve_qp, gpuproj.solve_lcp])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("batch", [(), (2, 3)])
def test_a_planted_solution_is_found(device, rng, solve, method, batch):
    Q, b, x, y = planted(rng, 9, batch)
    result = solve(device(Q), device(b), method=method)
    assert host(result.converged).all() and isinstance(result.x, device.xp.ndarray)
    assert_close(result.x, x, 1e-7)
    assert_close(result.y, y, 1e-7)
    assert_close(result.objective, (x * (x @ Q / 2 + b)).sum(axis=-1))
    assert solve(device(Q), device(b), method=method, x0=result).iterations.sum() < result.iterations.sum()


@pytest.mark.parametrize("digits", [6, 10, 13])
@pytest.mark.parametrize("n", [6, 40])
def test_an_ill_conditioned_q_keeps_the_accuracy_of_the_point(device, rng, digits, n):
    Q, b, x, _ = planted(rng, n, (3,), digits)
    result = gpuproj.solve_qp(device(Q), device(b))
    difference = host(result.x) - x
    assert result.converged.all()
    assert ((difference @ Q * difference).sum(axis=1) <= 1e-16 * (x @ Q * x).sum(axis=1)).all()


def semidefinite(rng, rank, n, batch, slack):
    """Return A, b and a solution, for Q = A'A. With no slack, b is in the range of Q."""
    A, u = rng.standard_normal((rank, n)), rng.standard_normal((*batch, n))
    return A, slack * (-u).clip(min=0) - u.clip(min=0) @ A.T @ A, u.clip(min=0)


@pytest.mark.parametrize("slack", [0, 1, 1e30])
@pytest.mark.parametrize(("rank", "n"), [(1, 4), (7, 8), (5, 30)])
@pytest.mark.parametrize(("dtype", "tol"), [("float64", 1e-8), ("float32", 1e-3)])
def test_a_semidefinite_q(device, rng, slack, rank, n, dtype, tol):
    for _ in range(device.size(10, 1)):
        A, b, x = semidefinite(rng, rank, n, (3,), slack)
        result = gpuproj.solve_qp(device((A.T @ A).astype(dtype)), device(b.astype(dtype)))
        assert result.converged.all()
        assert_close(host(result.x) @ A.T, x @ A.T, tol)
        assert not (slack * host(result.x)[x == 0]).any()


@pytest.mark.parametrize(("rank", "n", "points"), [(127, 128, 200), (519, 520, 1), (200, 520, 1)])
def test_a_semidefinite_q_on_the_other_plans(rng, rank, n, points):
    A, b, x = semidefinite(rng, rank, n, (points,), slack=1)
    assert_close(gpuproj.solve_qp(A.T @ A, b).x @ A.T, x @ A.T)


def test_free_variables_that_are_split_in_two(device, rng):
    for _ in range(device.size(300, 3)):
        B, z = rng.standard_normal((6, 3)), rng.standard_normal(6)
        A = np.column_stack([B, -B[:, 0]])
        x = host(gpuproj.solve_qp(device(A.T @ A), device(-A.T @ z)).x)
        np.testing.assert_allclose(A @ x, A @ scipy.optimize.nnls(A, z)[0], atol=1e-8)


def test_variables_that_q_does_not_involve(device):
    assert_close(gpuproj.solve_qp(device(np.diag([0.0, 2, 0])), device(np.array([5.0, -2, 0]))).x, [0, 1, 0])
    assert_close(gpuproj.solve_lcp(device(np.zeros((2, 2))), device(np.ones(2))).x, np.zeros(2))


@pytest.mark.parametrize("slope", [1, 1e-7])
@pytest.mark.parametrize("solve", [gpuproj.solve_qp, gpuproj.solve_lcp])
def test_an_unbounded_problem_is_named(device, rng, solve, slope):
    for _ in range(device.size(20, 1)):
        A, ray = rng.standard_normal((12, 6)), rng.random(6)
        A -= np.outer(A @ ray, ray) / (ray @ ray)
        b = rng.standard_normal((2, 3, 12)) @ A + slope * ray
        solve(device(A.T @ A), device(b))
        b[1, 1:] -= 2 * slope * ray
        with pytest.raises(ValueError, match=r"b\[1, 1\], the first of 2 out of 6, is unbounded"):
            solve(device(A.T @ A), device(b))


@pytest.mark.parametrize("digits", [5, 8, 11])
def test_the_asymmetry_of_an_inverse_is_accepted(device, rng, digits):
    S, _, x, y = planted(rng, 30, digits=digits)
    Q = np.linalg.inv((S + S.T) / 2)
    symmetric = (Q + Q.T) / 2
    result = gpuproj.solve_qp(device(Q), device(y - symmetric @ x))
    difference = host(result.x) - x
    assert result.converged and difference @ symmetric @ difference <= 1e-16 * (x @ symmetric @ x)


def test_scales_and_float32(device, rng):
    Q, b, x, _ = planted(rng, 8)
    scale = np.logspace(-70, 70, 8)
    assert_close(host(gpuproj.solve_qp(Q * scale * scale[:, None], b * scale, device=device.name).x) * scale, x)
    single = gpuproj.solve_qp(device(Q.astype("float32")), device(b.astype("float32")))
    assert single.x.dtype == "float32"
    assert_close(single.x, x, 1e-3)


def test_a_subnormal_entry_is_symmetric(device):
    assert_close(gpuproj.solve_qp(device(np.diag([1, 1.5e-323])), device(np.array([-1.0, 0]))).x, [1, 0])


def test_empty_and_zero(device):
    assert gpuproj.solve_qp(device(np.eye(0)), device(np.ones(0))).x.shape == (0,)
    assert gpuproj.solve_qp(device(np.eye(2)), device(np.ones((0, 2)))).y.shape == (0, 2)
    assert_close(gpuproj.solve_lcp(device(np.eye(2)), device(np.zeros(2))).x, np.zeros(2))


def test_the_cap_warns(device, rng):
    Q, b, _, _ = planted(rng, 20)
    with pytest.warns(gpuproj.ConvergenceWarning, match="max_iter"):
        assert not gpuproj.solve_qp(device(Q), device(b), max_iter=1).converged


@pytest.mark.parametrize(
    ("Q", "b", "message"),
    [
        ([[2, 1], [0, 2]], [1, 1], "Q is not symmetric"),
        ([[1, 2], [2, 1]], [1, 1], "Q is indefinite"),
        ([[-1, 0], [0, 1]], [1, 1], "Q is indefinite"),
        ([[0, 1e-30], [1e-30, 0]], [1, 1], "Q is indefinite"),
        ([[1, -1], [-1, 1]], [1, -2], "The problem is unbounded"),
        ([[1, 0], [0, 0]], [1, -1e-300], "The problem is unbounded"),
        ([[1, 1e-6], [0, 1]], [1, 1], r"Q is not symmetric.*pass \(Q \+ Q.T\) / 2"),
        ([[0, 1], [-1, 0]], [1, 1], "Q is not symmetric"),
        ([[1, 0]], [1], "Q must be a square"),
        ([[np.nan]], [1], "Q contains NaN"),
        ([[1]], [np.inf], "b contains NaN"),
        ([[1]], [1, 2], "b must have shape"),
    ],
)
def test_bad_input_is_explained(device, Q, b, message):
    with pytest.raises(ValueError, match=message):
        gpuproj.solve_qp(Q, b, device=device.name)


def test_the_floor_under_a_singular_float32_q_does_not_shorten_x(device, rng):
    A = rng.standard_normal((3, 3)) @ np.diag([1, 1, 0.1]) @ np.linalg.qr(rng.standard_normal((3, 3)))[0]
    A = np.column_stack([A, A[:, 0]]).round(3)
    z = A[:, :3] @ np.linalg.svd(A[:, :3])[2][-1]
    Q, b = (A.T @ A).astype("float32"), (-z @ A).astype("float32")
    x = host(gpuproj.solve_qp(device(Q), device(b), bounds=(None, None)).x)
    exact = np.linalg.solve(Q[:3, :3].astype(float), -b[:3])
    assert_close(x[:3] + np.array([x[3], 0, 0]), exact, 1e-3)


@pytest.mark.parametrize("place", [0, 2, 4])
def test_an_asset_without_risk_takes_the_whole_total_exactly(device, rng, place):
    returns, totals = rng.standard_normal((9, 5)), rng.uniform(0.5, 2, 20)
    returns[:, place] = 0
    result = gpuproj.solve_qp(device(returns.T @ returns), device(np.zeros(5)), total=totals)
    assert result.converged.all() and not np.delete(host(result.x), place, axis=1).any()
    assert_close(result.x[:, place], totals, 1e-15)


@pytest.mark.parametrize(("rank", "method"), [(5, "active_set"), (500, "picard2+newton")])
def test_a_large_q_is_pivoted_on_if_its_rank_is_low(rng, rank, method):
    X = rng.standard_normal((600, rank))
    result = gpuproj.solve_qp(X @ X.T, -np.ones(600), bounds=(0, 1), total=100)
    gradient, is_free = X @ (result.x @ X), (result.x > 0) & (result.x < 1)
    level, slack = gradient[is_free].mean(), 1e-10 * np.square(X).sum(axis=1).max()
    assert result.converged and result.method.startswith(method) and abs(result.x.sum() - 100) < 1e-11
    assert gradient[result.x < 1].min() >= level - slack and gradient[result.x > 0].max() <= level + slack
