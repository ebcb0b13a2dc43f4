"""Describes the hardware, and says which devices give times that mean something."""

from __future__ import annotations

import contextlib
import platform
import re
import sys
from importlib import metadata
from pathlib import Path
from typing import Any

from .. import __version__, backends
from .._errors import DeviceError
from ..backends.base import Backend
from ..backends.cpu import threads


def gpu_name(backend: Backend) -> str:
    with backend.active():
        runtime = sys.modules["cupy"].cuda.runtime
        return str(runtime.getDeviceProperties(runtime.getDevice())["name"].decode())


def is_emulated(backend: Backend) -> bool:
    return backend is not backends.CPU and gpu_name(backend) == "hostcuda"


def timeable_devices() -> tuple[list[Backend], list[str]]:
    """Return the CPU and every real GPU, and what to tell the user of the others."""
    try:
        gpus = [backends.named(f"cuda:{index}") for index in range(backends.gpu_count())]
    except DeviceError as error:
        return [backends.CPU], [f"No GPU, so only the CPU is timed: {error}"]
    if any(map(is_emulated, gpus)):
        return [backends.CPU], ["No GPU, so only the CPU is timed: CuPy runs on hostcuda, whose times mean nothing."]
    return [backends.CPU, *gpus], [f"{gpu.name}: {gpu_name(gpu)}" for gpu in gpus]


def describe(*packages: str) -> dict[str, Any]:
    cpu = platform.processor() or platform.machine()
    with contextlib.suppress(OSError):
        if found := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            cpu = found[1]
    versions = {"gpuproj": __version__, "Python": platform.python_version()}
    for name in ("numpy", "scipy", "cupy", "cupy-cuda12x", "cupy-cuda13x", *packages):
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    gpus = [gpu_name(device) for device in timeable_devices()[0][1:]]
    return {"cpu": cpu, "threads": threads.count(), "gpus": gpus, "system": platform.system(), "versions": versions}
