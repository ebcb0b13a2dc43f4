"""GPU arrays of other libraries. On hostcuda, a missing wait for their streams raises."""

import pytest

import gpuproj
from gpuproj._bench import workloads
from tests.support import assert_close, assert_right, hostcuda

pytestmark = pytest.mark.cuda
A, Z = workloads.make("gauss", 12, points=3)


class Foreign:
    """A copy of a host array that a stream of its own, on the current device, is still making."""

    def __init__(self, xp, values):
        self.stream = xp.cuda.Stream(non_blocking=True)
        with self.stream:
            self.array = xp.asarray(values) + 0


class ByInterface(Foreign):
    @property
    def __cuda_array_interface__(self):
        with self.array.device, self.stream:
            return self.array.__cuda_array_interface__


class ByInterfaceWithoutStream(Foreign):
    @property
    def __cuda_array_interface__(self):
        interface = self.array.__cuda_array_interface__ | {"version": 2}
        del interface["stream"]
        return interface


class ByDLPack(Foreign):
    def __dlpack_device__(self):
        return self.array.__dlpack_device__()

    def __dlpack__(self, **options):
        with self.array.device, self.stream:
            return self.array.__dlpack__(**options)


class LikePyTorch(ByDLPack, ByInterfaceWithoutStream):
    pass


class DecliningDLPack(LikePyTorch):
    def __dlpack__(self, **options):
        raise BufferError("not this one")


KINDS = [ByInterface, ByInterfaceWithoutStream, ByDLPack, LikePyTorch, DecliningDLPack]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("index", [0, pytest.param(1, marks=pytest.mark.emulated)])
def test_they_come_in_finished_and_without_a_copy(device, kind, index):
    with device.xp.cuda.Device(index):
        matrix, points = kind(device.xp, A), kind(device.xp, Z)
    cone = gpuproj.Cone(matrix, copy=False)
    result = cone.project(points)
    assert_right(result, A, Z)
    assert result.point.device.id == index and device.xp.cuda.runtime.getDevice() == 0
    assert cone._generators.on(gpuproj.backends.named(f"cuda:{index}")).matrix.data.ptr == matrix.array.data.ptr


@pytest.mark.emulated
def test_dlpack_spares_the_host_a_wait(device):
    matrix = LikePyTorch(device.xp, A)
    with hostcuda().count() as counts:
        view = gpuproj.inputs.arrays.real_array(matrix, "A")
    assert counts.syncs == 0
    assert_close(view + 0, A)


@pytest.mark.parametrize("kind", KINDS)
def test_no_points(device, kind):
    assert gpuproj.project(A, kind(device.xp, Z[:0])).point.shape == (0, 12)


@pytest.mark.parametrize("index", [0, pytest.param(1, marks=pytest.mark.emulated)])
@pytest.mark.parametrize("is_default", [False, True])
def test_work_can_be_queued_on_another_library_s_stream(device, index, is_default):
    cuda = device.xp.cuda
    with cuda.Device(index):
        stream = cuda.Stream.null if is_default else cuda.Stream(non_blocking=True)
        with stream:
            points = device.xp.asarray(Z) + 0
    with gpuproj.backends.foreign.on_stream(index, stream.ptr):
        assert (cuda.runtime.getDevice(), cuda.get_current_stream().ptr) == (index, stream.ptr)
        assert_right(gpuproj.project(A, points), A, Z)
    assert (cuda.runtime.getDevice(), cuda.get_current_stream().ptr) == (0, 0)
