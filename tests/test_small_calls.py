"""One small problem on the CPU is solved in a single compiled call, and whatever is in doubt goes the usual way."""

import numpy as np
import pytest
import scipy.sparse

import gpuproj
from gpuproj._bench import workloads
from tests.reference import by_enumeration
from tests.support import assert_close, assert_right, run_python, scipy_coefficients

pytestmark = [pytest.mark.kernels, pytest.mark.cpu, pytest.mark.usefixtures("device")]


@pytest.fixture
def batches_take_the_route():
    """This overrides the fixture in conftest.py."""


@pytest.fixture
def no_route(monkeypatch):
    monkeypatch.setattr("gpuproj.engine.route.solve", None)


@pytest.fixture
def Q(rng):
    A = rng.standard_normal((8, 5)) * rng.uniform(0.1, 10, 5)
    return A.T @ A


@pytest.mark.parametrize("form", [np.asarray, np.ndarray.tolist], ids=["arrays", "lists"])
@pytest.mark.parametrize("tol", [None, 1e-3, 1e-10, np.float32(1e-6)])
def test_every_entry_point_takes_the_short_cut(no_route, form, tol):
    A, z = workloads.make("gauss", 10)
    x = scipy_coefficients(A, z)[0]
    assert_right(gpuproj.project(form(A), form(z), tol=tol), A, z)
    assert_right(gpuproj.Cone(form(A)).project(form(z), tol=tol), A, z)
    assert_close(gpuproj.nnls(form(A), form(z), maxiter=30)[0], x)
    assert_close(gpuproj.solve_lsq(form(A), form(z), bounds=(form(np.zeros(10)), np.inf), tol=tol).x, x)
    assert_close(gpuproj.solve_qp(form(A.T @ A), form(-z @ A), tol=tol).x, x)
    assert_close(gpuproj.solve_lcp(form(A.T @ A), form(-z @ A), tol=tol).x, x)


@pytest.mark.parametrize("points", [1, 6])
def test_a_few_points_take_it_too(no_route, rng, points):
    A, Z = rng.standard_normal((12, 9)), rng.standard_normal((points, 12))
    result, X = gpuproj.project(A, Z), scipy_coefficients(A, Z)
    assert_close(result.coefficients, X)
    assert_close(result.point, X @ A.T)
    assert_close(result.polar, Z - X @ A.T)
    assert_close(result.distance, np.linalg.norm(Z - X @ A.T, axis=1))
    assert result.converged.tolist() == [True] * points and (result.iterations >= (X > 0).sum(axis=1)).all()
    assert_close(gpuproj.nnls(A, Z.T)[0].reshape(9, points), X.T)


@pytest.mark.parametrize("batch", [(), (2, 5)])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    "terms",
    [
        {},
        {"total": np.int64(1)},
        {"bounds": (np.float32(-0.1), [1, 1, 0.1, 1, 1, 1]), "ridge": np.array(0.5)},
        {"weights": np.arange(14), "l1": np.float16(0.25)},
    ],
    ids=lambda terms: "-".join(terms),
)
def test_a_fit_of_any_kind_takes_it_and_gets_the_route_s_result(monkeypatch, rng, batch, dtype, terms):
    A, z = rng.random((14, 6)).astype(dtype), rng.random((*batch, 14)).astype(dtype)
    usual = gpuproj.solve_lsq(A, z, method="newton", **terms)
    monkeypatch.setattr("gpuproj.engine.route.solve", None)
    for x0 in (None, usual, rng.random(6).tolist()):
        quick = gpuproj.solve_lsq(A, z, x0=x0, **terms)
        for name in ("x", "distance", "objective", "residual", "converged", "iterations"):
            ours, theirs = getattr(quick, name), getattr(usual, name)
            assert (type(ours), ours.dtype, ours.shape) == (type(theirs), theirs.dtype, theirs.shape)
        for name in ("x", "distance", "objective", "converged"):
            assert_close(1.0 * getattr(quick, name), 1.0 * getattr(usual, name), 1e-9 if dtype == "float64" else 1e-5)


def test_float32_coefficients_keep_to_float64_bounds(no_route, rng):
    A, z = rng.standard_normal((14, 6)).astype("float32"), rng.standard_normal(14).astype("float32")
    x = gpuproj.solve_lsq(A, 100 * z, bounds=(-0.1, 0.1)).x.astype("float64")
    assert 0.1 - 1e-8 < abs(x).max() <= 0.1


def test_the_answer_as_a_start_is_kept(no_route, Q, rng):
    b = rng.standard_normal((3, 5))
    first = gpuproj.solve_qp(Q, b)
    again = gpuproj.solve_qp(Q, b, x0=first)
    assert_close(again.x, np.array([by_enumeration(Q, row, np.array(0), np.array(np.inf), None) for row in b]))
    assert first.iterations.any() and not again.iterations.any()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("total", [None, 2])
