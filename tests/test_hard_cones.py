"""Never silently wrong: the families, the collected cases and data sets, and the kinds of problem behind them."""

import importlib.util
import warnings

import numpy as np
import pytest

import gpuproj
from bench import hard_problems
from bench.common import DATA_SETS
from gpuproj._bench import workloads
from tests.support import METHODS, assert_close, assert_right, exact_projection, host, matrix_free, scipy_coefficients

FAMILIES = (*workloads.DENSE, "cond9", "cond12")


def test_a_face_does_not_creep_through_a_smooth_dictionary(device, rng):
    A = np.exp(-np.outer(np.linspace(0, 5, 20), np.logspace(-1, 2, 500)))
    Z = A[:, [60, 200, 330]].sum(axis=1) + 0.01 * rng.standard_normal((8, 20))
    result = gpuproj.project(device(A), device(Z))
    assert_right(result, A, Z)
    assert host(result.iterations).mean() < 100


def test_near_copies_of_a_generator_are_told_apart_without_the_qr_method(device, rng):
    A = np.exp(-np.outer(np.linspace(0, 5, 30), np.logspace(-1, 2, 100)))
    Z = A[:, 20] + np.eye(30)[0] + 0.01 * rng.standard_normal((10, 30))
    result = gpuproj.project(device(A), device(Z))
    assert result.method == "active_set"
    assert_right(result, A, Z)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("m", "points"), [(2, 5), (17, None), (40, 3), (135, None)])
def test_families(device, family, m, points):
    A, z = workloads.make(family, m, points=points, seed=m)
    assert_right(gpuproj.project(device(A), device(z)), A, z)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("m", "points"), [(150, 140), (520, 40), (820, None)])
def test_families_at_sizes_where_the_plan_changes(family, m, points):
    A, z = workloads.make(family, m, points=points, seed=m)
    assert_right(gpuproj.project(A, z), A, z, sample=1 if m > 500 else 10)


@pytest.mark.parametrize("family", FAMILIES)
def test_families_in_float32(device, family):
    A, Z = (array.astype("float32") for array in workloads.make(family, 40, points=3))
    assert_right(gpuproj.project(device(A), device(Z)), A, Z, 1e-3)


@pytest.mark.parametrize("method", ["auto", "newton"])
@pytest.mark.parametrize("kind", hard_problems.CONES)
@pytest.mark.parametrize("shape", [(7, 7), (40, 12), (9, 35)])
def test_hard_kinds(device, rng, method, kind, shape):
    A = hard_problems.CONES[kind](*shape, rng)
    Z = np.array([hard_problems.point(name, A, rng) for name in hard_problems.POINTS])
    assert_right(gpuproj.project(device(A), device(Z), method=method), A, Z)


@pytest.mark.parametrize("method", ["picard", "picard2"])
@pytest.mark.parametrize("kind", ["graded", "near-opposite", "near-duplicate", "bumps"])
def test_first_order_methods_claim_only_what_is_true(device, rng, method, kind):
    A = hard_problems.CONES[kind](8, 6, rng)
    Z = np.array([hard_problems.point(name, A, rng) for name in hard_problems.POINTS])
    with warnings.catch_warnings(action="ignore", category=gpuproj.ConvergenceWarning):
        result = gpuproj.project(device(A), device(Z), method=method, max_iter=300)
    errors = [
        workloads.error(A, *row) for row in zip(Z, host(result.coefficients), scipy_coefficients(A, Z), strict=True)
    ]
    assert max(np.array(errors)[host(result.converged)]) <= 1e-8


def test_nearly_opposite_generators_against_rational_arithmetic(device, rng):
    """One rounding of A would move these projections by about 1e-7."""
    for _ in range(6):
        first, side, z = rng.standard_normal((3, 12))
        basis = np.linalg.qr(np.column_stack([first, side]))[0]
        z += 1e-4 * side - basis @ (basis.T @ z)
        A, z = np.rint(2**48 * np.column_stack([first, 1e-10 * side - first])), np.rint(2**48 * z)
        result = gpuproj.project(device(A), device(z))
        assert result.converged
        assert np.linalg.norm(host(result.point) - exact_projection(A, z)) <= 1e-9 * np.linalg.norm(z)


