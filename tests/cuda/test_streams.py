"""Arrays that are still being made, on any device and stream. hostcuda raises if a wait is missing."""

import threading

import numpy as np
import pytest
import scipy.sparse

import gpuproj
from gpuproj._bench import workloads
from tests.support import assert_close, hostcuda, run_python, scipy_coefficients

pytestmark = [pytest.mark.cuda, pytest.mark.emulated]
A, Z = workloads.make("gauss", 12, points=3)
CALLS = {
    "project": lambda put, **where: gpuproj.project(put(A), put(Z), x0=put(abs(Z)), **where).point,
    "sparse": lambda put, **where: gpuproj.project(put(scipy.sparse.csr_array(A)), put(Z), **where).point,
    "cone": lambda put, **where: gpuproj.Cone(put(A), **where).project(put(Z)).point,
    "nnls": lambda put, **where: gpuproj.nnls(put(A), put(Z).T, **where)[0],
    "solve_lsq": lambda put, **where: (
        gpuproj.solve_lsq(put(A), put(Z), bounds=(0, put(abs(Z))), weights=put(Z * Z), total=1, **where).x
    ),
    "solve_qp": lambda put, **where: gpuproj.solve_qp(put(A.T @ A), put(Z), **where).x,
    "isotonic": lambda put, **where: gpuproj.isotonic_regression(put(Z[0]), put(Z[1] ** 2), **where).x,
}


@pytest.fixture
def own_streams(device):
    """Gives each device a current stream that waits for no other."""
    cuda = device.xp.cuda
    for index in (0, 1):
        with cuda.Device(index):
            cuda.Stream(non_blocking=True).use()
    yield
    for index in (0, 1):
        with cuda.Device(index) as gpu:
            gpu.synchronize()
            cuda.Stream.null.use()


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("where", [None, "cpu", "cuda:0", "cuda:1"])
@pytest.mark.parametrize("home", [0, 1])
def test_work_follows_the_stream_of_each_array_s_device(device, own_streams, call, where, home):
    def put(array):
        with device.xp.cuda.Device(home):
            return device(array) * 1

    found = CALLS[call](put, device=where)
    with found.device:
        assert found.device.id == home
        assert_close(found + 0, CALLS[call](lambda array: array))


def test_a_cone_serves_one_stream_after_another(device):
    cone, expected = gpuproj.Cone(A, "cuda"), gpuproj.project(A, Z).point
    for method in ("auto", "picard2", "newton"):
        with device.xp.cuda.Stream(non_blocking=True):
            assert_close(cone.project(device(np.array(Z)), method=method).point, expected)


@pytest.fixture
def five_chunks(device, monkeypatch, rng):
    device.tune(monkeypatch, chunk_bytes=8 * 34 * 20, stack_chunk_bytes=8 * 31 * 5 * 20)
    return rng.random((30, 4)), rng.random((100, 30))


def test_copies_overlap_the_work_on_the_chunk_between_them(device, monkeypatch, five_chunks):
    (A, Z), view, solve = five_chunks, hostcuda().copies._view, device.backend.active_set
    streams, moved, arrival = set(), {True: 0, False: 0}, threading.Condition()

    def noting(operation, side, address, size, writes):
        if side == "h" and size == Z[:20].nbytes:
            with arrival:
                moved[writes] += 1
                streams.add(operation.stream.handle)
                arrival.notify()
        return view(operation, side, address, size, writes)

    def waiting(*arguments):
        """No kernel starts until the next points have come, and the last `point` and `polar` have gone."""
        chunk = len(solved)
        with arrival:
            assert arrival.wait_for(lambda: moved[False] >= min(chunk + 2, 5) and moved[True] >= 2 * chunk, timeout=60)
        solved.append(solve(*arguments))

    solved = []
    monkeypatch.setattr(hostcuda().copies, "_view", noting)
    monkeypatch.setattr(device.backend, "active_set", waiting)
    assert_close(gpuproj.project(A, Z, device="cuda").point, scipy_coefficients(A, Z) @ A.T)
    assert len(solved) == 5 and len(streams) == 2


@pytest.mark.parametrize("where", ["cuda:0", "cuda:1"])
def test_all_that_a_chunk_needs_comes_by_the_second_stream_in_order(device, own_streams, five_chunks, rng, where):
    Z, stack = five_chunks[1], rng.random((100, 30, 4))
    options = {"weights": Z, "bounds": (0, Z[:, :4]), "ridge": Z[:, 0], "x0": Z[:, 4:8]}
    found = gpuproj.solve_lsq(device(stack) * 1, Z, device=where, **options)
    assert_close(found.x, gpuproj.solve_lsq(stack, Z, **options).x)


@pytest.mark.parametrize("failing_call", [1, 3, 5])
def test_no_chunk_is_lost_when_memory_runs_out(device, own_streams, monkeypatch, five_chunks, failing_call):
    (A, Z), solve, sizes = five_chunks, device.backend.active_set, []

    def failing(job, rule, terms, own, z, answers):
        solve(job, rule, terms, own, z, answers)
        sizes.append(len(z))
        if len(sizes) == failing_call:
            raise MemoryError

    monkeypatch.setattr(device.backend, "active_set", failing)
    assert_close(gpuproj.project(A, Z, device="cuda").coefficients, scipy_coefficients(A, Z))
    assert sizes == [20] * failing_call + [10] * 2 * (6 - failing_call)


@pytest.mark.parametrize("error", [MemoryError, OSError])
@pytest.mark.parametrize("failing_chunk", [0, 4])
def test_a_failed_download_fails_the_call(device, monkeypatch, five_chunks, error, failing_chunk):
    (A, Z), copy_into, chunks = five_chunks, gpuproj.backends.CPU.copy_into, []

    def failing(target, source):
        if source.dtype == bool:
            chunks.append(len(source))
            if len(chunks) == failing_chunk + 1:
                raise error
        copy_into(target, source)

    monkeypatch.setattr(gpuproj.backends.CPU, "copy_into", failing)
    with pytest.raises(error):
        gpuproj.project(A, Z, device="cuda")


@pytest.mark.parametrize("late", ["threading.Thread(target=work).start()", "atexit.register(work)"])
def test_chunks_cross_after_the_main_thread_has_ended(late):
    script = f"""
import atexit, threading, hostcuda
hostcuda.install()
import numpy as np, gpuproj
gpu = gpuproj.backends.named("cuda")
gpu.tuning = gpu.tuning._replace(chunk_bytes=8 * 34 * 20)
A, Z = (np.random.default_rng(0).random(shape) for shape in ((30, 4), (100, 30)))
expected = gpuproj.project(A, Z, device="cuda").point
def work():
    if threading.current_thread() is not threading.main_thread():
        threading.main_thread().join()
    print(np.array_equal(gpuproj.project(A, Z, device="cuda").point, expected))
{late}
"""
    assert run_python(script) == "True\n"
