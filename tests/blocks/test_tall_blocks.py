"""A tall A in blocks is read at most three times, and gives the answers of the whole."""

import pickle
import re
import warnings

import dask
import dask.array as da
import numpy as np
import pytest

import gpuproj
from bench import hard_problems, verdicts
from tests.blocks.matrices import assert_is_best, converter, in_blocks
from tests.reference import by_daqp
from tests.support import assert_close, assert_right, host, scipy_coefficients

pytestmark = pytest.mark.usefixtures("one_thread", "no_room")

ROWS, GENERATORS, CHUNKS = 600, 9, (170, -1)


@pytest.fixture
def A(rng):
    return rng.standard_normal((ROWS, GENERATORS)) * rng.uniform(0.2, 5, GENERATORS)


@pytest.fixture
def Z(rng):
    return rng.standard_normal((3, ROWS))


@pytest.mark.parametrize("storage", ["dense", "sparse"])
@pytest.mark.parametrize("chunks", [CHUNKS, (250, 4), (-1, 2), ((0, 599, 0, 1), (9, 0))])
def test_every_field_is_that_of_the_whole(device, A, Z, storage, chunks):
    blocks, reads = in_blocks(A, chunks, converter(device, storage))
    result, X = gpuproj.project(blocks, device(Z)), scipy_coefficients(A, Z)
    assert reads() == 2 and isinstance(result.point, device.xp.ndarray)
    assert_right(result, A, Z, 1e-12)
    assert_close(result.point, X @ A.T, 1e-12)
    assert_close(result.polar, Z - X @ A.T, 1e-12)
    assert_close(result.distance, np.linalg.norm(Z - X @ A.T, axis=1), 1e-12)


@pytest.mark.parametrize("batch", [(), (1,), (2, 2), (0,)])
@pytest.mark.parametrize("dtype", ["float64", "float32", "int16"])
def test_results_have_the_usual_types(A, rng, batch, dtype):
    A, z = (20 * A).astype(dtype), (20 * rng.standard_normal((*batch, ROWS))).astype(dtype)
    for solve in (gpuproj.project, gpuproj.solve_lsq):
        usual, eager = solve(A, z), solve(blocks := in_blocks(A, CHUNKS)[0], z)
        lazy = solve(blocks, da.from_array(z, (*batch, 100)))
        for name in set(usual.__slots__) - {"method", "multipliers"}:
            ours, theirs, later = (getattr(result, name) for result in (eager, usual, lazy))
            assert (type(ours), ours.dtype, ours.shape) == (type(theirs), theirs.dtype, theirs.shape)
            assert (type(later), later.dtype, later.shape) == (da.Array, theirs.dtype, theirs.shape)
            if name not in ("residual", "iterations"):
                assert_close(1.0 * ours, 1.0 * theirs, 1e-5 if dtype == "float32" else 1e-11)
                assert_close(1.0 * later.compute(), 1.0 * theirs, 1e-5 if dtype == "float32" else 1e-11)


def test_points_in_blocks_are_read_with_a_and_parts_only_when_asked(device, A, Z):
    (blocks, reads), (points, point_reads) = in_blocks(A, CHUNKS, device), in_blocks(Z, (2, 170), device)
    result = gpuproj.project(blocks, points)
    assert reads() == point_reads() == 1
    (result,) = dask.compute(result)
    assert isinstance(result.point, device.xp.ndarray) and isinstance(result.coefficients, device.xp.ndarray)
    assert_close(result.polar, Z - scipy_coefficients(A, Z) @ A.T)


def test_nnls(A, Z):
    blocks, X = in_blocks(A, CHUNKS)[0], scipy_coefficients(A, Z)
    for b in (Z.T, da.from_array(Z.T, (170, 2))):
        assert_close(gpuproj.nnls(blocks, b)[0], X.T)
        x, distance = gpuproj.nnls(blocks, b[:, :1])
        assert type(x) is np.ndarray and type(distance) is float
        assert_close(np.r_[x, distance], np.r_[X[0], np.linalg.norm(A @ X[0] - Z[0])])
    with pytest.raises(gpuproj.ConvergenceError, match="Maximum number of iterations"):
        gpuproj.nnls(blocks, A.sum(axis=1), maxiter=1)


