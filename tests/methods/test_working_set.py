"""The working set must give the answer for the whole cone, and must leave large supports to the other methods."""

import numpy as np
import pytest
import scipy.optimize

import gpuproj
from bench import hard_problems, planted, verdicts
from gpuproj._bench import workloads
from gpuproj.engine import parts, small
from gpuproj.methods import working_set
from tests.support import assert_right, host


@pytest.fixture
def eager(device, monkeypatch):
    """Small cones then take as many rounds as large ones do."""
    device.tune(monkeypatch, working_set_generators=0, working_set_entries=0, generators_per_working_set=0)
    monkeypatch.setattr(working_set, "_LEAST_NEWCOMERS", 4)
    monkeypatch.setattr(small, "solve", lambda *arguments: None)
    return device


@pytest.fixture
def part_sizes(monkeypatch):
    sizes, solve = [], parts.solve_part

    def recorded(whole, part, *arguments):
        sizes.append(part.shape[1])
        return solve(whole, part, *arguments)

    monkeypatch.setattr(parts, "solve_part", recorded)
    return sizes


def decays(m, n, rng):
    A = np.exp(-np.outer(np.linspace(0, 5, m), np.logspace(-1, 1.5, n)))
    return A, A[:, [n // 5, n // 2, 4 * n // 5]] @ [1.0, 2, 1] + 0.01 * rng.standard_normal(m)


def project(device, A, z, **options):
    return gpuproj.project(device(A), device(z), **options)


@pytest.mark.parametrize("shape", [(20, 20_000), (600, 600)])
def test_a_smooth_dictionary_is_solved_on_few_of_its_generators(rng, part_sizes, shape):
    A, z = decays(*shape, rng)
    result = gpuproj.project(A, z)
    assert_right(result, A, z)
    assert result.method == "working_set"
    assert max(part_sizes) < shape[1] / 10


@pytest.mark.parametrize("cone", hard_problems.CONES)
@pytest.mark.parametrize("point", ["random", "near"])
def test_hard_cones(eager, rng, cone, point):
    A = hard_problems.CONES[cone](6, 90, rng)
    z = hard_problems.point(point, A, rng)
    result = project(eager, A, z)
    assert result.converged
    assert verdicts.of_projection(A, z, np.ones(6), host(result.coefficients)) != verdicts.WRONG


@pytest.mark.parametrize("tilt", [1e-13, 1e-11, 1e-9])
def test_a_generator_that_hardly_pulls_is_not_left_out(eager, tilt):
    """It is almost opposite to the first one, so the two together reach z."""
    A = np.column_stack([[1, 0, 0], [-1, tilt, 0], *[[-1, -1, -k] for k in range(40)]])
    result = project(eager, A, np.array([1, 1e-3, 0]))
    assert result.converged
    assert float(result.distance) < 1e-4


@pytest.mark.parametrize("weighting", hard_problems.WEIGHTINGS)
def test_weighted_rows(eager, rng, weighting):
    A, z = decays(6, 90, rng)
    A, (z,), weights = hard_problems.weighted(weighting, A, z[None], rng)
    result = project(eager, A * weights[:, None], z * weights)
    assert result.converged
    assert verdicts.of_projection(A, z, weights, host(result.coefficients)) != verdicts.WRONG


@pytest.mark.parametrize("chosen", [set(), {"l1"}, {"weights", "gaps"}])
@pytest.mark.parametrize("bounds", planted.BOUNDS)
def test_planted_fits(eager, rng, chosen, bounds):
    fit = planted.fit(rng.random((8, 60)), chosen, bounds, rng)
    result = gpuproj.solve_lsq(eager(fit.A), eager(fit.z), **fit.options)
    assert result.converged
    assert verdicts.of_fit(fit, host(result.x)) != verdicts.WRONG


@pytest.mark.parametrize("sign", [1, -1])
def test_bounds_are_met_exactly_on_either_side(eager, rng, sign):
    A, z = decays(10, 200, rng)
    bounds = sorted([0, sign * 0.3])
    result = gpuproj.solve_lsq(eager(A), eager(sign * z), bounds=bounds)
    x, reference = host(result.x), scipy.optimize.lsq_linear(A, sign * z, bounds, "bvls", 1e-15, max_iter=10_000).x
    assert result.method == "working_set"
    assert (sign * x).min() == 0 and (sign * x).max() == 0.3
    assert np.linalg.norm(A @ (x - reference)) <= 1e-8 * np.linalg.norm(z)


@pytest.mark.parametrize("form", [np.asfortranarray, np.float32])
def test_forms_of_a(eager, rng, form):
    A, z = decays(10, 200, rng)
    A, Z = form(A), np.stack([z, z[::-1], 0 * z])
    result = project(eager, A, Z)
    assert result.method == "working_set"
    assert_right(result, A, Z)


def test_extreme_scales(eager, rng):
    A, z = decays(10, 200, rng)
    result = project(eager, A * 2.0**600, z * 2.0**600)
    assert result.method == "working_set"
    assert_right(result, A, z)


def test_a_start_on_the_right_face_needs_one_round(eager, rng, part_sizes):
    A, z = decays(10, 200, rng)
    first = project(eager, A, z)
    part_sizes.clear()
    assert_right(project(eager, A, z, x0=first.coefficients * 1.01), A, z)
    assert len(part_sizes) == 1


def test_max_iter_counts_the_pivots_of_all_rounds(eager, rng):
    A, z = decays(10, 200, rng)
    with pytest.warns(gpuproj.ConvergenceWarning):
        result = project(eager, A, z, max_iter=7)
    assert not result.converged and 0 < result.iterations <= 7
    assert_right(project(eager, A, z, x0=result), A, z)


@pytest.mark.parametrize(("family", "rounds"), [("gauss", 0), ("uniform", 1)])
def test_a_large_support_is_soon_left_to_the_other_methods(part_sizes, family, rounds):
    A, z = workloads.make(family, 600)
    result = gpuproj.project(A, z)
    assert_right(result, A, z)
    assert "working_set" not in result.method
    assert len(part_sizes) == rounds
