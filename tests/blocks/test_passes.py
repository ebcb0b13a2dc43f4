"""An A in blocks that is not tall: a working set for a wide one, and otherwise Picard's method."""

import re
import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest

import gpuproj
from gpuproj._bench import workloads
from gpuproj.backends import CPU
from gpuproj.backends.blocks import bands, grid, products
from tests.blocks.matrices import assert_is_best, converter, in_blocks
from tests.support import assert_close, assert_meets_kkt, assert_right, counted, scipy_coefficients

pytestmark = pytest.mark.usefixtures("one_thread")

TERMS = {
    "plain": lambda m: {},
    "bounds": lambda m: {"bounds": (-0.01, 0.2)},
    "total": lambda m: {"total": 1.5},
    "weights and a ridge": lambda m: {"weights": np.linspace(0.5, 2, m), "ridge": 1e-3},
    "l1": lambda m: {"l1": 0.05},
    "all": lambda m: {"bounds": (0, 0.2), "total": 1.5, "weights": np.linspace(0.5, 2, m), "ridge": 1e-3},
}


def square(rng, n=520):
    return np.eye(n) + rng.standard_normal((n, n)) * (rng.random((n, n)) < 0.1) / n**0.5, rng.standard_normal((2, n))


def wide(rng, m=30, n=3000, points=3):
    A = rng.random((m, n)) ** 3 * rng.uniform(0.5, 2, n)
    return A, rng.random((points, 4)) @ A[:, :4].T + rng.standard_normal((points, m))


def with_passes(solve):
    passes = []
    with grid.reporting_passes(lambda: passes.append(1)):
        return solve(), len(passes)


@pytest.mark.parametrize("storage", ["dense", "sparse"])
@pytest.mark.parametrize("chunks", [(200, -1), (300, 300), (-1, 200)])
def test_picard_takes_a_pass_a_step_on_blocks_that_are_read_once(device, no_room, rng, storage, chunks):
    A, Z = square(rng)
    blocks, reads = in_blocks(A, chunks, converter(device, storage))
    result, passes = with_passes(lambda: gpuproj.project(blocks, device(Z)))
    assert reads() == 1 and result.method == "picard" and passes <= result.iterations.max() + 5
    assert isinstance(result.point, device.xp.ndarray)
    assert_meets_kkt(result, A, Z)


@pytest.mark.parametrize("name", TERMS)
def test_a_square_one_with_terms(no_room, rng, name):
    (A, Z), terms = square(rng), TERMS[name](520)
    fit = gpuproj.solve_lsq(in_blocks(A, (300, -1))[0], Z, **terms)
    assert fit.converged.all()
    assert_close(fit.objective, gpuproj.solve_lsq(A, Z, **terms).objective)
    for z, x in zip(Z, fit.x, strict=True):
        assert_is_best(A, z, x, **terms)


def test_each_point_may_have_its_own_weights_and_ridge(no_room, rng):
    (A, Z), weights, ridge = square(rng), rng.uniform(0.5, 2, (2, 520)), np.array([0.1, 1])
    fit = gpuproj.solve_lsq(in_blocks(A, (300, -1))[0], da.from_array(Z, (1, 300)), weights=weights, ridge=ridge)
    for i, x in enumerate(fit.x.compute()):
        assert_is_best(A, Z[i], x, weights=weights[i], ridge=ridge[i])


def test_a_point_in_the_cone_and_float32(no_room, rng):
    A = square(rng)[0].astype("float32")
    z = A @ rng.random(520).astype("float32").round()
    for points, tol in ((z, 1e-3), (z.astype(float), 1e-8)):
        result = gpuproj.project(in_blocks(A, (300, -1))[0], points)
        assert result.point.dtype == points.dtype
        assert_right(result, A, points, tol)


def test_a_cone_keeps_its_blocks(no_room, rng):
    A, Z = square(rng)
    blocks, reads = in_blocks(A, (300, -1))
    cone = gpuproj.Cone(blocks)
    result, polar = cone.project(Z), dask.compute(cone.polar().project(da.from_array(Z)))[0]
    assert reads() == 1
    assert_close(polar.point, result.polar)


