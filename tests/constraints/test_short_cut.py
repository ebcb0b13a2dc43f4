"""A small problem with constraints is solved in one compiled call, which declines whatever is in doubt."""

import numpy as np
import pytest
import scipy.sparse

import gpuproj
from bench import constrained_problems as planted
from bench.verdicts import RIGHT
from tests.reference import assert_meets_constraints, by_daqp
from tests.support import assert_close

pytestmark = [pytest.mark.kernels, pytest.mark.cpu, pytest.mark.usefixtures("device")]

FREE = (-np.inf, np.inf)


class Declined(Exception):
    pass


@pytest.fixture
def batches_take_the_route():
    """This overrides the fixture in conftest.py."""


@pytest.fixture
def no_route(monkeypatch):
    def decline(problem):
        raise Declined

    monkeypatch.setattr("gpuproj.engine.route.solve", decline)


def limits_around(values):
    """An equality, a range, either limit alone, and none."""
    return values - [0, 0.1, 0.1, np.inf, np.inf], values + np.array([0, 0.1, np.inf, 0.1, np.inf])


@pytest.mark.parametrize("is_quadratic", [False, True])
@pytest.mark.parametrize("total", [None, 1.0])
@pytest.mark.parametrize("bounds", [(0, np.inf), (-0.1, 0.3), FREE])
@pytest.mark.parametrize("n", [7, 8, 21])
def test_it_agrees_with_daqp(no_route, rng, is_quadratic, total, bounds, n):
    A, C = rng.standard_normal((2 * n, n)) * rng.uniform(0.1, 10, n), rng.standard_normal((5, n))
    constraints, Z = (C, *limits_around(C.mean(axis=1))), 5 * rng.standard_normal((4, 2 * n))
    solve, *given = (gpuproj.solve_qp, A.T @ A, -Z @ A) if is_quadratic else (gpuproj.solve_lsq, A, Z)
    found = solve(*given, bounds=bounds, total=total, constraints=constraints)
    assert found.converged.all() and not found.infeasible.any()
    for z, x, y, objective in zip(Z, found.x, found.multipliers, found.objective, strict=True):
        assert_close(x, by_daqp(A.T @ A, -z @ A, bounds, constraints, total))
        assert_meets_constraints(x, y, (A @ x - z) @ A, bounds, constraints, total)
        assert_close(objective, (np.square(A @ x - z).sum() - is_quadratic * z @ z) / 2)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize("own", [None, "A", "C", "limits"])
@pytest.mark.parametrize(
    "terms", [{"weights": np.arange(12), "l1": 0.5}, {"ridge": 0.5}, {"ridge": 0.5, "penalty": np.tri(7)}]
)
def test_it_gets_the_route_s_result(monkeypatch, rng, dtype, batch, own, terms):
    A, C = (rng.random(batch * (own == name) + (rows, 7)).astype(dtype) for name, rows in (("A", 12), ("C", 5)))
    inside = rng.uniform(0.1, 0.2, (*batch * (own == "limits"), 7, 1))
    z, constraints = rng.random((*batch, 12)).astype(dtype), (C, *limits_around((C @ inside)[..., 0]))
    usual = gpuproj.solve_lsq(A, z, method="newton", constraints=constraints, **terms)
    monkeypatch.setattr("gpuproj.engine.route.solve", None)
    quick = gpuproj.solve_lsq(A, z, constraints=constraints, **terms)
    for name in ("x", "distance", "objective", "multipliers", "converged", "infeasible"):
        ours, theirs = getattr(quick, name), getattr(usual, name)
        assert (type(ours), ours.dtype, ours.shape) == (type(theirs), theirs.dtype, theirs.shape)
        assert_close(1.0 * ours, 1.0 * theirs, 1e-9 if dtype == "float64" else 1e-5)


def test_every_form_of_constraint_takes_it(no_route):
    for constraints in (
        ([[1, -1]], -0.2, 0.2),
        [([1, -1], None, 0.2)],
        (scipy.sparse.eye_array(2), [0, 0.6], [0.8, 1]),
    ):
        assert_close(gpuproj.solve_lsq(np.eye(2), [0.9, 0.5], constraints=constraints).x, [0.8, 0.6])
    assert not gpuproj.solve_qp(np.eye(2), [1, 1], constraints=(np.eye(3, 2), -1, 1)).x.any()


def test_it_is_right_on_planted_problems_and_declines_those_without_an_answer(no_route, rng):
    answered = 0
    for is_quadratic in [False, True] * 300:
        n = rng.integers(1, 12)
        problem = planted.draw(3 * n, n, rng.integers(1, 20), is_quadratic, rng)
        matrix, points, options, units = planted.in_other_units(problem, rng)
        try:
            found = (gpuproj.solve_qp if is_quadratic else gpuproj.solve_lsq)(matrix, points, **options)
        except Declined:
            continue
        assert planted.verdict(problem, found.x * units) == RIGHT
        answered += 1
    assert answered > 100


@pytest.mark.parametrize("options", [{"tol": 1e-25}, {"max_iter": 1}])
def test_it_keeps_to_tol_and_max_iter(no_route, rng, options):
    A, C = rng.standard_normal((20, 8)), rng.standard_normal((5, 8))
    with pytest.raises(Declined):
        gpuproj.solve_lsq(A, rng.standard_normal(20), constraints=(C, *limits_around(C.sum(axis=1))), **options)


def test_many_points_that_share_their_matrices_are_left_to_the_route(no_route, rng):
    A, C, Z = rng.standard_normal((60, 40)), rng.random((3, 40)), rng.standard_normal((100, 60))
    assert gpuproj.solve_lsq(A, Z, constraints=(C, 0, 1), ridge=rng.random(100)).converged.all()
    for options in (
        {"constraints": (C, 0, 1 + rng.random((100, 3)))},
        {"constraints": (C, 0, 9), "total": Z[:, 0] ** 2},
    ):
        with pytest.raises(Declined):
            gpuproj.solve_lsq(A, Z, **options)
