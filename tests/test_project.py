import copy
import dataclasses
import pickle
import re
import tracemalloc

import numpy as np
import pytest

import gpuproj
from gpuproj._bench import workloads
from gpuproj.engine.observers import Observer
from tests.support import METHODS, assert_close, assert_right, host, scipy_coefficients

FIELDS = ("point", "polar", "coefficients", "distance", "residual", "converged", "iterations")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(9, 9), (20, 6), (6, 14), (1, 1), (1, 4), (4, 1)])
@pytest.mark.parametrize("batch", [(), (3,), (2, 1, 2)])
def test_fields_agree_with_each_other_and_with_scipy(device, rng, method, shape, batch):
    A, z = rng.standard_normal(shape), rng.standard_normal((*batch, shape[0]))
    result = gpuproj.project(device(A), device(z), method=method)
    assert_right(result, A, z)
    assert isinstance(result.point, device.xp.ndarray)
    assert_close(result.point, host(result.coefficients) @ A.T, 1e-12)
    assert_close(result.point + result.polar, z, 1e-14)
    np.testing.assert_allclose(host(result.distance), np.linalg.norm(host(result.polar), axis=-1), atol=1e-13)
    assert result.residual.shape == result.converged.shape == result.iterations.shape == batch
    assert method == "auto" or result.method.startswith(method)


@pytest.mark.parametrize("method", METHODS)
def test_residual_is_the_projected_gradient_for_unit_vectors(device, method):
    A, z = workloads.make("uniform", 20)
    A *= np.logspace(-3, 3, 20)
    with pytest.warns(gpuproj.ConvergenceWarning):
        result = gpuproj.project(device(A), device(1e5 * z), method=method, max_iter=2)
    x = host(result.coefficients)
    gradient = A.T @ (A @ x - 1e5 * z) / np.linalg.norm(A, axis=0) / np.linalg.norm(1e5 * z)
    assert float(result.residual) == pytest.approx(np.linalg.norm(np.where(x > 0, gradient, gradient.clip(max=0))))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("family", ["paper", "gauss"])
def test_float32_stays_float32(device, method, family):
    A, Z = (array.astype("float32") for array in workloads.make(family, 30, points=4))
    result = gpuproj.project(device(A), device(Z), method=method)
    assert_right(result, A, Z, 1e-3)
    assert {getattr(result, name).dtype.name for name in FIELDS[:5]} == {"float32"}


@pytest.mark.parametrize(
    "types", [("float32", "float64"), ("float64", "float32"), ("int32", "float32"), ("float16", "float16")]
)
def test_any_other_mix_of_types_gives_float64(device, rng, types):
    A, z = (10 * rng.standard_normal((6, 6))).astype(types[0]), rng.standard_normal(6).astype(types[1])
    result = gpuproj.project(device(A), device(z))
    assert result.point.dtype == "float64"
    assert_right(result, A, z)


@pytest.mark.parametrize("order", "CF")
def test_a_large_float32_matrix_is_judged_in_float64(device, rng, order):
    m = 1100
    A = np.asarray(np.eye(m) + 0.1 * rng.standard_normal((m, m)) / m**0.5, "float32", order)
    u = rng.standard_normal((2, m))
    Z = u.clip(min=0) @ A.T + np.linalg.solve(A.T.astype(float), u.clip(max=0).T).T
    for rows in (0, slice(None)):
        result = gpuproj.project(device(A), device(Z[rows]))
        assert result.method == "picard" and result.converged.all()
        assert_close(result.coefficients, u[rows].clip(min=0), 1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_a_warm_start_saves_iterations(device, method):
    A, Z = workloads.make("gauss", 30, points=3)
    cold = gpuproj.project(device(A), device(Z), method=method)
    for x0 in (cold, cold.coefficients, host(cold.coefficients).tolist()):
        warm = gpuproj.project(device(A), device(Z), method=method, x0=x0)
        assert_right(warm, A, Z)
        assert warm.iterations.sum() < cold.iterations.sum() / 2


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("value", [-1.0, 0.0, 1e-300, 1e30, 1e300])
def test_a_poor_start_does_no_harm(device, method, value):
    A, Z = workloads.make("gauss", 12, points=2)
    assert_right(gpuproj.project(device(A), device(Z), method=method, x0=np.full(12, value)), A, Z)


@pytest.mark.parametrize("method", METHODS[1:])
def test_the_callback_sees_every_step(device, method):
    A, z = workloads.make("gauss", 20)
    seen = []
    result = gpuproj.project(device(A), device(z), method=method, callback=seen.append)
    assert [state.iteration for state in seen] == list(range(1, int(result.iterations) + 1))
    assert_close(seen[-1].coefficients, result.coefficients, 1e-12)
    assert seen[0].residual > 1e-3 > 1e-9 > seen[-1].residual


def test_the_callback_can_stop_the_solve(device):
    def stop(state):
        if state.iteration == 3:
            raise StopIteration

    A, Z = workloads.make("gauss", 20, points=2)
    with pytest.warns(gpuproj.ConvergenceWarning):
        result = gpuproj.project(device(A), device(Z), method="picard", callback=stop)
    assert host(result.iterations).tolist() == [3, 3]


def test_finished_points_leave_the_batch(device):
    A, Z = workloads.make("gauss", 20, points=6)
    Z[:4] = -np.linalg.solve(A.T, np.ones(20))
    live = []
    gpuproj.project(
        device(A), device(Z), method="picard", callback=lambda state: live.append(host(state.indices).tolist())
    )
    assert live[0] == [4, 5] and len(live[-1]) == 1


def test_progress_is_shown_only_on_request(capsys):
    A, Z = workloads.make("gauss", 8, points=7)
    gpuproj.project(A, Z)
    assert capsys.readouterr().err == ""
    gpuproj.project(A, Z, progress=True)
    assert "7/7" in capsys.readouterr().err


def test_the_progress_bar_s_rate_counts_the_whole_of_a_chunk_s_time(capsys, monkeypatch):
    now, step_taken = [0.0], Observer.step_taken

    def take_a_second(*arguments):
        step_taken(*arguments)
        now[0] += 1

    monkeypatch.setattr("tqdm.std.time", lambda: now[0])
    monkeypatch.setattr(gpuproj.backends.CPU, "tuning", gpuproj.backends.CPU.tuning._replace(chunk_bytes=1))
    monkeypatch.setattr(Observer, "step_taken", take_a_second)
    result = gpuproj.project(*workloads.make("gauss", 8, points=3), method="picard", progress=True)
    first_rate = re.search(r"1/3 \[.*?, +([\d.]+)s/point", capsys.readouterr().err)
    assert float(first_rate[1]) == result.iterations[0] > 5


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("max_iter", [0, 1, 3])
def test_the_cap_gives_a_feasible_point_and_one_warning(device, method, max_iter):
    A, Z = workloads.make("cond3", 30, points=3)
    with pytest.warns(gpuproj.ConvergenceWarning, match="3 of 3 points.*larger max_iter") as caught:
        result = gpuproj.project(device(A), device(Z), method=method, max_iter=max_iter)
    assert [warning.filename for warning in caught] == [__file__]
    assert not result.converged.any() and (result.iterations <= max_iter).all() and (result.coefficients >= 0).all()
    assert (host(result.distance) <= np.linalg.norm(Z, axis=1) * (1 + 1e-12)).all()
    assert_close(result.point, host(result.coefficients) @ A.T, 1e-12)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("tol", [0, 1e-30])
def test_an_unreachable_tolerance_ends_promptly(device, method, tol):
    A, z = workloads.make("gauss", 20)
    with pytest.warns(gpuproj.ConvergenceWarning, match="larger tol"):
        result = gpuproj.project(device(A), device(z), method=method, tol=tol)
    assert not result.converged and result.iterations < 1000 and result.residual < 1e-13


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-12])
def test_the_tolerance_bounds_the_error(device, method, tol):
    A, Z = workloads.make("gauss", 25, points=3)
    assert_right(gpuproj.project(device(A), device(Z), method=method, tol=tol), A, Z, tol)


