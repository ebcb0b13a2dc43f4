"""Writes a fused function as a CUDA kernel, by calling it on stand-ins that note what is done with them.

A team of threads takes each point. `cupy.fuse` would not do, since it needs a cooperative launch for more than one sum.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

from ..base import T
from ..state import Box
from ..types import Array

_C_TYPES = {"float64": "double", "float32": "float", "int64": "index_t", "int32": "int", "bool": "bool"}
_ELEMENTWISE = {
    "add": "{} + {}",
    "subtract": "{} - {}",
    "multiply": "{} * {}",
    "divide": "{} / {}",
    "negative": "-{}",
    "absolute": "abs({})",
    "sqrt": "sqrt({})",
    "log": "log({})",
    "isfinite": "isfinite((double){})",
    "maximum": "greater_of({}, {})",
    "minimum": "lesser_of({}, {})",
    "less": "{} < {}",
    "less_equal": "{} <= {}",
    "greater": "{} > {}",
    "greater_equal": "{} >= {}",
    "equal": "{} == {}",
    "not_equal": "{} != {}",
    "bitwise_and": "{} & {}",
    "bitwise_or": "{} | {}",
    "invert": "!{}",
}
_WHOLE_POWERS = (2, 3)


class Kind(NamedTuple):
    """What a kernel needs to know of an array or a number."""

    dtype: np.dtype | type
    """A Python number has its own type, and gives way to that of an array."""
    ndim: int = 0
    width: int | None = None
    """Which of the call's widths its rows have. None means one number a point."""


class Value(NDArrayOperatorsMixin):
    """A stand-in for an array. If it has rows, it is computed anew in each loop that needs it, and never stored."""

    def __init__(self, kernel: Kernel, kind: Kind, code: str, operands: Sequence[Value] = ()) -> None:
        self.kernel, self.kind, self.dtype, self.operands = kernel, kind, np.dtype(kind.dtype), operands
        self.name = kernel.new_name()
        self.definition = f"const {_C_TYPES[self.dtype.name]} {self.name} = {code};"
        if kind.width is None:
            kernel.lines.append(self.definition)

    def __bool__(self) -> bool:
        raise TypeError("a fused function cannot branch on an array or a number")

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Value | float, out: tuple[Value] | None = None
    ) -> Value:
        if ufunc is np.power and isinstance(power := inputs[1], int) and power in _WHOLE_POWERS:
            return math.prod([self] * (power - 1), start=self)
        operands = [self.kernel.value(operand) for operand in inputs]
        is_logical = ufunc is np.invert
        if method != "__call__" or ufunc.__name__ not in _ELEMENTWISE or (is_logical and self.dtype != bool):
            raise TypeError(f"a fused function cannot use {ufunc.__name__} in this way")
        *taken, given = ufunc.resolve_dtypes((*(operand.kind.dtype for operand in operands), None))
        result = self.kernel.combine(_ELEMENTWISE[ufunc.__name__], operands, taken, given)
        return result if out is None else result.astype(out[0].dtype)

    def __array_function__(
        self, function: object, _: object, arguments: Sequence[Any], keywords: object
    ) -> Value | Columns:
        if function is np.stack and keywords == {"axis": 1}:
            return Columns(arguments[0])
        if function is not np.where:
            raise TypeError(f"a fused function cannot use {function}")
        condition, *choices = map(self.kernel.value, arguments)
        dtype = np.result_type(*(kind() if isinstance(kind := one.kind.dtype, type) else kind for one in choices))
        return self.kernel.combine("{} ? {} : {}", [condition, *choices], [np.dtype(bool), dtype, dtype], dtype)

    def __getitem__(self, index: object) -> Value:
        if index != (slice(None), None) or self.kind.ndim != 1:
            raise TypeError("a fused function can only index a number for each point, by [:, None]")
        return Value(self.kernel, self.kind._replace(ndim=2), self.name)

    def astype(self, dtype: DTypeLike, copy: bool = True) -> Value:
        return self.kernel.combine("{}", [self], [np.dtype(dtype)], np.dtype(dtype))

    def copy(self) -> Value:
        return self

    def _reduced(self, start: str, update: str, across_team: str, axis: int) -> Value:
        if axis != 1 or self.kind.ndim != 2:
            raise TypeError("a fused function can only reduce rows, along axis 1")
        kernel, kind = self.kernel, Kind(np.dtype("float64"), 1)
        if self.kind.width is None:
            return Value(kernel, kind, self.name)
        share = kernel.new_name()
        kernel.lines.append(f"double {share} = {start};")
        kernel.loop([self], [f"{share} = {update.format(share, f'(double){self.name}')};"])
        return Value(kernel, kind, f"{across_team}({share})")

    def sum(self, axis: int) -> Value:
        total = self._reduced("0", "{} + {}", "team_sum", axis)
        return total.astype(self.dtype if self.dtype.kind == "f" else "int64")

    def max(self, axis: int) -> Value:
        return self._reduced("-infinity()", "greater_of({}, {})", "team_greatest", axis).astype(self.dtype)

    def any(self, axis: int) -> Value:
        return (self != 0).sum(axis) > 0

    def all(self, axis: int) -> Value:
        return (self == 0).sum(axis) == 0


