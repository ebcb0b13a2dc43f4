"""How the CPU kernels are compiled."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import TypeVar, cast

import numba

from .cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., object])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}, "no_cfunc_wrapper": True}


def compiled(function: Function) -> Function:
    """Compile a kernel that Python calls."""
    kernel = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(RuntimeError, OSError):  # no folder for the cache is writable
        kernel._cache = KernelCache(function)
    return cast(Function, kernel)


def allocator(function: Function) -> Function:
    """Compile a function that only kernels call and that returns new arrays."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def helper(function: Function) -> Function:
    """Compile a function that only kernels call and that neither allocates nor returns an array.

    It counts no references: on arrays that threads share, the atomic counts cost more than the arithmetic.
    """
    return cast(Function, numba.njit(_nrt=False, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))
