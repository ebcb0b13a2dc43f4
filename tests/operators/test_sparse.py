"""Sparse matrices and LinearOperators."""

import functools
import tracemalloc

import numpy as np
import pytest
import scipy.signal
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import gpuproj
from gpuproj._bench import workloads
from gpuproj.backends import CPU
from gpuproj.backends.cpu.diagonals import as_diagonals
from gpuproj.engine.storage import Storage
from gpuproj.operators.matrix_free import Products
from gpuproj.operators.sparse import SparseOperator
from gpuproj.problem.generators import ImplicitGenerators
from tests.support import METHODS, assert_close, assert_right, host, matrix_free, planted, scipy_coefficients


@pytest.fixture
def no_dense_copy(monkeypatch):
    monkeypatch.setattr(Storage, "copy_fits", lambda self: False)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"])
@pytest.mark.parametrize("kind", ["array", "matrix"])
def test_every_scipy_format(device, rng, layout, kind):
    dense, Z = rng.integers(-2, 3, (9, 7)) * (rng.random((9, 7)) < 0.5), rng.standard_normal((2, 9))
    A = getattr(scipy.sparse, f"{layout}_{kind}")(dense)
    assert_right(gpuproj.Cone(A, device.name).project(Z), dense, Z)
    assert_close(A @ gpuproj.nnls(A, Z[0], device=device.name)[0], dense @ scipy_coefficients(dense, Z)[0])


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
@pytest.mark.parametrize("where", [None, "cpu"])
def test_the_device_s_own_formats(device, layout, where):
    A, z = workloads.make("sparse", 30)
    assert_right(gpuproj.project(device(A.asformat(layout)), device(z), device=where), A, z)


def test_duplicates_add_up_and_the_matrix_is_left_alone(device):
    A = scipy.sparse.csr_array(([1.0, 2.0, 1.0, 1.0], [1, 0, 1, 1], [0, 3, 4]), shape=(2, 2))
    assert_close(gpuproj.project(A, [4, 1], device=device.name).coefficients, [1, 1])
    assert A.data.tolist() == [1, 2, 1, 1] and A.indices.tolist() == [1, 0, 1, 1]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("points", [None, 2])
@pytest.mark.parametrize("wrap", [lambda A: A, matrix_free], ids=["sparse", "operator"])
def test_a_cone_too_large_to_densify(device, no_dense_copy, rng, method, points, wrap):
    m = device.size(5000, 3000)
    A = 3 * scipy.sparse.eye_array(m) + workloads.make("sparse", m)[0]
    z, x = planted(A, rng, points)
    result = gpuproj.project(wrap(A), z, method=method, device=device.name)
    assert result.converged.all()
    assert_close(result.coefficients, x)


@pytest.mark.parametrize("method", ["auto", "picard"])
def test_a_filter_with_gaps_in_its_diagonals(device, no_dense_copy, rng, method):
    offsets = [-50, -1, 0, 1, 50]
    entries = rng.random((5, 3000)) * (rng.random((5, 3000)) < 0.9) + 5 * np.equal(offsets, 0)[:, None]
    A = scipy.sparse.dia_array((entries, offsets), shape=(3000, 3000)).tocsr()
    z, x = planted(A, rng, 2)
    result = gpuproj.project(A, z, method=method, device=device.name)
    assert result.converged.all()
    assert_close(result.coefficients, x)


def test_only_well_filled_diagonals_are_stored_as_such():
    band, scattered = scipy.sparse.eye_array(300) + scipy.sparse.eye_array(300, k=7), workloads.make("sparse", 300)[0]
    assert as_diagonals(band.tocsr()) is not None
    assert as_diagonals(scattered.tocsr()) is None


