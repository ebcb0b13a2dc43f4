import os
import time

import dask
import dask.array as da
import distributed
import numpy as np
import pytest

import gpuproj
from gpuproj._bench import workloads
from tests.support import assert_close, assert_right

A, Z = workloads.make("gauss", 12, points=40)


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.mark.parametrize(
    ("shape", "chunks"), [((40, 12), (7, 12)), ((40, 12), (20, 5)), ((4, 10, 12), (3, 4, 12)), ((12,), 5)]
)
def test_lazy_fields_match_the_eager_ones(device, shape, chunks):
    points = np.resize(Z, shape)
    lazy = gpuproj.project(A, da.from_array(device(points), chunks, asarray=False))
    (result,), eager = dask.compute(lazy), gpuproj.project(A, points)
    assert_right(result, A, points)
    assert isinstance(result.point, device.xp.ndarray)
    for name in ("point", "polar", "coefficients", "distance", "converged"):
        field, expected = getattr(lazy, name), getattr(eager, name)
        assert (field.shape, field.dtype) == (expected.shape, expected.dtype)
        assert_close(getattr(result, name) * 1.0, expected * 1.0)


def test_each_block_is_solved_once_and_only_when_asked(monkeypatch):
    calls, solve = [], gpuproj.Cone._solve
    monkeypatch.setattr(gpuproj.Cone, "_solve", lambda cone, z, *rest: calls.append(len(z)) or solve(cone, z, *rest))
    mine = A.copy()
    lazy = gpuproj.project(mine, da.from_array(Z, (10, 12)))
    mine[...] = 0
    assert calls == []
    point, _, _ = dask.compute(lazy.point, lazy.coefficients, lazy.distance.max())
    assert calls == [10] * 4
    assert_close(point, gpuproj.Cone(A).project(Z, x0=None).point)


def test_options_reach_the_blocks():
    points = da.from_array(Z, (15, 12))
    first = gpuproj.project(A, points)
    for x0 in (first, first.coefficients.compute()):
        assert gpuproj.project(A, points, method="newton", x0=x0).iterations.max().compute() <= 1
    with pytest.warns(gpuproj.ConvergenceWarning):
        assert not gpuproj.project(A, points, max_iter=1).converged.compute().all()
    assert gpuproj.project(A.astype("f4"), points.astype("f4")).point.dtype == "float32"
    assert (
        gpuproj.Cone(A).contains(first.point).compute().all() and not gpuproj.Cone(A).contains(points).compute().any()
    )


def test_bad_input_is_reported_at_once():
    with pytest.raises(ValueError, match="looks transposed"):
        gpuproj.project(A, da.from_array(Z.T))
    with pytest.raises(ValueError, match="callback and progress"):
        gpuproj.project(A, da.from_array(Z), progress=True)


def test_a_nan_is_found_by_its_index_in_the_whole_array():
    points = Z.copy()
    points[17, 3] = np.nan
    points = da.from_array(points, (15, 12))
    with pytest.raises(ValueError, match=r"first at z\[17, 3\] = nan"):
        gpuproj.project(A, points).distance.compute()
    with pytest.raises(ValueError, match=r"first at z\[\?, 3\] = nan"):  # the sizes of these blocks are unknown
        gpuproj.project(A, points[points[:, 0] < np.inf]).distance.compute()


@pytest.fixture
def client():
    options = {"n_workers": 2, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client


def test_a_cluster_gets_and_factors_a_once_on_each_worker(client):
    def watch():
        import gpuproj

        events = gpuproj.events = []
        restore, cholesky = gpuproj.Cone.__setstate__, gpuproj.backends.CPU.cholesky
        gpuproj.Cone.__setstate__ = lambda cone, state: events.append("received") or restore(cone, state)
        gpuproj.backends.CPU.cholesky = lambda matrix: events.append("factored") or cholesky(matrix)

    client.run(watch)
    points = da.from_array(Z, (2, 12)).map_blocks(lambda block: time.sleep(0.1) or block, meta=Z[:0])
    (result,) = dask.compute(gpuproj.project(A, points, method="picard2"), scheduler=client)
    assert_right(result, A, Z)
    for events in client.run(lambda: __import__("gpuproj").events).values():
        assert events == ["received", "factored"]


def test_a_job_survives_the_loss_of_a_worker(client, tmp_path):
    def die_once(block, block_id=None):
        if block_id[0] == 10 and not (tmp_path / "died").exists():
            time.sleep(1)
            (tmp_path / "died").touch()
            os._exit(1)
        return block

    points = da.from_array(Z, (2, 12)).map_blocks(die_once, meta=Z[:0])
    (result,) = dask.compute(gpuproj.project(A, points), scheduler=client)
    assert (tmp_path / "died").exists()
    assert_right(result, A, Z)