@pytest.mark.parametrize("side", ["itself", "polar", "dual"])
def test_a_cone(A, Z, side):
    cones = gpuproj.Cone(A), pickle.loads(pickle.dumps(gpuproj.Cone(da.from_array(A, CHUNKS))))
    usual, ours = (cone if side == "itself" else getattr(cone, side)() for cone in cones)
    expected = usual.project(Z)
    for result in (ours.project(Z, x0=expected), dask.compute(ours.project(da.from_array(Z)))[0]):
        for name in ("point", "polar", "coefficients", "distance"):
            assert_close(getattr(result, name), getattr(expected, name), 1e-11)
    assert ours.contains(expected.point).all() and not ours.contains(da.from_array(Z)).compute().any()
    assert_close(gpuproj.solve_lsq(cones[1], da.from_array(Z), ridge=3).x.compute(), gpuproj.solve_lsq(A, Z, ridge=3).x)


@pytest.mark.parametrize("storage", ["dense", "sparse"])
@pytest.mark.parametrize("own", [False, True], ids=["shared", "own"])
@pytest.mark.parametrize("names", ["bounds", "total", "weights", "ridge", "l1", "bounds total weights ridge"])
def test_terms(device, A, Z, rng, storage, own, names):
    lead = (3,) * own
    terms = {
        "bounds": (-0.02 * rng.random((*lead, GENERATORS)), 0.03),
        "total": 0.1 * rng.random(lead),
        "weights": rng.uniform(0, 3, (*lead, ROWS)),
        "ridge": 100 * rng.random(lead),
        "l1": 20 * rng.random(lead),
    }
    terms = {name: terms[name] for name in names.split()}
    blocks, reads = in_blocks(A, CHUNKS, converter(device, storage))
    fit, usual = gpuproj.solve_lsq(blocks, Z, **terms), gpuproj.solve_lsq(A, Z, **terms)
    assert fit.converged.all() and reads() == (3 if own and "weights" in names else 1)
    assert_close(fit.objective, usual.objective, 1e-12)
    for i in range(3):
        mine = {name: value[i] if own and name != "bounds" else value for name, value in terms.items()}
        if own and "bounds" in terms:
            mine["bounds"] = terms["bounds"][0][i], 0.03
        assert_is_best(A, Z[i], fit.x[i], **mine)


def test_constraints_and_a_penalty(A, Z, rng):
    C, L = rng.standard_normal((3, GENERATORS)), np.diff(np.eye(GENERATORS), axis=0)
    fit = gpuproj.solve_lsq(in_blocks(A, CHUNKS)[0], Z[0], constraints=(C, 0.01, 0.02), ridge=50, penalty=L)
    assert fit.converged and fit.multipliers.shape == (3,)
    assert_close(fit.x, by_daqp(A.T @ A + 50 * L.T @ L, -Z[0] @ A, (0, np.inf), (C, 0.01, 0.02)))


def test_infeasible_constraints_are_reported(A, Z):
    with pytest.warns(gpuproj.ConvergenceWarning, match="infeasible"):
        fit = gpuproj.solve_lsq(in_blocks(A, CHUNKS)[0], Z[0], constraints=(np.ones((1, GENERATORS)), -2, -1))
    assert fit.infeasible and np.isnan(fit.x).all()


