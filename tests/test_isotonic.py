import base64
import pickle

import numpy as np
import pytest
import scipy.optimize

import gpuproj
from gpuproj.backends.cpu import threads
from tests.reference import by_daqp
from tests.support import assert_close, host

pytestmark = pytest.mark.kernels

SHAPES = {
    "noise": lambda t, rng: rng.standard_normal(len(t)),
    "trend": lambda t, rng: rng.standard_normal(len(t)) + t / 50,
    "ramp": lambda t, rng: t,
    "sawtooth": lambda t, rng: t % 37,
    "two teeth": lambda t, rng: t % (len(t) // 2 + 1),
    "cliff": lambda t, rng: np.append(t[:-1], -(len(t) ** 2)),
    "ties": lambda t, rng: rng.integers(3, size=len(t)),
}


def assert_fits(device, y, weights, increasing):
    result = gpuproj.isotonic_regression(device(y), None if weights is None else device(weights), increasing)
    fit, expected = result.x, scipy.optimize.isotonic_regression(y, weights=weights, increasing=increasing)
    assert_close(fit, expected.x, 1e-11)
    if weights is not None or len(np.unique(y)) == len(y):  # otherwise rounding decides whether equal means merge
        assert host(result.blocks).tolist() == expected.blocks.tolist()
        assert_close(result.weights, expected.weights, 1e-11)
    assert (np.diff(host(fit)) * (1 if increasing else -1) >= 0).all()


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("increasing", [True, False])
@pytest.mark.parametrize("weighted", [False, True])
def test_agrees_with_scipy(device, rng, monkeypatch, shape, increasing, weighted):
    monkeypatch.setattr(threads, "count", lambda: 3)  # a long row then has two seams on any machine
    for m in (1, 2, 3, 64, 777, device.size(200_001, 1025)):
        assert_fits(
            device, SHAPES[shape](np.arange(float(m)), rng), rng.uniform(0.1, 9, m) if weighted else None, increasing
        )


@pytest.mark.parametrize("weight_shape", [(9,), (2, 3, 9)])
def test_batches_go_along_the_last_axis(device, rng, weight_shape):
    y, weights = rng.standard_normal((2, 3, 9)), rng.uniform(0.1, 9, weight_shape)
    rows = zip(y.reshape(6, 9), np.broadcast_to(weights, y.shape).reshape(6, 9), strict=True)
    expected = [scipy.optimize.isotonic_regression(row, weights=own).x for row, own in rows]
    assert_close(gpuproj.isotonic_regression(y, weights, device=device.name).x, np.reshape(expected, y.shape))


@pytest.mark.parametrize(("size", "weight"), [(1e308, None), (1e300, 1e300), (1e-300, 1e-300)])
def test_extreme_scales(device, size, weight):
    fit = gpuproj.isotonic_regression(device(np.array([1.5, 1.4, 1.3]) * size), weight and np.full(3, weight)).x
    assert_close(fit / size, [1.4] * 3)


def test_ordered_data_come_back_exactly(device, rng):
    y = np.sort(rng.integers(50, size=500) / 7)
    assert (host(gpuproj.isotonic_regression(device(y), device(rng.uniform(0.1, 9, 500))).x) == y).all()


def test_near_ties_under_graded_weights_stay_in_order(device, rng):
    y = 0.1 + np.spacing(0.1) * rng.integers(-9, 9, (40, 100)) * 10.0 ** rng.integers(3, size=(40, 1))
    weights = 10 ** rng.uniform(-20, 20, y.shape)
    fit = host(gpuproj.isotonic_regression(device(y), device(weights)).x)
    assert (np.diff(fit) >= 0).all()
    assert_close(
        fit, [scipy.optimize.isotonic_regression(a, weights=b).x for a, b in zip(y, weights, strict=True)], 1e-14
    )


@pytest.mark.parametrize("decades", [0, 2, 20])
def test_smooth_data_with_long_falls(device, rng, decades):
    t = np.linspace(0, 1, 3001)
    y = np.sin(rng.uniform(3, 40, (6, 1)) * t) + rng.uniform(0, 3, (6, 1)) * t
    y[::2] = y[::2].round(2)
    weights = 10 ** rng.uniform(-decades, decades, y.shape)
    fit = host(gpuproj.isotonic_regression(device(y), device(weights)).x)
    assert (np.diff(fit) >= 0).all()
    expected = [scipy.optimize.isotonic_regression(a, weights=b).x for a, b in zip(y, weights, strict=True)]
    assert_close(fit, expected, 1e-13)


def test_types_and_empty_input(device):
    assert gpuproj.isotonic_regression(device(np.ones(3, "float32"))).x.dtype == "float32"
    assert_close(gpuproj.isotonic_regression(device(np.array([2, 1]))).x, [1.5, 1.5])
    assert gpuproj.isotonic_regression(device(np.ones((2, 0)))).x.shape == (2, 0)


@pytest.mark.parametrize(
    ("y", "weights", "message"),
    [
        ([1, np.nan, 0], None, "y contains NaN"),
        ([np.inf, 1, -np.inf], None, "y contains NaN"),
        ([1, 2, np.inf], [1, 1, 1], "y contains NaN"),
        ([1, 2], [1, 0], "weights must be strictly positive"),
        ([1, 2], [1, -1], "weights must be strictly positive"),
        ([1, 2], [1, np.nan], "weights contains NaN"),
        ([1, 2], [1, 1, 1], "weights must have the shape"),
    ],
)
def test_bad_input_is_explained(device, y, weights, message):
    with pytest.raises(ValueError, match=message):
        gpuproj.isotonic_regression(y, weights, device=device.name)


@pytest.mark.parametrize(("y", "weights"), [([0, 1], [[1, 2]]), ([0, 1], [1]), (1, [1, 2]), ([0, 1], [0, 1])])
def test_errors_include_scipy_s_words(y, weights):
    with pytest.raises(ValueError) as expected:
        scipy.optimize.isotonic_regression(y, weights=weights)
    with pytest.raises(ValueError, match=str(expected.value)):
        gpuproj.isotonic_regression(y, weights=weights)


@pytest.mark.parametrize(("y", "weights"), [([1, 1, 3, 2, 2.5], None), ([2, 1], [1e300, 3e300]), (5, 2), ([], [])])
def test_blocks_and_their_weights(device, y, weights):
    result = gpuproj.isotonic_regression(y, weights, device=device.name)
    expected = scipy.optimize.isotonic_regression(y, weights=weights) if np.size(y) else None
    assert result.blocks.tolist() == (expected.blocks.tolist() if expected else [0])
    assert result.weights.tolist() == (expected.weights.tolist() if expected else [])


def test_a_batch_has_no_blocks():
    result = gpuproj.isotonic_regression([[2, 1]])
    assert result.weights is None and result.blocks is None


STORED_WITH_ONLY_X = """
gASV1QAAAAAAAACMEGdwdXByb2ouX3Jlc3VsdHOUjA5Jc290b25pY1Jlc3VsdJSTlCmBlE59lIwBeJSMFm51bXB5Ll9jb3JlLm11bHRpYXJyYXmUjAxf
cmVjb25zdHJ1Y3SUk5SMBW51bXB5lIwHbmRhcnJheZSTlEsAhZRDAWKUh5RSlChLAUsDhZRoCYwFZHR5cGWUk5SMAmY4lImIh5RSlChLA4wBPJROTk5K
/////0r/////SwB0lGKJQxgAAAAAAADwPwAAAAAAAAJAAAAAAAAAAkCUdJRic4aUYi4=
"""


def test_stored_results_open():
    old = pickle.loads(base64.b64decode(STORED_WITH_ONLY_X))
    assert (old.x.tolist(), old.weights, old.blocks) == ([1, 2.25, 2.25], None, None)
    new = pickle.loads(pickle.dumps(gpuproj.isotonic_regression([1, 3, 2], [1, 1, 3])))
    assert (new.x.tolist(), new.weights.tolist(), new.blocks.tolist()) == ([1, 2.25, 2.25], [1, 4], [0, 1, 3])


@pytest.mark.parametrize("increasing", [True, False])
@pytest.mark.parametrize("shape", [(30,), (3, 30)])
@pytest.mark.parametrize("levels", [8, 10**9], ids=["ties", "no ties"])
def test_abscissae(device, rng, increasing, shape, levels):
    Y, weights, at = rng.standard_normal((3, 30)), rng.random(30) + 0.1, rng.integers(levels, size=shape)
    X = host(gpuproj.isotonic_regression(device(Y), weights, increasing, at=at).x)
    for x, y, own in zip(X, Y, np.broadcast_to(at, Y.shape), strict=True):
        group = np.unique(own, return_inverse=True)[1]
        masses = np.bincount(group, weights)
        means = np.bincount(group, weights * y) / masses
        assert_close(
            x, scipy.optimize.isotonic_regression(means, weights=masses, increasing=increasing).x[group], 1e-13
        )


def test_blocks_are_in_the_order_of_the_abscissae(device):
    fit = gpuproj.isotonic_regression([4, 1, 2, 3], [8, 4, 1, 1], at=[9, 0, 5, 5], device=device.name)
    assert (fit.x.tolist(), fit.blocks.tolist(), fit.weights.tolist()) == ([4, 1, 2.5, 2.5], [0, 1, 3, 4], [4, 2, 8])


def test_bounds_along_another_axis(device, rng):
    Y, weights, upper = rng.standard_normal((8, 2)) + np.arange(8)[:, None] / 4, rng.random((8, 2)) + 0.1, [1, np.inf]
    X = host(gpuproj.isotonic_regression(device(Y), weights, at=np.arange(8), bounds=(0.5, upper), axis=0).x)
    steps = np.diff(np.eye(8), axis=0), 0, np.inf
    for x, y, own, most in zip(X.T, Y.T, weights.T, upper, strict=True):
        assert_close(x, by_daqp(np.diag(own), -own * y, (0.5, most), steps))


def test_labels_along_another_axis():
    import pandas as pd

    y = pd.DataFrame({"u": [3.0, 1, 2], "v": [1.0, 2, 3]}, ["a", "b", "c"])
    at, weights = pd.Series([1, 0, 2], ["c", "b", "a"]), (y * 0).add([1, 1, 3], axis=0)[["v", "u"]][::-1]
    assert_close(gpuproj.isotonic_regression(y, weights, at=at, axis=0).x, [[3, 2.5], [1, 2], [2, 2.5]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": [1, 2]}, "at must have the shape of y"),
        ({"at": [1, np.nan, 2]}, r"at\[1\]"),
        ({"bounds": (2, 1)}, "lower above upper"),
        ({"bounds": ([0, 1, 2], 3)}, "use solve_lsq with constraints"),
        ({"axis": 1}, "axis 1 is out of bounds"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        gpuproj.isotonic_regression([1, 2, 3], **options)