@pytest.mark.parametrize("angle", [1e-4, 1e-8, 1e-11])
@pytest.mark.parametrize("sign", [1, -1])
def test_one_nearly_dependent_pair_in_a_large_easy_cone_is_noticed(rng, angle, sign):
    A = np.linalg.qr(rng.standard_normal((600, 600)))[0]
    z = A @ np.append([1.0, 1.0], rng.standard_normal(598))
    A[:, 1] = sign * A[:, 0] + angle * A[:, 1]
    assert_right(gpuproj.project(A, z), A, z)


def nearly_opposite_pair(rng, m, n, digits, size):
    """Return a cone and a point inside it, in which a pair that all but cancels has large coefficients."""
    A, x = rng.standard_normal((m, n)), rng.random(n)
    A[:, 1] = 10.0**-digits * rng.standard_normal(m) - A[:, 0]
    x[:2] += size
    return A, A @ x


@pytest.mark.parametrize(("digits", "size"), [(9, 1e4), (8, 1e2), (11, 1e6)])
@pytest.mark.parametrize("method", METHODS)
def test_a_weak_direction_that_hardly_shows_in_the_residual(rng, digits, size, method):
    A, z = nearly_opposite_pair(rng, 1000, 513, digits, size)
    with warnings.catch_warnings(action="ignore", category=gpuproj.ConvergenceWarning):
        result = gpuproj.project(A, z, method=method, max_iter=500 if "picard" in method else None)
    assert result.converged or "picard" in method
    assert not result.converged or result.distance <= 1e-8 * np.linalg.norm(z)


def test_a_weak_direction_in_a_tall_operator(rng):
    A, z = nearly_opposite_pair(rng, 20_000, 5, 9, 1e3)
    assert gpuproj.project(matrix_free(A), z).distance <= 1e-8 * np.linalg.norm(z)


def test_free_variables_whose_copies_went_through_float32(rng):
    B = rng.standard_normal((1200, 520))
    A, z = np.hstack([B, -B[:, :5].astype("float32")]), B @ rng.random(520)
    z += 1e-5 * z.std() * rng.standard_normal(len(z))
    assert_right(gpuproj.project(A, z), A, z)


@pytest.mark.parametrize(("noise", "expected"), [(1, "picard"), (1e-5, "picard+newton")])
def test_an_easy_large_cone_is_certified_without_a_factor(device, monkeypatch, rng, noise, expected):
    A, z = workloads.make("paper", 520)
    z = A @ np.maximum(z, 0) + noise * rng.standard_normal(520)
    device.pretend(monkeypatch, least_step_seconds=0.0)  # so small a G would repay a GPU by the calls that it saves
    monkeypatch.setattr(device.backend, "gram", None)
    result = gpuproj.project(device(A), device(z))
    assert result.method == expected
    assert_right(result, A, z, 1e-13)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("for_a", "for_z"), [(1e-170, 1), (1e170, 1), (1, 1e-170), (1, 1e170), (1e170, 1e170), (1e-170, 1e-170)]
)
def test_extreme_scales(device, method, for_a, for_z):
    A, z = workloads.make("gauss", 10)
    (x,) = scipy_coefficients(A, z)
    result = gpuproj.project(device(A * for_a), device(z * for_z), method=method)
    assert result.converged
    assert_close(result.coefficients / (for_z / for_a), x, 1e-7)
    assert_close(result.point / for_z, A @ x)
    assert float(result.distance) / for_z == pytest.approx(np.linalg.norm(z - A @ x))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("dtype", "span", "tol"), [("float64", 140, 1e-8), ("float32", 12, 1e-3)])
