"""gpuproj info"""

from __future__ import annotations

import argparse

from .. import backends
from .._bench.machine import describe, gpu_name, is_emulated
from .._errors import DeviceError
from .._project import project
from ..backends.base import format_bytes
from ..backends.cpu.compiled import kernels


def _gpu_status(device: str) -> str:
    try:
        backend = backends.named(device)
        project([[1.0, 0.5], [0.0, 1.0]], [1.0, 2.0], method="picard2", device=device)
    except Exception as error:  # noqa: BLE001 - whatever stops a GPU is what this command is there to report
        return f"does not work: {error}"
    with backend.active():
        free = format_bytes(backend.free_bytes())
    return f"works ({gpu_name(backend)}, {free} free{'; an emulator, not a GPU' if is_emulated(backend) else ''})"


def run(options: argparse.Namespace) -> int:
    machine = describe()
    print(", ".join(f"{name} {version}" for name, version in machine["versions"].items()))
    print(f"cpu: works ({machine['cpu']}, {machine['threads']} threads, {kernels.instruction_set()} kernels)")
    try:
        count = backends.gpu_count()
    except DeviceError as error:
        print(f"cuda: not available: {error}")
        return 0
    for index in range(count):
        print(f"cuda:{index}: {_gpu_status(f'cuda:{index}')}")
    return 0