def damped_blur(n, damping):
    blur = scipy.sparse.diags_array([1.0, 2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    return scipy.sparse.vstack([blur, scipy.sparse.diags_array(damping * np.ones(n))], "csr")


def test_damping_rows_bound_the_spectrum(device, rng):
    A = damped_blur(60, rng.uniform(0.1, 0.15, 60)) * rng.uniform(0.01, 100, 60)
    singular = np.linalg.svd(A.toarray() / np.linalg.norm(A.toarray(), axis=0), compute_uv=False)
    least, most = SparseOperator(device.backend, A).extremes()
    assert singular[-1] ** 2 / 3 < least <= singular[-1] ** 2 and singular[0] ** 2 <= most < 2 * singular[0] ** 2
    assert SparseOperator(device.backend, scipy.sparse.vstack([A.tocsr()[:-1], A.tocsr()[60:62]])).extremes() is None


def test_with_damping_rows_a_looser_tolerance_is_met_sooner(device, no_dense_copy, rng):
    A = damped_blur(600, 0.3)
    z = A @ rng.random(600) + 0.1 * rng.standard_normal(1200)
    loose, tight = (gpuproj.project(A, z, method="picard", tol=tol, device=device.name) for tol in (1e-3, 1e-8))
    assert_right(loose, A.toarray(), z, 1e-3)
    assert_right(tight, A.toarray(), z, 1e-8)
    assert loose.iterations < 0.7 * tight.iterations


def test_memory_follows_the_nonzeros():
    A, z = workloads.make("sparse", 50_000)
    gpuproj.project(A, z)
    tracemalloc.start()
    assert gpuproj.project(A, z).converged
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * A.nnz


@pytest.mark.parametrize(
    ("family", "wrap", "finisher"),
    [("blur", scipy.sparse.csr_array, "interior_point"), ("cond3", matrix_free, "newton_cg")],
)
def test_a_large_ill_conditioned_cone(no_dense_copy, family, wrap, finisher):
    block, Z = workloads.make(family, 30, points=120)
    result = gpuproj.project(wrap(scipy.sparse.block_diag([block] * 120, "csr")), Z.ravel())
    assert result.converged and finisher in result.method
    assert_close(result.point, (scipy_coefficients(block, Z) @ block.T).ravel())


@pytest.mark.parametrize("n", [7000, 12_000, 20_000, 30_000])
def test_a_cone_whose_gram_matrix_has_lost_all_its_digits(no_dense_copy, rng, n):
    A = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, -1, -2], shape=(n + 2, n))
    z = A @ (np.sin(np.pi * np.linspace(0, 1, n)) ** 4 + 1e-3 * rng.random(n))
    assert np.linalg.norm(A @ gpuproj.nnls(A, z)[0] - z) <= 1e-8 * np.linalg.norm(z)


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, matrix_free])
def test_dependent_generators_are_certified_by_products_alone(no_dense_copy, rng, form):
    half = 3 * scipy.sparse.eye_array(600) + workloads.make("sparse", 600)[0]
    A = scipy.sparse.hstack([half, half[:, :50] + half[:, 50:100]], "csr")
    z = half @ rng.standard_normal(600).clip(min=0) + 1e-4 * rng.standard_normal(600)
    assert_right(gpuproj.project(form(A), z), A, z)


def test_the_matrix_inside_an_operator_is_used(rng):
    A, z = workloads.make("cond9", 20)
    operator = aslinearoperator(A)
    operator.matvec = operator.rmatvec = None
    assert_right(gpuproj.project(operator, z), A, z)


@pytest.mark.parametrize("name", ["illc1033", "illc1850"])
def test_surveying_data_as_csr(device, shared, name):
    with np.load(shared / "data" / f"{name}.npz") as stored:
        A, z = scipy.sparse.csr_array(stored["A"]), stored["Z"].ravel()
    assert_right(gpuproj.project(device(A), device(z)), A, z)


@pytest.mark.parametrize("wrap", [scipy.sparse.csr_array, matrix_free])
@pytest.mark.parametrize("span", [12, 170])
def test_columns_of_very_different_lengths(device, wrap, span):
    A, z = workloads.make("gauss", 8)
    result = gpuproj.project(wrap(A * np.logspace(-span, span, 8)), z, device=device.name)
    assert_close(result.point, A @ scipy_coefficients(A, z)[0])


@pytest.mark.parametrize("shape", [(3, 2), (3, 0), (0, 2), (4000, 4000)])
def test_a_matrix_with_no_entries(device, shape):
    result = gpuproj.project(scipy.sparse.csr_array(shape), np.ones(shape[0]), device=device.name)
    assert result.converged and not host(result.point).any()


@pytest.mark.cuda
def test_a_cupy_linear_operator_runs_on_the_gpu(device):
    from cupyx.scipy.sparse.linalg import LinearOperator as OnGpu

    A, z = workloads.make("sparse", 600)
    matrix = device(A)
    operator = OnGpu(A.shape, lambda x: matrix @ x, lambda r: matrix.T @ r, dtype=float)
    assert_right(gpuproj.project(operator, device(z)), A, z)


