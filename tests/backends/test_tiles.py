"""Gram matrices, factors and inverses in bounded calls, against NumPy's."""

import numpy as np
import pytest

from gpuproj.backends import tiles
from gpuproj.backends.speeds import GPU_SPEEDS
from tests.support import assert_close, counted, host

precisions = pytest.mark.parametrize(("dtype", "tol"), [("float64", 1e-13), ("float32", 1e-5)])
WORK = 5e4


@pytest.fixture
def costs(device, monkeypatch):
    """Bounds a call to WORK multiply-adds, and lists those of each call."""
    device.pretend(monkeypatch, longest_call_seconds=1, single_rate=WORK, double_rate=WORK)
    routines, found = type(device.backend.routines()), []
    call = routines._call
    monkeypatch.setattr(routines, "_call", lambda *all: found.append(all[2]) or call(*all))
    return found


@precisions
@pytest.mark.parametrize("given", ["float64", "float32"])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", [(150, 101), (3000, 11), (9, 200), (200_000, 1)])
def test_a_large_gram_matrix_is_formed_in_short_calls(device, costs, monkeypatch, rng, shape, order, given, dtype, tol):
    monkeypatch.setattr(tiles, "_ALWAYS_CONVERTED", np.prod(shape) // 5)
    A, scale = np.asarray(rng.standard_normal(shape), given, order), rng.uniform(1, 2, shape[1])
    gram = host(device.backend.gram(device(A), dtype, device(scale)))
    assert_close(gram, (A * scale).T @ (A * scale), tol)
    assert gram.dtype == dtype and np.array_equal(gram, gram.T)
    assert len(costs) > 1 and max(costs) <= WORK


@precisions
def test_a_long_cholesky_goes_in_short_calls(device, costs, rng, dtype, tol):
    A = rng.standard_normal((400, 203))
    gram = (A.T @ A).astype(dtype)
    assert_close(np.tril(host(device.backend.cholesky(device(gram.copy())))), np.linalg.cholesky(A.T @ A), tol)
    assert len(costs) > 20 and max(costs) <= WORK
    for place, entry in (150, 0), (20, np.nan), (202, -1):
        broken = gram.copy()
        broken[place, place] = entry
        assert device.backend.cholesky(device(broken)) is None


@precisions
@pytest.mark.parametrize("n", [1, 2, 33, 130])
def test_a_factor_is_inverted_in_place(device, monkeypatch, rng, n, dtype, tol):
    monkeypatch.setattr(tiles, "_NARROWEST_INVERSE_PANEL", 16)
    A = rng.standard_normal((3 * n, n))
    factor = device.backend.cholesky(device((A.T @ A).astype(dtype)))
    assert device.backend.inverse(factor) is factor
    assert_close(factor, np.linalg.inv(A.T @ A), tol)


@pytest.mark.cuda
@pytest.mark.emulated
def test_cusolver_never_gets_a_matrix_beyond_its_limits(device, monkeypatch, rng):
    monkeypatch.setattr(tiles, "LARGEST_ORDER", 20)
    monkeypatch.setattr("gpuproj.backends.cuda.backend._MOST_DECOMPOSED", 20**2)
    A, row, backend = rng.standard_normal((90, 50)), rng.standard_normal((1, 50)), device.backend
    gram, face = A.T @ A, np.arange(50) > 4

    def run():
        solved = backend.factor_face(device(gram), device(face), 45)(device(row))
        assert_close(host(solved)[0, 5:], np.linalg.solve(gram[5:, 5:], row[0, 5:]), 1e-13)
        solved = backend.cholesky_solve(backend.cholesky(device(gram)), device(row))
        assert_close(solved[0], np.linalg.solve(gram, row[0]), 1e-13)
        assert_close(backend.eigenvalues(device(gram)), np.linalg.eigvalsh(gram), 1e-13)
        values, vectors = backend.eigenvectors(device(gram))
        assert_close(vectors.T * values @ vectors, gram, 1e-13)
        (triangle,) = backend.qr_triangles(device(A.T[None].copy()))
        assert_close(triangle.T @ triangle, gram, 1e-13)

    library = counted(run)[0].library
    assert {name: count for name, count in library.items() if "cusolver" in name} == {"cusolverDnDpotrf": 6}


@pytest.mark.cuda
@pytest.mark.emulated
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(("m", "n"), [(400, 400), (1500, 300), (200, 500)])
def test_forming_g_moves_little_more_than_syrk_must(device, rng, m, n, dtype, order):
    A = device(np.asarray(rng.standard_normal((m, n)), order=order))
    counts, _ = counted(lambda: device.backend.gram(A, dtype, device.xp.ones(n)))
    assert counts.library.total() == 1 and counts.traffic.total() <= 3 * 8 * (m * n + n * n / 2)


@pytest.mark.cuda
@pytest.mark.parametrize(
    ("capability", "multiprocessors", "megahertz", "ratio", "teraflops"),
    [
        pytest.param(70, 80, 1530, 2, (15.7, 7.8), id="V100"),
        pytest.param(80, 108, 1410, 2, (19.5, 19.5), id="A100"),
        pytest.param(89, 128, 2520, 64, (82.6, 1.29), id="RTX 4090"),
        pytest.param(90, 132, 1980, 2, (67, 67), id="H100"),
    ],
)
def test_a_gpus_rates_follow_its_published_peaks(capability, multiprocessors, megahertz, ratio, teraflops):
    from gpuproj.backends.cuda.speeds import speeds_of

    reported = {
        "MultiProcessorCount": multiprocessors,
        "ClockRate": 1000 * megahertz,
        "SingleToDoublePrecisionPerfRatio": ratio,
    }
    speeds = speeds_of(reported, capability)
    shares = 2 * np.array([speeds.single_rate, speeds.double_rate]) / (1e12 * np.array(teraflops))
    assert shares == pytest.approx(0.8, rel=0.01)
    assert speeds_of(reported | {"ClockRate": 0}, capability) == GPU_SPEEDS


@pytest.mark.cuda
@pytest.mark.parametrize(
    ("megahertz", "bits", "gigabytes"),
    [pytest.param(1215, 5120, 1555, id="A100"), pytest.param(10_501, 384, 1008, id="RTX 4090")],
)
def test_a_gpus_bandwidth_follows_its_published_peak(megahertz, bits, gigabytes):
    from gpuproj.backends.cuda.speeds import speeds_of

    reported = {"MultiProcessorCount": 1, "ClockRate": 1, "SingleToDoublePrecisionPerfRatio": 2}
    speeds = speeds_of(reported | {"MemoryClockRate": 1000 * megahertz, "GlobalMemoryBusWidth": bits}, 80)
    assert speeds.bandwidth == pytest.approx(0.8e9 * gigabytes, rel=0.01)
