"""A drop-in replacement for scipy.optimize.nnls."""

from __future__ import annotations

import contextlib
import operator
from dataclasses import replace
from typing import Any, TypeGuard, cast, overload

import numpy as np
from numpy.typing import NDArray

from . import backends
from ._errors import ConvergenceError, NotFinite, warn
from ._results import Projection
from .backends.finite import not_finite
from .backends.types import REAL_KINDS, Array
from .engine import plan, route
from .engine.solution import Solution
from .inputs import arrays, blocked, call, labelled
from .inputs.advice import failure_message
from .inputs.alignment import Alignment
from .inputs.options import Options
from .inputs.types import CudaArray, CuPyArray, MatrixInput, PointsInput
from .problem.description import Caller, Problem
from .problem.generators import DenseGenerators

_NNLS = Caller[Solution]("b", wants_parts=False, allows_single=False)
_DEFAULTS = Options()


def _as_scipy_reads(value: object, name: str) -> object:
    """SciPy parses numbers out of text, and raises ValueError where it cannot."""
    if isinstance(value, list | tuple | np.ndarray) and not isinstance(value, np.ma.MaskedArray):
        try:
            if (array := np.asarray(value)).dtype.kind in "USO":
                return np.asarray(value, np.float64)
        except ValueError as error:
            raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from None
        if not arrays.has_masked_rows(value):  # those are refused later
            return array
    return value


def _is_plain(value: object) -> TypeGuard[Array]:
    """Most calls have such arrays, and a small solve takes less time than reading any other kind."""
    return type(value) is np.ndarray and value.dtype.kind in REAL_KINDS


def _read(A: MatrixInput, b: PointsInput) -> tuple[Any, Array]:
    if labelled.any_has_labels(A) and labelled.any_has_labels(b):
        given = Alignment(labelled.unwrapped(A), labelled.transposed(b), ("A", "b"))
        A, b = given.matrix, given.points.T
    if blocked.is_blocked(A := blocked.matrix(A)) and arrays.is_dask(b):
        return A, cast(Array, b)
    if arrays.is_sparse(b):
        return _as_scipy_reads(A, "A"), b.toarray() if b.shape[1:] in ((), (1,)) else cast(Array, b)
    return _as_scipy_reads(A, "A"), arrays.real_array(_as_scipy_reads(b, "b"), "b")


def _points_in_rows(shape: tuple[int, ...], b: Array) -> Array:
    """Check b against the shape of A, in SciPy's words."""
    if len(shape) != 2:
        raise ValueError(f"Expected a 2D array, but the shape of A is {shape}")
    if b.ndim not in (1, 2):
        raise ValueError(
            f"Expected a 1D array, or a 2D array with right-hand sides in columns, but the shape of b is {b.shape}"
        )
    if shape[0] != b.shape[0]:
        raise ValueError(
            f"Incompatible dimensions. The first dimension of A is {shape[0]}, while the shape of b is {b.shape}"
        )
    return b if b.ndim == 1 else b.T[0] if b.shape[1] == 1 else b.T


def _best_projection(problem: Problem, found: Solution) -> Projection:
    """Add `point` and `polar` to what was found, for the error to carry. They are None if there is no room for them."""
    with backends.home_of(problem.z).active():
        x0 = found.coefficients.reshape(len(problem.z), -1)
    with contextlib.suppress(MemoryError):
        parts = cast(Solution, route.solve(replace(problem, x0=x0, wants_parts=True, method=plan.NO_STEPS, max_iter=0)))
        found = replace(found, point=parts.point, polar=parts.polar)
    return found.projection()


def _retry_or_raise(A: object, points: Array, found: Solution, options: Options) -> Solution:
    problem = None if blocked.is_blocked(A := blocked.matrix(A)) else call.describe(A, points, options, caller=_NNLS)
    if options.max_iter and problem and isinstance(problem.generators, DenseGenerators):
        # Our iterations are not SciPy's, so before giving up take the very pivots that it would.
        second = cast(Solution, route.solve(replace(problem, method=plan.SCIPY_PIVOTS)))
        if second.all_converged:
            return second
    cause = "Maximum number of iterations reached. " if options.max_iter is not None else ""
    message = f"{cause}{failure_message(found, options)}".replace("max_iter", "maxiter")
    raise ConvergenceError(message, _best_projection(problem, found) if problem else found.projection())


def _limit(maxiter: int | None) -> int | None:
    if not maxiter:
        return None
    try:
        return max(operator.index(maxiter), 0)
    except TypeError:
        raise TypeError(f"maxiter must be an integer or None, not {type(maxiter).__name__}") from None


@overload
def nnls(
    A: MatrixInput, b: CudaArray, maxiter: int | None = None, *, device: str | None = None, atol: float | None = None
) -> tuple[CuPyArray, float | CuPyArray]: ...
@overload
def nnls(
    A: MatrixInput, b: PointsInput, maxiter: int | None = None, *, device: str | None = None, atol: float | None = None
) -> tuple[NDArray[np.float64], float | NDArray[np.float64]]: ...
def nnls(
    A: MatrixInput, b: PointsInput, maxiter: int | None = None, *, device: str | None = None, atol: float | None = None
) -> tuple[Array, float | Array]:
    """Solve ``argmin |Ax - b|`` for ``x >= 0``, in float64.

    Parameters
    ----------
    A : (m, n) array, sparse matrix, LinearOperator or Dask array
    b : (m,) or (m, k) array, or (m, k) sparse matrix
        Right-hand sides in columns. As in SciPy, shape (m, 1) is read as (m,).
    maxiter : int, optional
        The most iterations for a right-hand side. A value that suffices in SciPy suffices here.
    device : str, optional
        As for `project`.
    atol : float, optional
        Ignored, with a DeprecationWarning, as in SciPy 1.17.

    Returns
    -------
    x : (n,) or (n, k) array
    rnorm : float or (k,) array
        ``|Ax - b|``.

    Raises
    ------
    ConvergenceError
        A RuntimeError, if the answer is not certified. Its `result` is the best `Projection` found.

    Examples
    --------
    >>> x, rnorm = gpuproj.nnls([[1, 0], [0, 1]], [[2, 3], [-1, 4]])  # two right-hand sides, in columns
    >>> x
    array([[2., 3.],
           [0., 4.]])
    """
    if atol is not None:
        warn("Arguments {'atol'} are deprecated: atol has no effect, so remove it", DeprecationWarning)
    options = _DEFAULTS if maxiter is None and device is None else Options(device=device, max_iter=_limit(maxiter))
    matrix, columns = (A, b) if _is_plain(A) and _is_plain(b) else _read(A, b)
    points = _points_in_rows(getattr(matrix, "shape", None) or np.asarray(matrix).shape, columns)
    try:
        found = call.solve(_NNLS, matrix, points, options)
    except NotFinite as error:
        first = error
        if error.name == "b":  # its points are in columns
            is_dense = not (arrays.is_dask(columns) or arrays.is_sparse(columns))
            first = not_finite("b", columns) if is_dense else NotFinite("b", error.index[::-1], error.value)
        raise ValueError(f"{first}: array must not contain infs or NaNs") from None  # SciPy's words, for its callers
    if not found.all_converged:
        found = _retry_or_raise(matrix, points, found, options)
    if points.ndim == 1:
        return found.coefficients, float(found.distance)
    return found.coefficients.T, found.distance