@pytest.mark.parametrize(("condition", "noise", "passes"), [(1, 1, 1), (1, 0, 2), (1e3, 1e-7, 2), (1e9, 1e-3, 3)])
def test_the_passes_follow_the_digits_that_g_has(device, rng, condition, noise, passes):
    left, right = (np.linalg.qr(rng.standard_normal((size, GENERATORS)))[0] for size in (ROWS, GENERATORS))
    A = left * np.geomspace(1, 1 / condition, GENERATORS) @ right
    z, (blocks, reads) = (
        A @ rng.random(GENERATORS) + noise * rng.standard_normal(ROWS) / 25,
        in_blocks(A, CHUNKS, device),
    )
    fit, x = gpuproj.solve_lsq(blocks, z), scipy_coefficients(A, z)[0]
    assert fit.converged and reads() == passes
    assert np.linalg.norm(A @ (fit.x - x)) < 1e-11 and abs(fit.distance - np.linalg.norm(A @ x - z)) < 1e-13


@pytest.mark.parametrize("cone", hard_problems.CONES)
def test_hard_cones(monkeypatch, rng, cone):
    A = hard_problems.CONES[cone](ROWS, GENERATORS, rng)
    blocks, reads = in_blocks(A, CHUNKS)
    Z = np.array([hard_problems.point(name, A, rng) for name in hard_problems.POINTS])
    with warnings.catch_warnings(action="ignore", category=gpuproj.ConvergenceWarning):
        result = gpuproj.project(blocks, Z)
    assert reads() <= 3
    for z, x, converged in zip(Z, result.coefficients, result.converged, strict=True):
        if converged:
            assert verdicts.of_projection(A, z, np.ones(ROWS), x) != verdicts.WRONG
        else:  # only A itself could show that so long an x is needed
            assert np.linalg.norm(x * np.linalg.norm(A, axis=0)) > 1e6 * np.linalg.norm(z)
    monkeypatch.setattr("gpuproj.backends.blocks.by_dask.DaskBlocks.room_in_one_place", lambda self: 10**9)
    assert gpuproj.project(blocks, da.from_array(Z)).converged.all().compute()


def test_light_rows_that_alone_tell_generators_apart_are_not_taken_for_rounding(rng):
    A, z = 1 + 1e-6 * rng.standard_normal((ROWS, 3)), np.ones(ROWS)
    A[0], z[1:], weights = 1, A[1:] @ [0.2, 0.3, 0.5], np.r_[1e20, np.ones(ROWS - 1)]
    fit = gpuproj.solve_lsq(in_blocks(A, CHUNKS)[0], z, weights=weights)
    assert fit.converged
    assert_close(fit.x, np.array([0.2, 0.3, 0.5]), 1e-6)


def test_dependent_generators_in_many_rows_and_unlike_units(rng):
    A = np.c_[np.eye(5)[rng.integers(5, size=200_000)], -np.ones(200_000), 1e5 * rng.random(200_000)]
    z = A[:, :5] @ [1, -1, 2, 0, 1] + rng.standard_normal(len(A))
    fit, best = gpuproj.solve_lsq(in_blocks(A, (30_000, -1))[0], z), gpuproj.solve_lsq(A, z)
    assert fit.converged and abs(fit.x).max() < 10
    assert_close(A @ fit.x, A @ best.x, 1e-10)


@pytest.mark.parametrize("weighting", hard_problems.WEIGHTINGS)
def test_weighted_rows(A, rng, weighting):
    A, Z, weights = hard_problems.weighted(weighting, A, rng.standard_normal((1, ROWS)), rng)
    fit = gpuproj.solve_lsq(in_blocks(A, CHUNKS)[0], Z[0], weights=weights**2)
    assert fit.converged and verdicts.of_projection(A, Z[0], weights, fit.x) != verdicts.WRONG


@pytest.mark.parametrize(
    ("of_a", "of_z"), [(2.0**-600, 1), (2.0**600, 1), (1, 2.0**-600), (2.0**600, 2.0**600), (0, 1)]
)
def test_sizes_whose_squares_leave_the_range(A, Z, of_a, of_z):
    factors = np.where(np.arange(GENERATORS) % 2, of_a, 1)
    result, X = gpuproj.project(in_blocks(A * factors, CHUNKS)[0], Z * of_z), scipy_coefficients(A * (factors > 0), Z)
    assert result.converged.all()
    assert_close(result.coefficients * (factors / of_z), X)
    assert_close(result.distance / of_z, np.linalg.norm(Z - X @ A.T, axis=1))


