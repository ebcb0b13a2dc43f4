"""A drop-in replacement for scipy.optimize.nnls."""

from __future__ import annotations

import copy
import operator
from dataclasses import replace
from typing import Any

import numpy as np

from . import backends
from ._cones import Cone, failure_message
from ._errors import ConvergenceError, warn
from .backends.base import Array
from .engine.small import project_small
from .inputs import arrays as _inputs
from .inputs.options import Options


def _as_scipy_reads(value: Any, name: str) -> Any:
    """SciPy parses numbers out of text, and raises ValueError where it cannot."""
    if isinstance(value, list | tuple | np.ndarray) and not isinstance(value, np.ma.MaskedArray):
        try:
            if np.asarray(value).dtype.kind in "USO":
                return np.asarray(value, np.float64)
        except ValueError as error:
            raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from None
    return value


def _limit(maxiter: Any) -> int | None:
    if not maxiter:
        return None
    try:
        return max(operator.index(maxiter), 0)
    except TypeError:
        raise TypeError(f"maxiter must be an integer or None, not {type(maxiter).__name__}") from None


def nnls(
    A: Any, b: Any, *, maxiter: int | None = None, device: str | None = None, atol: float | None = None
) -> tuple[Array, Any]:
    """Solve ``argmin |Ax - b|`` for ``x >= 0``, in float64.

    Parameters
    ----------
    A : (m, n) array, sparse matrix or LinearOperator
    b : (m,) or (m, k) array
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
    """
    if atol is not None:
        warn("atol has no effect: remove it", DeprecationWarning)
    limit = _limit(maxiter)
    result = project_small(A, b, widen=True) if device in (None, "cpu") else None
    if result and (limit is None or result.iterations <= limit):
        return result.coefficients, float(result.distance)

    A = _as_scipy_reads(A, "A")
    b = _inputs.real_array(_as_scipy_reads(b, "b"), "b")
    if len(shape := getattr(A, "shape", None) or np.shape(A)) != 2:
        raise ValueError(f"Expected a 2D array, but the shape of A is {shape}")
    if b.ndim not in (1, 2):
        raise ValueError(
            f"Expected a 1D array, or a 2D array with right-hand sides in columns, but the shape of b is {b.shape}"
        )
    if shape[0] != len(b):
        raise ValueError(
            f"Incompatible dimensions. The first dimension of A is {shape[0]}, while the shape of b is {b.shape}"
        )
    points = b.T[0] if b.shape[1:] == (1,) else b.T

    options = Options(max_iter=limit)
    try:
        cone = Cone(A, device, copy=False)
        result = cone._solve(points, options, name="b", internal=True)
    except _inputs.NotFinite as error:
        raise ValueError(f"{error}: array must not contain infs or NaNs") from None  # SciPy's words, for its callers
    message = failure_message(result, options)
    if message and options.max_iter and not (_inputs.is_sparse(A) or _inputs.is_linear_operator(A)):
        # Our iterations are not SciPy's, so before giving up take the very pivots that it would.
        second = cone._solve(points, replace(options, scipy_pivots=True), name="b", internal=True)
        if not failure_message(second, options):
            result, message = second, None
    if message:
        cause = "Maximum number of iterations reached. " if options.max_iter is not None else ""
        raise ConvergenceError(
            cause + message.replace("max_iter", "maxiter"), copy.copy(result)
        )  # a copy is done with b
    with backends.home_of(b).active():
        return result.coefficients.T, float(result.distance) if points.ndim == 1 else result.distance
