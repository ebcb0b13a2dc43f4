"""A Cholesky factorisation that lets Ctrl-C and other threads through.

SciPy's Python wrappers hold the GIL and copy a part of a matrix, so this calls the routines that it exports to Cython.
"""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from ..types import Array
from . import guest

_CALL_COST = 1e10  # multiply-adds that Ctrl-C may have to wait for
_BLOCK = 1024  # rows of the factor that are found at once, if the whole is too much for one call

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_capsule_address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


@functools.cache
def _routine(name: str) -> Callable[..., None]:
    capsule = cython_blas.__pyx_capi__.get(name) or cython_lapack.__pyx_capi__[name]
    return ctypes.CFUNCTYPE(None)(_capsule_address(capsule, _capsule_name(capsule)))


def _call(name: str, cost: float, dtype: np.dtype, *arguments: bytes | float | Array | ctypes.c_int) -> None:
    """An array is a part of a Fortran-ordered matrix, and is passed with its leading dimension."""
    prefix, real = ("s", ctypes.c_float) if dtype == np.float32 else ("d", ctypes.c_double)
    passed: list[object] = []
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            leading = max(argument.strides[1] // argument.itemsize, len(argument), 1)
            passed += [ctypes.c_void_p(argument.ctypes.data), ctypes.byref(ctypes.c_int(leading))]
        elif isinstance(argument, int | float):
            passed.append(ctypes.byref(ctypes.c_int(argument) if isinstance(argument, int) else real(argument)))
        else:
            passed.append(argument if isinstance(argument, bytes) else ctypes.byref(argument))
    guest.before_blas(cost)
    _routine(prefix + name)(*passed)


def _eliminate(matrix: Array, size: int) -> None:
    """The first `size` columns are factored. Find the rest of their rows, and take those out of what remains."""
    corner, rows, rest, dtype = matrix[:size, :size], matrix[:size, size:], matrix[size:, size:], matrix.dtype
    width = max(1, int(_CALL_COST / (size * len(matrix))))
    for start in range(0, len(rest), width):
        strip = slice(start, start + width)
        part, cost = rows[:, strip], size * width * len(matrix)
        count = part.shape[1]
        _call("trsm", cost, dtype, b"L", b"U", b"T", b"N", size, count, 1.0, corner, part)
        _call("gemm", cost, dtype, b"T", b"N", start, count, size, -1.0, rows, part, 1.0, rest[:, strip])
        _call("syrk", cost, dtype, b"U", b"T", count, size, -1.0, part, 1.0, rest[strip, strip])


def factor_upper(matrix: Array) -> bool:
    """Overwrite the upper triangle of a Fortran-ordered matrix with its Cholesky factor. Return whether it has one."""
    assert matrix.flags.f_contiguous and matrix.flags.writeable
    failed = ctypes.c_int(0)
    while n := len(matrix):
        size = n if n**3 / 6 <= _CALL_COST else _BLOCK
        _call("potrf", size**3 / 6, matrix.dtype, b"U", size, matrix, failed)
        if failed:
            return False
        _eliminate(matrix, size)
        matrix = matrix[size:, size:]
    return True
