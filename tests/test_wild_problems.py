"""Groups of generators, wild starts, huge bounds and slack columns, on the path that users get."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import gpuproj
from bench import exact_problems, stress, verdicts
from tests.support import assert_close, host, matrix_free

pytestmark = pytest.mark.kernels

HUGE = (1e9, 1e14, 1e15, 1e20)
FLAT = np.array([[1.0, -1], [-1, 1]])


@pytest.mark.parametrize("method", ["auto", "newton"])
def test_two_generators_that_help_only_together(device, method):
    height, gain = 2.0**-30, 2.0**-20
    A, z = device(np.array([[1, -1 + height, 0], [1, -1 - height, 0], [0, 0, 1]])), device(np.array([gain, -gain, 1]))
    result = gpuproj.project(A, z, method=method)
    assert result.converged and gpuproj.Cone(A).contains(z)
    assert_close(result.coefficients, [1024, 1024, 1], 1e-6)


@pytest.mark.parametrize("draw", [exact_problems.groups, exact_problems.wild_fit])
@pytest.mark.parametrize(("m", "n", "points"), [(100, 60, 1), (12, 6, 9), (5, 20, 2)])
def test_exact_fits(device, rng, draw, m, n, points):
    for _ in range(device.size(25, 1)):
        fit = draw(m, n, rng)
        result = gpuproj.solve_lsq(fit.A, np.tile(fit.z, (points, 1)), **fit.options, device=device.name)
        assert result.converged.all() and verdicts.of_exact_fit(fit, result.x[-1]) == verdicts.RIGHT


def test_dummy_variables_that_add_up_to_a_constant_column(device, rng):
    # So many like entries round alike, and the rounding of their sum must not pass for an independent column.
    for _ in range(device.size(20, 2)):
        m = rng.integers(device.size(200_000, 10_000), device.size(400_000, 20_000))
        group = rng.integers(3, size=m)
        A, z = np.column_stack([np.eye(3)[group], np.ones(m), np.zeros(m)]), group + rng.standard_normal(m)
        result = gpuproj.solve_lsq(device(A), device(z), bounds=(-np.inf, np.inf), total=2.0**50)
        assert result.converged
        assert_close(host(result.x[:3] + result.x[3]), [z[group == k].mean() for k in range(3)])


@pytest.mark.parametrize("huge", HUGE)
@pytest.mark.parametrize("method", ["auto", "newton", "picard2"])
@pytest.mark.parametrize("sign", [0, -1], ids=["zero column", "opposite columns"])
def test_a_start_on_a_huge_bound(device, rng, huge, method, sign):
    A, z = rng.random((12, 3)), rng.random(12)
    A = np.column_stack([A, sign * A[:, 0]])
    result = gpuproj.solve_lsq(device(A), device(z), bounds=(0, huge), x0=np.full(4, huge), method=method)
    assert result.converged
    assert_close(A @ host(result.x), A @ scipy.optimize.nnls(A, z)[0])


@pytest.mark.parametrize("size", [1e-3, 1e-7, 1e-12, 1e-30, 0])
@pytest.mark.parametrize("points", [1, 9])
def test_a_zero_column_as_the_slack_of_a_total(device, rng, size, points):
    A, Z = rng.random((12, 3)), size * rng.random((points, 12))
    result = gpuproj.solve_lsq(device(np.insert(A, 1, 0, axis=1)), device(Z), total=5)
    x = host(result.x)
    assert result.converged.all()
    np.testing.assert_allclose(x[:, [0, 2, 3]], [scipy.optimize.nnls(A, z)[0] for z in Z], rtol=0, atol=1e-9 * size)
    assert_close(x.sum(axis=1), np.full(points, 5.0), 1e-14)


def test_a_zero_column_that_its_bound_makes_huge(device, rng):
    A, z = rng.random((12, 3)), rng.random(12)
    result = gpuproj.solve_lsq(device(np.insert(A, 3, 0, axis=1)), device(z), bounds=([0, 0, 0, 1e18], np.inf))
    assert result.converged
    assert_close(result.x[:3], scipy.optimize.nnls(A, z)[0])


@pytest.mark.parametrize(
    ("number", "size", "seed"), [(1389, "tall", 1224), (1717, "tall", 1224), (289, "large", 1225), (459, "tall", 1225)]
)
@pytest.mark.cpu
def test_light_rows_beside_one_heavy_row_among_many(number, size, seed):
    assert {outcome for _, outcome in stress.trial(number, size, seed)} <= {"problems", verdicts.RIGHT, verdicts.NEARER}


@pytest.mark.parametrize("number", [410322, 485787])
@pytest.mark.cpu
def test_weights_that_the_units_of_the_generators_hide(number):
    assert {outcome for _, outcome in stress.trial(number, "small", 602214)} == {"problems", verdicts.RIGHT}


@pytest.mark.cpu
def test_the_referee_excuses_only_a_point_near_its_own_where_float64_cannot_hold_the_answer(monkeypatch):
    judge, judged = verdicts.of_projection, []
    monkeypatch.setattr(verdicts, "of_projection", lambda *problem: judged.append(problem) or judge(*problem))
    assert verdicts.WRONG not in {outcome for _, outcome in stress.trial(206658, "small", 602214)}
    assert all(judge(A, z, weights, 0 * x) == verdicts.WRONG for A, z, weights, x in judged)


@pytest.mark.parametrize("huge", HUGE)
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, matrix_free, lambda Q: np.stack([Q, Q])])
def test_a_qp_goes_all_the_way_to_a_huge_bound(device, huge, form):
    result = gpuproj.solve_qp(form(FLAT), [-1.0, -1], bounds=(0, huge), device=device.name)
    assert result.converged.all()
    np.testing.assert_allclose(result.x, huge, rtol=1e-14)
    np.testing.assert_allclose(result.objective, -2 * huge, rtol=1e-8)


@pytest.mark.parametrize("huge", [*HUGE, 1e30])
def test_a_linear_programme_with_huge_bounds(device, huge):
    result = gpuproj.solve_qp(np.zeros((2, 2)), [1.0, 2], bounds=(-huge, huge), total=0, device=device.name)
    assert result.converged
    np.testing.assert_allclose(result.x, [huge, -huge], rtol=1e-14)


def test_a_second_flat_direction_is_not_hidden_by_the_first(device):
    Q, b, upper = np.kron(np.eye(2), FLAT), np.array([-1, -1, -1e-5, -1e-5]), np.array([1e10, 1e10, 1e16, 1e16])
    np.testing.assert_allclose(gpuproj.solve_qp(Q, b, bounds=(0, upper), device=device.name).x, upper, rtol=1e-14)
    with pytest.raises(ValueError, match="unbounded"):
        gpuproj.solve_qp(Q, b, bounds=(0, [1e14, 1e14, np.inf, np.inf]), device=device.name)


def test_a_qp_whose_answer_float64_cannot_hold_is_not_called_converged(device):
    with pytest.warns(gpuproj.ConvergenceWarning):
        assert not gpuproj.solve_qp([[9.0, -3], [-3, 1]], [-1.0, -1], bounds=(0, 1e40), device=device.name).converged


@pytest.mark.parametrize("start", [1e3, 1e14, 1e40, 1e300])
@pytest.mark.parametrize("method", ["auto", "newton"])
def test_a_start_does_not_hide_that_a_qp_is_unbounded(device, start, method):
    with pytest.raises(ValueError, match="unbounded"):
        gpuproj.solve_qp(FLAT, [1, -1 - 1e-9], x0=[start, start], method=method, device=device.name)


@pytest.mark.parametrize("curvature", [1, 1e6, 1e9, 1e12, 1e30])
def test_a_total_goes_to_the_cheapest_variable_that_q_does_not_involve(device, rng, curvature):
    q, b = curvature * rng.uniform(0.5, 1, 20) * (np.arange(20) < 10), rng.uniform(1, 2, 20)
    result = gpuproj.solve_qp(device(np.diag(q)), device(b), total=1e6)
    assert result.converged and np.flatnonzero(host(result.x)[10:] > 1e-3).tolist() == [b[10:].argmin()]
    assert_close(result.x[:10], np.maximum(b[10:].min() - b[:10], 0) / q[:10], 1e-3)


def test_exact_qps(device, rng):
    for _ in range(device.size(100, 4)):
        assert stress._exact_qp(exact_problems.wild_qp(6, 10, rng), rng, {"device": device.name}) == verdicts.RIGHT
