"""Points in the rows of a sparse matrix."""

import numpy as np
import pytest
import scipy.sparse

import gpuproj
from gpuproj.problem.sparse_points import SparsePoints
from tests.support import assert_close, assert_right, host, scipy_coefficients

A = np.random.default_rng(0).random((12, 4))
Z = np.random.default_rng(1).standard_normal((7, 12)) * (np.random.default_rng(2).random((7, 12)) < 0.4)
SPARSE = scipy.sparse.csr_array(Z)


@pytest.mark.parametrize("form", ["csr", "csc", "coo"])
def test_project(device, form):
    assert_right(gpuproj.project(device(A), device(SPARSE.asformat(form))), A, Z)


@pytest.mark.parametrize("kind", ["csr_matrix", "lil_array", "dok_array", "dia_matrix", "bsr_array"])
@pytest.mark.parametrize("dtype", ["int16", "bool", "float32"])
def test_any_format_and_type(kind, dtype):
    points = (10 * Z).astype(dtype)
    found = gpuproj.solve_lsq(A, getattr(scipy.sparse, kind)(points)).x
    assert_close(found, scipy_coefficients(A, points.astype(float)))


def test_only_a_chunk_is_dense_at_a_time(device, monkeypatch):
    device.tune(monkeypatch, chunk_bytes=8 * 16 * 2, per_point_chunks=1)
    heights, take = [], SparsePoints.__getitem__

    def recorded(self, rows):
        heights.append(len(dense := take(self, rows)))
        return dense

    monkeypatch.setattr(SparsePoints, "__getitem__", recorded)
    assert_close(gpuproj.solve_lsq(device(A), SPARSE).x, scipy_coefficients(A, Z))
    assert max(heights) == 2


OPTIONS = {
    "a total": {"total": np.arange(1.0, 8)},
    "weights for each point": {"weights": 1 + abs(Z)},
    "ridges against the points": {"ridge": np.array([[0.1], [2.0]])},
    "constraints": {"constraints": ([[1, -1, 0, 0]], 0.1, None)},
    "picard": {"method": "picard2"},
}


@pytest.mark.parametrize("case", OPTIONS)
def test_options_give_what_they_do_for_dense_points(device, case):
    found, dense = (gpuproj.solve_lsq(A, device(points), **OPTIONS[case]) for points in (SPARSE, Z))
    assert_close(found.x, host(dense.x), 1e-6)


def test_a_stack_against_many_points(rng):
    stack, points = rng.random((2, 1, 12, 4)), scipy.sparse.vstack([SPARSE] * 300)
    found = gpuproj.solve_lsq(stack, points).x
    assert_close(found[:, -7:], [scipy_coefficients(matrix, Z) for (matrix,) in stack])


def test_a_stored_nan_is_a_gap():
    points = Z.copy()
    points[3, 5] = np.nan
    with pytest.raises(ValueError, match=r"first at z\[3, 5\]"):
        gpuproj.solve_lsq(A, scipy.sparse.csc_array(points))
    with pytest.raises(ValueError, match=r"first at b\[5, 3\]"):
        gpuproj.nnls(A, scipy.sparse.csc_array(points.T))
    found = gpuproj.solve_lsq(A, scipy.sparse.csc_array(points), nan_policy="omit").x
    assert_close(found[3], scipy_coefficients(np.delete(A, 5, 0), np.delete(Z[3], 5))[0])


def test_an_infinity_is_located_behind_a_gap(device):
    points = Z.copy()
    points[1, 2], points[3, 5] = np.nan, np.inf
    with pytest.raises(ValueError, match=r"first at z\[3, 5\] = inf"):
        gpuproj.solve_lsq(A, device(scipy.sparse.csr_array(points)), nan_policy="omit")


def test_the_other_functions(device):
    X, points = scipy_coefficients(A, Z), device(SPARSE)
    assert_close(gpuproj.nnls(A, points.T)[0], X.T)
    assert_close(gpuproj.nnls(A, points[:1].T)[0], X[0])
    assert_close(gpuproj.solve_qp(A.T @ A, device(scipy.sparse.csr_array(-Z @ A))).x, X)
    ridges = (gpuproj.choose_ridge(A, given, growth=1.01) for given in (device(abs(SPARSE[:2])), abs(Z[:2])))
    assert_close(*ridges, 1e-4)
    assert host(
        gpuproj.Cone(np.eye(12)).contains(device(scipy.sparse.vstack([SPARSE[:1], abs(SPARSE[:1])])))
    ).tolist() == [False, True]


def test_the_points_are_left_alone():
    points = scipy.sparse.csr_array(([1.0, 2, 3], [5, 0, 5], [0, 3]), (1, 12))
    assert_close(gpuproj.solve_lsq(A, points).x, scipy_coefficients(A, 2 * np.eye(12)[0] + 4 * np.eye(12)[5]))
    assert points.indices.tolist() == [5, 0, 5]
