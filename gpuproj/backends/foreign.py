"""Takes the GPU arrays of other libraries as CuPy arrays, once the work that fills them is certain to come first."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

from . import gpu_count
from .types import Array

_DLPACK_CUDA, _DLPACK_MANAGED = 2, 13


def device_array(value: Any) -> Array | None:  # noqa: ANN401 - it is known only by the protocols that it offers
    """Return a CuPy view of GPU memory, on the device that holds it, or None if the value lives on the host."""
    kind, index = value.__dlpack_device__() if hasattr(value, "__dlpack_device__") else (None, None)
    by_dlpack = kind in (_DLPACK_CUDA, _DLPACK_MANAGED)
    if not by_dlpack and not hasattr(value, "__cuda_array_interface__"):
        return None
    gpu_count()
    cupy = sys.modules["cupy"]
    if isinstance(value, cupy.ndarray):
        return value
    if by_dlpack:
        try:
            with cupy.cuda.Device(index if kind == _DLPACK_CUDA else None):
                return cupy.from_dlpack(value)  # the producer makes our stream wait for its own
        except BufferError:
            if not hasattr(value, "__cuda_array_interface__"):
                raise
    return _by_interface(value)


def _by_interface(value: Any) -> Array:  # noqa: ANN401
    cupy, interface = sys.modules["cupy"], value.__cuda_array_interface__
    address = interface["data"][0]
    index = cupy.cuda.runtime.pointerGetAttributes(address).device if address else -1
    with cupy.cuda.Device(index if index >= 0 else None) as device:
        if "stream" not in interface:  # any stream may still be writing
            device.synchronize()
        return cupy.asarray(value)


@contextlib.contextmanager
def on_stream(index: int, handle: int) -> Iterator[None]:
    """Make a device and another library's stream on it the current ones."""
    gpu_count()
    cuda = sys.modules["cupy"].cuda
    with cuda.Device(index), cuda.Stream.from_external(SimpleNamespace(__cuda_stream__=lambda: (0, handle))):
        yield
