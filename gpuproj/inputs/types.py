"""The types of what users pass. They name neither CuPy nor Dask, so they work where those are not installed."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias, TypedDict

from numpy.typing import ArrayLike

from .._results import Iterate, LSQResult, Projection, QPResult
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


class LabelledArray(Protocol):
    """A DataFrame, a Series or a DataArray."""

    @property
    def loc(self) -> object: ...


class SparseLike(Shaped, Protocol):
    def tocsr(self) -> object: ...


class SciPyBounds(Protocol):
    @property
    def lb(self) -> object: ...
    @property
    def ub(self) -> object: ...


class SciPyConstraint(SciPyBounds, Protocol):
    @property
    def A(self) -> object: ...


ArrayInput: TypeAlias = ArrayLike | Sequence[object] | CudaArray | DLPackArray
PointsInput: TypeAlias = ArrayInput | SparseLike
MatrixInput: TypeAlias = ArrayInput | SparseLike | LinearOperator
Start: TypeAlias = ArrayInput | Projection[Any, Any, Any]
QPStart: TypeAlias = Start | QPResult[Any, Any, Any]
LSQStart: TypeAlias = Start | LSQResult[Any, Any, Any] | DaskArray
Numbers: TypeAlias = ArrayInput | DaskArray
Bounds: TypeAlias = Sequence[Numbers | None] | SciPyBounds
StoredInput: TypeAlias = Numbers | SparseLike
Constraint: TypeAlias = tuple[StoredInput, Numbers | None, Numbers | None] | SciPyConstraint
Constraints: TypeAlias = Constraint | Sequence[Constraint]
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


class LCPKeywords(_SolverKeywords, total=False):
    x0: QPStart | None


class QPKeywords(LCPKeywords, total=False):
    bounds: Bounds
    total: Numbers | None
    constraints: Constraints | None


class FitKeywords(_SolverKeywords, total=False):
    bounds: Bounds
    total: Numbers | None
    constraints: Constraints | None
    weights: Numbers | None
    penalty: StoredInput | None
    l1: Numbers
    nan_policy: str
    x0: LSQStart | None


class LSQKeywords(FitKeywords, total=False):
    ridge: Numbers


class IsotonicKeywords(TypedDict, total=False):
    at: ArrayInput | None
    bounds: Bounds | None
    axis: int
    device: str | None
