"""A missing wait between streams, devices or the host is found, and each way of waiting mends it."""

from collections.abc import Callable, Iterator

import cupy as cp
import cupyx
import numpy as np
import pytest
from cupy.cuda import Stream

from hostcuda import DeviceError

Work = Callable[[cp.ndarray], object]
READS = {
    "kernel": lambda a: a + 1,
    "library": lambda a: a @ a,
    "copy": lambda a: cp.empty_like(a).data.copy_from_device_async(a.data, a.nbytes),
}
WRITES = {
    "kernel": lambda a: cp.add(a, 1, out=a),
    "library": lambda a: cp.matmul(cp.full((4, 4), 3.0), cp.full((4, 4), 3.0), out=a),
    "sort": lambda a: a.ravel().sort(),
    "memset": lambda a: a.data.memset_async(0, a.nbytes),
    "upload": lambda a: a.set(np.zeros(a.shape), cp.cuda.get_current_stream()),
}


def poll(first: Stream, second: Stream) -> None:
    while not first.done:
        pass


WAITS = {
    "event": lambda first, second: second.wait_event(first.record()),
    "host, for the event": lambda first, second: first.record().synchronize(),
    "host, for the stream": lambda first, second: first.synchronize(),
    "host, for the device": lambda first, second: cp.cuda.Device().synchronize(),
    "host, by polling": poll,
}


def wait_for_all() -> None:
    for device in (0, 1):
        cp.cuda.Device(device).synchronize()


@pytest.fixture
def a() -> Iterator[cp.ndarray]:
    array = cp.arange(16.0, 0, -1).reshape(4, 4)
    wait_for_all()
    yield array
    wait_for_all()


@pytest.fixture
def pair() -> tuple[Stream, Stream]:
    return Stream(non_blocking=True), Stream(non_blocking=True)


def on(stream: Stream, work: Work, array: cp.ndarray) -> None:
    with stream:
        work(array)


@pytest.mark.parametrize("read", READS)
@pytest.mark.parametrize("write", WRITES)
@pytest.mark.parametrize("write_first", [False, True])
def test_a_missing_wait(a: cp.ndarray, pair: tuple[Stream, Stream], read: str, write: str, write_first: bool) -> None:
    first, second = (WRITES[write], READS[read]) if write_first else (READS[read], WRITES[write])
    on(pair[0], first, a)
    with pytest.raises(DeviceError, match=f"stream order: .* may still be {'writing' if write_first else 'reading'}"):
        on(pair[1], second, a)


@pytest.mark.parametrize("wait", WAITS)
def test_a_wait_covers_only_earlier_work(a: cp.ndarray, pair: tuple[Stream, Stream], wait: str) -> None:
    on(pair[0], WRITES["kernel"], a[0])
    WAITS[wait](*pair)
    on(pair[0], WRITES["kernel"], a[1])
    on(pair[1], READS["kernel"], a[0])
    with pytest.raises(DeviceError, match="stream order"):
        on(pair[1], READS["kernel"], a[1])


def test_reads_may_overlap(a: cp.ndarray, pair: tuple[Stream, Stream]) -> None:
    for stream in pair:
        with stream:
            assert (a @ a + a).get()[0, 0] == 600 + 16


def test_the_default_stream_waits_for_blocking_streams_alone(a: cp.ndarray, pair: tuple[Stream, Stream]) -> None:
    for stream in (Stream(), Stream.null, Stream(), Stream.null):
        on(stream, WRITES["kernel"], a)
    with pytest.raises(DeviceError, match="on the default stream of device 0 may still be writing"):
        on(pair[0], READS["kernel"], a)


def test_devices_do_not_wait_for_each_other(a: cp.ndarray) -> None:
    a += 1
    with cp.cuda.Device(1):
        with pytest.raises(DeviceError, match=r"device 1 reads memory that cupy_add.* device 0 may still be writing"):
            READS["copy"](a)
        a.device.synchronize()
        READS["copy"](a)


def test_a_stream_belongs_to_one_device(pair: tuple[Stream, Stream]) -> None:
    with cp.cuda.Device(1), pytest.raises(DeviceError, match="device 1 is current, but the work goes to stream"):
        cp.RawKernel('extern "C" __global__ void idle() {}', "idle").kernel((1,), (1,), (), stream=pair[0])


def test_an_array_is_dropped_while_another_stream_uses_it(a: cp.ndarray, pair: tuple[Stream, Stream]) -> None:
    temporary = a.copy()
    wait_for_all()
    on(pair[0], READS["kernel"], temporary)
    del temporary
    with pytest.raises(DeviceError, match="went back to the pool of the default stream"):
        a + 1


def test_a_download_to_pinned_memory_arrives_with_the_wait(a: cp.ndarray, pair: tuple[Stream, Stream]) -> None:
    pinned = cupyx.zeros_pinned(a.shape)
    a.get(pair[0], out=pinned, blocking=False)
    pair[1].synchronize()
    assert np.isnan(pinned).all()
    pair[0].synchronize()
    assert pinned.sum() == 136


def test_pinned_memory_is_changed_during_its_upload(a: cp.ndarray, pair: tuple[Stream, Stream]) -> None:
    pinned = cupyx.zeros_pinned(a.shape)
    a.set(pinned, pair[0])
    pinned += 1
    with pytest.raises(DeviceError, match="the host changed pinned memory"):
        pair[0].synchronize()


def test_pinned_memory_between_two_copies(a: cp.ndarray, pair: tuple[Stream, Stream]) -> None:
    pinned = cupyx.zeros_pinned(4)
    a[0].get(pair[0], out=pinned, blocking=False)
    with pytest.raises(DeviceError, match=r"memcpy .* reads memory that memcpy"):
        a[1].set(pinned, pair[1])
    a[1].set(pinned, pair[0])
    assert a[1].get(pair[0]).tolist() == [16, 15, 14, 13]
