"""What the solvers ask of the device, by hostcuda's counters. These stand in for timing."""

from collections import Counter

import numpy as np
import pytest
import scipy.sparse

import gpuproj
from gpuproj._bench import workloads
from gpuproj.backends.speeds import GPU_SPEEDS
from tests.support import (
    CARDS,
    assert_close,
    assert_meets_kkt,
    assert_right,
    calls,
    counted,
    hostcuda,
    run_python,
    scipy_coefficients,
)

pytestmark = [pytest.mark.cuda, pytest.mark.emulated]


def operations(counts):
    """CuPy reduces a longer array in two launches, which count as one here."""
    names = (name for name in counts.kernels.elements() if not name.endswith("_pass2"))
    return Counter(name.replace("_cub_", "_").removesuffix("_pass1") for name in names)


def slow_problem(device, kind):
    if kind == "monotone":
        return gpuproj.MonotoneCone(3000).dual(), device(np.linspace(-1, 2, 3000) ** 2)
    A, z = workloads.make("cond6", 40 if kind != "large" else 520, points=8 if kind == "batch" else None)
    if kind == "sparse":
        A, z = scipy.sparse.block_diag([A] * 13, "csr"), np.tile(z, 13)  # a smaller one would be made dense
    dtype = "float32" if kind == "float32" else "float64"
    return gpuproj.Cone(device(A.astype(dtype))), device(z.astype(dtype))


@pytest.mark.parametrize("method", ["picard", "picard2"])
@pytest.mark.parametrize("kind", ["one", "batch", "float32", "large", "sparse", "monotone"])
def test_a_steady_iteration(device, method, kind):
    cone, z = slow_problem(device, kind)
    counted(lambda: cone.project(z, method=method, max_iter=2))
    (short, _), (long, result) = (counted(lambda n=n: cone.project(z, method=method, max_iter=n)) for n in (120, 216))
    assert int(result.iterations.min()) == 216
    steps = 216 - 120
    assert long.library.total() - short.library.total() <= 2 * steps
    looks = long.kernels["tally"] - short.kernels["tally"]
    assert looks == steps / 12
    assert long.kernels.total() - short.kernels.total() - looks <= 3 * steps
    assert long.syncs - short.syncs <= steps / 8
    assert long.d2h_bytes - short.d2h_bytes <= 16 * steps / 8
    assert long.h2d_copies == short.h2d_copies == 0
    assert long.peak_bytes <= 1.05 * short.peak_bytes


def test_picard2_factors_once(device):
    A, Z = map(device, workloads.make("gauss", 40, points=2))
    cone = gpuproj.Cone(A)
    counts, _ = counted(lambda: [cone.project(z, method="picard2") for z in Z])
    assert counts.library["cusolverDnDpotrf"] == 1 and counts.library["cusolverDnDpotrs"] > 50


def test_newton_factors_small_faces_as_a_batch(device):
    counts, result = counted(
        lambda: gpuproj.project(*map(device, workloads.make("gauss", 20, points=30)), method="newton")
    )
    assert result.converged.all() and not counts.library["cusolverDnDpotrf"]
    assert 0 < counts.library["cusolverDnDpotrfBatched"] < 20


def assert_within(device, A, Z, most_calls, waits):
    on_device = device(A), device(Z)
    counts, result = counted(lambda: gpuproj.project(*on_device))
    assert_meets_kkt(result, A, Z)
    assert calls(counts) <= most_calls
    assert counts.syncs <= waits


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("family", "m", "points", "most_calls", "waits"),
    [
        ("gauss", 256, 200, 200, 15),
        ("gauss", 560, 64, 400, 30),
        ("gauss", 840, 50, 500, 30),
        ("gauss", 840, 60, 400, 30),
        ("gauss", 2000, None, 650, 20),
        ("blur", 1000, None, 600, 50),
    ],
)
def test_a_whole_call(device, seed, family, m, points, most_calls, waits):
    assert_within(device, *workloads.make(family, m, points=points, seed=seed), most_calls, waits)


