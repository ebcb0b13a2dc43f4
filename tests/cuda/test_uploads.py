"""What sending A to a GPU leaves behind on the host."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse

import gpuproj
from gpuproj._bench import workloads
from tests.support import assert_close, assert_right, host, hostcuda

pytestmark = pytest.mark.cuda


@pytest.fixture
def small_buffers(device, monkeypatch):
    from gpuproj.backends.cuda import backend, upload

    monkeypatch.setattr(upload, "_BUFFER_BYTES", 1000)
    monkeypatch.setattr(backend, "STAGED_FROM", 1)
    monkeypatch.setattr(device.backend, "_uploader", upload.Uploader(gpuproj.backends.CPU))


@pytest.mark.usefixtures("small_buffers")
@pytest.mark.parametrize("shape", [(1,), (1001,), (70, 31), (3, 400), (2, 3, 200)])
@pytest.mark.parametrize("layout", [np.asarray, np.asfortranarray, lambda a: a[..., ::-1], lambda a: a.astype(">i2")])
@pytest.mark.parametrize("dtype", [None, "float32"])
def test_any_array_arrives_whole(device, rng, shape, layout, dtype):
    array = layout(rng.integers(-999, 999, shape).astype(float))
    with device.xp.cuda.Stream(non_blocking=True):
        sent = device.backend.asarray(array, dtype)
        assert sent.dtype == (dtype or "float64") and np.array_equal(host(sent), array)


@pytest.mark.emulated
@pytest.mark.parametrize("sparse", [False, True])
def test_uploads_share_two_pinned_buffers(device, rng, sparse):
    device.backend.asarray(np.zeros(1 << 20))
    pinned, A = hostcuda().copies._pinned, rng.standard_normal((2300, 2300))
    before = set(pinned)
    sent = device.backend.csr(scipy.sparse.csr_array(A)).toarray() if sparse else device.backend.asarray(A)
    assert sum(block.size for address, block in pinned.items() if address not in before) < 1e5
    assert np.array_equal(host(sent), A)


def test_a_cone_on_a_gpu_keeps_its_only_copy_there():
    A, z = workloads.make("paper", 600)
    given = A.copy()
    gpuproj.Cone(A, "cuda").project(z)  # so that everything has been imported
    tracemalloc.start()
    cone = gpuproj.Cone(given, "cuda")
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < A.nbytes / 10
    given[...] = 0
    assert_right(cone.project(z), A, z)
    assert_right(cone.project(z, device="cpu"), A, z)
    for view in cone, cone.dual():
        stored = pickle.dumps(view)
        assert b"cupy" not in stored
        assert_close(pickle.loads(stored).project(z, device="cpu").point, view.project(z).point)