@pytest.mark.parametrize("method", METHODS)
def test_chunks_do_not_change_the_answer(device, monkeypatch, method):
    device.tune(monkeypatch, chunk_bytes=100)
    A, Z = workloads.make("paper", 6, points=device.size(131, 67) if method == "auto" else 5)
    assert_right(gpuproj.project(A, Z, method=method, device=device.name), A, Z)


def test_working_memory_does_not_grow_with_the_batch():
    def working_bytes(Z):
        tracemalloc.start()
        result = gpuproj.project(A, Z, method="picard2")
        kept, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert result.converged.all()
        return peak - kept

    A, Z = workloads.make("paper", 64, points=50_000)
    working_bytes(Z[:100])
    assert working_bytes(Z) < 1.1 * working_bytes(Z[:5000])


def test_a_large_matrix_is_not_copied(rng):
    A, z = np.eye(3000) + rng.standard_normal((3000, 3000)) / 800, rng.standard_normal(3000)
    gpuproj.project(A, z)
    tracemalloc.start()
    assert gpuproj.project(A, z).converged
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < A.nbytes / 20


@pytest.mark.parametrize("dtype", ["float64", "uint16"])
def test_the_fields_of_a_large_batch_are_safe_from_later_changes(rng, dtype):
    A, Z = rng.random((100, 3)), rng.integers(50, size=(2, 4000, 100)).astype(dtype)
    Z[0, 7] = 0
    result = gpuproj.project(A, Z)
    assert type(result) is gpuproj.Projection
    assert_right(result, A, Z, sample=10)
    point, points = result.coefficients @ A.T, Z.copy()
    A[...], Z[...], result.coefficients[...] = 1, 1, 1
    for same in (pickle.loads(pickle.dumps(result)), copy.copy(result), dataclasses.replace(result), result):
        assert_close(same.point, point, 1e-13)
        assert_close(same.polar, points - point, 1e-13)


@pytest.mark.parametrize("chunk_bytes", [100, 1 << 20])
def test_points_that_the_first_stage_leaves_get_back_to_their_rows(device, monkeypatch, chunk_bytes):
    device.tune(monkeypatch, chunk_bytes=chunk_bytes, per_point_chunks=3)
    A, Z = workloads.make("gauss", 6, points=8)
    sizes = np.array([1, 1e170, 1, 0, 1e-170, 1e170, 1, 1])[:, None]
    result = gpuproj.project(device(A), device(Z * sizes))
    assert result.converged.all() and result.method == "active_set"
    X, divisors = scipy_coefficients(A, Z * (sizes > 0)), np.where(sizes > 0, sizes, 1)
    assert_close(host(result.coefficients) / divisors, X)
    assert_close(host(result.point) / divisors, X @ A.T)
    assert_close(host(result.polar) / divisors, Z * (sizes > 0) - X @ A.T)


def test_a_solution_is_certified_with_no_iterations_allowed(device):
    A, Z = workloads.make("gauss", 10, points=3)
    assert_right(gpuproj.project(device(A), device(Z), x0=scipy_coefficients(A, Z), max_iter=0), A, Z)


def test_a_projection_answers_to_x():
    assert gpuproj.project([[1, 1], [0, 1]], [[0, 2], [3, 1]]).x.round(9).tolist() == [[0, 1], [2, 1]]
