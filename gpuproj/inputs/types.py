"""The types of what users pass. They name neither CuPy nor Dask, so they work where those are not installed."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias, TypedDict

from numpy.typing import ArrayLike

from .._results import Iterate, Projection, QPResult
from ..backends.types import LinearOperator, Shaped

CuPyArray: TypeAlias = Any
"""CuPy has no static types."""


class CudaArray(Protocol):
    """An array in GPU memory. Results for it are CuPy arrays."""

    @property
    def __cuda_array_interface__(self) -> Mapping[str, object]: ...


class DLPackArray(Protocol):
    def __dlpack_device__(self) -> object: ...


class DaskArray(Protocol):
    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]: ...
    def __dask_graph__(self) -> object: ...


class SparseLike(Shaped, Protocol):
    def tocsr(self) -> object: ...


ArrayInput: TypeAlias = ArrayLike | Sequence[object] | CudaArray | DLPackArray
MatrixInput: TypeAlias = ArrayInput | SparseLike | LinearOperator
Start: TypeAlias = ArrayInput | Projection[Any, Any, Any]
QPStart: TypeAlias = Start | QPResult[Any, Any, Any]
Callback: TypeAlias = Callable[[Iterate[Any, Any]], object]


class _SolverKeywords(TypedDict, total=False):
    method: str
    device: str | None
    tol: float | None
    max_iter: int | None
    progress: bool


class ProjectKeywords(_SolverKeywords, total=False):
    x0: Start | None
    callback: Callback | None


class QPKeywords(_SolverKeywords, total=False):
    x0: QPStart | None
