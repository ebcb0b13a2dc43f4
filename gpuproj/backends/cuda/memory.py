"""What the current allocator can still give, whether it is CuPy's pool, another pool, or a library's such as RMM."""

from __future__ import annotations

import math

import cupy
import numpy as np
from numpy.typing import DTypeLike


def _pool() -> cupy.cuda.MemoryPool | None:
    owner = getattr(cupy.cuda.get_allocator(), "__self__", None)
    return owner if isinstance(owner, cupy.cuda.MemoryPool | cupy.cuda.MemoryAsyncPool) else None


def free_bytes() -> int:
    """It leaves out whatever an allocator that is no pool of CuPy's has in reserve."""
    free, pool = int(cupy.cuda.runtime.memGetInfo()[0]), _pool()
    if pool is None:
        return free
    free += pool.free_bytes()
    return int(min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free)


def has_in_reserve(size: int) -> bool:
    """Only trying can tell that of such an allocator."""
    if _pool() is not None:
        return False
    try:
        cupy.cuda.alloc(size)
    except MemoryError:
        return False
    return True


class _Unshared:
    """A block that the pool gives back to the device once it is dropped.

    A pool would otherwise cut small arrays out of it. One of those that lives on keeps the whole block from the device,
    so that the next large array needs new memory.
    """

    def __init__(self, pool: cupy.cuda.MemoryPool, size: int) -> None:
        self._pool = pool
        pool.free_all_blocks()
        self.pointer = pool.malloc(size)

    def __del__(self) -> None:
        self.pointer = None
        self._pool.free_all_blocks()


def unshared(shape: tuple[int, ...], dtype: DTypeLike) -> cupy.ndarray:
    if not isinstance(pool := _pool(), cupy.cuda.MemoryPool):  # the others manage their own fragments
        return cupy.empty(shape, dtype)
    size = math.prod(shape) * np.dtype(dtype).itemsize
    block = _Unshared(pool, size)
    memory = cupy.cuda.UnownedMemory(block.pointer.ptr, size, block, block.pointer.device_id)
    return cupy.ndarray(shape, dtype, cupy.cuda.MemoryPointer(memory, 0))
