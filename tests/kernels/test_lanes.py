"""A lane for each point must give the answer of the pivots that it saves."""

import numpy as np
import pytest

import gpuproj
from bench import hard_problems, stress, verdicts
from tests.reference import by_enumeration
from tests.support import assert_close, assert_right, host, scipy_coefficients

pytestmark = pytest.mark.kernels


@pytest.fixture(autouse=True)
def for_any_batch(device, monkeypatch):
    device.tune(monkeypatch, lane_points=0)
    monkeypatch.setattr("gpuproj.engine.small.solve", lambda *arguments: None)


@pytest.fixture
def by_lanes(device, monkeypatch):
    """Gives the share of each call's points that are certified although the pivots may take no step."""
    solve, shares = device.backend.active_set, []

    def noting(job, rule, terms, own, z, answers):
        trial = type(answers)(*(array.copy() for array in answers))
        solve(job._replace(max_steps=0), rule, terms, own, z, trial)
        shares.append(float(trial.certified.mean()))
        solve(job, rule, terms, own, z, answers)

    monkeypatch.setattr(device.backend, "active_set", noting)
    return shares


@pytest.mark.parametrize("n", [1, 2, 3, 7, 8, 9, 12, 20])
@pytest.mark.parametrize("m", [21, 40])
def test_they_certify_ordinary_points_by_themselves(device, by_lanes, rng, m, n):
    A, Z = rng.standard_normal((m + n, n)) * rng.uniform(0.1, 10, n), rng.standard_normal((37, m + n))
    result = gpuproj.project(device(A), device(Z))
    assert_right(result, A, Z)
    assert_close(result.point, host(result.coefficients) @ A.T, 1e-13)
    assert_close(result.distance, np.linalg.norm(host(result.polar), axis=1), 1e-13)
    assert (by_lanes[0] == 1) == (n <= device.backend.tuning.lane_generators)


@pytest.mark.parametrize("total", [None, 1.0, "own"])
@pytest.mark.parametrize("bounds", [(0, np.inf), (-0.2, 0.6), ([0, 0.1, -np.inf, 0], [1, 0.1, 0.5, np.inf]), "own"])
def test_bounds_and_a_total(device, by_lanes, rng, bounds, total):
    A, Z = rng.standard_normal((15, 4)) * [1, 0.1, 5, 1], rng.standard_normal((11, 15))
    lower, upper = map(np.array, (-rng.random((11, 4)), 1 + rng.random((11, 4))) if bounds == "own" else bounds)
    total = rng.uniform(0.5, 1.5, 11) if total == "own" else total
    result = gpuproj.solve_lsq(device(A), device(Z), bounds=(lower, upper), total=total, ridge=0.1)
    each = zip(Z, *np.broadcast_arrays(lower, upper, Z[:, :4])[:2], np.broadcast_to(total, 11), strict=True)
    X = np.array([by_enumeration(A.T @ A + 0.1 * np.eye(4), -z @ A, *terms) for z, *terms in each])
    assert_close(result.x, X, 1e-10)
    assert_close(result.distance, np.linalg.norm(X @ A.T - Z, axis=1), 1e-10)
    assert ((lower <= host(result.x)) & (host(result.x) <= upper)).all() and result.converged.all()
    assert by_lanes[0] > 0.8


def test_a_point_that_is_extreme_does_not_disturb_those_beside_it(device, rng):
    A, Z = rng.standard_normal((30, 5)), rng.standard_normal((16, 30))
    sizes = np.resize([1, 1e250, 1, 1e-250, 1], 16)[:, None]
    assert_close(host(gpuproj.project(device(A), device(Z * sizes)).coefficients) / sizes, scipy_coefficients(A, Z))
    Z[9, 3] = np.nan
    with pytest.raises(ValueError, match=r"^z .*9, 3"):
        gpuproj.project(device(A), device(Z))


@pytest.mark.parametrize("cone", hard_problems.CONES)
def test_plain_cones(device, rng, cone):
    A = hard_problems.CONES[cone](30, 5, rng)
    Z = np.array([hard_problems.point(name, A, rng) for name in hard_problems.POINTS * 3])
    result = gpuproj.project(A, Z, device=device.name)
    assert result.converged.all()
    assert_close(result.point + result.polar, Z)
    for z, x in zip(Z, result.coefficients, strict=True):
        assert verdicts.of_projection(A, z, np.ones(30), x) != verdicts.WRONG


def test_pivots_are_counted_from_the_start_that_was_given(device, rng):
    A, Z = rng.standard_normal((200, 5)), rng.standard_normal((40, 200))
    X = scipy_coefficients(A, Z)
    from_the_face, from_elsewhere = (
        gpuproj.project(A, Z, x0=start, device=device.name) for start in (2 * X, 1.0 * (X == 0))
    )
    assert_right(from_the_face, A, Z)
    assert_right(from_elsewhere, A, Z)
    assert not from_the_face.iterations.any() and from_elsewhere.iterations.all()


def test_it_keeps_to_max_iter(device, rng):
    A = rng.standard_normal((30, 5))
    with pytest.warns(gpuproj.ConvergenceWarning):
        result = gpuproj.project(A, rng.random((40, 5)) @ A.T, max_iter=2, device=device.name)
    assert (result.iterations <= 2).all()


@pytest.mark.cpu
def test_a_heavy_row_does_not_cost_the_light_rows_their_digits(monkeypatch):
    """In this batch, one row of 20,450 has a weight of 3e4, and the lightness of the others is overestimated."""
    monkeypatch.setattr(verdicts, "_ACCURACY", 1e-10)
    assert stress.trial(391, "tall", 1225)["weighted rows", verdicts.RIGHT] == 3
