"""Work that is long or hard: no launch is long, the host does not loop over points, and few points fill the device."""

import numpy as np
import pytest

import gpuproj
from gpuproj._bench import workloads
from gpuproj.backends.state import Coefficients, QRJob
from gpuproj.problem import judge
from gpuproj.problem.terms import Terms
from tests.support import assert_close, assert_right, calls, counted, exact_coefficients, host, scipy_coefficients

pytestmark = [pytest.mark.cuda, pytest.mark.emulated]


@pytest.fixture
def small_device(device, monkeypatch):
    """Scales the thresholds down, so that 40 generators count as a large cone."""
    device.tune(
        monkeypatch,
        per_point_generators=8,
        per_point_rows=8,
        hard_per_point_generators=16,
        interior_point_generators=16,
        launch_work=128 * 30**3,
        shared_pass_entries=30**2,
    )
    return device


def test_a_batch_in_a_hard_small_cone_goes_straight_to_pivoting(device):
    A, Z = workloads.make("blur", 256, points=16)
    counts, result = counted(lambda: gpuproj.project(device(A), device(Z)))
    assert_right(result, A, Z, sample=2)
    assert result.method == "active_set" and counts.kernels["active_set"] == 1


def test_a_batch_in_a_hard_large_cone_skips_what_a_few_points_show_to_fail(small_device, monkeypatch):
    device, (A, Z) = small_device, workloads.make("cond6", 60, points=36)
    solve_faces, batches = device.backend.solve_faces, []
    monkeypatch.setattr(device.backend, "solve_faces", lambda *all: batches.append(len(all[1])) or solve_faces(*all))
    counts, result = counted(lambda: gpuproj.project(device(A), device(Z)))
    assert_right(result, A, Z, sample=2)
    assert result.method == "picard2+newton+interior_point"
    assert sum(size > 4 for size in batches) <= 3  # those that finish what the interior-point steps found
    assert calls(counts) <= 700 and counts.syncs <= 70


@pytest.mark.parametrize(
    "options",
    [
        lambda Z: {},
        lambda Z: {"bounds": (0, 1)},
        lambda Z: {"total": 15},
        lambda Z: {"l1": 1e-6},
        lambda Z: {"weights": 1 + abs(Z)},
        lambda Z: {"ridge": 1e-12 * (1 + abs(Z[:, 0]))},
    ],
    ids=["plain", "bounds", "total", "l1", "weights", "ridge"],
)
@pytest.mark.parametrize("family", ["cond6", "cond12"])
def test_copies_of_hard_points_take_no_further_calls(small_device, family, options):
    A, Z = workloads.make(family, 40, points=6)

    def run(copies):
        points = np.tile(Z, (copies, 1))
        given = {
            name: small_device(value) if np.ndim(value) and name != "bounds" else value
            for name, value in options(points).items()
        }
        return counted(lambda: gpuproj.solve_lsq(small_device(A), small_device(points), **given))

    (few, _), (many, result) = run(2), run(6)
    assert result.converged.all() and "interior_point" in result.method
    assert_close(result.objective[:6], gpuproj.solve_lsq(A, Z, **options(Z)).objective, 1e-7)
    assert calls(many) <= 1.3 * calls(few) and many.syncs <= 1.3 * few.syncs


@pytest.mark.parametrize(("dtype", "gap", "tol"), [("float64", 1e-7, 1e-8), ("float32", 3e-6, 1e-3)])
@pytest.mark.filterwarnings("ignore::gpuproj.ConvergenceWarning")
def test_huge_coefficients_are_refined_and_rounded_for_all_points_at_once(device, rng, dtype, gap, tol):
    half = rng.standard_normal((12, 3))
    A = np.hstack([half, gap * rng.standard_normal((12, 3)) - half]).astype(dtype)
    Z = rng.standard_normal((20, 12)).astype(dtype)
    (few, _), (many, result) = (
        counted(lambda k=k: gpuproj.project(device(A), device(np.tile(Z, (k, 1))))) for k in (1, 5)
    )
    converged = host(result.converged[:20])
    assert converged.any() and np.array_equal(converged, gpuproj.project(A, Z).converged)
    A, Z = A.astype(float), Z.astype(float)
    for z, x in zip(Z[converged], host(result.coefficients[:20])[converged], strict=True):
        assert workloads.error(A, z, x, exact_coefficients(A, z).astype(float)) <= tol
    assert few.kernels["fused_rounded_next"] if dtype == "float32" else few.library["cublasDtrsmBatched"]
    assert calls(many) <= 1.1 * calls(few)


