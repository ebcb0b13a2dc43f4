"""Lets the arithmetic between two library calls be written once, in NumPy's terms, and yet be one launch on a GPU."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Concatenate, ParamSpec, TypeVar

if TYPE_CHECKING:
    from .base import Backend

Arguments = ParamSpec("Arguments")
Results = TypeVar("Results")


def fused(
    function: Callable[Concatenate[Backend, Arguments], Results],
) -> Callable[Concatenate[Backend, Arguments], Results]:
    """Mark a function that treats each point by itself. The CPU just calls it, and a GPU compiles it into a kernel.

    It takes and returns arrays, or tuples of them. A 1-D array has a number for each point and a 2-D array has a row,
    and either may have one for all. Numbers are passed to the kernel, so the function cannot branch on them, but it can
    on bools and None. An update such as `+=` may or may not reach the caller's array, so the caller must go on with
    what is returned. Of the backend it may use what the `Tracer` in `cuda/tracing.py` has, and the functions of `xp`
    that are listed there.
    """

    @functools.wraps(function)
    def call(backend: Backend, /, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Results:
        assert not keywords, "a fused function takes its arguments by position"
        return backend.run_fused(function, *arguments)

    return call
