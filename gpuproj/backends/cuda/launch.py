"""Compiles the kernels and launches them on the current device and stream."""

from __future__ import annotations

import functools
from typing import Any

import cupy
import numpy as np

from ..base import Array
from .sources import source

WARP = 32
MAX_THREADS = 256
MAX_SHARED = 47 * 1024  # what every device grants without asking, less the reductions' own
_MAX_TILES = 1024
_ENTRIES_PER_THREAD = 4


@functools.cache
def _module(file: str, define: str) -> Any:
    return cupy.RawModule(code=source(f"{file}.cu"), options=("--std=c++17", f"-D{define}"))


@functools.cache
def _kernel(file: str, name: str, define: str) -> Any:
    return _module(file, define).get_function(name)


def block_size(width: int) -> int:
    return min(MAX_THREADS, max(1, -(-width // WARP)) * WARP)


def tiles(length: int) -> int:
    return max(1, min(_MAX_TILES, length // (MAX_THREADS * _ENTRIES_PER_THREAD)))


def launch(
    file: str, name: str, blocks: int, threads: int, *arguments: Any, define: str = "REAL=double", shared: int = 0
) -> None:
    """Pass Python ints as 64-bit integers, bools as ints, floats as doubles and None as a null pointer."""
    if not all(argument.flags.c_contiguous for argument in arguments if isinstance(argument, cupy.ndarray)):
        raise AssertionError(f"{name} was given a strided array, which it would misread")
    passed = tuple(np.int32(argument) if isinstance(argument, bool) else argument for argument in arguments)
    if blocks:
        _kernel(file, name, define)((blocks,), (threads,), passed, shared_mem=shared)


def launch_tiled(name: str, like: Array, *arguments: Any) -> None:
    """Launch a kernel of steps.cu over the rows of `like`, in its precision."""
    k, n = like.shape
    define = "REAL=float" if like.dtype == "float32" else "REAL=double"
    launch("steps", name, k * tiles(n), block_size(n), *arguments, n, tiles(n), define=define)


def launch_flat(file: str, name: str, threads: int, *arguments: Any) -> None:
    launch(file, name, -(-threads // MAX_THREADS), MAX_THREADS, *arguments)
