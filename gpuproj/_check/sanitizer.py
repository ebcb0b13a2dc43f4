"""The third stage: NVIDIA's compute-sanitizer watches the smallest items of the first."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from .. import backends
from .._bench import machine
from . import answers, processes
from .items import Item, Skipped, Target, Wrong

_TOOLS = ("memcheck", "racecheck", "synccheck")
_FINISHED = "Every small item has passed."
_SHOWN_LINES = 40


def _program() -> str | None:
    toolkits = filter(None, (os.environ.get("CUDA_PATH"), os.environ.get("CUDA_HOME"), "/usr/local/cuda"))
    folders = [os.environ.get("PATH", ""), *(str(Path(toolkit, "bin")) for toolkit in toolkits)]
    return shutil.which("compute-sanitizer", path=os.pathsep.join(folders))


def _watch(target: Target, tool: str) -> None:
    if (program := _program()) is None:
        raise Skipped("compute-sanitizer is not installed")
    options = "--tool", tool, "--error-exitcode", "1", "--report-api-errors", "no"  # CuPy expects some calls to fail
    command = [program, *options, *processes.command(__name__, target.backend.name)]
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, errors="replace", check=False)
    if done.returncode or _FINISHED not in done.stdout:
        raise Wrong("\n".join([f"it ended with code {done.returncode}", *done.stdout.splitlines()[:_SHOWN_LINES]]))


def items(target: Target) -> Iterator[Item]:
    if target.is_gpu:
        yield from (Item(tool, partial(_watch, target, tool)) for tool in _TOOLS)


def _run_small_items(device: str) -> None:
    backend = backends.named(device)
    if not machine.is_emulated(backend):
        sys.modules["cupy"].cuda.set_allocator(None)  # a pool would hide an access beyond an array
    with backend.active():
        for item in answers.small_items(Target(backend, 0, machine.is_emulated(backend))):
            item.run()
    print(_FINISHED)


if __name__ == "__main__":
    _run_small_items(sys.argv[1])
