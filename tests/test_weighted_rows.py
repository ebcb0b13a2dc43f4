"""Heavy rows inflate |z|, so these are judged by the coefficients."""

import warnings

import numpy as np
import pytest
import scipy.sparse

import gpuproj
from gpuproj._bench import workloads
from gpuproj.backends import CPU
from tests.support import assert_close, exact_coefficients, host, matrix_free, scipy_coefficients

pytestmark = pytest.mark.kernels

WEIGHTS = (1e3, 1e5, 1e6, 1e8, 1e10)
CONSTRAINTS = {
    "sum": ([[1, 1, 1, 1]], [1]),
    "sum of some": ([[0, 1, 0, 1]], [0.4]),
    "two sums": ([[1, 1, 1, 1], [1, 2, 3, 4]], [1, 2.2]),
    "equal pair": ([[1, -1, 0, 0]], [0]),
    "impossible": ([[0, 1, 0, 1]], [-1]),
}


def with_sum_row(A, Z, weight):
    return np.vstack([A, np.full(A.shape[1], weight)]), np.insert(Z, Z.shape[-1], weight, axis=-1)


@pytest.mark.parametrize("weight", WEIGHTS)
@pytest.mark.parametrize("constraint", CONSTRAINTS)
@pytest.mark.parametrize("order", [1, -1], ids=["last", "first"])
def test_heavy_rows_against_rational_arithmetic(device, rng, weight, constraint, order):
    spectra, (rows, targets) = rng.random((7, 4)), CONSTRAINTS[constraint]
    # The last two have a coefficient, and a distance, that is far below the rounding in the heavy row.
    mixtures = np.array([[0.3, 0.3, 0.3, 0.1], [0.7, 0.4, -0.2, 0.1], [1 - 1e-7, 1e-7, 0, 0], [0.3, 0.3, 0.3, 0.1]])
    pixels = mixtures @ spectra.T + np.array([[0.01], [0.01], [0], [0]]) * rng.standard_normal((4, 7))
    A = np.vstack([spectra, weight * np.array(rows)])[::order]
    Z = np.hstack([pixels, weight * np.tile(targets, (4, 1))])[:, ::order]
    expected = np.array([exact_coefficients(A, z) for z in Z], float)
    assert_close(gpuproj.nnls(device(A), device(Z.T))[0].T, expected)
    assert_close(gpuproj.nnls(device(A), device(Z[2]))[0], expected[2])
    assert_close(gpuproj.project(device(A), device(Z), method="newton").coefficients, expected, 1e-7)


@pytest.mark.parametrize("weight", [1e6, 1e10])
def test_a_light_block_beside_a_heavy_one(device, rng, weight):
    block, Z = workloads.make("gauss", 6, points=2)
    A = scipy.sparse.block_diag([weight * block, block]).toarray()
    x, _ = gpuproj.nnls(device(A), device(np.append(weight * Z[0], Z[1])))
    assert_close(x, scipy_coefficients(block, Z).ravel())


@pytest.mark.parametrize("weight", [1e2, 1e4, 1e8])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, matrix_free])
@pytest.mark.parametrize(("n", "points"), [(30, 2), (120, 300), (520, 1)])
def test_every_plan_and_form(rng, weight, form, n, points):
    spectra, X = rng.standard_normal((2 * n, n)) * (rng.random((2 * n, n)) < 0.2), rng.dirichlet(np.ones(n), points)
    A, Z = with_sum_row(spectra, X @ spectra.T, weight)
    result = gpuproj.project(form(A), Z)
    assert result.converged.all()
    assert_close(result.coefficients, X, 1e-6)


@pytest.mark.parametrize("method", ["picard", "picard2"])
def test_first_order_methods_do_not_take_the_heavy_row_for_the_whole(device, rng, method):
    spectra, x = rng.random((7, 4)), rng.dirichlet(np.ones(4))
    with warnings.catch_warnings(action="ignore", category=gpuproj.ConvergenceWarning):
        result = gpuproj.project(*map(device, with_sum_row(spectra, spectra @ x, 1e9)), method=method, max_iter=100)
    assert not result.converged or np.allclose(host(result.coefficients), x, rtol=0, atol=1e-8)


@pytest.mark.parametrize("weight", [1e6, 1e10])
def test_a_long_generator_does_not_hide_the_weights(device, rng, weight):
    spectra, X, units = rng.random((7, 4)), rng.dirichlet(np.ones(4), 2), np.array([1, 1, 1, 2.0**40])
    A = np.vstack([spectra, weight * np.array([1, 1, 1, 0])])
    assert_close(host(gpuproj.nnls(device(A * units), device(A @ X.T))[0]).T * units, X)
    assert_close(host(gpuproj.nnls(device(A * units), device(A @ X[0]))[0]) * units, X[0])


