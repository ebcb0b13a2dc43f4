"""Private: finds the backend for a device name or an array. CuPy is imported only when a GPU is wanted."""

from __future__ import annotations

import functools
import re
import sys

from .._errors import DeviceError
from . import imported
from .base import Backend
from .cpu.backend import CpuBackend

CPU = CpuBackend()
_INSTALL = (
    'Install the "cuda13" extra of gpuproj, or "cuda12" if the driver is older than 580 or the GPU\'s compute '
    "capability is below 7.5 (see nvidia-smi)"
)


def check_device_name(device: object) -> None:
    if device is None:
        return
    if not isinstance(device, str):
        raise TypeError(f"device must be a string or None, not {type(device).__name__}")
    if device not in ("cpu", "auto") and not re.fullmatch(r"cuda(:[0-9]+)?", device):
        raise ValueError(f'unknown device {device!r}: use "cpu", "cuda", "cuda:N", "auto" or None')


def gpu_count() -> int:
    """Return the number of GPUs, which is at least one, or raise DeviceError saying what is missing."""
    try:
        import cupy
    except ImportError as error:
        cause = "is not installed" if error.name == "cupy" else f"does not load ({error})"
        raise DeviceError(f'device "cuda" needs CuPy, which {cause}. {_INSTALL}.') from None
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        count, detail = 0, f" ({error})"
    else:
        detail = ""
    if not count:
        raise DeviceError(
            f'device "cuda" needs an NVIDIA GPU and its driver: CuPy is installed but finds none{detail}. '
            'Install or update the NVIDIA driver, or use device="cpu".'
        )
    return int(count)


@functools.cache
def _gpu(index: int) -> Backend:
    try:
        from .cuda.backend import CudaBackend

        return CudaBackend(index)
    except (ImportError, RuntimeError, OSError) as error:
        raise DeviceError(f"CuPy sees a GPU but cannot use the CUDA libraries ({error}). {_INSTALL}.") from error


def named(device: str) -> Backend:
    """Return the backend for "cpu", "cuda" or "cuda:N"."""
    if device == "cpu":
        return CPU
    count = gpu_count()
    index = int(device[5:]) if ":" in device else sys.modules["cupy"].cuda.runtime.getDevice()
    if index >= count:
        raise DeviceError(f'device "{device}" does not exist: this machine has cuda:0 to cuda:{count - 1}')
    return _gpu(index)


def choose(device: str | None, *arrays: object) -> Backend:
    """Return the device that is named, or else the first GPU that holds one of the arrays, or else the CPU."""
    if device is not None and device != "auto":
        return named(device)
    return next((home for home in map(home_of, arrays) if home is not CPU), CPU)


def working_gpu() -> Backend | None:
    try:
        return named("cuda")
    except DeviceError:
        return None


def home_of(array: object) -> Backend:
    """Return the backend on which an array, a sparse matrix or a LinearOperator lives."""
    if imported.attribute("cupy", "ndarray") is None:
        return CPU
    cupy = sys.modules["cupy"]
    if isinstance(array, cupy.ndarray):
        return _gpu(array.device.id)
    if isinstance(home := getattr(array, "gpuproj_home", None), Backend):  # one of our own wrappers
        return home
    if any(kind.__module__.startswith("cupyx.") for kind in type(array).__mro__):
        data = getattr(array, "data", None)
        return home_of(data) if isinstance(data, cupy.ndarray) else named("cuda")
    return CPU
