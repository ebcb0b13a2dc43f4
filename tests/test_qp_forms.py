"""QPs with bounds and a sum, and with Q as a stack, a sparse matrix or an operator."""

import itertools
import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

import gpuproj
from gpuproj.backends import CPU
from gpuproj.operators.sparse_gram import SparseGram
from tests.reference import assert_feasible, assert_optimal, by_enumeration
from tests.support import METHODS, assert_close, host


def only_matvec(Q):
    return LinearOperator(Q.shape, lambda x: Q @ x, dtype=Q.dtype)


def second_difference(n, diagonal=2.0):
    return scipy.sparse.diags_array([-1, diagonal, -1], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def obstacle(side):
    Q = scipy.sparse.kronsum(second_difference(side), second_difference(side), "csr")
    wave = np.sin(np.linspace(0, 7, side))
    return Q, Q @ (np.outer(wave, wave) - 0.2).ravel()


@pytest.fixture
def no_dense_copy(monkeypatch):
    monkeypatch.setattr(gpuproj.problem.generators.ImplicitGenerators, "dense_copy", None)


@pytest.mark.parametrize("form", ["dense", "stack", "sparse", "operator"])
@pytest.mark.parametrize(("dtype", "tol"), [("float64", 1e-8), ("float32", 1e-3)])
def test_every_combination_of_options(device, rng, form, dtype, tol):
    bounds = [(0, np.inf), (-0.3, 0.6), ([-np.inf, 0.25, 0, -1], [[np.inf, 0.25, 1, 2], [1, 0.25, np.inf, 0]])]
    for rank, limits, total in itertools.product([6, 2], bounds, [None, np.array([1.0, 0.5])]):
        A = rng.integers(-9, 10, (2, rank, 4) if form == "stack" else (rank, 4))
        Q, b = (A.swapaxes(-1, -2) @ A).astype(dtype), (rng.integers(-9, 10, (2, 1, rank)) @ A)[:, 0].astype(dtype)
        given = {"sparse": scipy.sparse.csr_array, "operator": only_matvec}.get(form, device)(Q)
        result = gpuproj.solve_qp(given, device(b), bounds=limits, total=total)
        assert result.converged.all() and result.x.dtype == dtype
        for i, x in enumerate(host(result.x)):
            a, q = (np.broadcast_to(array, (2, *array.shape[-2:]))[i].astype(float) for array in (A, Q))
            own = [np.broadcast_to(bound, (2, 4))[i] for bound in limits] + ([] if total is None else [total[i]])
            assert_feasible(x, *own)
            assert np.linalg.norm(a @ (x - by_enumeration(q, b[i].astype(float), *own))) <= 10 * tol
            np.testing.assert_allclose(host(result.y)[i], q @ x + b[i], atol=100 * tol)
            assert host(result.objective)[i] == pytest.approx(x @ (q @ x / 2 + b[i]), abs=100 * tol)


def in_form(form, Q, device):
    forms = {"stack": lambda Q: device(np.stack([Q, Q])), "sparse": scipy.sparse.csr_array, "operator": only_matvec}
    return forms.get(form, device)(Q)


@pytest.mark.parametrize("form", ["dense", "stack", "sparse", "operator"])
@pytest.mark.parametrize("volatility", [1e-7, 1e-12, 1e-17, 1e-30])
def test_a_portfolio_with_cash(device, rng, form, volatility):
    returns = rng.standard_normal((100, 8)) * [volatility, 3 * volatility, *[0.02] * 6]
    Q, b = np.cov(returns.T), -0.005 * np.array([[1e-4, 2e-4, *rng.uniform(0, 4e-3, 6)] for _ in range(2)])
    for upper in (np.inf, 0.5):
        result = gpuproj.solve_qp(in_form(form, Q, device), device(b), bounds=(0, upper), total=1)
        assert result.converged.all()
        for x, slope in zip(host(result.x), b, strict=True):
            assert_optimal(x, Q @ x + slope, abs(slope).max(), 0, upper, 1, tol=1e-10)


@pytest.mark.parametrize("form", ["dense", "stack", "sparse", "operator"])
def test_a_sum_among_variables_with_tiny_curvature(device, form):
    """The least x'Qx is at the multiple of inv(Q) 1 that meets the sum."""
    deviations, correlations = np.array([1e-15, 2e-15, 3e-15, 1, 2]), (np.eye(5) + 1) / 2
    Q = in_form(form, correlations * np.outer(deviations, deviations), device)
    result = gpuproj.solve_qp(Q, device(np.zeros((2, 5))), bounds=(None, None), total=1)
    expected = np.linalg.solve(correlations, 1 / deviations) / deviations
    assert result.converged.all()
    np.testing.assert_allclose(host(result.x)[1], expected / expected.sum(), rtol=1e-7)
    with pytest.warns(gpuproj.ConvergenceWarning):
        assert gpuproj.solve_qp(Q, device(np.zeros((2, 5))), total=1, max_iter=2).iterations.max() <= 2


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("form", [scipy.sparse.csr_array, only_matvec])
def test_a_large_q_keeps_its_form(device, monkeypatch, rng, no_dense_copy, form, method):
    monkeypatch.setattr(gpuproj.engine.storage.Storage, "copy_is_small", lambda self: False)
    monkeypatch.setattr(gpuproj.engine.storage.Storage, "copy_fits", lambda self: False)
    Q, b = second_difference(device.size(3000, 40), 2.5), rng.standard_normal(device.size(3000, 40))
    for total in [None] if method == "picard" else [None, 3.0]:
        result = gpuproj.solve_qp(form(Q), b, bounds=(-0.5, 1), total=total, method=method, device=device.name)
        assert result.converged
        assert_optimal(result.x, Q @ result.x + b, 1, -0.5, 1, total)


@pytest.mark.parametrize("limits", [{}, {"bounds": (0, 0.5)}, {"total": 1000}])
def test_an_obstacle_problem_takes_little_memory(no_dense_copy, limits):
    Q, b = obstacle(64)
    gpuproj.solve_qp(Q, b, **limits)
    tracemalloc.start()
    result = gpuproj.solve_qp(Q, b, **limits)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged and peak < 3e7
    assert_optimal(result.x, Q @ result.x + b, 1, *limits.get("bounds", (0, np.inf)), limits.get("total"), 1e-13)


def test_a_long_string_over_an_obstacle(no_dense_copy):
    """Its shape is the obstacle's least concave majorant, which isotonic regression of the slopes gives."""
    t = np.linspace(0, 1, 50_002)
    hills, Q = np.sin(np.pi * t) * (1 + np.sin(20 * t)), second_difference(50_000)
    string = np.cumsum(scipy.optimize.isotonic_regression(np.diff(hills), increasing=False).x)[:-1]
    result = gpuproj.solve_qp(Q, Q @ hills[1:-1])
    assert result.converged
    assert_close(result.x, string - hills[1:-1], 1e-6)


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, only_matvec])
def test_a_large_q_is_checked(rng, form):
    n, skew = 5000, scipy.sparse.eye_array(5000, k=2) / 100
    with pytest.raises(ValueError, match="Q is not symmetric"):
        gpuproj.solve_qp(form(second_difference(n) + skew), np.ones(n))
    with pytest.raises(ValueError, match="Q is indefinite"):
        gpuproj.solve_qp(form(second_difference(n, 1.9 if form is only_matvec else 1.99999)), np.ones(n))


