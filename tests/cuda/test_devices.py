"""Where arrays live, and what happens when the device is full."""

import numpy as np
import pytest

import gpuproj
from gpuproj._bench import job_table, jobs, machine, workloads
from gpuproj._cli.main import main
from gpuproj.backends import tuning
from gpuproj.engine import route
from gpuproj.inputs import arrays
from gpuproj.inputs.options import Options
from tests.support import METHODS, assert_close, assert_right, hostcuda

pytestmark = pytest.mark.cuda
A, Z = workloads.make("gauss", 12, points=3)


def computed_on(cone, z, where=None):
    return cone._solve(z, Options(device=where)).device


@pytest.mark.parametrize("a_on_gpu", [False, True])
@pytest.mark.parametrize("z_on_gpu", [False, True])
@pytest.mark.parametrize("where", [None, "cpu", "cuda", "auto"])
def test_results_follow_z_and_work_follows_any_gpu_input(device, a_on_gpu, z_on_gpu, where):
    cone = gpuproj.Cone(device(A) if a_on_gpu else A)
    result = cone.project(device(Z) if z_on_gpu else Z, device=where, x0=device(np.ones(12)))
    assert_right(result, A, Z)
    assert all(isinstance(field, device.xp.ndarray) == z_on_gpu for field in (result.point, result.converged))
    on_gpu = where == "cuda" or (where != "cpu" and (a_on_gpu or z_on_gpu))
    assert computed_on(cone, device(Z) if z_on_gpu else Z, where) == ("cuda:0" if on_gpu else "cpu")


def test_auto_moves_a_large_job(device, monkeypatch):
    monkeypatch.setattr(tuning, "GPU_TUNING", tuning.GPU_TUNING._replace(worth_moving=100, work_per_byte=0))
    cone = gpuproj.Cone(A, "auto")
    assert_right(cone.project(Z), A, Z)
    assert computed_on(cone, Z) == "cuda:0"


@pytest.mark.parametrize(
    ("shape", "points", "expected"),
    [
        ((198, 4), 10**6, "cpu"),
        ((2000, 20), 5000, "cpu"),
        ((10**6, 50), 1, "cpu"),
        ((300, 300), 1, "cpu"),
        ((32, 60), 20_000, "cuda:0"),
        ((256, 256), 2000, "cuda:0"),
        ((5000, 5000), 1, "cuda:0"),
    ],
)
def test_auto_weighs_the_work_against_the_bytes_moved(shape, points, expected):
    matrix, z = np.broadcast_to(1.0, shape), np.broadcast_to(1.0, (points, shape[0]))
    assert route.place(arrays.generators(matrix), "auto", z, wants_parts=False).name == expected


def test_a_device_that_does_not_exist():
    with pytest.raises(gpuproj.DeviceError, match='"cuda:99" does not exist'):
        gpuproj.project(A, Z, device="cuda:99")


@pytest.mark.emulated
@pytest.mark.parametrize("method", METHODS)
def test_a_second_gpu(device, method):
    with device.xp.cuda.Device(1):
        there = device(A), device(Z)
    for inputs, where, home in [
        (there, None, 1),
        (there, "cuda:0", 1),
        ((there[0], device(Z)), None, 0),
        ((device(A), device(Z)), "cuda:1", 0),
    ]:
        result = gpuproj.project(*inputs, method=method, device=where)
        assert result.point.device.id == home and device.xp.cuda.runtime.getDevice() == 0
        assert_right(result, A, Z)
    for fit in (
        gpuproj.isotonic_regression(there[1]).x,
        gpuproj.solve_qp(A.T @ A, there[1]).x,
        gpuproj.nnls(A, there[1].T)[0],
        gpuproj.Cone(A).contains(there[1]),
    ):
        assert fit.device.id == 1