@pytest.mark.parametrize("storage", ["dense", "sparse"])
@pytest.mark.parametrize("chunks", [(-1, 700), (16, 1000)])
@pytest.mark.parametrize("points", [1, 3])
def test_a_wide_one_takes_a_pass_a_round(device, no_room, rng, storage, chunks, points):
    (A, Z), rounds = wide(rng, points=points), []
    blocks, reads = in_blocks(A, chunks, converter(device, storage))
    result = gpuproj.project(blocks, Z)
    before = reads()
    gpuproj.project(blocks, Z, callback=lambda step: rounds.append(step.method))
    assert result.method == "working_set" and before <= len(rounds) + 5 < 20
    assert_right(result, A, Z)


@pytest.mark.parametrize("name", [name for name in TERMS if name != "bounds"])
def test_a_wide_one_with_terms(no_room, rng, name):
    (A, Z), terms = wide(rng), TERMS[name](30)
    blocks, reads = in_blocks(A, (-1, 700))
    fit = gpuproj.solve_lsq(blocks, Z, **terms)
    assert fit.converged.all() and fit.method == "working_set" and reads() < 20
    for z, x in zip(Z, fit.x, strict=True):
        assert_is_best(A, z, x, **terms)


def test_a_wide_one_whose_answer_is_dense(no_room, rng):
    A, z = rng.standard_normal((30, 3000)), rng.standard_normal(30)
    fit = gpuproj.solve_lsq(in_blocks(A, (-1, 700))[0], z, ridge=1000.0, bounds=(-1e-4, 1))
    assert fit.converged
    assert_is_best(A, z, fit.x, ridge=1000.0, bounds=(-1e-4, 1), tol=1e-7)


def test_a_factor_that_no_task_can_hold_ends_with_a_warning(no_room, monkeypatch):
    monkeypatch.setattr("gpuproj.engine.in_blocks._NEWTON_CG_PRODUCTS", 50)
    A, z = workloads.make("cond9", 520)
    blocks = in_blocks(A, (300, -1))[0]
    with pytest.warns(gpuproj.ConvergenceWarning, match="needs a dense factor, .* too large for any worker"):
        assert not gpuproj.project(blocks, z).converged
    with pytest.raises(MemoryError, match='method="newton" does not work on an A that stays in blocks'):
        gpuproj.project(blocks, z, method="newton")


def test_otherwise_one_task_takes_what_the_passes_leave():
    A, z = workloads.make("cond9", 520)
    Z = np.array([np.zeros(520), z])
    result = gpuproj.project(in_blocks(A, 300)[0], Z)
    assert result.method.startswith("picard+") and result.iterations[0] == 0
    assert result.converged.all()
    assert_close(result.point[1], A @ scipy_coefficients(A, z)[0])


@pytest.mark.parametrize("name", ["gaps", "constraints", "penalty", "newton", "extreme"])
def test_so_it_does_for_what_blocks_cannot_do(rng, name):
    (A, Z), C = square(rng), rng.random((2, 520))
    options = {
        "gaps": {"nan_policy": "omit"},
        "constraints": {"constraints": (C, 0, 1)},
        "penalty": {"ridge": 1, "penalty": C},
        "newton": {"method": "newton"},
    }.get(name, {})
    A, Z[0, 3] = A * (1e-200 if name == "extreme" else 1), np.nan if name == "gaps" else 0
    fit = gpuproj.solve_lsq(in_blocks(A, 300)[0], Z, **options)
    assert fit.converged.all()
    assert_close(fit.x, gpuproj.solve_lsq(A, Z, **options).x)


