"""A penalty, and the choice of its strength, against SciPy on the stacked matrix."""

import re

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse

import gpuproj
from gpuproj._ridge.fits import Fits
from tests.support import assert_close, host, matrix_free

FORMS = {"dense": np.asarray, "sparse": scipy.sparse.csr_array, "operator": matrix_free}
M, N = 24, 16
A = np.exp(-np.arange(M)[:, None] / np.geomspace(1, 40, N))
L = np.diff(np.eye(N), axis=0)


@pytest.fixture
def Z(rng):
    bumps = np.exp(-(((np.arange(N) - rng.uniform(4, 12, (4, 1))) / 3) ** 2))
    return bumps @ A.T + 0.03 * rng.standard_normal((4, M))


def by_scipy(z, ridge, penalty=L, weights=1.0, matrix=A):
    roots = np.sqrt(weights * np.ones(len(z)))
    stacked = np.vstack([matrix * roots[:, None], ridge**0.5 * penalty])
    return scipy.optimize.nnls(stacked, np.r_[z * roots, np.zeros(len(penalty))], maxiter=10**4)[0]


@pytest.mark.kernels
@pytest.mark.parametrize("storage", FORMS)
@pytest.mark.parametrize("penalty", [L, scipy.sparse.csr_array(L), np.arange(N)], ids=["dense", "sparse", "diagonal"])
@pytest.mark.parametrize("ridge", [0.3, np.array([0.1, 0, 2, 30])], ids=["shared", "own"])
def test_a_penalty(device, Z, storage, penalty, ridge):
    fit = gpuproj.solve_lsq(FORMS[storage](A), device(Z), ridge=ridge, penalty=device(penalty))
    matrix, ridges = np.diag(penalty) if penalty.ndim == 1 else L, ridge + np.zeros(4)
    X = np.array([by_scipy(z, own, matrix) for z, own in zip(Z, ridges, strict=True)])
    assert_close(host(fit.x) @ A.T, X @ A.T)
    assert_close(fit.distance, distances := np.linalg.norm(X @ A.T - Z, axis=1))
    assert_close(fit.objective, (distances**2 + ridges * ((X @ matrix.T) ** 2).sum(axis=1)) / 2)


def test_a_penalty_with_a_stack_weights_and_gaps(device, rng, Z):
    stack, weights = A * rng.uniform(0.9, 1.1, (4, M, 1)), rng.random((4, M))
    gapped = np.where(is_gap := rng.random(Z.shape) < 0.2, np.nan, Z)
    fit = gpuproj.solve_lsq(stack, gapped, weights=weights, ridge=0.1, penalty=L, nan_policy="omit", device=device.name)
    assert_close(fit.x, [by_scipy(Z[i], 0.1, L, weights[i] * ~is_gap[i], stack[i]) for i in range(4)])