@pytest.mark.parametrize("method", METHODS)
def test_the_caller_s_stream_and_strided_arrays(device, method):
    with device.xp.cuda.Stream(non_blocking=True):
        matrix, points = device(A.repeat(2, axis=1))[:, ::2], device(np.asfortranarray(Z))
        assert_right(gpuproj.project(matrix, points, method=method), A, Z)


@pytest.fixture
def limit_memory(monkeypatch):
    def limit(size):
        import gc

        gc.collect()
        used = hostcuda().memory.used[0]
        monkeypatch.setattr(hostcuda().settings, "memory_limit", used + size)

    return limit


@pytest.mark.emulated
@pytest.mark.parametrize("method", ["auto", "picard2"])
def test_a_batch_larger_than_the_device_streams_through(limit_memory, method):
    matrix, points = workloads.make("paper", 8, points=3000)
    limit_memory(points.nbytes)
    result = gpuproj.project(matrix, points, method=method, device="cuda")
    assert_close(result.point, gpuproj.project(matrix, points).point)


@pytest.mark.emulated
@pytest.mark.parametrize("share", [0.5, 1.5])
def test_a_full_device_is_reported_or_left(limit_memory, monkeypatch, share):
    matrix, z = workloads.make("gauss", 100)
    limit_memory(int(share * matrix.nbytes))
    with pytest.raises(MemoryError, match=r"Out of memory on cuda:0.*needs about \d+"):
        gpuproj.project(matrix, z, method="newton", device="cuda")
    monkeypatch.setattr(tuning, "GPU_TUNING", tuning.GPU_TUNING._replace(worth_moving=0, work_per_byte=0))
    with pytest.warns(RuntimeWarning, match="Falling back to the CPU"):
        assert_right(gpuproj.project(matrix, z, method="newton", device="auto"), matrix, z)


def test_the_command_line(tmp_path, capsys):
    np.savez(tmp_path / "in.npz", A=A, Z=Z)
    assert (
        main(
            ["project", f"{tmp_path}/in.npz:A", f"{tmp_path}/in.npz:Z", "-o", f"{tmp_path}/out.npy", "--device", "cuda"]
        )
        == 0
    )
    assert "cuda:0" in capsys.readouterr().out
    assert_close(np.load(tmp_path / "out.npy"), gpuproj.project(A, Z).point)
    assert main(["info"]) == 0 and "cuda:0: works" in capsys.readouterr().out


@pytest.mark.emulated
def test_the_emulator_is_never_timed(capsys):
    assert main(["bench", "--sizes", "8", "--batches", "2", "--repeats", "1"]) == 0
    printed = capsys.readouterr().out
    assert "hostcuda" in printed and "cuda:0" not in printed and machine.describe()["gpus"] == []


def test_the_gpu_side_of_the_sweep_runs(device):
    from gpuproj._bench import sweep

    rows = list(sweep.sweep("paper", [8], [2], ["auto"], ["float32"], [gpuproj.backends.CPU, device.backend], 1))
    assert [(row["device"], row["converged"], row["transfer_seconds"] > 0) for row in rows] == [
        ("cpu", True, False),
        ("cuda:0", True, True),
    ]


@pytest.mark.parametrize(
    ("make", "size"), [(jobs.relaxometry, 3), (jobs.relaxometry_by_voxel, 3), (jobs.unmixing, 3), (jobs.obstacle, 6)]
)
def test_the_gpu_side_of_the_jobs_runs(device, rng, make, size):
    on_cpu, on_gpu = job_table.measure("a job", make(rng, size), [gpuproj.backends.CPU, device.backend], 1)
    assert (on_cpu["device"], on_gpu["device"]) == ("cpu", "cuda:0") and on_gpu["difference"] < 1e-8
    assert "cuda:0" in job_table.format_row(on_gpu)


@pytest.mark.emulated
def test_a_sparse_matrix_moves_between_gpus(device):
    matrix, z = workloads.make("sparse", 30)
    with device.xp.cuda.Device(1):
        there = device(matrix)
    assert_right(gpuproj.project(there, z, device="cuda:0"), matrix, z)