@pytest.mark.parametrize(
    ("A", "kind", "message"),
    [
        (scipy.sparse.csr_array([[1, np.nan], [0, 1]]), ValueError, "A contains NaN"),
        (scipy.sparse.csr_array([[1, 1j], [0, 1]]), TypeError, "A must hold real numbers"),
        (matrix_free(np.array([[1, np.nan], [0, 1]])), ValueError, r"A contains NaN.* A\[:, 1\]"),
        (LinearOperator((2, 2), lambda x: x), TypeError, "without rmatvec"),
        (LinearOperator((2, 2), np.cumsum, np.cumsum), ValueError, "not the transpose"),
    ],
)
def test_bad_input_is_explained(device, A, kind, message):
    with pytest.raises(kind, match=message):
        gpuproj.project(A, [1, 2], device=device.name)


def test_sums_with_a_full_row_get_a_sparse_factor(no_dense_copy, rng):
    n, groups = 600, np.arange(600) % 7 == np.arange(7)[:, None]
    A = scipy.sparse.vstack([np.ones((1, n)), groups, scipy.sparse.eye_array(n)], "csr")
    z = A @ rng.gamma(0.4, 3, n) * rng.normal(1, 0.1, n + 8) + rng.normal(0, 0.5, n + 8)
    cone = gpuproj.Cone(A)
    assert_right(cone.project(z), A, z)
    assert cone._generators.on(gpuproj.backends.CPU).seek_factor(np.inf) < n**3 / 100


@pytest.mark.parametrize("seed", range(4))
def test_a_deconvolution_without_noise_needs_no_dense_copy(monkeypatch, seed):
    monkeypatch.setattr(ImplicitGenerators, "dense_copy", None)
    rng, n, taps = np.random.default_rng(seed), 3000, np.arange(-12, 13)
    A = scipy.sparse.diags_array(np.exp(-(taps**2) / 18), offsets=taps, shape=(n, n))
    z = A @ (rng.random(n) * (rng.random(n) < 0.03))
    assert np.linalg.norm(A @ gpuproj.nnls(A, z)[0] - z) <= 1e-8 * np.linalg.norm(z)


def test_a_dear_factor_is_not_ordered_while_products_do_well(no_dense_copy, monkeypatch):
    monkeypatch.setattr("gpuproj.backends.cpu.elimination.minimum_degree_order", None)
    A, z = workloads.make("sparse", 8000)
    assert gpuproj.solve_lsq(A, z, total=1000).converged


def test_a_stiff_round_does_not_wait_for_a_dear_factor_either(no_dense_copy, monkeypatch, rng):
    monkeypatch.setattr("gpuproj.backends.cpu.elimination.minimum_degree_order", None)
    n = 4000
    A = 0.25 * scipy.sparse.random_array((n, n), density=6 / n, random_state=rng) + scipy.sparse.eye_array(n)
    x, C, y = rng.uniform(0.1, 1, n), rng.random((3, n)), rng.uniform(1e-3, 1e-2, 3)
    found = gpuproj.solve_qp(A.T @ A, -(A @ x) @ A - y @ C, constraints=(C, -np.inf, C @ x))
    assert found.converged
    assert_close(found.x, x)


@pytest.mark.parametrize("kind", ["filter", "FFT", "wide", "QP"])
def test_an_operator_that_is_sparse_gets_a_factor(no_dense_copy, rng, kind):
    n, taps = 1500, np.exp(-(np.arange(-6, 7) ** 2) / 4.5)
    A = scipy.sparse.diags_array(taps, offsets=range(-6, 7), shape=(n - 9 * (kind == "wide"), n)).tocsr()
    z = A @ (rng.random(n) * (rng.random(n) < 0.5)) + 0.01 * rng.standard_normal(A.shape[0])
    blur = functools.partial(scipy.signal.fftconvolve, in2=taps, mode="same")
    if kind == "QP":
        result = gpuproj.solve_qp(matrix_free(A.T @ A), -z @ A)
    else:
        result = gpuproj.solve_lsq(LinearOperator(A.shape, blur, blur) if kind == "FFT" else matrix_free(A), z)
    gradient = (A @ result.x - z) @ A
    assert result.converged and "interior_point" in result.method
    assert result.x.min() >= 0 and gradient.min() > -1e-11 and abs(gradient[result.x > 0]).max() < 1e-11


def test_a_dense_operator_is_not_probed_to_the_end(rng):
    A, calls = rng.random((300, 200)), []
    products = Products(CPU, LinearOperator(A.shape, lambda x: calls.append(1) or A @ x, dtype=float), "A")
    assert products.sparse_entries is None and len(calls) < 20