def test_columns_and_points_of_very_different_lengths(device, method, dtype, span, tol):
    A, Z = workloads.make("gauss", 10, points=5)
    sizes = np.logspace(-span, span, 5)[:, None]
    result = gpuproj.project(
        device((A * np.logspace(-12, 12, 10)).astype(dtype)), device((Z * sizes).astype(dtype)), method=method
    )
    assert result.converged.all()
    assert_close(host(result.point) / sizes, scipy_coefficients(A, Z) @ A.T, tol)


@pytest.mark.parametrize(
    ("dtype", "size"), [("float64", 1e170), ("float64", 1e-170), ("float32", 1e25), ("float32", 1e-25)]
)
def test_coefficients_that_the_type_cannot_hold_are_not_called_converged(device, dtype, size):
    with pytest.warns(gpuproj.ConvergenceWarning):
        result = gpuproj.project(device(np.eye(2, dtype=dtype) / size), device(np.full(2, size, dtype)))
    assert not result.converged and np.isfinite(host(result.coefficients)).all()


def test_float32_coefficients_that_cancel_are_not_called_converged(device):
    A, z = np.array([[1, -0.7], [0, 1e-7]], "float32"), np.array([0.3, 1], "float32")
    with pytest.warns(gpuproj.ConvergenceWarning, match="float64"):
        assert not gpuproj.project(device(A), device(z)).converged


@pytest.mark.parametrize("method", METHODS)
def test_integer_cones_against_rational_enumeration(device, rng, method):
    for _ in range(device.size(60, 8)):
        A = rng.integers(-3, 4, rng.integers(1, 6, 2))
        Z = rng.integers(-4, 5, (3, len(A)))
        result = gpuproj.project(device(A), device(Z), method=method)
        np.testing.assert_allclose(host(result.point), [exact_projection(A, z) for z in Z], atol=1e-7)


@pytest.mark.parametrize("method", ["auto", "newton"])
def test_cases_that_broke_other_solvers(device, shared, method):
    files = sorted((shared / "cases").glob("*.npz"))
    assert len(files) >= 16
    for file in files:
        with np.load(file) as case:
            pairs = [(case["b"], case["rnorm"])] + ([(case["Z"], case["rnorm_Z"])] if "Z" in case else [])
            for z, rnorm in pairs:
                result = gpuproj.project(device(case["A"]), device(z), method=method)
                assert (abs(host(result.distance) - rnorm) <= 1e-8 * np.linalg.norm(z, axis=-1)).all(), file.name
                if case["A"].size:
                    assert_right(result, case["A"], z)


@pytest.mark.parametrize("name", DATA_SETS)
def test_data_sets(device, shared, name):
    with np.load(shared / "data" / f"{name}.npz") as stored:
        A, rows = stored["A"], slice(device.size(None, 8))
        Z, rnorm = np.atleast_2d(stored["Z"])[rows], np.atleast_1d(stored["rnorm"])[rows]
    result = gpuproj.project(device(A), device(Z))
    assert_right(result, A, Z, sample=100)
    np.testing.assert_allclose(host(result.distance), rnorm, rtol=1e-9, atol=1e-12 * Z.max())


def test_our_workloads_are_the_reference_ones(shared, rng):
    spec = importlib.util.spec_from_file_location("reference", shared / "workloads.py")
    reference = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(reference)
    for family in (*FAMILIES, "sparse"):
        (A, Z), (B, W) = (module.make(family, 12, points=2, seed=3) for module in (workloads, reference))
        assert abs(A - B).max() == 0 and np.array_equal(Z, W)
        x, y = rng.random((2, A.shape[1]))
        assert workloads.error(A, Z[0], x, y) == pytest.approx(reference.error(A, Z[0], x, y), rel=1e-14)


def test_a_start_whose_face_overflows(device):
    """Each generator is well clear of the span of those before it, yet the inverse grows like 1e4 to the n."""
    A = np.eye(90) * 1e-4 + np.eye(90, k=1)
    z = np.append(np.ones(89), 1e-2)
    assert_right(gpuproj.project(device(A), device(z), x0=np.ones(90)), A, z)