class Columns(list[Value]):
    """Numbers for each point, side by side. It can only be returned."""


class Tracer:
    """Stands in for the backend."""

    xp = np

    def run_fused(self, function: Callable[..., T], *arguments: object) -> T:
        return function(self, *arguments)

    def is_surely_zero(self, array: Value) -> bool:
        return False

    def dots(self, a: Value, b: Value) -> Value:
        return (a.astype("float64") * b).sum(axis=1)

    def squares(self, rows: Value, axis: int) -> Value:
        return (rows.astype("float64") ** 2).sum(axis)

    def kkt_residual(self, x: Array, gradient: Array, box: Box | None = None) -> Array:
        lower, upper = box or (0.0, math.inf)
        is_held = ((x <= lower) & (gradient >= 0)) | ((x >= upper) & (gradient <= 0))
        return np.sqrt(np.where(is_held, 0.0, gradient**2).sum(axis=1))


class Kernel:
    """The source of one kernel, as it grows.

    Its parameters are the number of points, the widths, the inputs and the outputs. An input array is a pointer and
    two strides, and an output is a pointer to a C-ordered array.
    """

    def __init__(self, widths: int) -> None:
        self.lines: list[str] = []
        self._parameters = ["index_t points", *(f"index_t width{i}" for i in range(widths))]
        self._names = 0
        self._stores: dict[int, list[tuple[str, Value]]] = {}

    def new_name(self) -> str:
        self._names += 1
        return f"v{self._names}"

    def value(self, operand: Value | float) -> Value:
        if isinstance(operand, Value):
            return operand
        if isinstance(operand, bool | np.bool_):
            return Value(self, Kind(np.dtype(bool)), str(operand).lower())
        code = str(operand).replace("inf", "infinity()").replace("nan", "not_a_number()")
        return Value(self, Kind(operand.dtype if isinstance(operand, np.generic) else type(operand)), code)

    def combine(self, template: str, operands: Sequence[Value], taken: Sequence[np.dtype], given: np.dtype) -> Value:
        widths = {operand.kind.width for operand in operands} - {None}
        ndims = {operand.kind.ndim for operand in operands}
        if len(widths) > 1 or ndims >= {1, 2}:
            raise ValueError("a fused function has combined arrays whose shapes do not match")
        casts = (f"({_C_TYPES[dtype.name]}){operand.name}" for operand, dtype in zip(operands, taken, strict=True))
        return Value(self, Kind(given, max(ndims), next(iter(widths), None)), template.format(*casts), operands)

    def loop(self, values: Sequence[Value], statements: Sequence[str]) -> None:
        """Add a pass over rows of one width."""
        needed: dict[str, str] = {}

        def define(value: Value) -> None:
            if value.kind.width is not None and value.name not in needed:
                for operand in value.operands:
                    define(operand)
                needed[value.name] = value.definition

        for value in values:
            define(value)
        body = (f"    {line}" for line in (*needed.values(), *statements))
        self.lines += [f"FOR_ENTRIES(j, width{values[0].kind.width}) {{", *body, "}"]

    def input(self, kind: Kind) -> Value:
        name, c_type = self.new_name(), _C_TYPES[np.dtype(kind.dtype).name]
        if isinstance(kind.dtype, type):
            self._parameters.append(f"{c_type} {name}")
            return Value(self, kind, name)
        self._parameters.append(f"const {c_type}* {name}, index_t {name}_down, index_t {name}_across")
        return Value(self, kind, f"{name}[point * {name}_down{'' if kind.width is None else f' + j * {name}_across'}]")

    def output(self, result: Value | Columns) -> None:
        name, values = self.new_name(), result if isinstance(result, Columns) else [result]
        self._parameters.append(f"{_C_TYPES[values[0].dtype.name]}* {name}")
        for column, value in enumerate(values):
            if value.kind.width is None:
                self.lines.append(f"if (team_rank() == 0) {name}[point * {len(values)} + {column}] = {value.name};")
            else:
                self._stores.setdefault(value.kind.width, []).append((name, value))

    def finished(self, name: str) -> str:
        for width, stores in self._stores.items():
            statements = [f"{output}[point * width{width} + j] = {value.name};" for output, value in stores]
            self.loop([value for _, value in stores], statements)
        body = "".join(f"    {line}\n" for line in self.lines)
        return f"KERNEL {name}({', '.join(self._parameters)}) {{\n    TAKE_POINT(point, points);\n{body}}}\n"
