"""How the CPU kernels are compiled."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar, cast

import numba
from numba.core.compiler import Compiler
from numba.core.types.misc import unliteral

from . import cache

Function = TypeVar("Function", bound=Callable[..., object])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}, "no_cfunc_wrapper": True}


class _Unoptimised(Compiler):
    """Leaves a function to be optimised as a part of the kernel that it is inlined into.

    Numba would optimise it, and then again inside each caller, which takes several times as long.
    """

    def define_pipelines(self) -> object:
        self.state.library = self.state.targetctx.codegen().create_library(self.state.func_id.func_qualname)
        self.state.library.enable_object_caching()
        self.state.library._optimize_final_module = lambda: None
        return super().define_pipelines()


def compiled(function: Function) -> Function:
    """Compile a kernel that Python calls."""
    kernel = numba.njit(**_OPTIONS)(function)
    try:
        kernel._cache = cache.KernelCache(function)
    except (RuntimeError, OSError):
        cache.failures.append("no folder for them is writable")
    return cast(Function, kernel)


def allocator(function: Function) -> Function:
    """Compile a function that only kernels call and that returns new arrays."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, pipeline_class=_Unoptimised, **_OPTIONS)(function))


def helper(function: Function) -> Function:
    """Compile a function that only kernels call and that neither allocates nor returns an array.

    It counts no references: on arrays that threads share, the atomic counts cost more than the arithmetic.
    """
    inlined = {"forceinline": True, "no_cpython_wrapper": True, "pipeline_class": _Unoptimised}
    dispatcher = numba.njit(_nrt=False, **inlined, **_OPTIONS)(function)
    if specialise := getattr(dispatcher, "get_call_template", None):
        # Numba would compile it once more for each constant that it is given, such as a count that starts at zero.
        dispatcher.get_call_template = lambda args, keywords: specialise(tuple(map(unliteral, args)), keywords)
    return cast(Function, dispatcher)
