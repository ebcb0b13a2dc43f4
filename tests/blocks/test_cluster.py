"""An A in blocks on a real cluster of local processes."""

import functools
import os
import signal
import threading
import time
import tracemalloc

import dask.array as da
import distributed
import numpy as np
import pytest

import gpuproj
from tests.support import assert_close

SHAPES = {
    "tall": ((400_000, 20), (20_000, -1)),
    "square": ((2400, 2400), (300, -1)),
    "wide": ((250, 50_000), (-1, 5000)),
}


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": "1GB"}
    cluster = distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options)
    with cluster, distributed.Client(cluster) as client:
        yield client


def problem(shape):
    (m, n), chunks = SHAPES[shape]
    A = da.random.default_rng(1).standard_normal((m, n), chunks=chunks)
    if shape == "wide":
        A = abs(A)
    elif shape == "square":
        A = A.map_blocks(lambda block, block_id=None: block / 200 + np.eye(300, n, 300 * block_id[0]), meta=A._meta)
    return A, da.random.default_rng(2).standard_normal(m, chunks=A.chunks[:1]) + 1


def is_idle(client):
    return not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))


def wait_until_idle(client):
    deadline = time.monotonic() + 30
    while not is_idle(client) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert is_idle(client)


def traffic(client):
    return sum(client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values())


@pytest.mark.parametrize("shape", SHAPES)
def test_the_blocks_stay_with_the_workers(client, shape):
    (A, z), before = problem(shape), traffic(client)
    tracemalloc.start()
    fit = gpuproj.solve_lsq(A, z)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < A.nbytes / 4 and traffic(client) - before < A.nbytes / 2
    wait_until_idle(client)
    expected = gpuproj.solve_lsq(A.compute(), z.compute())
    assert fit.converged.compute()
    assert_close(fit.x.compute(), expected.x)


@pytest.mark.parametrize("shape", ["tall", "square"])
def test_a_solve_survives_the_loss_of_a_worker(client, tmp_path, shape):
    def die():
        (tmp_path / "died").touch()
        os._exit(1)

    def die_while_reading(block, block_id=None):
        return die() if block_id[0] == 12 and not (tmp_path / "died").exists() else block

    def kill_between_steps(step):
        if step.iteration == 3 and not (tmp_path / "died").exists():
            client.submit(lambda: (tmp_path / "died").exists() or die()).result()

    A, z = problem(shape)
    if shape == "tall":
        result = gpuproj.project(A.map_blocks(die_while_reading, meta=A._meta), z := z.compute())
    else:
        result = gpuproj.project(A, z := z.compute(), callback=kill_between_steps)
    assert (tmp_path / "died").exists() and result.converged
    client.wait_for_workers(2)
    assert_close(result.point, gpuproj.project(A.compute(), z).point)


@pytest.mark.parametrize(("shape", "by_cone"), [("tall", False), ("square", False), ("square", True)])
def test_ctrl_c_cancels_the_cluster_s_work(client, tmp_path, shape, by_cone):
    def slowly(block, block_id=None):
        (tmp_path / f"read-{block_id[0]}").touch()
        time.sleep(0.3)
        return block

    def interrupt_once_begun():
        while not any(tmp_path.iterdir()):
            time.sleep(0.01)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    A = da.ones(SHAPES[shape][0], chunks=(SHAPES[shape][0][0] // 200, -1))
    slow = A.map_blocks(slowly, meta=A._meta)
    project = gpuproj.Cone(slow).project if by_cone else functools.partial(gpuproj.project, slow)
    threading.Thread(target=interrupt_once_begun, daemon=True).start()
    with pytest.raises(KeyboardInterrupt) as caught:  # whose traceback keeps the call's objects alive
        project(np.ones(len(A)))
    wait_until_idle(client)
    assert caught.traceback and len(list(tmp_path.iterdir())) < A.numblocks[0] / 2


def test_blocks_that_the_caller_has_persisted_stay_so(client):
    A, z = problem("square")
    A = A.persist()
    fit, held = gpuproj.solve_lsq(A, z.compute()), client.futures_of(A)
    assert fit.converged and {future.status for future in held} == {"finished"}
    assert_close(fit.x, gpuproj.solve_lsq(A.compute(), z.compute()).x)


def test_the_room_for_a_factor_is_that_of_a_worker(client):
    with pytest.raises(MemoryError, match=r"takes 2\.05 GB and is too large for any worker, which may take 600"):
        gpuproj.project(da.ones((8000, 8000), chunks=1000), np.ones(8000), method="newton")
    A = da.from_array(np.tri(600), 200)
    assert_close(gpuproj.project(A, np.arange(1, 601), method="newton").coefficients, np.ones(600))