def test_a_large_batch_is_not_solved_point_by_point(device):
    assert_within(device, *workloads.make("gauss", 2100, points=140), 1000, 40)


@pytest.mark.parametrize("card", CARDS)
@pytest.mark.parametrize(
    ("m", "points"),
    [
        (128, 4),
        (129, 4),
        (256, 31),
        (256, 32),
        (512, 2),
        (513, 2),
        (528, 32),
        (528, 33),
        (599, 38),
        (600, 38),
        (600, 3),
    ],
)
def test_no_threshold_is_a_cliff(device, monkeypatch, card, m, points):
    """Those at 2,048 generators are brought down to 600."""
    device.tune(monkeypatch, one_by_one_generators=600, working_set_generators=599, spectrum_generators=599)
    device.pretend(monkeypatch, **CARDS[card])
    assert_within(device, *workloads.make("gauss", m, points=points, seed=m + points), 600, 40)


def test_an_easy_large_cone_takes_few_needless_steps(device, monkeypatch):
    """Its steps take as long as those of a cone of 6,000 generators."""
    device.pretend(monkeypatch, bandwidth=GPU_SPEEDS.bandwidth / 130, double_rate=1e9, single_rate=1e9)
    A, z = workloads.make("paper", 520)
    assert gpuproj.project(device(A), device(z)).iterations <= gpuproj.project(A, z).iterations + 6 < 24


def test_a_first_batch_needs_few_compilations():
    script = """
import hostcuda
hostcuda.install()
hostcuda.settings.find_races = False
import cupy, gpuproj
from gpuproj._bench import workloads
A, Z = map(cupy.asarray, workloads.make("gauss", 256, points=200))
with hostcuda.count() as counts:
    gpuproj.project(A, Z)
print(counts.modules)
"""
    assert 0 < int(run_python(script)) <= 40


def test_a_batch_of_tiny_faces_is_split_for_cusolver(device):
    rows = np.arange(65_536.0)[:, None]
    counts, solved = counted(lambda: device.backend.solve_faces(*map(device, (np.array([[[4.0]]]), rows >= 0, rows))))
    assert_close(solved, rows / 4)
    assert counts.library["cusolverDnDpotrfBatched"] == 2


@pytest.mark.parametrize(
    ("method", "family"),
    [("auto", "gauss"), ("auto", "cond12"), ("picard", "paper"), ("picard2", "paper"), ("newton", "blur")],
)
def test_no_array_crosses_to_the_host(device, method, family):
    A, Z = map(device, workloads.make(family, 40, points=20))
    counts, result = counted(lambda: gpuproj.project(A, Z, method=method))
    assert result.converged.all()
    assert counts.h2d_bytes == 0 and counts.d2h_bytes <= 16 * counts.d2h_copies


def test_a_host_matrix_is_uploaded_once(device):
    A, Z = workloads.make("paper", 50, points=3)

    def run():
        cone = gpuproj.Cone(A, "cuda")
        return [cone.project(z, method=method) for z, method in zip(Z, ("auto", "picard", "newton"), strict=True)]

    assert counted(run)[0].h2d_bytes == A.nbytes + Z.nbytes


@pytest.mark.parametrize(("m", "sizes"), [(3, (10, 66_000)), (20, (5, 300)), (90, (2, 9))])
def test_launches_do_not_depend_on_the_number_of_points(device, m, sizes):
    A, Z = workloads.make("gauss", m, points=sizes[1])
    cone = gpuproj.Cone(device(A))
    cone.project(device(Z[:40]))
    (few, _), (many, result) = (counted(lambda k=k: cone.project(device(Z[:k]))) for k in sizes)
    assert operations(few) == operations(many) and many.kernels["active_set"] == 1
    assert_right(
        gpuproj.Projection(None, None, result.coefficients[-3:], None, None, result.converged, None, ""), A, Z[-3:]
    )


