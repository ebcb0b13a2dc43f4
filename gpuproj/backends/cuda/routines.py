"""cuBLAS and cuSOLVER on parts of matrices, which CuPy's own wrappers would copy."""

from __future__ import annotations

import cupy
import numpy as np
from cupy.cuda import cublas, cusolver

from ..tiles import Routines, leading_dimension
from ..types import Array

_OPERATIONS = {"N": cublas.CUBLAS_OP_N, "T": cublas.CUBLAS_OP_T}
_TRIANGLES = {"L": cublas.CUBLAS_FILL_MODE_LOWER, "U": cublas.CUBLAS_FILL_MODE_UPPER}
_SIDES = {"L": cublas.CUBLAS_SIDE_LEFT, "R": cublas.CUBLAS_SIDE_RIGHT}
_DIAGONALS = {"N": cublas.CUBLAS_DIAG_NON_UNIT}
_LETTERS = {
    "gemm": (_OPERATIONS, _OPERATIONS),
    "syrk": (_TRIANGLES, _OPERATIONS),
    "trsm": (_SIDES, _TRIANGLES, _OPERATIONS, _DIAGONALS),
}


def _prefix(matrix: cupy.ndarray) -> str:
    return "s" if matrix.dtype == "float32" else "d"


class CudaRoutines(Routines):
    def _call(self, name: str, cost: float, *arguments: str | float | cupy.ndarray) -> None:
        like = next(argument for argument in arguments if isinstance(argument, cupy.ndarray))
        meanings, passed, scalars = iter(_LETTERS[name]), [], []
        for argument in arguments:
            if isinstance(argument, str):
                passed.append(next(meanings)[argument])
            elif isinstance(argument, float):
                scalars.append(np.array(argument, like.dtype))
                passed.append(scalars[-1].ctypes.data)
            elif isinstance(argument, int):
                passed.append(argument)
            else:
                passed += argument.data.ptr, leading_dimension(argument)
        getattr(cublas, _prefix(like) + name)(cupy.cuda.device.get_cublas_handle(), *passed)

    def _potrf(self, triangle: str, matrix: cupy.ndarray) -> Array:
        """Unlike `cupy.linalg.cholesky`, this makes no copy and does not wait."""
        name, failed = f"{_prefix(matrix)}potrf", cupy.empty(1, "int32")
        handle = cupy.cuda.device.get_cusolver_handle()
        arguments = handle, _TRIANGLES[triangle], len(matrix), matrix.data.ptr, leading_dimension(matrix)
        workspace = cupy.empty(getattr(cusolver, f"{name}_bufferSize")(*arguments), matrix.dtype)
        getattr(cusolver, name)(*arguments, workspace.data.ptr, len(workspace), failed.data.ptr)
        return failed