def test_a_penalty_with_labels_and_lazy_points(Z):
    names, expected = [f"t{i}" for i in range(N)], [by_scipy(z, 0.2, L * np.arange(N)) for z in Z]
    penalty = pd.DataFrame(L * np.arange(N), columns=names)[names[::-1]]
    assert_close(gpuproj.solve_lsq(pd.DataFrame(A, columns=names), Z, ridge=0.2, penalty=penalty).x, expected)
    assert_close(gpuproj.solve_lsq(A, da.from_array(Z, 3), ridge=0.2, penalty=L * np.arange(N)).x.compute(), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": L}, "penalty needs a ridge"),
        ({"penalty": L.T, "ridge": 1}, "penalty must have 16 columns"),
        ({"penalty": 2.0, "ridge": 1}, "penalty must have shape (p, 16)"),
        ({"penalty": np.full(N, np.nan), "ridge": 0}, "first at penalty[0]"),
    ],
)
def test_a_bad_penalty(Z, options, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        gpuproj.solve_lsq(A, Z, **options)


def distances(Z, ridges, penalty=L):
    return np.array([np.linalg.norm(A @ by_scipy(z, r, penalty) - z) for z, r in zip(Z, ridges, strict=True)])


@pytest.mark.parametrize("storage", ["dense", "sparse"])
@pytest.mark.parametrize("penalty", [L, None], ids=["differences", "identity"])
def test_a_growth_or_a_distance(device, Z, storage, penalty):
    least, matrix = distances(Z, np.zeros(4)), np.eye(N) if penalty is None else L
    growth = np.array([1.02, 1, 1.0001, 3])
    ridges = gpuproj.choose_ridge(FORMS[storage](A), device(Z), growth=growth, penalty=penalty)
    assert isinstance(ridges, device.xp.ndarray) and ridges[1] == 0
    np.testing.assert_allclose((distances(Z, host(ridges), matrix) / least) ** 2 - 1, growth - 1, rtol=1e-3, atol=1e-12)
    wanted = least * [0.9, 1.1, 2, 1.01]
    ridges = host(gpuproj.choose_ridge(FORMS[storage](A), device(Z), distance=wanted, penalty=penalty))
    assert ridges[0] == 0
    assert_close(distances(Z, ridges, matrix)[1:], wanted[1:], 5e-4)


def score(z, ridge, options):
    """That of generalised cross-validation, from the trace of the map from z to Ax."""
    fit, weights = gpuproj.solve_lsq(A, z, ridge=ridge, penalty=L, **options), options.get("weights", np.ones(M))
    held = [np.eye(N)[fit.x == 0], np.full((1, N), "total" in options)]
    held += [options["constraints"][0][fit.multipliers != 0]] if "constraints" in options else []
    moves = scipy.linalg.null_space(np.vstack([*held, np.zeros(N)]))
    data, rough = np.sqrt(weights)[:, None] * A @ moves, L @ moves
    freedom = np.trace(np.linalg.solve(data.T @ data + ridge * rough.T @ rough, data.T @ data))
    return (fit.distance / (np.count_nonzero(weights) - freedom)) ** 2


@pytest.mark.parametrize(
    "options",
    [{}, {"weights": np.arange(M) % 4}, {"total": 5.5}, {"constraints": (np.tri(N)[[5, 9]], -np.inf, [0.5, 3])}],
    ids=["plain", "weights", "total", "constraints"],
)
def test_cross_validation_finds_a_minimum(device, Z, options):
    Z = Z[: device.size(4, 1)]
    for z, ridge in zip(Z, host(gpuproj.choose_ridge(A, device(Z), penalty=L, **options)), strict=True):
        assert score(z, ridge, options) <= 1.002 * min(score(z, ridge * factor, options) for factor in (0.1, 10))


def test_cross_validation_without_bounds_agrees_with_its_formula(Z):
    U, singular, _ = np.linalg.svd(A)
    grid = np.geomspace(1e-8, 10, 500)
    left = np.hstack([grid[:, None] / (singular**2 + grid[:, None]), np.ones((500, M - N))])
    scores = left**2 @ (Z @ U).T ** 2 / left.sum(axis=1, keepdims=True) ** 2
    ridges = gpuproj.choose_ridge(A, Z, bounds=(-np.inf, np.inf))
    assert all(np.interp(ridge, grid, own) <= 1.01 * own.min() for ridge, own in zip(ridges, scores.T, strict=True))


@pytest.mark.parametrize("rule", [{"growth": 1.05}, {}], ids=["growth", "cross-validation"])
def test_each_point_gets_what_it_would_alone(rng, Z, rule):
    stack, weights = np.stack([A, A[::-1]])[:, None], rng.random((4, M))
    Z[0], Z[1, :3] = np.nan, np.nan
    points = np.stack([Z, Z[:, ::-1]])
    given = {"penalty": L, "nan_policy": "omit", **rule}
    ridges = gpuproj.choose_ridge(stack, points, weights=weights, **given)
    assert ridges.shape == (2, 4) and not ridges[:, 0].any()
    np.testing.assert_allclose(ridges[0, 1], gpuproj.choose_ridge(A, Z[1], weights=weights[1], **given), rtol=0.02)
    lazy = gpuproj.choose_ridge(A, da.from_array(Z, (4, M)), weights=weights, **given)
    assert_close(lazy.compute(), gpuproj.choose_ridge(gpuproj.Cone(A), Z, weights=weights, **given))


@pytest.mark.parametrize("rule", [{"growth": 1.02}, {"distance": 0.2}, {}])
def test_a_batch_takes_few_fits(rng, Z, monkeypatch, rule):
    counts, fit = [], Fits.at
    monkeypatch.setattr(Fits, "at", lambda fits, rows, *others: counts.append(len(rows)) or fit(fits, rows, *others))
    gpuproj.choose_ridge(A, np.tile(Z, (100, 1)) + 0.01 * rng.standard_normal((400, M)), penalty=L, **rule)
    assert sum(counts) <= 7 * 400


def test_a_distance_that_no_ridge_reaches(Z):
    with pytest.warns(gpuproj.ConvergenceWarning, match="4 of 4 points stay nearer than the distance"):
        ridges = gpuproj.choose_ridge(A, Z, distance=1e3)
    assert abs(gpuproj.solve_lsq(A, Z, ridge=ridges).x).max() < 1e-10


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"growth": 1.1, "distance": 1}, ValueError, "only one"),
        ({"growth": 0.02}, ValueError, "growth must be at least 1"),
        ({"distance": np.nan}, ValueError, "distance contains NaN"),
        ({"growth": np.full(3, 2)}, ValueError, "growth has shape (3,)"),
        ({"ridge": 1}, TypeError, "unexpected keyword argument 'ridge'"),
        ({"weights": -1}, ValueError, "weights must not be negative"),
    ],
)
def test_bad_choices(Z, options, error, message):
    with pytest.raises(error, match=re.escape(message)):
        gpuproj.choose_ridge(A, Z, **options)