def test_more_points_than_one_pass_takes(A, rng):
    Z, totals = rng.standard_normal((300, ROWS)), rng.random(300)
    assert_close(gpuproj.solve_lsq(in_blocks(A, CHUNKS)[0], Z, total=totals).x, gpuproj.solve_lsq(A, Z, total=totals).x)
    Z[299, 400] = np.inf
    with pytest.raises(ValueError, match=re.escape("z[2, 99, 400] = inf")):
        gpuproj.project(in_blocks(A, CHUNKS)[0], Z.reshape(3, 100, ROWS))


@pytest.mark.parametrize("storage", ["dense", "sparse"])
def test_bad_entries_are_named_by_their_place_in_the_whole(device, A, Z, storage):
    Z[1, 500] = np.nan
    with pytest.raises(ValueError, match=re.escape("b[500, 1] = nan")):
        gpuproj.nnls(in_blocks(A, CHUNKS, converter(device, storage))[0], da.from_array(Z.T, 100))
    A[400, 5] = np.inf
    with pytest.raises(ValueError, match=re.escape("A[400, 5] = inf")):
        gpuproj.project(in_blocks(A, (170, 4), converter(device, storage))[0], Z[0])


def test_bad_arguments_are_refused_before_a_is_read(A, Z):
    blocks, reads = in_blocks(A, CHUNKS)
    for z, options, message in [(Z.T, {}, "transposed"), (Z, {"ridge": -1}, "ridge"), (Z, {"x0": [1]}, "x0")]:
        with pytest.raises(ValueError, match=message):
            gpuproj.solve_lsq(blocks, z, **options)
    assert not reads()
    with pytest.raises(ValueError, match="masked"):
        gpuproj.project(da.ma.masked_greater(blocks, 3), Z)


def test_blocks_of_unknown_sizes(A, Z):
    blocks, is_kept = da.from_array(A, CHUNKS), A[:, 0] > 0
    assert_right(gpuproj.project(blocks[blocks[:, 0] > 0], Z[:, is_kept]), A[is_kept], Z[:, is_kept])


def test_progress_shows_passes(A, Z, capsys):
    gpuproj.project(in_blocks(A, CHUNKS)[0], Z, progress=True)
    assert "2pass" in capsys.readouterr().err


@pytest.mark.parametrize("storage", ["dense", "sparse"])
def test_a_small_one_is_gathered(device, monkeypatch, A, Z, storage):
    monkeypatch.undo()
    blocks, reads = in_blocks(A, (250, 4), converter(device, storage))
    assert_close(host(gpuproj.solve_lsq(blocks, Z, nan_policy="omit").x), scipy_coefficients(A, Z))
    assert reads() == 1


def test_points_that_outweigh_a_stay_lazy(A, rng):
    points, reads = in_blocks(Z := rng.standard_normal((40, ROWS)), (10, -1))
    result = gpuproj.project(da.from_array(A, CHUNKS), points)
    assert not reads()
    assert_right(dask.compute(result)[0], A, Z)


def test_choose_ridge_still_takes_it_whole(A, Z):
    Z = Z + A.sum(axis=1)
    blocks, expected = da.from_array(A, CHUNKS), gpuproj.choose_ridge(A, Z, growth=1.001)
    for matrix in (blocks, gpuproj.Cone(blocks)):
        assert_close(gpuproj.choose_ridge(matrix, Z, growth=1.001), expected, 1e-4)
        assert_close(gpuproj.choose_ridge(matrix, da.from_array(Z), growth=1.001).compute(), expected, 1e-4)