@pytest.mark.parametrize("weight", [2.0**14, 2.0**17])
def test_a_generator_in_the_units_of_the_weight(device, rng, weight):
    # All rows then have about one length, and so have all generators.
    spectra, units = rng.standard_normal((4, 3)), np.array([1, weight, 1])
    A = np.vstack([spectra, weight * np.array([1, 0, 1])])
    Z = rng.random((10, 3)) @ A.T + np.append(np.full(4, 0.1), 0) * rng.standard_normal((10, 5))
    expected = np.array([exact_coefficients(A, z) for z in Z], float)
    assert_close(host(gpuproj.nnls(device(A * units), device(Z.T))[0]).T * units, expected)
    for z, x in zip(Z[:3], expected, strict=False):
        assert_close(host(gpuproj.nnls(device(A * units), device(z))[0]) * units, x)


def test_a_distance_that_stalls_on_the_light_rows_is_not_accepted(device, rng):
    weight = 2.0**32
    units = np.array([1, 1, weight / 2])
    for _ in range(20):
        A, x = np.vstack([rng.random((5, 3)), [weight, weight, 0]]), rng.random(3)
        # No row or generator shows the weight, so the light rows keep only what the rounding of the heavy one leaves.
        assert_close(host(gpuproj.nnls(device(A * units), device(A @ x))[0]) * units, x, 1e-4)


def test_entries_that_fade_away_are_not_taken_for_weights(device, rng):
    powers = np.linspace(0.03, 1, 28)[:, None] ** np.arange(116)
    for _ in range(device.size(30, 2)):
        z, weights = powers @ rng.random(116), np.where(rng.random(28) < 0.5, 4e9, 1)
        x = gpuproj.nnls(device(powers * weights[:, None]), device(z * weights))[0]
        assert np.linalg.norm(powers @ host(x) - z) <= 1e-8 * np.linalg.norm(z)


def test_ill_conditioned_light_rows_keep_their_digits(device, rng):
    decays = np.exp(-np.outer(np.linspace(0, 5, 20), np.logspace(-1, 1, 30)))
    z = decays @ rng.dirichlet(np.ones(30))
    x, _ = gpuproj.nnls(*map(device, with_sum_row(decays, z, 1e10)))
    assert_close(decays @ host(x), z, 1e-9)


def test_a_generator_that_only_the_light_rows_hold(device):
    decays = np.exp(-np.outer([0, 2.5, 5], [0.1, 0.8, 6.8]))
    weights, x = np.array([1, 5e9, 5e9]), np.array([0.09, 0.13, 0.7])
    A, z = decays * weights[:, None], decays @ x * weights
    assert_close(gpuproj.nnls(device(A), device(z))[0], exact_coefficients(A, z).astype(float), 1e-7)


def test_a_zero_point_does_not_hide_the_weights(device, rng):
    spectra, x, units = rng.random((7, 4)), rng.dirichlet(np.ones(4)), np.array([1, 1, 1, 2.0**60])
    A = np.vstack([spectra, 1e9 * np.array([1, 1, 1, 0])])
    X, _ = gpuproj.nnls(device(A * units), device(np.column_stack([np.zeros(8), A @ x])))
    assert_close(host(X)[:, 1] * units, x)


def test_float32(device, rng):
    spectra, X = rng.random((7, 4)), rng.dirichlet(np.ones(4), 3)
    A, Z = (device(array.astype("float32")) for array in with_sum_row(spectra, X @ spectra.T, 1e6))
    assert_close(gpuproj.project(A, Z).coefficients, X, 1e-4)


def test_light_rows_that_decide_nothing_cost_nothing():
    A, Z = workloads.make("paper", 128, points=200)
    A, Z = np.vstack([A, 1e-9 * A[:20]]), np.hstack([Z, 1e-9 * Z[:, :20]])
    assert gpuproj.project(A, Z).method == "picard2"
    assert gpuproj.project(A, Z[0]).method == "active_set"


def test_unmixing_with_a_sum_to_one(shared):
    with np.load(shared / "data" / "jasper_ridge.npz") as stored:
        A, Z = with_sum_row(stored["A"], stored["Z"][:300] / stored["Z"].max(), 1e8)
    # SciPy keeps all its digits only if the heavy row comes first.
    assert_close(gpuproj.nnls(A, Z.T)[0].T, scipy_coefficients(A[::-1], Z[:, ::-1]))


@pytest.mark.parametrize("weight", [1e7, 1e10])
def test_the_qr_method_solves_a_weighted_point_once(monkeypatch, rng, weight):
    solve, pivots = CPU.qr_active_set, []

    def counted(job, rule, terms, z, answers):
        solve(job, rule, terms, z, answers)
        pivots.append(answers.pivots[0])

    monkeypatch.setattr(CPU, "qr_active_set", counted)
    A, shares = rng.standard_normal((300, 220)), rng.dirichlet(np.ones(220))
    x = gpuproj.nnls(np.vstack([A, np.full(220, weight)]), np.append(A @ shares, weight))[0]
    np.testing.assert_allclose(x, shares, atol=1e-10)
    assert len(pivots) == 1
