"""Linear constraints, against exact arithmetic, DAQP and the KKT conditions."""

import importlib.util

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg

import gpuproj
from bench.constrained_jobs import convex
from gpuproj.engine.constraints import dual, lifted, multipliers
from gpuproj.engine.storage import Storage
from gpuproj.problem import blocks
from tests.reference import assert_meets_constraints, by_daqp, exactly_with_constraints
from tests.support import METHODS, assert_close, host, matrix_free

pytestmark = pytest.mark.short_cut

FREE = (-np.inf, np.inf)
FORMS = {"dense": np.asarray, "sparse": scipy.sparse.csr_array, "operator": matrix_free}


@pytest.fixture(params=["dual", "lifted"])
def form(request, monkeypatch):
    """One form alone, so that the other cannot cover for a fault."""
    monkeypatch.setattr(dual.Dual, "suits", lambda *_: request.param == "dual")
    if request.param == "dual":
        monkeypatch.setattr(lifted.Lifted, "solve", lambda *_, **__: pytest.fail("the dual form left a point"))


def feasible_limits(C, x, rng):
    """Rows of every kind: equalities, ranges, either limit alone, and none."""
    values, kinds = x @ C.T, np.arange(len(C)) % 5
    below, above = (rng.random(values.shape) * (kinds > 0) for _ in range(2))
    return np.where(kinds > 2, -np.inf, values - below), np.where((kinds == 2) | (kinds == 4), np.inf, values + above)


def drawn(rng, m=12, n=7, k=6, points=5):
    A, Z, C = rng.standard_normal((m, n)), 3 * rng.standard_normal((points, m)), rng.standard_normal((k, n))
    inside = rng.dirichlet(np.ones(n), points)
    return A, Z, (C, *feasible_limits(C, inside, rng))


def of_point(constraints, i):
    C, lower, upper = constraints
    return C, lower[i], upper[i]


@pytest.mark.kernels
@pytest.mark.filterwarnings("ignore::gpuproj.ConvergenceWarning")
def test_whole_numbers_against_exact_arithmetic(device, form, rng):
    conflicts = 0
    for _ in range(device.size(25, 6)):
        root, b, C = (rng.integers(-3, 4, shape) for shape in ((3, 3), 3, (4, 3)))
        Q, lower = root.T @ root + np.eye(3), rng.choice([-np.inf, -1, 0, 2], 4)
        upper = np.maximum(lower, -2) + rng.choice([0, 1, np.inf], 4)
        fit = gpuproj.solve_qp(Q, b, bounds=FREE, constraints=(C, lower, upper), device=device.name)
        exact = exactly_with_constraints(Q, b, C, lower, upper)
        assert (fit.converged, fit.infeasible) == (exact is not None, exact is None)
        conflicts += exact is None
        if exact is not None:
            np.testing.assert_allclose(fit.x, exact[0], rtol=0, atol=1e-11)
            np.testing.assert_allclose(C.T @ fit.multipliers, C.T @ exact[1], rtol=0, atol=1e-9)
    assert conflicts or device.slow


@pytest.mark.kernels
@pytest.mark.parametrize("terms", [{"bounds": FREE}, {"bounds": (0, np.inf)}, {"bounds": (-0.1, 0.9), "total": 1}])
def test_a_batch_with_its_own_limits(device, form, rng, terms):
    A, Z, constraints = drawn(rng)
    given = tuple(map(device, constraints))
    fit = gpuproj.solve_lsq(device(A), device(Z), constraints=given, **terms)
    qp = gpuproj.solve_qp(device(A.T @ A), device(-Z @ A), constraints=given, **terms)
    assert isinstance(fit.multipliers, device.xp.ndarray) and host(fit.converged).all() and not fit.infeasible.any()
    for i, z in enumerate(Z):
        x, own = host(fit.x[i]), of_point(constraints, i)
        assert_close(x, by_daqp(A.T @ A, -z @ A, terms["bounds"], own, terms.get("total")), 1e-9)
        assert_meets_constraints(x, host(fit.multipliers[i]), (A @ x - z) @ A, terms["bounds"], own, terms.get("total"))
    assert_close(fit.distance, np.linalg.norm(host(fit.x) @ A.T - Z, axis=1))
    assert_close(qp.x, fit.x), assert_close(qp.multipliers, fit.multipliers)
    assert_close(qp.objective, host(fit.objective) - (Z * Z).sum(axis=1) / 2)
    assert_close(qp.y, (host(qp.x) @ A.T - Z) @ A)