def test_max_iter_and_a_callback_end_it(rng):
    def stop(step):
        raise StopIteration

    A, Z = square(rng)
    for options in ({"max_iter": 3}, {"max_iter": 0}, {"callback": stop}):
        with pytest.warns(gpuproj.ConvergenceWarning):
            assert gpuproj.project(in_blocks(A, 300)[0], Z, **options).iterations.max() <= 3


@pytest.mark.parametrize("storage", ["dense", "sparse"])
def test_a_bad_entry_is_named(device, rng, storage):
    A, Z = square(rng)
    A[400, 310] = np.nan
    with pytest.raises(ValueError, match=re.escape("A[400, 310] = nan")):
        gpuproj.project(in_blocks(A, 300, converter(device, storage))[0], Z)


@pytest.mark.parametrize("shape", ["tall", "square", "wide"])
@pytest.mark.parametrize(("order", "dtype"), [("C", "float64"), ("F", "float64"), ("C", "int16")])
def test_a_mapped_file_that_does_not_fit_is_never_copied(monkeypatch, tmp_path, rng, shape, order, dtype):
    if shape == "square":
        A, Z = square(rng, 1200)
    else:
        A, Z = wide(rng, 40, 60_000, 1) if shape == "wide" else (rng.random((60_000, 40)), rng.random((1, 60_000)))
    np.save(tmp_path / "A.npy", A := np.asarray(1000 * A, dtype, order))
    mapped, expected = np.load(tmp_path / "A.npy", mmap_mode="r"), gpuproj.solve_lsq(A, Z).x
    monkeypatch.setattr("gpuproj.backends.blocks.mapped._STRIP_ENTRIES", 50_000)
    monkeypatch.setattr(CPU, "has_room", lambda size: size < A.nbytes)
    tracemalloc.start()
    found = gpuproj.solve_lsq(mapped, Z).x, gpuproj.Cone(mapped).project(Z).coefficients, gpuproj.nnls(mapped, Z[0])[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * A.size / 2
    for x in found:
        assert_close(np.atleast_2d(x)[0], expected[0])


@pytest.mark.emulated
@pytest.mark.cuda
@pytest.mark.parametrize("shape", ["tall", "square", "wide"])
def test_blocks_on_two_gpus_stay_where_they_are(device, no_room, monkeypatch, rng, shape):
    makers = {
        "tall": lambda: wide(rng, 900, 20),
        "square": lambda: square(rng),
        "wide": lambda: wide(rng, 200, 3000, 1),
    }
    A, Z = makers[shape]()
    axis, worked_on, ready = int(shape == "wide"), set(), products.ready
    halves = []
    for number, half in enumerate(np.split(A, 2, axis)):
        with device.xp.cuda.Device(number):
            halves.append(dask.delayed(device.xp.asarray(half), traverse=False))
        halves[-1] = da.from_delayed(halves[-1], half.shape, meta=device(A[:0, :0]))

    def watched(block):
        assert block.device.id == device.xp.cuda.runtime.getDevice()
        worked_on.add(block.device.id)
        return ready(block)

    for module in (products, bands):
        monkeypatch.setattr(module, "ready", watched)
    counts, result = counted(lambda: gpuproj.project(da.concatenate(halves, axis), Z))
    assert worked_on == {0, 1} and counts.d2h_bytes < A.nbytes / 2
    assert_right(result, A, Z)


def test_a_mapped_file_still_gets_a_factor_that_fits(monkeypatch, tmp_path, rng):
    left, right = (np.linalg.qr(rng.standard_normal((size, 520)))[0] for size in (4000, 520))
    np.save(tmp_path / "A.npy", A := left * np.geomspace(1, 1e-4, 520) @ right)
    z = A @ rng.uniform(0.5, 1, 520)
    monkeypatch.setattr(CPU, "has_room", lambda size: size < A.nbytes)
    for options in ({}, {"nan_policy": "omit"}, {"method": "newton"}):
        fit = gpuproj.solve_lsq(np.load(tmp_path / "A.npy", mmap_mode="r"), z, **options)
        assert fit.converged and fit.distance < 1e-8 * np.linalg.norm(z)