def test_stored_zeros_and_entries_without_a_mirror(no_dense_copy):
    """The last block is singular, and the zero does not join it to the others."""
    block, n = np.array([[1.0, -1], [-1, 1]]), 702
    Q = scipy.sparse.block_diag([second_difference(n - 2), block], "coo")
    (i, j), b = Q.coords, np.r_[-np.ones(n - 2), 1, -1]
    Q = scipy.sparse.csr_array((np.r_[Q.data, 0, 0, 1e-17], (np.r_[i, 0, n - 1, 5], np.r_[j, n - 1, 0, 50])))
    assert not SparseGram(CPU, Q, 2e-16, 0.0).curvature.definite.any()
    result = gpuproj.solve_qp(Q, b)
    assert result.converged and abs(Q @ result.x + b).max() < 1e-9
    with pytest.raises(ValueError, match=r"Q\[5, 50\] is 0.0 but Q\[50, 5\] is 0.5"):
        gpuproj.solve_qp(Q.multiply(abs(Q) > 0.1) + scipy.sparse.coo_array(([0.5], ([50], [5])), Q.shape), b)


def test_a_sparse_q_that_is_not_dominant(no_dense_copy, rng):
    Q, b = second_difference(2000) @ second_difference(2000), rng.standard_normal(2000)
    result = gpuproj.solve_qp(Q, b, bounds=(-1, 1))
    assert_optimal(result.x, Q @ result.x + b, 1, -1, 1)


@pytest.mark.parametrize("n", [30, 1500])
def test_a_singular_sparse_q_is_solved_or_called_unbounded(rng, n):
    Q, b = second_difference(n).tolil(), rng.standard_normal(n)
    Q[0, 0] = Q[-1, -1] = 1
    b -= b.mean()
    for slope, limits in [(0, (0, np.inf)), (1e-3, (0, np.inf)), (-1e-3, (0, 1e4))]:
        result = gpuproj.solve_qp(Q, b + slope, bounds=limits)
        assert_optimal(result.x, Q @ result.x + b + slope, 1, *limits)
    with pytest.raises(ValueError, match="unbounded"):
        gpuproj.solve_qp(Q, b - 1e-3)


def test_limits_decide_whether_a_problem_is_unbounded(device):
    def solve(**limits):
        return gpuproj.solve_qp(device(np.ones((2, 2))), device(np.array([1.0, 0])), **limits).x

    assert_close(solve(bounds=(-3, np.inf)), [-3, 3])
    assert_close(solve(bounds=(-np.inf, 2), total=1), [-1, 2])
    for total in (None, 1):
        with pytest.raises(ValueError, match="unbounded"):
            solve(bounds=(None, None), total=total)


def test_a_linear_programme(device):
    Q, b = device(np.zeros((4, 4))), device(np.array([3.0, -1, 2, 0]))
    assert_close(gpuproj.solve_qp(Q, b, bounds=(0, 0.4), total=1).x, [0, 0.4, 0.2, 0.4])
    assert_close(gpuproj.solve_qp(Q, b, bounds=(-2, 5)).x, [-2, 5, -2, 0])


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ([[1, 2], [2, 1]], r"Q\[1, 2\] is indefinite"),
        ([[2, 1], [0, 2]], r"not symmetric: Q\[1, 2, 0, 1\] is 1.0 but Q\[1, 2, 1, 0\] is 0.0"),
        ([[1, 0], [0, np.nan]], r"Q\[1, 2, 1, 1\] = nan"),
        ([[1, -1], [-1, 1]], r"b\[1, 2\], the first of 1 out of 6, is unbounded"),
    ],
)
def test_the_bad_matrix_of_a_stack_is_named(device, monkeypatch, bad, message):
    monkeypatch.setattr(gpuproj.operators.semidefinite, "_CHECKED_AT_ONCE", 8)
    Q = np.tile(np.eye(2), (2, 3, 1, 1))
    Q[1, 2] = bad
    with pytest.raises(ValueError, match=message):
        gpuproj.solve_qp(device(Q), device(-np.ones(2)))