def test_limits_that_meet_at_zero(device, form, rng):
    A, Z, (C, *_) = drawn(rng, k=9)
    constraints = C, np.tile([0, 0, -np.inf], 3), np.r_[0, np.tile([np.inf, 0, np.inf], 3)[:8]]
    fit = gpuproj.solve_lsq(A, Z, bounds=FREE, constraints=constraints, device=device.name)
    assert_close(fit.x, [by_daqp(A.T @ A, -z @ A, FREE, constraints) for z in Z])
    apex = gpuproj.solve_lsq(A, Z, bounds=FREE, constraints=(C, 0, 0), device=device.name)
    assert apex.converged.all() and not apex.x.any()


def test_a_multiplier_is_the_price_of_its_limit(rng):
    A, Z, constraints = drawn(rng, points=1)
    C, lower, upper = of_point(constraints, 0)
    fit, shifts = gpuproj.solve_lsq(A, Z[0], constraints=(C, lower, upper)), 1e-6 * np.eye(len(C))
    raised, lowered = (gpuproj.solve_lsq(A, Z[0], constraints=(C, lower + s, upper + s)) for s in (shifts, -shifts))
    assert_close((raised.objective - lowered.objective) / 2e-6, fit.multipliers, 1e-6)


OPTIONS = {
    "weights": lambda rng: {"weights": rng.random(12)},
    "own weights": lambda rng: {"weights": rng.random((5, 12))},
    "ridge": lambda rng: {"ridge": 0.5},
    "own ridges and l1": lambda rng: {"ridge": rng.random(5), "l1": rng.random(5)},
    "penalty": lambda rng: {"ridge": 2.0, "penalty": np.diff(np.eye(7), axis=0)},
    "own penalties": lambda rng: {"ridge": rng.random(5), "penalty": np.diff(np.eye(7), axis=0), "total": 1},
    "start": lambda rng: {"x0": 1e9 * rng.random((5, 7))},
}


@pytest.mark.parametrize("storage", FORMS)
@pytest.mark.parametrize("name", OPTIONS)
def test_with_the_other_options(device, rng, name, storage):
    (A, Z, constraints), options = drawn(rng), OPTIONS[name](rng)
    fit = gpuproj.solve_lsq(FORMS[storage](A), Z, constraints=constraints, device=device.name, **options)
    weights, L = options.get("weights", 1) * np.ones(Z.shape), options.get("penalty", np.eye(7))
    ridges, l1 = (options.get(key, 0) + np.zeros(5) for key in ("ridge", "l1"))
    for i, x in enumerate(fit.x):
        Q, b = A.T * weights[i] @ A + ridges[i] * L.T @ L, l1[i] - weights[i] * Z[i] @ A
        assert_close(x, by_daqp(Q, b, (0, np.inf), of_point(constraints, i), options.get("total")))
        assert_close(fit.objective[i], x @ (Q @ x / 2 + b) + weights[i] @ Z[i] ** 2 / 2)


def test_gaps_and_stacks(device, rng):
    A, Z, (C, lower, upper) = drawn(rng)
    stack, scales = A + 0.1 * rng.standard_normal((5, *A.shape)), np.arange(1.0, 6)[:, None]
    Z[0], Z[1, 3] = np.nan, np.nan
    constraints = C * scales[..., None], lower * scales, upper * scales
    fit = gpuproj.solve_lsq(stack, Z, constraints=constraints, nan_policy="omit", device=device.name)
    assert np.isnan(fit.multipliers[0]).all() and not fit.infeasible.any()
    for i in range(1, 5):
        own, z = stack[i][~np.isnan(Z[i])], Z[i][~np.isnan(Z[i])]
        assert_close(fit.x[i], by_daqp(own.T @ own, -z @ own, (0, np.inf), (C, lower[i], upper[i])))


