"""LCPs whose matrix is not symmetric, with planted solutions."""

import numpy as np
import pytest
import scipy.sparse

import gpuproj
from tests.support import assert_close, host, matrix_free


def planted(rng, n, rank, points=3):
    root, skew, u = rng.standard_normal((rank, n)), rng.standard_normal((n, n)), rng.standard_normal((points, n))
    M, u = root.T @ root + skew - skew.T, u * (rng.random(u.shape) < 0.9)
    return M, (-u).clip(0) - u.clip(0) @ M.T, u.clip(0)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, matrix_free, lambda M: np.stack([M] * 3)])
@pytest.mark.parametrize("rank", [20, 4, 0])
def test_a_monotone_problem(device, rng, form, rank):
    M, b, x = planted(rng, 10, rank)
    found = gpuproj.solve_lcp(form(M), device(b))
    assert host(found.converged).all() and found.multipliers is None
    assert_close(found.y, y := host(found.x) @ M.T + b)
    assert abs(np.minimum(host(found.x), y)).max() <= 1e-10
    if rank > 10:
        assert_close(found.x, x)


def test_a_skew_part_that_has_been_rounded(rng):
    turn, (M, _, _) = np.linalg.qr(rng.standard_normal((6, 6)))[0], planted(rng, 6, 0)
    M = turn @ M @ turn.T
    found = gpuproj.solve_lcp(M, -M @ np.ones(6))
    assert abs(np.minimum(found.x, found.y)).max() <= 1e-10


def test_one_without_a_solution():
    with pytest.warns(gpuproj.ConvergenceWarning, match="1 of 2 points are infeasible"):
        found = gpuproj.solve_lcp([[0, 1], [-1, 0]], [[-1, 2], [0, -1]])
    assert found.infeasible.tolist() == [False, True]
    assert_close(found.x[0], [2, 1])


def test_one_that_is_not_monotone():
    with pytest.raises(ValueError, match=r"Q \+ Q.T takes its place.*indefinite"):
        gpuproj.solve_lcp([[1, 5], [0, 1]], [-1, -1])
