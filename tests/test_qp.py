import numpy as np
import pytest

import gpuproj
from tests.support import METHODS, assert_close, host


def planted(rng, n, batch=(), digits=1):
    basis = np.linalg.qr(rng.standard_normal((n, n)))[0]
    Q, u = (basis * np.logspace(0, -digits, n)) @ basis.T, rng.standard_normal((*batch, n))
    x, y = u.clip(min=0), -u.clip(max=0)
    return Q, y - x @ Q, x, y


@pytest.mark.parametrize("solve", [gpuproj.solve_qp, gpuproj.solve_lcp])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("batch", [(), (2, 3)])
def test_a_planted_solution_is_found(device, rng, solve, method, batch):
    Q, b, x, y = planted(rng, 9, batch)
    result = solve(device(Q), device(b), method=method)
    assert host(result.converged).all() and isinstance(result.x, device.xp.ndarray)
    assert_close(result.x, x, 1e-7)
    assert_close(result.y, y, 1e-7)
    assert_close(result.objective, (x * (x @ Q / 2 + b)).sum(axis=-1))
    assert solve(device(Q), device(b), method=method, x0=result).iterations.sum() < result.iterations.sum()


@pytest.mark.parametrize("digits", [6, 10, 13])
@pytest.mark.parametrize("n", [6, 40])
def test_an_ill_conditioned_q_keeps_the_accuracy_of_the_point(device, rng, digits, n):
    Q, b, x, _ = planted(rng, n, (3,), digits)
    result = gpuproj.solve_qp(device(Q), device(b))
    difference = host(result.x) - x
    assert result.converged.all()
    assert ((difference @ Q * difference).sum(axis=1) <= 1e-16 * (x @ Q * x).sum(axis=1)).all()


def test_scales_and_float32(device, rng):
    Q, b, x, _ = planted(rng, 8)
    scale = np.logspace(-70, 70, 8)
    assert_close(host(gpuproj.solve_qp(Q * scale * scale[:, None], b * scale, device=device.name).x) * scale, x)
    single = gpuproj.solve_qp(device(Q.astype("float32")), device(b.astype("float32")))
    assert single.x.dtype == "float32"
    assert_close(single.x, x, 1e-3)


def test_empty_and_zero(device):
    assert gpuproj.solve_qp(device(np.eye(0)), device(np.ones(0))).x.shape == (0,)
    assert gpuproj.solve_qp(device(np.eye(2)), device(np.ones((0, 2)))).y.shape == (0, 2)
    assert_close(gpuproj.solve_lcp(device(np.eye(2)), device(np.zeros(2))).x, np.zeros(2))


def test_the_cap_warns(device, rng):
    Q, b, _, _ = planted(rng, 20)
    with pytest.warns(gpuproj.ConvergenceWarning, match="max_iter"):
        assert not gpuproj.solve_qp(device(Q), device(b), max_iter=1).converged


@pytest.mark.parametrize(
    ("Q", "b", "message"),
    [
        ([[2, 1], [0, 2]], [1, 1], "Q is not symmetric"),
        ([[1, 2], [2, 1]], [1, 1], "Q is indefinite"),
        ([[-1, 0], [0, 1]], [1, 1], "Q is indefinite"),
        ([[0, 1e-30], [1e-30, 0]], [1, 1], "Q is indefinite"),
        ([[1, 1], [1, 1]], [1, 1], "Q is singular"),
        ([[1, 0]], [1], "Q must be a square"),
        ([[np.nan]], [1], "Q contains NaN"),
        ([[1]], [np.inf], "b contains NaN"),
        ([[1]], [1, 2], "b must have shape"),
    ],
)
def test_bad_input_is_explained(device, Q, b, message):
    with pytest.raises(ValueError, match=message):
        gpuproj.solve_qp(Q, b, device=device.name)