@pytest.mark.parametrize("method", METHODS)
def test_each_method(device, form, rng, method):
    A, Z, constraints = drawn(rng, k=3, points=2)
    fit = gpuproj.solve_lsq(A, Z, bounds=FREE, constraints=constraints, method=method, device=device.name)
    assert_close(fit.x, [by_daqp(A.T @ A, -z @ A, FREE, of_point(constraints, i)) for i, z in enumerate(Z)])
    assert method == "auto" or fit.method.split("+")[0] == method


def test_float32_keeps_bounds_that_it_cannot_hold(device, rng):
    A, Z = rng.standard_normal((30, 20)).astype("f4"), rng.standard_normal((3, 30)).astype("f4")
    fit = gpuproj.solve_lsq(A, Z, bounds=(0, 0.05), constraints=(np.ones(20), 1, 1), device=device.name)
    assert fit.x.dtype == fit.multipliers.dtype == "float32" and fit.converged.all()
    assert fit.x.astype(float).max() <= 0.05 and fit.x.min() > 0.0499999


def test_repeated_dependent_and_badly_scaled_rows(device, form, rng):
    A, Z, constraints = drawn(rng, points=1)
    C, lower, upper = of_point(constraints, 0)
    expected = by_daqp(A.T @ A, -Z[0] @ A, FREE, (C, lower, upper))
    rows = np.vstack([C, C, C[0] + C[5], 0 * C[0]])
    low, high = np.r_[lower, lower, lower[0] + lower[5], 0], np.r_[upper, upper, upper[0] + upper[5], 1]
    scale = 10.0 ** rng.integers(-12, 13, len(rows))
    given = rows * scale[:, None], low * scale, high * scale
    assert_close(gpuproj.solve_lsq(A, Z[0], bounds=FREE, constraints=given, device=device.name).x, expected)


@pytest.mark.parametrize("size", [1e-30, 1, 1e30])
@pytest.mark.parametrize("curvature", [0, 1e-14])
def test_a_linear_program(device, rng, size, curvature):
    C, b, upper = rng.random((6, 9)), -rng.random(9), 1 + rng.random(6)
    fit = gpuproj.solve_qp(size * curvature * np.eye(9), size * b, constraints=(C, None, upper), device=device.name)
    assert_close(fit.x, scipy.optimize.linprog(b, C, upper).x)


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("storage", ["dense", "stack"])
@pytest.mark.parametrize("sizes", [(1e-200, 1, 1), (1e200, 1e-250, 1), (1, 1e200, 1e-200), (1e-100, 1, 1e250)])
def test_extreme_scales(device, rng, storage, sizes):
    (A, Z, (C, lower, upper)), (of_A, of_rows, of_x) = drawn(rng), sizes
    usual = gpuproj.solve_lsq(A, Z, constraints=(C, lower, upper))
    matrix, given = (
        A if storage == "dense" else np.stack([A] * 5),
        (C * of_rows, lower * of_rows * of_x, upper * of_rows * of_x),
    )
    fit = gpuproj.solve_lsq(matrix * of_A, Z * (of_A * of_x), constraints=given, device=device.name)
    assert_close(fit.x / of_x, usual.x)
    assert_close(fit.distance / (of_A * of_x), usual.distance)
    qp = gpuproj.solve_qp(matrix.mT @ matrix * of_A, -Z @ A * (of_A * of_x), constraints=given, device=device.name)
    assert_close(qp.x / of_x, usual.x)
    assert_close(qp.y / (of_A * of_x), (usual.x @ A.T - Z) @ A)
    if of_rows == 1:
        assert_close(qp.multipliers / (of_A * of_x), usual.multipliers)


