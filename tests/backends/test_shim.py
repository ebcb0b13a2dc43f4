"""Each product and solver of the shim against plain NumPy, at shapes that are awkward for a GPU."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from gpuproj.backends.types import EVERY
from tests.support import assert_close, host

pytestmark = pytest.mark.kernels

precisions = pytest.mark.parametrize(("dtype", "tol"), [("float64", 1e-13), ("float32", 1e-5)])


@pytest.mark.parametrize("n", [1, 5, 38])
def test_solve_faces_marks_the_ones_that_fail(device, rng, n):
    A = rng.standard_normal((2 * n, n))
    gram, faces, rows = A.T @ A, rng.random((6, n)) < 0.6, rng.standard_normal((6, n))
    gram[0, 0], faces[:, 0], faces[1], faces[2, 0] = -1, False, False, True
    solved = host(device.backend.solve_faces(device(gram[None]), device(faces), device(rows)))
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
    for squares, axis in zip(backend.row_and_column_squares(device(A)), (1, 0), strict=True):
        assert_close(squares, (wide**2).sum(axis=axis), 1e-12)
    for k in (1, 3):
        x, r = rng.standard_normal((k, shape[1])), rng.standard_normal((k, shape[0]))
        assert_close(backend.wide_product(device(x), device(A).T), x @ wide.T, 1e-12)
        assert_close(backend.wide_product(device(r), device(A)), r @ wide, 1e-12)
        out = device(np.zeros_like(x, dtype))
        backend.normal_product(device(A), device(x.astype(dtype)), out)
        assert_close(out, x @ wide.T @ wide, 10 * tol)
    if shape[1] < 2000:
        assert_close(backend.gram(device(A)), wide.T @ wide, 1e-12)


@pytest.mark.parametrize("shape", [(1, 1), (519, 4), (521, 5), (5000, 33)])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_gram_and_row_squares(device, rng, shape, order, dtype):
    A = np.asarray(rng.standard_normal(shape), dtype, order)
    (gram, squares), wide = device.backend.gram_and_row_squares(device(A)), A.astype(float)
    assert_close(gram, wide.T @ wide, 1e-13)
    assert_close(squares, (wide**2).sum(axis=1), 1e-13)


@pytest.mark.parametrize(("n", "points"), [(1, 1), (4, 2), (4, 5), (7, 700)])
@pytest.mark.parametrize(("dtype", "order"), [("float64", "C"), ("float32", "F"), ("int16", "C")])
def test_reduce_points(device, rng, n, points, dtype, order):
    A, Z = rng.standard_normal((203, n)), np.asarray(100 * rng.standard_normal((points, 203)), dtype, order)
    basis, triangle = np.linalg.qr(A)
    reduced, lengths = device.backend.reduce_points(device(A), device(triangle.T.copy()), device(Z))
    assert_close(reduced[:, :n], Z @ basis, 1e-13)
    assert_close(reduced[:, n], np.linalg.norm(Z - Z @ basis @ basis.T, axis=1), 1e-13)
    assert_close(lengths, np.linalg.norm(Z.astype(float), axis=1), 1e-13)


@pytest.mark.parametrize("shape", [(40, 40), (5000, 4100), (4100, 5000)])
@pytest.mark.parametrize("offsets", [[0], [-3, 0, 1], [2, 9], [-39, -1, 0, 1, 39], [-39, 0, 30, 35, 39]], ids=str)
@pytest.mark.parametrize("points", [1, 3])
def test_a_sparse_normal_product_of_a_few_diagonals(device, rng, shape, offsets, points):
    A = scipy.sparse.dia_array((rng.standard_normal((len(offsets), shape[1])), offsets), shape=shape).tocsr()
    x, out = rng.standard_normal((points, shape[1])), device(np.full((points, shape[1]), np.nan))
    device.backend.sparse_normal_product(device(A.T.tocsr()), device(A))(device(x), out)
    assert_close(out, x @ A.T @ A, 1e-13)


def test_a_large_copy_rounds_and_overflows_without_a_warning(device):
    source = np.resize([0.1, 1e300], (device.size(4000, 4), 1000))
    target = device.xp.empty(source.shape, "float32")
    with device.backend.active():
        device.backend.copy_into(target, device(source))
    assert np.array_equal(host(target), np.resize(np.float32([0.1, np.inf]), source.shape))


@pytest.mark.parametrize("points", [1, 4])
@pytest.mark.parametrize("matrices", ["shared", "own"])
def test_each_point_gets_its_own_block(device, rng, points, matrices):
    A = rng.standard_normal((points if matrices == "own" else 1, 80, 38))
    grams, faces = A.swapaxes(1, 2) @ A, rng.random((points, 38)) < 0.6
    rows, diagonals = rng.random((2, points, 38))
    diagonals[2:3] = -1000
    shifted = host(device.backend.factor_shifted(device(grams), device(diagonals))(device(rows.copy())))
    on_faces = host(device.backend.solve_faces(device(grams), device(faces), device(rows)))
    for i, (gram, face) in enumerate(zip(np.broadcast_to(grams, (points, 38, 38)), faces, strict=True)):
        if i == 2:
            assert np.isnan(shifted[i]).all()
        else:
            assert_close(shifted[i], np.linalg.solve(gram + np.diag(diagonals[i]), rows[i]), 1e-12)
        expected = np.zeros(38)
        expected[face] = np.linalg.solve(gram[face][:, face], rows[i, face])
        assert_close(on_faces[i], expected, 1e-12)
        solve = device.backend.factor_face(device(gram.copy()), device(face), int(face.sum()))
        assert_close(solve(device(rows[i : i + 1]))[0], expected, 1e-12)


@pytest.mark.parametrize("length", [0, 1, 33, 3000, 40_000])
def test_summaries(device, rng, length):
    values = rng.standard_normal((length, 2))
    (first, second), spoilt = device(values).T, device(np.append(values[:, 0], np.nan))
    least, most, *totals = device.backend.summarise([first], [second], [first, second[:5]])
    assert (least, most) == (values[:, 0].min(initial=np.inf), values[:, 1].max(initial=-np.inf))
    assert totals == pytest.approx([values[:, 0].sum(), values[:5, 1].sum()], abs=1e-10)
    assert np.isnan(device.backend.summarise([spoilt], [spoilt], [spoilt])).all()


@pytest.mark.parametrize("length", [0, 1, 33, 3001, 70_000])
def test_true_and_false_rows(device, rng, length):
    mask = rng.random(length) < 0.3
    assert np.array_equal(host(device.backend.true_rows(device(mask))), np.flatnonzero(mask))
    for count in (None, int((~mask).sum())):
        assert np.array_equal(host(device.backend.false_rows(device(mask), count)), np.flatnonzero(~mask))


@pytest.mark.parametrize("skips", [False, True])
@pytest.mark.parametrize("rows", [np.array([4, 0, 2]), EVERY], ids=["some", "every"])
def test_rows_are_taken_and_put(device, rng, rows, skips):
    shapes, dtypes = [(5,), (5, 0), (5, 3), (5, 2500)], ["float64", "float32", "bool"]
    arrays = [rng.integers(0, 3, shape).astype(dtype) for shape in shapes for dtype in dtypes]
    index = np.arange(5)[rows]
    taken = device.backend.take_rows(device(index), *map(device, arrays))
    targets, skipped = [device(np.ones_like(array)) for array in arrays], (index == 0) & skips
    device.backend.put_rows(rows if rows is EVERY else device(rows), targets, taken, device(skipped) if skips else None)
    for array, part, target in zip(arrays, taken, targets, strict=True):
        np.testing.assert_array_equal(host(part), array[index], strict=True)
        expected = np.ones_like(array)
        expected[index[~skipped]] = array[index[~skipped]]
        assert np.array_equal(host(target), expected)


@pytest.mark.parametrize("points", [1, 3, 9])
def test_stacked_triangles(device, rng, points):
    columns, rows = rng.standard_normal((points, 4, 7)), rng.standard_normal((points, 4))
    columns[-1, -1] = 0  # as in a padded face
    triangles = host(device.backend.qr_triangles(device(columns)))
    assert not np.tril(triangles, -1).any()
    assert_close(triangles.swapaxes(1, 2) @ triangles, columns @ columns.swapaxes(1, 2), 1e-14)
    lower = np.tril(rng.uniform(1, 2, (points, 4, 4)))
    solved = device.backend.stacked_triangular_solve(device(lower), device(rows))
    assert_close(solved, np.linalg.solve(lower, rows[:, :, None])[:, :, 0], 1e-13)