def solve_by_qr(device, A, Z):
    xp, (k, n) = device.xp, (len(Z), A.shape[1])
    lengths, sizes = np.linalg.norm(A, axis=0), np.linalg.norm(Z, axis=1, keepdims=True)
    sizes_in_a = xp.ones((1, n)), xp.ones((1, len(A))), xp.ones((1, n))
    job = QRJob(device((A / lengths).T.copy()[None]), *sizes_in_a, xp.ones(n), 100 * n)
    answers = Coefficients(xp.zeros((k, n)), xp.empty(k, "bool"), xp.empty(k, "int64"))
    terms, points = Terms.plain(device.backend).for_kernel(), device(Z / sizes)
    counts, _ = counted(lambda: device.backend.qr_active_set(job, judge.qr_rule(), terms, points, answers))
    assert answers.finished.all()
    assert_close(host(answers.x) / lengths * sizes @ A.T, scipy_coefficients(A, Z) @ A.T)
    return counts


def test_the_qr_method_shares_out_one_point(device, monkeypatch, rng):
    A = rng.standard_normal((512, 256))
    Z = (A[:, :10].sum(axis=1) - 0.1 * A[:, 10:].sum(axis=1))[None]
    shared = solve_by_qr(device, A, Z)
    device.tune(monkeypatch, shared_pass_entries=np.inf)
    alone = solve_by_qr(device, A, Z)
    assert shared.warp_instructions["qr_pass"] > 10 * shared.warp_instructions["qr_active_set"]
    assert shared.longest_thread.total() < alone.longest_thread.total() / 4


@pytest.mark.parametrize("shares", [False, True])
@pytest.mark.parametrize("options", [{}, {"bounds": (-0.1, 0.3), "l1": 0}, {"total": 3}, {"l1": 0.01}], ids=str)
def test_the_qr_method_can_stop_after_any_piece_of_work(device, monkeypatch, options, shares):
    A, Z = workloads.make("uniform", 12, points=3)
    expected = gpuproj.solve_lsq(A, Z, **options).x
    device.tune(monkeypatch, launch_work=1, factor_bytes=0, shared_pass_entries=0 if shares else np.inf)
    monkeypatch.setattr(device.backend._per_point, "resident_blocks", 2)
    counts, result = counted(lambda: gpuproj.solve_lsq(device(A), device(Z), **options))
    assert result.method == "qr" and counts.kernels["qr_active_set"] > 20 and bool(counts.kernels["qr_pass"]) == shares
    assert_close(result.x, expected)


@pytest.mark.parametrize("options", [{}, {"total": 3}], ids=str)
def test_a_qp_can_stop_after_any_piece_of_work(device, monkeypatch, options):
    A, Z = workloads.make("gauss", 80, points=3)
    expected = gpuproj.solve_qp(A.T @ A, -Z @ A, **options)
    device.tune(monkeypatch, launch_work=1)
    monkeypatch.setattr(device.backend._per_point, "resident_blocks", 2)
    counts, result = counted(lambda: gpuproj.solve_qp(device(A.T @ A), device(-Z @ A), x0=abs(Z), **options))
    assert result.converged.all() and counts.kernels["quadratic_active_set"] > 80
    assert_close(result.x, expected.x)


def test_a_launch_of_the_per_point_kernel_takes_a_bounded_share_of_the_points(device, monkeypatch):
    A, Z = workloads.make("gauss", 20, points=100)
    whole, _ = counted(lambda: gpuproj.project(device(A), device(Z)))
    device.tune(monkeypatch, launch_work=25 * (20**3 + 5 * 20**2), filling_points=10)
    parts, result = counted(lambda: gpuproj.project(device(A), device(Z)))
    assert_right(result, A, Z)
    assert (whole.kernels["active_set"], parts.kernels["active_set"]) == (1, 4)


def test_a_chunk_of_a_large_cone_keeps_to_its_size(device, monkeypatch):
    A, Z = workloads.make("paper", 320, points=40)
    device.tune(monkeypatch, chunk_bytes=10 * 8 * 640)
    sizes = set()
    gpuproj.project(device(A), device(Z), callback=lambda step: sizes.add(len(step.residual)))
    assert max(sizes) == 10


def test_points_in_the_span_of_a_tall_cone_keep_to_that_bound_too(device, monkeypatch, rng):
    A, Z = rng.standard_normal((400, 4)), rng.standard_normal((60, 400))
    device.tune(monkeypatch, launch_work=20 * (4**3 + 5 * 4 * 5), filling_points=1, reduction_overhead=0)
    monkeypatch.setattr("gpuproj.engine.plan._within_opening", lambda points, _: points)
    counts, (X, _) = counted(lambda: gpuproj.nnls(device(A), device(Z).T))
    assert_close(X.T, scipy_coefficients(A, Z))
    assert counts.kernels["active_set"] == 3
