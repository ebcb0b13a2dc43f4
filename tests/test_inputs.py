import re
import sys
import types
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import gpuproj
from gpuproj.backends import finite
from tests.support import METHODS, assert_close, assert_right, host

A = np.array([[2.0, 1], [0, 1], [1, 3]])
Z = np.array([[1.0, 2, 3], [4, 1, 0], [0, 7, 1], [2, 2, 2]])


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        np.ma.masked_array,
        read_only,
        lambda a: a.astype("uint8"),
        lambda a: a.astype(">f8"),
        lambda a: a.astype(np.longdouble),
        lambda a: a.repeat(2, axis=-1)[..., ::2],
        lambda a: a[::-1].copy()[::-1],
        lambda a: np.vectorize(Fraction)(a),
        lambda a: pd.DataFrame(a) if a.ndim == 2 else pd.Series(a),
        lambda a: pd.DataFrame(np.atleast_2d(a)).astype("Int64"),
    ],
)
def test_everyday_arrays_just_work(device, method, convert):
    for z in (Z, Z[0]):
        assert_right(gpuproj.project(convert(A), convert(z), method=method, device=device.name), A, z)


@pytest.mark.parametrize("method", METHODS)
def test_inputs_are_neither_changed_nor_shared(device, method):
    arrays = [device(array.copy()) for array in (A, Z, np.ones((4, 2)))]
    result = gpuproj.project(*arrays[:2], x0=arrays[2], method=method)
    for field in (result.point, result.polar, result.coefficients):
        field[...] = -7
    for array, original in zip(arrays, (A, Z, np.ones((4, 2))), strict=True):
        assert_close(array, original, 0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("name", ["A", "z", "x0"])
@pytest.mark.parametrize("points", [Z, Z[0]], ids=["batch", "one"])
def test_values_that_are_not_finite_are_named(device, method, value, name, points):
    arguments = {"A": A.copy(), "z": points.copy()} | ({"x0": np.ones(2)} if name == "x0" else {})
    arguments[name].flat[-1] = value
    last = [length - 1 for length in arguments[name].shape]
    with pytest.raises(
        ValueError, match=re.escape(f"{name} contains NaN or infinity, first at {name}{last} = {value}")
    ):
        gpuproj.project(**{key: device(array) for key, array in arguments.items()}, method=method)


def spoilt(shape, *places):
    array = np.ones(shape)
    for place in places:
        array[place] = np.nan
    return array


@pytest.mark.parametrize(
    ("solve", "first", "second", "place"),
    [
        (gpuproj.project, np.eye(3), spoilt((4, 5, 3), (3, 0, 0), (2, 4, 1)), "z[2, 4, 1]"),
        (gpuproj.project, spoilt((3, 3), (2, 0), (1, 2)).copy("F"), np.ones(3), "A[1, 2]"),
        (gpuproj.project, scipy.sparse.csc_array(spoilt((3, 3), (2, 0), (1, 2))), np.ones(3), "A[1, 2]"),
        (gpuproj.nnls, np.eye(3), spoilt((3, 40), (2, 5), (1, 30)), "b[1, 30]"),
        (gpuproj.nnls, np.eye(3), spoilt((3, 1), (2, 0)), "b[2, 0]"),
        (gpuproj.solve_qp, np.eye(3), spoilt((2, 2, 3), (1, 0, 2)), "b[1, 0, 2]"),
        (gpuproj.solve_lcp, spoilt((3, 3), (1, 2)), np.ones(3), "Q[1, 2]"),
        (gpuproj.isotonic_regression, spoilt((2, 2, 3), (1, 0, 2)), np.ones(3), "y[1, 0, 2]"),
        (gpuproj.isotonic_regression, np.ones((2, 3)), spoilt(3, 1), "weights[1]"),
    ],
)
def test_the_first_nan_is_found_in_the_caller_s_own_layout(device, monkeypatch, solve, first, second, place):
    device.tune(monkeypatch, chunk_bytes=100)
    monkeypatch.setattr(finite, "_SCANNED_AT_ONCE", 7)
    with pytest.raises(ValueError, match=re.escape(f"first at {place} = nan")):
        solve(device(first), device(second))


@pytest.mark.parametrize(
    ("changes", "kind", "message"),
    [
        ({"A": A * 1j}, TypeError, "A must hold real numbers, not complex"),
        ({"z": Z.astype(str)}, TypeError, "z must hold real numbers, not text"),
        ({"z": np.array([1, "2", 3], object)}, TypeError, "z must hold real numbers, but holds '2'"),
        ({"z": [1, None, 3]}, TypeError, "z must hold real numbers, but holds None"),
        ({"z": None}, TypeError, "z must hold real numbers"),
        ({"z": [1, 2, 10**400]}, ValueError, "z holds a number too large"),
        ({"z": pd.Series([1, None, 3], dtype="Int64")}, (ValueError, TypeError), "^z "),
        ({"z": np.ma.masked_equal(Z, 7)}, ValueError, "z has masked entries"),
        ({"z": list(np.ma.masked_equal(Z, 7))}, ValueError, "z has masked entries"),
        ({"A": np.ma.masked_equal(A, 3)}, ValueError, "A has masked entries"),
        ({"x0": scipy.sparse.csr_array(Z)}, TypeError, "x0 must be a dense array"),
        ({"A": [[1, 2], [3]]}, ValueError, "A is not a rectangular array"),
        ({"A": A[0]}, ValueError, "A must be a 2-D matrix"),
        ({"z": Z.T}, ValueError, "z looks transposed"),
        ({"z": Z[0, :2]}, ValueError, "A looks transposed"),
        ({"z": 1.0}, ValueError, r"z must have shape \(3,\)"),
        ({"x0": np.ones(3)}, ValueError, "x0 must have shape"),
        ({"method": "newtn"}, ValueError, "unknown method 'newtn'"),
        ({"method": None}, TypeError, "method must be a string"),
        ({"device": "gpu"}, ValueError, "unknown device 'gpu'"),
        ({"device": 0}, TypeError, "device must be a string"),
        ({"tol": -1}, ValueError, "tol must be finite"),
        ({"tol": np.nan}, ValueError, "tol must be finite"),
        ({"tol": "1e-3"}, TypeError, "tol must be a number"),
        ({"max_iter": 1.5}, TypeError, "max_iter must be an integer"),
        ({"max_iter": -1}, ValueError, "max_iter must not be negative"),
        ({"callback": 3}, TypeError, "callback must be callable"),
    ],
)
def test_bad_input_is_explained(changes, kind, message):
    with pytest.raises(kind, match=message):
        gpuproj.project(**{"A": A, "z": Z} | changes)


@pytest.mark.parametrize("method", METHODS)
def test_numpy_scalars_are_good_options(device, method):
    result = gpuproj.project(device(A), device(Z), method=method, tol=np.float32(1e-8), max_iter=np.int32(500))
    assert_right(result, A, Z)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    ("shape", "batch"), [((3, 0), ()), ((0, 3), ()), ((0, 0), (2,)), ((3, 2), (0,)), ((3, 0), (2, 0))]
)
def test_empty_dimensions(device, method, dtype, shape, batch):
    z = np.ones((*batch, shape[0]), dtype)
    result = gpuproj.project(device(np.ones(shape, dtype)), device(z), method=method)
    assert_close(result.polar, z)
    assert_close(result.coefficients, np.zeros((*batch, shape[1])))
    assert_close(result.distance, np.linalg.norm(z, axis=-1), 1e-6)
    assert host(result.converged).all()


@pytest.mark.parametrize("module", ["scipy.sparse", "cupyx.scipy.sparse", "dask.array", "cupy"])
def test_a_library_that_another_thread_is_still_importing(monkeypatch, module):
    gpuproj.project([[1, 0], [0, 1]], [1, -1])
    monkeypatch.setitem(sys.modules, module, types.ModuleType(module))
    assert gpuproj.project([[1, 0], [0, 1]], [1, -1]).point.tolist() == [1, 0]
