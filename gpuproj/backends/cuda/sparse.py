"""Products with a CSR matrix by cuSPARSE. CuPy's own wrappers would describe all three operands anew each time."""

from __future__ import annotations

import threading

import cupy
import numpy as np
from cupy.cuda import cusparse, runtime
from cupyx.cusparse import DnMatDescriptor, DnVecDescriptor, SpMatDescriptor

from ..types import CsrMatrix

_ONE, _ZERO = np.ones(1), np.zeros(1)
_AS_IT_IS = cusparse.CUSPARSE_OPERATION_NON_TRANSPOSE


class _Described:
    """The product with one number of rows."""

    def __init__(self, matrix: CsrMatrix, rows: cupy.ndarray, out: cupy.ndarray) -> None:
        self.count, self._matrix = len(rows), SpMatDescriptor.create(matrix)
        if self.count == 1:
            self._rows, self._out = DnVecDescriptor.create(rows), DnVecDescriptor.create(out)
            self._point_at, self._multiply, measure = cusparse.dnVecSetValues, cusparse.spMV, cusparse.spMV_bufferSize
            forms, algorithm = [_AS_IT_IS], cusparse.CUSPARSE_MV_ALG_DEFAULT
        else:
            self._rows, self._out = DnMatDescriptor.create(rows.T), DnMatDescriptor.create(out.T)
            self._point_at, self._multiply, measure = cusparse.dnMatSetValues, cusparse.spMM, cusparse.spMM_bufferSize
            forms, algorithm = [_AS_IT_IS] * 2, cusparse.CUSPARSE_MM_ALG_DEFAULT
        operands = _ONE.ctypes.data, self._matrix.desc, self._rows.desc, _ZERO.ctypes.data, self._out.desc
        self._arguments = *forms, *operands, runtime.CUDA_R_64F, algorithm
        self._workspace_bytes = measure(cupy.cuda.device.get_cusparse_handle(), *self._arguments)

    def multiply(self, rows: cupy.ndarray, out: cupy.ndarray) -> None:
        self._point_at(self._rows.desc, rows.data.ptr)
        self._point_at(self._out.desc, out.data.ptr)
        workspace = cupy.cuda.alloc(
            self._workspace_bytes
        )  # it is not kept, since the next call may be on another stream
        self._multiply(cupy.cuda.device.get_cusparse_handle(), *self._arguments, workspace.ptr)


class SparseProduct(threading.local):
    """A `Cone` may be used by several threads at once, so each has its own descriptors."""

    def __init__(self, matrix: CsrMatrix) -> None:
        self._matrix = matrix
        self._described: _Described | None = None

    def __call__(self, rows: cupy.ndarray, out: cupy.ndarray | None = None) -> cupy.ndarray:
        out = cupy.empty((len(rows), self._matrix.shape[0])) if out is None else out
        if not (self._matrix.nnz and out.size):
            out.fill(0)
            return out
        rows = cupy.ascontiguousarray(rows, "float64")
        if self._described is None or self._described.count != len(rows):
            self._described = _Described(self._matrix, rows, out)
        self._described.multiply(rows, out)
        return out