def test_a_rank_deficient_fit(device, rng):
    A, Z, constraints = drawn(rng, m=3)
    fit = gpuproj.solve_lsq(A, Z, constraints=constraints, device=device.name)
    for i, (x, y) in enumerate(zip(fit.x, fit.multipliers, strict=True)):
        assert_meets_constraints(x, y, (A @ x - Z[i]) @ A, (0, np.inf), of_point(constraints, i))


def test_a_huge_slack_excuses_no_other_row():
    A, C = np.eye(2, 3), [[1, -1, 0], [0, 0, 1]]
    fit = gpuproj.solve_lsq(A, [1, 3], constraints=(C, [0, 1e12], np.inf))
    assert_close(fit.x[:2], [2, 2], 1e-11)


@pytest.mark.parametrize("points", [1, 3])
def test_far_more_rows_than_coefficients(device, rng, monkeypatch, points):
    """A polynomial that is within a band on a fine grid. Only the rows that it breaks are worked on."""
    monkeypatch.setattr(multipliers, "FEW_ROWS", 20)
    A, C = (np.polynomial.chebyshev.chebvander(np.linspace(-1, 1, count), 6) for count in (15, 200))
    Z = 2 * rng.standard_normal((points, 15))
    fit = gpuproj.solve_lsq(A, Z, bounds=FREE, constraints=(C, -0.5, 1), device=device.name)
    assert_close(fit.x, [by_daqp(A.T @ A, -z @ A, FREE, (C, -0.5, 1)) for z in Z])


@pytest.mark.cpu
@pytest.mark.parametrize("limits", [(0, np.inf), (-1e-4, 1e-3)])
@pytest.mark.parametrize("blur", [0, 0.3])
def test_a_sparse_problem_stays_sparse(rng, monkeypatch, limits, blur):
    n, t = 20_000, np.linspace(0, 1, 20_000)
    monkeypatch.setattr(scipy.sparse.csr_array, "toarray", lambda *_, **__: pytest.fail("a dense copy"))
    A = scipy.sparse.diags_array([1.0, blur], offsets=[0, 1], shape=(n, n)).tocsr()
    A.eliminate_zeros()
    C, z = scipy.sparse.diags_array([-1.0, 1], offsets=[0, 1], shape=(n - 1, n)), t + 0.1 * rng.standard_normal(n)
    fit = gpuproj.solve_lsq(A, z, bounds=FREE, constraints=(C, *limits))
    assert_meets_constraints(fit.x, fit.multipliers, A.T @ (A @ fit.x - z), FREE, (C, *limits))
    if not blur and not limits[0]:
        assert_close(fit.x, scipy.optimize.isotonic_regression(z).x, 1e-11)


@pytest.mark.parametrize("storage", ["sparse", "operator"])
def test_a_large_qp_with_a_full_row(device, rng, monkeypatch, storage):
    monkeypatch.setattr(blocks, "SMALL_BLOCK", 0)
    n = 600
    Q, b = scipy.sparse.diags_array([-1.0, 4, -1], offsets=[-1, 0, 1], shape=(n, n)), rng.standard_normal(n)
    constraints = scipy.sparse.csr_array(np.vstack([np.ones(n), np.eye(1, n)])), np.array([0, 1]), np.array([5, 2])
    fit = gpuproj.solve_qp(FORMS[storage](Q), b, constraints=constraints, device=device.name)
    assert_meets_constraints(fit.x, fit.multipliers, Q @ fit.x + b, (0, np.inf), constraints)


@pytest.mark.cpu
def test_a_convex_fit_is_a_sum_of_hinges(rng):
    job = convex(rng, length=700)
    z, t = job.points[0], np.linspace(0, 1, 700)
    hinges = np.column_stack([t**0, -(t**0), t, -t, (t[:, None] - t[1:-1]).clip(0)])
    expected = hinges @ scipy.optimize.nnls(hinges, z, maxiter=10**5)[0]
    assert_close(gpuproj.solve_lsq(job.matrix, z, **job.options).x, expected, 1e-10)
    assert_close(gpuproj.Cone.from_inequalities(job.options["constraints"][0]).project(z).point, expected, 1e-10)


