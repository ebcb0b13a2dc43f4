"""Tall cones, whose points are solved in the span of the generators."""

import tracemalloc

import numpy as np
import pytest
import scipy.optimize

import gpuproj
from bench import hard_problems, planted, verdicts
from gpuproj.engine.reduction import Reduction
from gpuproj.operators.dense import DenseOperator
from tests.support import assert_close, assert_right, host, scipy_coefficients

pytestmark = pytest.mark.kernels

ROWS, GENERATORS = 60, 7


@pytest.fixture
def eager(device, monkeypatch):
    """Small cones then count as very tall."""
    device.tune(monkeypatch, tall_entries=0, very_tall_ratio=2)
    monkeypatch.setattr("gpuproj.engine.small.solve", lambda *arguments: None)
    return device


@pytest.fixture
def settled(monkeypatch):
    """Lists, for each point, whether it needed no solve against A itself."""
    points, answer = [], Reduction.answer

    def record(self, chunk, solve):
        found = answer(self, chunk, solve)
        points.extend(host(found.converged).tolist() if found else [False] * len(chunk.z))
        return found

    monkeypatch.setattr(Reduction, "answer", record)
    return points


@pytest.fixture
def A(rng):
    return rng.standard_normal((ROWS, GENERATORS)) * rng.uniform(0.01, 100, GENERATORS)


@pytest.mark.parametrize("points", [1, 3, 20])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(("dtype", "tol"), [("float64", 1e-12), ("float32", 1e-5)])
def test_every_field_is_that_of_the_whole_problem(eager, settled, A, rng, points, order, dtype, tol):
    A, Z = np.asarray(A, dtype, order), np.asarray(rng.standard_normal((points, ROWS)), dtype, order)
    result, X = gpuproj.project(eager(A), eager(Z)), scipy_coefficients(A, Z)
    assert settled == [True] * points and result.point.dtype == dtype
    assert_right(result, A, Z, tol)
    assert_close(result.point, X @ A.T, tol)
    assert_close(result.polar, Z - X @ A.T, tol)
    assert_close(result.distance, np.linalg.norm(Z - X @ A.T, axis=1), tol)


def test_integer_points(eager, settled, A, rng):
    Z = rng.integers(-30_000, 30_000, (9, ROWS), "int16")
    assert_right(gpuproj.project(eager(A), eager(Z)), A, Z, 1e-12)
    assert settled == [True] * 9


def test_points_without_a_clear_distance_from_the_span_are_solved_against_a(eager, settled, A, rng):
    Z, sizes = rng.standard_normal((11, ROWS)), np.array([1e-200, 1e200, *np.ones(9)])[:, None]
    Z[2], Z[3], Z[4] = 0, A @ rng.random(GENERATORS), A @ rng.random(GENERATORS) + 1e-7 * Z[4]
    result, X = gpuproj.project(eager(A), eager(Z * sizes)), scipy_coefficients(A, Z)
    assert settled == [False] * 5 + [True] * 6 and result.converged.all()
    assert_close(host(result.coefficients) / sizes, X, 1e-11)
    assert_close(result.distance[4], np.linalg.norm(Z[4] - A @ X[4]), 1e-4)


def test_a_point_in_the_span_has_a_clear_distance_if_bounds_keep_it_away(eager, settled, A, rng):
    X = rng.uniform(0.5, 1, (2, GENERATORS)) * [[0.9], [3]] / np.linalg.norm(A, axis=0)
    bounds, Z = (0 * X[0], 1 / np.linalg.norm(A, axis=0)), X @ A.T
    fit = gpuproj.solve_lsq(eager(A), eager(Z), bounds=tuple(map(eager, bounds)))
    far = scipy.optimize.lsq_linear(A, Z[1], bounds, "bvls", 1e-15).x
    assert settled == [False, True] and fit.converged.all()
    assert_close(fit.x, np.array([X[0], far]), 1e-12)
    assert_close(fit.distance, np.array([0, np.linalg.norm(A @ far - Z[1])]), 1e-12)


@pytest.mark.parametrize("least", [1e-5, 1e-2])
def test_a_factor_tells_on_which_side_the_least_eigenvalue_is(device, rng, least):
    A = np.linalg.qr(rng.standard_normal((ROWS, 2)))[0] @ [[1, 1 - least], [0, (2 * least - least**2) ** 0.5]]
    operator = DenseOperator(device.backend, device(A))
    assert [operator.has_eigenvalues_above(least * by) for by in (2, 0.5, 1.01, 0.99, 3)] == [0, 1, 0, 1, 0]


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("name", ["A", "z"])
def test_an_entry_that_is_not_finite_is_named(eager, A, rng, value, name):
    given = {"A": A, "z": rng.standard_normal((9, ROWS))}
    given[name][4, 5] = value
    with pytest.raises(ValueError, match=f"^{name} "):
        gpuproj.project(eager(given["A"]), eager(given["z"]))