@pytest.mark.parametrize(
    ("shape", "form"), [((30, 4), np.asarray), ((198, 4), np.asarray), ((198, 4), scipy.sparse.csr_array)]
)
def test_nnls_brings_back_neither_point_nor_polar(rng, shape, form):
    A, B = rng.random(shape), rng.random((shape[0], 300))
    counts, (X, _) = counted(lambda: gpuproj.nnls(form(A), B, device="cuda"))
    assert_close(X.T, scipy_coefficients(A, B.T))
    assert counts.d2h_bytes <= 60 * 300  # 32 bytes of coefficients and 25 of scalars for each point


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_chunks_come_back_straight_into_the_result(device, monkeypatch, rng, dtype):
    A, Z = rng.random((30, 4), dtype), rng.random((500, 30), dtype)
    device.tune(monkeypatch, chunk_bytes=1 << 16)
    copy, targets = hostcuda().copies._view, []

    def noting(operation, side, address, size, writes):
        targets.extend([(address, size)] if side == "h" and writes else [])
        return copy(operation, side, address, size, writes)

    monkeypatch.setattr(hostcuda().copies, "_view", noting)
    result = gpuproj.project(A, Z, device="cuda")
    assert_close(result.point, scipy_coefficients(A, Z) @ A.T, 1e-5)
    for array in (result.point, result.polar, result.coefficients):
        sizes = [size for address, size in targets if 0 <= address - array.ctypes.data < array.nbytes]
        assert len(sizes) > 1 and sum(sizes) >= array.nbytes


@pytest.mark.parametrize(("m", "points"), [(30, 4000), (198, 500), (6100, 40)], ids=["thread", "shared", "global"])
def test_nnls_allocates_neither_point_nor_polar(device, monkeypatch, rng, m, points):
    monkeypatch.setattr(device.backend._per_point, "resident_blocks", 2)
    A, Z = rng.random((m, 4)), rng.random((points, m))
    matrix, columns = device(A), device(Z).T
    counts, (X, _) = counted(lambda: gpuproj.nnls(matrix, columns))
    assert_close(X.T[:20], scipy_coefficients(A, Z[:20]))
    assert counts.peak_bytes < Z.nbytes / 2


@pytest.mark.parametrize("varying", ["A", "weights", "ridge", "Q"])
def test_matrices_that_differ_take_one_launch(device, rng, varying):
    def run(k):
        A, Z = rng.random((k, 40, 6) if varying in "AQ" else (40, 6)), rng.random((k, 40))
        if varying == "Q":
            return counted(lambda: gpuproj.solve_qp(device(A.swapaxes(1, 2) @ A), device(-Z[:, :6]), total=1))
        options = {"weights": {"weights": device(Z)}, "ridge": {"ridge": device(Z[:, 0])}}.get(varying, {})
        return counted(lambda: gpuproj.solve_lsq(device(A), device(Z), total=1, **options))

    (few, _), (many, result) = run(20), run(100)
    assert result.converged.all() and operations(few).total() == operations(many).total()
    assert many.kernels["quadratic_active_set" if varying == "Q" else "active_set_with_terms"] == 1


@pytest.mark.parametrize("method", ["picard", "picard2"])
@pytest.mark.parametrize("kind", ["batch", "sparse"])
def test_steps_keep_their_arguments_and_descriptors(device, monkeypatch, method, kind):
    from cupyx.cusparse import BaseDescriptor

    from gpuproj.backends.cuda import launch

    made = []

    def noting(make):
        return lambda *arguments: made.append(make) or make(*arguments)

    def made_in(steps):
        made.clear()
        counted(lambda: cone.project(z, method=method, max_iter=steps))
        return len(made)

    monkeypatch.setattr(launch, "_struct", noting(launch._struct))
    monkeypatch.setattr(BaseDescriptor, "__init__", noting(BaseDescriptor.__init__))
    cone, z = slow_problem(device, kind)
    made_in(1)
    assert 0 < made_in(2) == made_in(20)
