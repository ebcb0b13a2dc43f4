"""Arrays that are still being made, on any device and stream. hostcuda raises if a wait is missing."""

import numpy as np
import pytest
import scipy.sparse

import gpuproj
from gpuproj._bench import workloads
from tests.support import assert_close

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
