"""Each fused step and solver of the shim against plain NumPy, at shapes that are awkward for a GPU."""

import numpy as np
import pytest
import scipy.linalg

from gpuproj.backends.base import PicardState
from tests.support import assert_close, host

shapes = pytest.mark.parametrize("shape", [(1, 1), (3, 33), (2, 257), (2, 3077), (66_000, 2)])
precisions = pytest.mark.parametrize(("dtype", "tol"), [("float64", 1e-13), ("float32", 1e-5)])


def projected(x, gradient):
    return np.linalg.norm(np.where(x > 0, gradient, gradient.clip(max=0)), axis=1)


@shapes
@precisions
def test_picard_step(device, rng, shape, dtype, tol):
    x, gradient, scale = rng.standard_normal(shape).clip(min=0), rng.standard_normal(shape), rng.uniform(1, 2, shape[1])
    curvature = rng.standard_normal(shape).astype(dtype)
    arrays = x, gradient, np.zeros(shape, dtype), curvature, np.tile([1.0, 0, 0], (shape[0], 1))
    state = PicardState(*(device(array.copy()) for array in arrays), device.backend.new_gap(*shape))
    device.backend.picard_step(state, device(scale), False)
    x, gradient = (x - gradient).clip(min=0), gradient + scale * curvature
    assert_close(state.x, x, tol)
    assert_close(state.direction, scale * ((x - gradient).clip(min=0) - x), tol)
    assert_close(state.gap.sum(axis=1), projected(x, gradient) ** 2, tol)


@shapes
@precisions
def test_picard2_step(device, rng, shape, dtype, tol):
    solved, u, b = rng.standard_normal((3, *shape)).astype(dtype)
    rhs, new, gap = device(solved.copy()), device(u.copy()), device.backend.new_gap(*shape)
    device.backend.picard2_step(rhs, new, device(b), rhs, gap, 0.5, 0.9)
    move = 2 * solved - abs(u) - u
    assert_close(new, u + 0.9 * move, tol)
    assert_close(rhs, 0.5 * abs(u + 0.9 * move) + b, tol)
    assert_close(gap.sum(axis=1), (move**2).sum(axis=1), tol)


@shapes
@precisions
def test_face_update_and_residual(device, rng, shape, dtype, tol):
    (x, y), face = rng.standard_normal((2, *shape)).astype(dtype), rng.random(shape) < 0.5
    slack = rng.random((shape[0], 2)).astype(dtype)
    new, u, gap = device(face.copy()), device(np.zeros_like(x)), device.backend.new_gap(*shape)
    device.backend.face_update(device(x), device(y), device(slack), new, u, gap)
    flips = np.where(face, x < -slack[:, :1], y < -slack[:, 1:])
    assert np.array_equal(host(new), face ^ flips) and np.array_equal(host(u), np.where(face, x, -y))
    assert_close(gap.sum(axis=1), flips.sum(axis=1), 0)
    assert_close(device.backend.kkt_residual(device(x), device(y)), projected(x, y), tol)


def test_tally(device):
    done, finished, level = device.backend.tally(
        device(np.array([[1e-4], [1e-20], [np.nan], [1e-8]])), device(np.full(4, 1e-9))
    )
    assert (host(done).tolist(), finished, level) == ([False, True, True, False], 2, pytest.approx(-3))


@pytest.mark.parametrize("n", [1, 5, 38])
def test_solve_faces_marks_the_ones_that_fail(device, rng, n):
    A = rng.standard_normal((2 * n, n))
    gram, faces, rows = A.T @ A, rng.random((6, n)) < 0.6, rng.standard_normal((6, n))
    gram[0, 0], faces[:, 0], faces[1], faces[2, 0] = -1, False, False, True
    solved = host(device.backend.solve_faces(device(gram), device(faces), device(rows)))
    assert np.isnan(solved[2]).all()
    for i in (0, 1, 3, 4, 5):
        assert not solved[i, ~faces[i]].any()
        assert_close((gram @ solved[i])[faces[i]], rows[i, faces[i]], 1e-11)


@pytest.mark.parametrize("corner", [-1, 0.25, np.nan])
def test_a_failed_cholesky_is_detected(device, corner):
    assert device.backend.cholesky(device(np.array([[1, 0.5], [0.5, corner]]))) is None


@pytest.mark.parametrize("m", [1, 2, 41, 1000])
@pytest.mark.parametrize("shift", [1.0, 30.0, 1e-4])
def test_tridiagonal(device, rng, m, shift):
    B, rows = np.eye(m) - np.eye(m, k=-1), rng.standard_normal((3, m))
    expected = scipy.linalg.solve(B.T @ B + shift * np.eye(m), 2 * rows.T).T
    assert_close(device.backend.solve_tridiagonal(shift, 2.0, device(rows.copy())), expected, 1e-14 / min(shift, 1))
    out = device(np.zeros_like(rows))
    device.backend.tridiagonal_product(device(rows), out)
    assert_close(out, rows @ B.T @ B, 1e-14)


@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (5, 1), (203, 150), (1027, 1031), (3, 200_000), (200_000, 3)])
@pytest.mark.parametrize("order", "CF")
@precisions
def test_products(device, rng, shape, order, dtype, tol):
    A, backend = np.asarray(rng.standard_normal(shape), dtype, order), device.backend
    wide = A.astype(float)
    assert_close(backend.squares(device(A), 0), (wide**2).sum(axis=0), 1e-12)
    for k in (1, 3):
        x, r = rng.standard_normal((k, shape[1])), rng.standard_normal((k, shape[0]))
        assert_close(backend.wide_product(device(x), device(A).T), x @ wide.T, 1e-12)
        assert_close(backend.wide_product(device(r), device(A)), r @ wide, 1e-12)
        out = device(np.zeros_like(x, dtype))
        backend.normal_product(device(A), device(x.astype(dtype)), out)
        assert_close(out, x @ wide.T @ wide, 10 * tol)
    if shape[1] < 2000:
        assert_close(backend.gram(device(A)), wide.T @ wide, 1e-12)
