"""A Q that is semidefinite but for rounding, or only where the sum is fixed."""

import numpy as np
import pytest
import scipy.sparse
import scipy.spatial

import gpuproj
from tests.reference import assert_optimal
from tests.support import assert_close, host, matrix_free

FORMS = [np.asarray, scipy.sparse.csr_array, matrix_free, lambda Q: np.stack([Q, Q])]


def with_digits(digits):
    return np.vectorize(lambda entry: float(f"{entry:.{digits}g}"))


SAVED = {
    "6 digits": with_digits(6),
    "9 digits": with_digits(9),
    "6 decimals": lambda Q: Q.round(6),
    "8 decimals": lambda Q: Q.round(8),
    "12 decimals": lambda Q: Q.round(12),
    "float32": lambda Q: Q.astype("float32").astype(float),
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("deviations", [(0.3, 0.3), (0.002, 0.03)])
@pytest.mark.parametrize("total", [None, 1])
def test_a_singular_covariance_that_was_rounded(device, rng, saved, deviations, total):
    returns = np.geomspace(*deviations, 30)[:, None] * rng.standard_normal((30, 10))
    exact, b = np.cov(returns), -0.1 * deviations[1] ** 2 * rng.random(30)
    Q = SAVED[saved](exact)
    with pytest.warns(RuntimeWarning, match=r"repaired by changing its entries by up to \d") as caught:
        result = gpuproj.solve_qp(device(Q), device(b), bounds=(0, 1), total=total)
    x, rounding = host(result.x), np.linalg.norm(Q - exact, 2)
    assert result.converged and caught[0].filename == __file__
    assert_optimal(x, exact @ x + b, 1, 0, 1, total, tol=30 * rounding * np.linalg.norm(x))
    assert_close(result.y, Q @ x + b, 1e-10)
    assert float(result.objective) == pytest.approx(x @ (Q @ x / 2 + b), rel=1e-9)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_is_repaired(rng, form):
    Q = np.cov(rng.standard_normal((30, 10))).round(8)
    with pytest.warns(RuntimeWarning, match="repaired"):
        result = gpuproj.solve_qp(form(Q), np.zeros(30), total=1)
    x = np.atleast_2d(result.x)[-1]
    assert_optimal(x, Q @ x, 1, 0, np.inf, 1, tol=1e-6)


def test_a_product_that_was_worked_out_in_float32(rng):
    loadings, variances = rng.standard_normal((30, 4)).astype("float32"), rng.random(4).astype("float32")
    Q, b = ((loadings * variances) @ loadings.T).astype(float), rng.standard_normal(30)
    assert (Q != Q.T).any()
    with pytest.warns(RuntimeWarning, match="repaired"):
        x = gpuproj.solve_qp(Q, b, total=1).x
    assert_optimal(x, Q @ x + b, 1, 0, np.inf, 1, tol=1e-4)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("dtype", "tol"), [("float64", 1e-9), ("float32", 1e-3)])
def test_a_q_that_is_convex_once_the_total_is_fixed(device, rng, form, dtype, tol):
    """Minus a matrix of distances is such a Q."""
    places, totals = rng.standard_normal((12, 3)), np.array([1.0, 3])
    Q, b = -scipy.spatial.distance_matrix(places, places).astype(dtype), rng.standard_normal((2, 12)).astype(dtype)
    result = gpuproj.solve_qp(form(Q), device(b), total=totals)
    assert result.converged.all() and result.x.dtype == result.y.dtype == dtype
    for x, y, objective, slope, total in zip(
        *map(host, (result.x, result.y, result.objective)), b, totals, strict=True
    ):
        assert_optimal(x, Q @ x + slope, 10, 0, np.inf, total, tol)
        assert_close(y, Q @ x + slope, tol)
        assert objective == pytest.approx(x @ (Q @ x / 2 + slope), rel=10 * tol)
    with pytest.raises(ValueError, match="indefinite"):
        gpuproj.solve_qp(form(Q), device(b))


def test_energy_balancing(shared):
    with np.load(shared / "faults" / "inputs" / "energy_balance_convex_on_sum.npz") as stored:
        assert_close(gpuproj.solve_qp(stored["Q"], stored["b"], total=stored["total"]).x, stored["x"])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("scale", [1, 1e-6])
def test_a_real_refusal_gives_the_eigenvalue_and_a_remedy(form, scale):
    Q = scale * np.array([[1.0, 2], [2, 1]])
    with pytest.raises(ValueError, match=f"indefinite.*range from {-scale:g} to {3 * scale:g}.*add enough to its diag"):
        gpuproj.solve_qp(form(Q), [1, 1])
    with pytest.raises(ValueError, match=f"moves that keep the total, its eigenvalues range from {-scale:g} to"):
        gpuproj.solve_qp(form(Q), [1, 1], total=1)


@pytest.mark.parametrize("least", [-1e-3, -0.1])
def test_more_than_rounding_is_not_repaired(rng, least):
    basis = np.linalg.qr(rng.standard_normal((40, 40)))[0]
    with pytest.raises(ValueError, match=f"range from {least:g} to 1"):
        gpuproj.solve_qp((basis * np.linspace(least, 1, 40)) @ basis.T, np.ones(40))