def test_a_singular_qp_takes_it(no_route, rng, dtype, total):
    A, b = rng.standard_normal((3, 6)), rng.standard_normal(6)
    result = gpuproj.solve_qp((A.T @ A).astype(dtype), b.astype(dtype), bounds=(0, 1), total=total)
    x = by_enumeration(A.T @ A + 1e-13 * np.eye(6), b, np.array(0), np.array(1), total)
    assert result.converged and result.x.dtype == result.y.dtype == result.objective.dtype == dtype
    assert_close(result.x, x, 1e-9 if dtype == "float64" else 1e-3)


def test_a_new_process_solves_without_scipy_or_a_compiler():
    script = (
        "import sys, gpuproj; gpuproj.nnls([[1, 2]], [3]); print({'scipy', 'numba', 'llvmlite'} & set(sys.modules))"
    )
    assert run_python(script) == "set()\n"


def test_neither_does_a_batch_with_few_generators_need_scipy():
    script = """
import sys, numpy as np, gpuproj
rng = np.random.default_rng(0)
for m, n, points, total in [(32, 60, 2000, None), (200, 12, 2000, 1), (2000, 20, 500, None), (40_000, 50, 1, None)]:
    assert gpuproj.solve_lsq(rng.random((m, n)), rng.random((points, m)), total=total).converged.all()
print("scipy" in sys.modules)
"""
    assert run_python(script) == "False\n"


def test_one_point_in_doubt_sends_all_of_them_the_usual_way(rng):
    A, Z, sizes = rng.standard_normal((12, 9)), rng.standard_normal((3, 12)), np.array([[1], [1e200], [1]])
    assert_close(gpuproj.project(A, Z * sizes).coefficients / sizes, scipy_coefficients(A, Z))
    Z[2, 0] = np.nan
    with pytest.raises(ValueError, match=r"^z "):
        gpuproj.project(A, Z)


def test_a_tolerance_below_rounding_is_not_called_met():
    A, z = workloads.make("gauss", 10)
    for solve, problem in [(gpuproj.project, (A, z)), (gpuproj.solve_lsq, (A, z)), (gpuproj.solve_qp, (A.T @ A, z))]:
        with pytest.warns(gpuproj.ConvergenceWarning):
            assert not solve(*problem, tol=1e-25).converged


@pytest.mark.parametrize("solve", [gpuproj.project, gpuproj.nnls, gpuproj.solve_lsq])
def test_a_masked_row_in_a_list_is_refused(solve):
    with pytest.raises(ValueError, match="masked"):
        solve([[1.0, 0.0], np.ma.array([0.0, 1.0], mask=[False, True])], [1.0, 2.0])


@pytest.mark.parametrize(
    "bounds", [(0, np.inf), (-0.1, 0.3), (-np.inf, np.inf), ([0, 0.1, -1, 0, 0], [1, 0.1, 0, 9, 9])]
)
@pytest.mark.parametrize("total", [None, 1])
def test_a_qp_agrees_with_trying_every_face(no_route, Q, rng, bounds, total):
    for b in 10 * rng.standard_normal((10, 5)):
        result, x = (
            gpuproj.solve_qp(Q, b, bounds=bounds, total=total),
            by_enumeration(Q, b, *map(np.array, bounds), total),
        )
        assert result.converged and result.residual < 1e-14
        assert_close(result.x, x, 1e-10)
        assert_close(result.y - b, Q @ x, 1e-10)
        assert_close(result.objective, x @ (Q @ x / 2 + b), 1e-10)


def test_a_qp_s_result_is_like_that_of_the_route(Q, rng):
    b = rng.standard_normal(5)
    quick, usual = gpuproj.solve_qp(Q, b), gpuproj.solve_qp(Q, b, method="newton")
    for name in ("x", "y", "objective", "residual", "converged", "iterations"):
        ours, theirs = getattr(quick, name), getattr(usual, name)
        assert (type(ours), ours.dtype, ours.shape) == (type(theirs), theirs.dtype, theirs.shape)


@pytest.mark.parametrize(
    ("Q", "b", "options", "message"),
    [
        ([[1, 2], [2, 1]], [1, 1], {}, "semidefinite"),
        ([[1, 0], [0, -1]], [1, 1], {}, "semidefinite"),
        ([[1, 0.5], [0.4, 1]], [1, 1], {}, "symmetric"),
        ([[1, np.nan], [np.nan, 1]], [1, 1], {}, "^Q "),
        ([[1, 0], [0, 1]], [1, np.inf], {}, "^b "),
        ([[1, -1], [-1, 1]], [-1, -1], {}, "unbounded"),
        ([[1, 0], [0, 1]], [1, 1], {"bounds": (1, 0)}, "bound"),
        ([[1, 0], [0, 1]], [1, 1], {"bounds": (0, 1), "total": 3}, "total"),
    ],
)
def test_a_bad_qp_is_still_refused(Q, b, options, message):
    with pytest.raises(ValueError, match=message):
        gpuproj.solve_qp(np.array(Q), np.array(b), **options)