@pytest.mark.parametrize("factor", [2.0**-600, 2.0**600])
def test_generators_whose_squares_leave_the_range(eager, A, rng, factor):
    z, factors = rng.standard_normal(ROWS), np.where(np.arange(GENERATORS) % 2, factor, 1)
    result = gpuproj.project(eager(A * factors), eager(z))
    assert result.converged
    assert_close(host(result.coefficients) * factors, scipy_coefficients(A, z)[0])


@pytest.mark.parametrize("cone", hard_problems.CONES)
def test_hard_cones(eager, rng, cone):
    A = hard_problems.CONES[cone](ROWS, GENERATORS, rng)
    Z = np.array([hard_problems.point(name, A, rng) for name in (*hard_problems.POINTS, *["random"] * 7)])
    result = gpuproj.project(eager(A), eager(Z))
    assert result.converged.all()
    for z, x in zip(Z, host(result.coefficients), strict=True):
        assert verdicts.of_projection(A, z, np.ones(ROWS), x) != verdicts.WRONG


@pytest.mark.parametrize("weighting", hard_problems.WEIGHTINGS)
def test_weighted_rows(eager, A, rng, weighting):
    A, Z, weights = hard_problems.weighted(weighting, A, rng.standard_normal((1, ROWS)), rng)
    result = gpuproj.project(eager(A * weights[:, None]), eager(Z[0] * weights))
    assert result.converged
    assert verdicts.of_projection(A, Z[0], weights, host(result.coefficients)) != verdicts.WRONG


@pytest.mark.parametrize("chosen", [set(), {"total"}, {"ridge", "l1"}, {"gaps", "total", "ridge"}], ids=sorted)
@pytest.mark.parametrize("bounds", planted.BOUNDS)
def test_planted_fits(eager, settled, rng, chosen, bounds):
    fit = planted.fit(rng.standard_normal((500, GENERATORS)), chosen, bounds, rng)
    kept = ~np.isnan(fit.z)
    fit.z[kept] += np.linalg.svd(fit.A[kept])[0][:, -1]  # away from the span, which leaves the solution as it is
    result = gpuproj.solve_lsq(eager(fit.A), eager(fit.z), **fit.options)
    distance = np.linalg.norm((fit.A @ fit.x - fit.z)[kept])
    penalty = fit.options["ridge"] * fit.x @ fit.x / 2 + fit.options["l1"] * fit.x.sum()
    assert settled == [True] and result.converged
    assert_close(result.x, fit.x, 1e-10)
    assert_close(result.distance, distance)
    assert_close(result.objective, distance**2 / 2 + penalty)


def test_it_keeps_to_max_iter_and_carries_on_from_there(eager, A, rng):
    z = A @ (1 / np.linalg.norm(A, axis=0)) + 0.01 * rng.standard_normal(ROWS)
    with pytest.warns(gpuproj.ConvergenceWarning):
        early = gpuproj.project(eager(A), eager(z), max_iter=0)
    assert not early.converged and early.iterations == 0
    done = gpuproj.project(eager(A), eager(z), x0=early)
    assert_right(done, A, z)
    assert_right(gpuproj.project(eager(A), eager(z), x0=done, max_iter=0), A, z)


@pytest.mark.parametrize(("m", "n", "points"), [(100_000, 30, 1), (1000, 10, 3000)])
@pytest.mark.parametrize(("dtype", "order"), [("float64", "C"), ("float64", "F"), ("float32", "C")])
def test_neither_a_nor_the_points_are_copied(rng, m, n, points, dtype, order):
    A, Z = (np.asarray(rng.standard_normal(shape), dtype, order) for shape in [(m, n), (points, m)])
    gpuproj.solve_lsq(A, Z)
    tracemalloc.start()
    X = gpuproj.solve_lsq(A, Z).x
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < max(A.nbytes, Z.nbytes) / 2
    assert_close(X[:1], scipy_coefficients(A, Z[0]), 1e-6)


@pytest.mark.parametrize(("m", "n", "dtype"), [(2000, 20, "float64"), (30_000, 20, "float64"), (3000, 200, "float32")])
def test_working_memory_stays_small_when_points_are_left_to_later_stages(rng, m, n, dtype):
    A, X = rng.random((m, n)), rng.random((20_000_000 // m, n))
    Z = (X @ A.T).astype(dtype)
    tracemalloc.start()
    x = gpuproj.nnls(A, Z.T)[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_close(x.T, X, 1e-4)
    assert peak < 1.5e8
