"""Runs a fused function as one kernel, which is compiled once for each kind of arguments."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import cupy

from ..base import Backend, T
from .launch import MAX_THREADS, block_size
from .sources import source
from .tracing import Columns, Kernel, Kind, Tracer, Value

_WIDEST = 1 << 16  # one block would take longer over a wider row than CuPy's separate launches do
_WIDEST_FOR_A_THREAD = 8  # so short a row would leave most of a warp idle
_OPTIONS = "--std=c++17", "--fmad=false"  # so that it rounds as NumPy does


class _Compiled(NamedTuple):
    kernel: cupy.RawKernel
    results: object
    """What the function returned when it was traced."""


def _mapped(change: Callable[..., object], tree: T) -> T:
    """Change each thing in some nested tuples, in order."""
    if not isinstance(tree, tuple) or isinstance(tree, Kind):
        return cast(T, change(tree))
    items = [_mapped(change, item) for item in tree]
    return cast(T, type(tree)(*items) if hasattr(tree, "_fields") else tuple(items))


class _Call:
    """Sorts the arguments into the kinds that decide the kernel, and the values that are passed to it."""

    def __init__(self, arguments: tuple[object, ...]) -> None:
        self.points = 1
        self.widths: list[int] = []
        self.passed: list[object] = []
        self.kinds = _mapped(self._kind, arguments)

    def _kind(self, argument: cupy.ndarray | float | str | None) -> object:
        if argument is None or isinstance(argument, bool | str):
            return argument
        if not isinstance(argument, cupy.ndarray):
            number = int(argument) if isinstance(argument, int) else float(argument)
            self.passed.append(number)
            return Kind(type(number))
        (points, width), (down, across) = (*argument.shape, 1)[:2], (*argument.strides, 0)[:2]
        if points != 1:
            assert self.points in (1, points), "the arguments of a fused function differ in their number of points"
            self.points = points
        if width != 1 and width not in self.widths:
            self.widths.append(width)
        self.passed += argument, 0 if points == 1 else down // argument.itemsize, across // argument.itemsize
        return Kind(argument.dtype, argument.ndim, None if width == 1 else self.widths.index(width))

    def allocate(self, result: Value | Columns | None) -> cupy.ndarray | None:
        if result is None:
            return None
        if isinstance(result, Columns):
            array = cupy.empty((self.points, len(result)), result[0].dtype)
        else:
            _, ndim, width = result.kind
            row = (1 if width is None else self.widths[width],) if ndim == 2 else ()
            array = cupy.empty((self.points, *row), result.dtype)
        self.passed.append(array)
        return array


@functools.cache
def _compiled(function: Callable[..., object], kinds: tuple[object, ...], widths: int, define: str) -> _Compiled:
    kernel, name = Kernel(widths), f"fused_{function.__name__.strip('_<>')}"
    results = function(Tracer(), *_mapped(lambda kind: kernel.input(kind) if isinstance(kind, Kind) else kind, kinds))
    _mapped(lambda result: None if result is None else kernel.output(result), results)
    return _Compiled(cupy.RawKernel(source("fused.cuh") + kernel.finished(name), name, (*_OPTIONS, define)), results)


def run(backend: Backend, function: Callable[..., T], arguments: tuple[object, ...]) -> T:
    call = _Call(arguments)
    widest = max(call.widths, default=1)
    if widest > _WIDEST or not call.points:
        return function(backend, *arguments)
    if widest <= _WIDEST_FOR_A_THREAD:
        define, blocks, threads = "-DSOLO", -(-call.points // MAX_THREADS), block_size(call.points)
    else:
        define, blocks, threads = "-DBLOCKS", call.points, block_size(widest)
    kernel, results = _compiled(function, call.kinds, len(call.widths), define)
    arrays = _mapped(call.allocate, results)
    kernel((blocks,), (threads,), (call.points, *call.widths, *call.passed))
    return cast(T, arrays)
