"""Compiles the kernels and launches them on the current device and stream."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import get_type_hints

import cupy
import numpy as np

from ..state import per_point_fields
from ..types import Array
from .sources import source

WARP = 32
MAX_THREADS = 256
RESERVED_SHARED = 1024  # for the reductions
MAX_SHARED = 48 * 1024 - RESERVED_SHARED  # what every device grants without asking
_MAX_TILES = 1024
_ENTRIES_PER_THREAD = 4


@functools.cache
def _module(file: str, define: str) -> cupy.RawModule:
    return cupy.RawModule(code=source(f"{file}.cu"), options=("--std=c++17", f"-D{define}"))


@functools.cache
def _kernel(file: str, name: str, define: str) -> cupy.RawKernel:
    return _module(file, define).get_function(name)


@functools.cache
def most_shared(device: int) -> int:
    attribute = cupy.cuda.runtime.cudaDevAttrMaxSharedMemoryPerBlockOptin
    return max(int(cupy.cuda.runtime.deviceGetAttribute(attribute, device)) - RESERVED_SHARED, MAX_SHARED)


def block_size(width: int) -> int:
    return min(MAX_THREADS, max(1, -(-width // WARP)) * WARP)


def tiles(length: int) -> int:
    return max(1, min(_MAX_TILES, length // (MAX_THREADS * _ENTRIES_PER_THREAD)))


def real_of(array: Array) -> str:
    """Return the definition that compiles a file for this array's precision."""
    return "REAL=float" if array.dtype == "float32" else "REAL=double"


def _contiguous(array: cupy.ndarray) -> cupy.ndarray:
    if not array.flags.c_contiguous:
        raise AssertionError("a kernel was given a strided array, which it would misread")
    return array


@functools.cache
def _layout(record_type: type) -> np.dtype:
    """Each member of a struct is a double, an index_t or a pointer, as its field is declared; or a PerPoint."""
    scalars = {float: np.float64, int: np.int64, bool: np.int64}
    members = {name: (scalars.get(kind, np.uint64), ()) for name, kind in get_type_hints(record_type).items()}
    members |= dict.fromkeys(per_point_fields(record_type), (np.uint64, (2,)))  # type: ignore[arg-type]
    return np.dtype([(name, *member) for name, member in members.items()])


def _struct(record: tuple[Array | float, ...]) -> Array:
    layout = _layout(type(record))

    def member(value: Array | float, kind: np.dtype) -> object:
        if isinstance(value, int | float):
            return value
        address = _contiguous(value).data.ptr if value.size else 0
        return (address, value.size // len(value) if len(value) > 1 else 0) if kind.shape else address

    return np.array([tuple(member(value, layout[i]) for i, value in enumerate(record))], layout)


def _passed(argument: object) -> object:
    if isinstance(argument, tuple):
        return _struct(argument)
    if isinstance(argument, cupy.ndarray):
        return _contiguous(argument)
    return np.int32(argument) if isinstance(argument, bool) else argument


@dataclass(slots=True)
class _Launch:
    kernel: cupy.RawKernel
    blocks: int
    threads: int
    shared: int
    passed: tuple[object, ...]
    owners: tuple[object, ...]
    """A struct holds only addresses, so these keep its arrays alive."""

    def __call__(self, *leading: cupy.ndarray) -> None:
        self.kernel((self.blocks,), (self.threads,), (*map(_contiguous, leading), *self.passed), shared_mem=self.shared)


def prepared(
    file: str, name: str, blocks: int, threads: int, *arguments: object, define: str = "REAL=double", shared: int = 0
) -> Callable[..., None]:
    """Return a launch that can be made many times. Any arrays that it is called with go before these arguments.

    Python ints are passed as 64-bit integers, bools as ints, floats as doubles, and records as structs. None, or an
    empty array in a record, is a null pointer.
    """
    if not blocks:
        return lambda *leading: None
    kernel = _kernel(file, name, define)
    if shared > MAX_SHARED:  # it asks for all there is, since another thread may be about to launch with more
        kernel.max_dynamic_shared_size_bytes = most_shared(cupy.cuda.runtime.getDevice())
    return _Launch(kernel, blocks, threads, shared, tuple(map(_passed, arguments)), arguments)


def launch(file: str, name: str, blocks: int, threads: int, *arguments: object, define: str = "REAL=double") -> None:
    prepared(file, name, blocks, threads, *arguments, define=define)()


def prepared_tiled(name: str, like: Array, *arguments: object) -> Callable[..., None]:
    """Prepare a kernel of steps.cu over the rows of `like`, in its precision."""
    k, n = like.shape
    return prepared("steps", name, k * tiles(n), block_size(n), *arguments, n, tiles(n), define=real_of(like))


def launch_flat(file: str, name: str, threads: int, *arguments: object) -> None:
    launch(file, name, -(-threads // MAX_THREADS), MAX_THREADS, *arguments)
