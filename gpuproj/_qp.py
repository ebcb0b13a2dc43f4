"""The nonnegative QP (4) and the LCP (5), which are solved as projections."""

from __future__ import annotations

import math
from typing import Any, Unpack, overload

import numpy as np

from . import backends
from ._results import QPResult
from .backends.base import EPS, Backend
from .backends.finite import check_finite
from .backends.types import Array, is_single
from .engine import quadratic, route
from .inputs import arrays, call
from .inputs.advice import warn_of_failures
from .inputs.options import Options
from .inputs.types import ArrayInput, CudaArray, QPKeywords, QPStart, SparseLike
from .operators.scaling import reciprocal
from .problem import judge
from .problem.quadratic import Quadratic

_SINGLE_EPS = 2.0**-23
_BYTES_PER_ENTRY = 64  # of Q: the copies that are alive while it is checked and factored
_MOST_IDLE_TERM = 100  # times the largest term of a variable that moves
_QP = call.Caller("b")


def _square_matrix(Q: object) -> Array:
    if arrays.is_sparse(Q):
        backends.home_of(Q).require_memory(8 * math.prod(Q.shape), "A dense copy of Q")
        Q = Q.toarray()
    Q = arrays.real_array(Q, "Q")
    if Q.ndim != 2 or Q.shape[0] != Q.shape[1]:
        raise ValueError(f"Q must be a square matrix, but has shape {Q.shape}")
    return Q


def _residual(backend: Backend, Q: Quadratic, b: Array, x: Array, y: Array) -> Array:
    """Return the projected gradient, for a unit diagonal, relative to the terms that cancel in it.

    A huge multiplier of a variable that stays at zero may not hide the error of the others.
    """
    terms = (abs(b) + backend.matmul(x, abs(Q.matrix))) * Q.scale
    counts = (x > 0) | (y < 0)
    terms = backend.xp.minimum(terms, _MOST_IDLE_TERM * (terms * counts).max(axis=1, keepdims=True))
    scale = reciprocal(backend, terms.max(axis=1))[:, None]
    return backend.kkt_residual(x, y * Q.scale * scale) * reciprocal(backend, backend.squares(terms * scale, 1) ** 0.5)


def _refuse_unbounded(is_unbounded: Array, batch: tuple[int, ...]) -> None:
    if not is_unbounded.any():
        return
    which = "The problem"
    if batch:
        first = ", ".join(map(str, np.unravel_index(int(is_unbounded.argmax()), batch)))
        which = f"The problem for b[{first}], the first of {int(is_unbounded.sum())} out of {len(is_unbounded)},"
    raise ValueError(
        f"{which} is unbounded: Q is zero, to within rounding, along a nonnegative direction in which b'x falls. "
        "So the QP has no minimum and the LCP no solution. Adding a small multiple of the identity to Q gives it one."
    )


@overload
def solve_qp(Q: ArrayInput | SparseLike, b: CudaArray, **options: Unpack[QPKeywords]) -> QPResult[Any, Any, Any]: ...
@overload
def solve_qp(Q: ArrayInput | SparseLike, b: ArrayInput, **options: Unpack[QPKeywords]) -> QPResult: ...
def solve_qp(
    Q: ArrayInput | SparseLike,
    b: ArrayInput,
    *,
    method: str = "auto",
    device: str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    x0: QPStart | None = None,
    progress: bool = False,
) -> QPResult[Any, Any, Any]:
    """Minimise ``x'Qx / 2 + b'x`` over ``x >= 0``.

    Parameters
    ----------
    Q : (n, n) array
        Symmetric, to within rounding, and positive semidefinite.
    b : (n,) or (..., n) array
        One problem in each row.
    method, device, tol, max_iter, x0, progress
        As for `project`. `tol` bounds the error of x in the norm of Q, and also the residual.

    Returns
    -------
    QPResult

    Raises
    ------
    ValueError
        If Q is not symmetric or is indefinite, or if a problem is unbounded.
    """
    backends.check_device_name(device)
    Q, b = _square_matrix(Q), arrays.real_array(b, "b")
    arrays.check_points(b.shape, Q.shape, "b", "Q")
    n, batch, home = len(Q), b.shape[:-1], backends.home_of(b)
    single = is_single(Q) and is_single(b)
    tol = Options(tol=tol).tolerance(single)
    options = Options(method, tol=tol, max_iter=max_iter, progress=progress)
    with home.active():
        b = b.reshape(math.prod(batch), n)
    x0 = arrays.start(x0.x if isinstance(x0, QPResult) else x0, (*batch, n))
    backend = route.place(arrays.generators(Q), device, b)
    xp = backend.xp
    with backend.active():
        backend.require_memory(_BYTES_PER_ENTRY * n * n, "Factoring Q")
        precision = _SINGLE_EPS if is_single(Q) else EPS
        noise = judge.qp_slope_noise(_SINGLE_EPS if is_single(b) else precision, tol)
        Q, b = (xp.ascontiguousarray(backend.asarray(array, "float64")) for array in (Q, b))
        check_finite("b", b.reshape(*batch, n))
        check_finite("Q", Q)
        checked = Quadratic(backend, Q, precision) if n else None
        problem = call.describe(Q, b, options, x0, caller=_QP)
        if checked is None or not b.size:
            found = route.solve(problem)  # which gives empty arrays of the right shapes
        else:
            found, is_unbounded = quadratic.solve(checked, problem, noise)
            _refuse_unbounded(is_unbounded, batch)
            Q = checked.matrix
        x = found.coefficients.astype("float32").astype("float64") if single else found.coefficients
        y = backend.matmul(x, Q.T) + b
        residual = _residual(backend, checked, b, x, y) if checked and b.size else found.residual
        dtype = "float32" if single else "float64"
        fields = [array.astype(dtype, copy=False) for array in (x, y, backend.dots(x, y + b) / 2, residual)]
        fields += [judge.qp_is_certified(found.converged, residual, tol), found.iterations]
        if home is not backend:
            backend.synchronize()
    with home.active():
        x, y, objective, residual, converged, iterations = (
            home.asarray(array).reshape(batch + array.shape[1:])[()] for array in fields
        )
    result = QPResult(x, y, objective, residual, converged, iterations, found.method)
    warn_of_failures(result, options)
    return result


@overload
def solve_lcp(Q: ArrayInput | SparseLike, b: CudaArray, **options: Unpack[QPKeywords]) -> QPResult[Any, Any, Any]: ...
@overload
def solve_lcp(Q: ArrayInput | SparseLike, b: ArrayInput, **options: Unpack[QPKeywords]) -> QPResult: ...
def solve_lcp(
    Q: ArrayInput | SparseLike,
    b: ArrayInput,
    *,
    method: str = "auto",
    device: str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    x0: QPStart | None = None,
    progress: bool = False,
) -> QPResult[Any, Any, Any]:
    """Find ``x >= 0`` with ``y = Qx + b >= 0`` and ``x'y = 0``, for a symmetric positive-semidefinite Q.

    These are the optimality conditions of `solve_qp`, whose arguments and result it shares.
    """
    return solve_qp(Q, b, method=method, device=device, tol=tol, max_iter=max_iter, x0=x0, progress=progress)