def test_points_in_several_chunks(device, rng, monkeypatch):
    device.tune(monkeypatch, chunk_bytes=700)
    A, Z, constraints = drawn(rng, points=8)
    upper = np.where(np.arange(8)[:, None] < 3, np.inf, np.ones(7))
    fit = gpuproj.solve_lsq(A, Z, bounds=(None, upper), constraints=constraints, device=device.name)
    assert_close(fit.x, [by_daqp(A.T @ A, -Z[i] @ A, (-np.inf, upper[i]), of_point(constraints, i)) for i in range(8)])


@pytest.mark.cpu
def test_public_problems(shared):
    spec = importlib.util.spec_from_file_location("suites", shared / "suites.py")
    spec.loader.exec_module(suites := importlib.util.module_from_spec(spec))
    for name, Q, b, bounds, constraints, objective in suites.problems(seed=3):
        if len(b) + constraints[0].shape[0] <= 520:
            fit = gpuproj.solve_qp(Q, b, bounds=bounds, constraints=constraints)
            assert suites.is_right(fit.x, Q, b, bounds, constraints, objective), name


@pytest.mark.parametrize("far", [1e12, 1e13, 1e14])
def test_far_limits_do_not_hide_the_objective_in_a_long_x(far):
    """Every x on the lower limits is best, but on a long one the gaps that rounding allows are large."""
    for seed in range(30):
        rng = np.random.default_rng(seed)
        C, y = rng.integers(-3, 4, (3, 6)) * 1.0, rng.integers(1, 3, 3)
        limits = C @ rng.integers(-8, 9, 6) / 8
        result = gpuproj.solve_qp(np.zeros((6, 6)), y @ C, bounds=(-far, far), constraints=(C, limits, far))
        assert result.converged
        assert_close(C @ result.x, limits, 1e-9)


@pytest.mark.parametrize("are_equalities", [False, True])
def test_a_sparse_qp_with_full_rows(device, monkeypatch, rng, are_equalities):
    if device.name == "cpu":  # which has a sparse factor
        monkeypatch.setattr("gpuproj.engine.storage.Storage.copy_fits", lambda self: False)
        monkeypatch.setattr("gpuproj.methods.newton_cg.NewtonCG.step", None)
    n, y = device.size(3000, 520), rng.uniform(0.1, 1, 3)
    Q, C = scipy.sparse.diags_array([-1, 2.5, -1], offsets=[-1, 0, 1], shape=(n, n)), rng.random((3, n))
    u = rng.standard_normal(n)
    x, limits = u.clip(0), C @ u.clip(0)
    b = (-u).clip(0) - Q @ x - y @ C
    result = gpuproj.solve_qp(Q, b, constraints=(C, limits if are_equalities else -np.inf, limits), device=device.name)
    assert result.converged
    assert_close(result.x, x, 1e-7)
    assert_close(result.multipliers, -y, 1e-7)


@pytest.mark.cpu
def test_an_operator_is_not_copied_for_rounds_that_its_products_can_solve(monkeypatch, rng):
    side, copy = 50, Storage.dense_copy
    monkeypatch.setattr(Storage, "dense_copy", lambda self: copy(self) if self.rows < side else pytest.fail("copied"))
    step = scipy.sparse.diags_array([1.0, -1], offsets=[0, -1], shape=(side + 1, side))
    same = scipy.sparse.eye_array(side)
    A = scipy.sparse.vstack([scipy.sparse.kron(step, same), scipy.sparse.kron(same, step)], "csr")
    x, C, y = rng.uniform(0.1, 1, side**2), rng.random((5, side**2)), rng.uniform(1e-4, 1e-3, 5)
    z = A @ (x + scipy.sparse.linalg.spsolve(A.T @ A, y @ C))
    fit = gpuproj.solve_lsq(matrix_free(A), z, constraints=(C, -np.inf, C @ x))
    assert fit.converged
    assert_close(fit.x, x, 1e-6)