@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize("has_gaps", [False, True])
@pytest.mark.parametrize("has_penalty", [False, True])
def test_gaps_and_a_penalty_take_it(no_route, rng, batch, has_gaps, has_penalty):
    A, z, weights = rng.random((9, 5)), rng.random((*batch, 9)), rng.random(9)
    L, kept = np.diff(np.eye(5), axis=0) if has_penalty else np.eye(5), np.arange(9) >= 2 * has_gaps
    options = {"weights": weights, "ridge": 0.25, "nan_policy": "omit"} | ({"penalty": L} if has_penalty else {})
    given, before = np.where(kept, z, np.nan), weights.copy()
    fit, roots = gpuproj.solve_lsq(A, given, **options), np.sqrt(weights) * kept
    whole, points = np.vstack([A * roots[:, None], L / 2]), np.concatenate([z * roots, np.zeros((*batch, len(L)))], -1)
    x = scipy_coefficients(whole, points).reshape(*batch, 5)
    assert_close(fit.x, x)
    assert_close(fit.distance, np.linalg.norm((x @ A.T - z) * roots, axis=-1))
    assert_close(fit.objective, np.square(x @ whole.T - points).sum(axis=-1) / 2)
    assert np.array_equal(weights, before) and np.isnan(given).any() == has_gaps


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("stack", [(), (2,)])
def test_gaps_that_differ_take_it_with_a_penalty_in_either_type(no_route, rng, dtype, stack):
    A, Z, L = rng.random((*stack, 6, 3)).astype(dtype), rng.random((2, 6)).astype(dtype), np.diff(np.eye(3), axis=0)
    Z[0, 0] = Z[1, 1] = np.nan
    fit = gpuproj.solve_lsq(A, Z, nan_policy="omit", ridge=0.25, penalty=scipy.sparse.csr_array(L))
    assert fit.x.dtype == fit.distance.dtype == fit.objective.dtype == dtype
    for i, matrix in enumerate(np.broadcast_to(A, (2, 6, 3))):
        rows, z = np.delete(matrix, i, 0), np.delete(Z[i], i)
        x = scipy_coefficients(np.vstack([rows, L / 2]), np.r_[z, 0, 0])[0]
        assert_close(
            np.r_[fit.x[i], fit.distance[i]], np.r_[x, np.linalg.norm(rows @ x - z)], 8 * np.finfo(dtype).eps ** 0.75
        )


def test_gaps_that_leave_nothing_go_the_usual_way(rng):
    A, Z = rng.random((6, 2)), rng.random((2, 6))
    Z[0, 0] = np.nan
    assert np.isnan(gpuproj.solve_lsq(A, Z[0], weights=np.eye(6)[0], nan_policy="omit").x).all()
    with pytest.raises(ValueError, match="ridge must not be negative"):
        gpuproj.solve_lsq(A, Z[0], ridge=-1.0, penalty=np.eye(2), nan_policy="omit")


@pytest.mark.parametrize("own", ["A", "lower", "upper", "weights", "total", "ridge", "l1", "x0", "all"])
@pytest.mark.parametrize("points", [1, 4, 5])
def test_a_few_points_with_arguments_of_their_own_take_it(monkeypatch, rng, own, points):
    shapes = {
        "A": (5, 4),
        "lower": (4,),
        "upper": (1,),
        "weights": (5,),
        "total": (),
        "ridge": (),
        "l1": (),
        "x0": (4,),
    }
    given = {name: rng.random((points,) * (own in (name, "all")) + shape) for name, shape in shapes.items()}
    A, Z, given["bounds"] = given.pop("A"), rng.random((points, 5)), (given.pop("lower") / 20, given.pop("upper") + 1)
    given["total"] = given["total"] + 0.3 if own != "l1" else None
    usual = gpuproj.solve_lsq(A, Z, method="newton", **given)
    monkeypatch.setattr("gpuproj.engine.route.solve", None)
    quick = gpuproj.solve_lsq(A, Z, **given)
    for name in ("x", "distance", "objective"):
        assert_close(getattr(quick, name), getattr(usual, name), 1e-9)


def test_small_stacks_and_sparse_matrices_take_it(no_route, rng):
    A, Z = rng.standard_normal((3, 7, 4)), rng.standard_normal((3, 7))
    X = np.concatenate([scipy_coefficients(a, z) for a, z in zip(A, Z, strict=True)])
    assert_close(gpuproj.project(A, Z).polar, Z - (A @ X[..., None])[..., 0])
    assert_close(gpuproj.solve_qp(A.swapaxes(1, 2) @ A, -(Z[:, None] @ A)[:, 0]).x, X)
    assert_close(gpuproj.solve_lsq(scipy.sparse.coo_matrix(A[0]), Z[0]).x, X[0])


@pytest.mark.parametrize("points", [(), (1,), (3, 1), (3, 3)])
def test_arguments_that_widen_the_batch_are_not_taken_for_a_list(rng, points):
    A, Z, ridge = rng.random((5, 3)), rng.random((*points, 5)), np.array([0.1, 1, 10])
    fit, stack = gpuproj.solve_lsq(A, Z, ridge=ridge), np.stack([A, 2 * A, 4 * A])
    assert_close(fit.x, gpuproj.solve_lsq(A, Z, ridge=ridge, method="newton").x)
    assert_close(gpuproj.solve_lsq(stack, Z).x, gpuproj.solve_lsq(stack, Z, method="newton").x)
