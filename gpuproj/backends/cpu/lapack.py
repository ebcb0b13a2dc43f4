"""BLAS and LAPACK on parts of matrices, in calls that let other threads through.

SciPy's Python wrappers hold the GIL and copy a part of a matrix, so this calls the routines that it exports to Cython.
"""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from ..tiles import Routines, leading_dimension
from ..types import Array
from . import guest

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_capsule_address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


@functools.cache
def _routine(name: str) -> Callable[..., None]:
    capsule = cython_blas.__pyx_capi__.get(name) or cython_lapack.__pyx_capi__[name]
    return ctypes.CFUNCTYPE(None)(_capsule_address(capsule, _capsule_name(capsule)))


class CpuRoutines(Routines):
    def _call(self, name: str, cost: float, *arguments: str | float | Array | ctypes.c_int) -> None:
        is_single = any(isinstance(argument, np.ndarray) and argument.itemsize == 4 for argument in arguments)
        prefix, real = ("s", ctypes.c_float) if is_single else ("d", ctypes.c_double)
        passed: list[object] = []
        for argument in arguments:
            if isinstance(argument, np.ndarray):
                leading = ctypes.c_int(leading_dimension(argument))
                passed += [ctypes.c_void_p(argument.ctypes.data), ctypes.byref(leading)]
            elif isinstance(argument, int | float):
                passed.append(ctypes.byref(ctypes.c_int(argument) if isinstance(argument, int) else real(argument)))
            else:
                passed.append(argument.encode() if isinstance(argument, str) else ctypes.byref(argument))
        guest.before_blas(cost)
        _routine(prefix + name)(*passed)

    def _potrf(self, triangle: str, matrix: Array) -> Array:
        assert matrix.flags.writeable
        failed = ctypes.c_int(0)
        self._call("potrf", len(matrix) ** 3 / 6, triangle, len(matrix), matrix, failed)
        return np.array([failed.value])
