"""The nonnegative QP (4) and the LCP (5), as projections: with Q = LL', they project -inv(L) b onto the cone of L'."""

from __future__ import annotations

import math
from typing import Any, Unpack, overload

from . import backends
from ._results import QPResult
from .backends.base import EPS, Backend
from .backends.finite import check_finite
from .backends.types import Array, is_single
from .engine.route import place
from .engine.solution import Solution
from .inputs import arrays, call
from .inputs.advice import warn_of_failures
from .inputs.options import Options
from .inputs.types import ArrayInput, CudaArray, QPKeywords, QPStart, SparseLike
from .operators.scaling import reciprocal
from .problem import judge

_SINGLE_EPS = 2.0**-23
_ASYMMETRY_NOISE = 1000  # roundings, which the products that built Q may leave
_PIVOT_NOISE = 4 * EPS  # a squared pivot below this is rounding
_EIGENVALUE_NOISE = 10  # roundings for each row; an eigenvalue is negative only beyond that
_BYTES_PER_ENTRY = 40  # of Q: the copies that are alive while it is checked and factored
_SWAMPED = 100  # the distance over the point's largest entry, from which x has lost digits to the multipliers
_MULTIPLIER_LEFT = 1e-6  # of the largest: enough to hold a coefficient at zero when the rest is taken out
_QP = call.Caller("b")


def _square_matrix(Q: object) -> Array:
    if arrays.is_sparse(Q):
        backends.home_of(Q).require_memory(8 * math.prod(Q.shape), "A dense copy of Q")
        Q = Q.toarray()
    Q = arrays.real_array(Q, "Q")
    if Q.ndim != 2 or Q.shape[0] != Q.shape[1]:
        raise ValueError(f"Q must be a square matrix, but has shape {Q.shape}")
    return Q


def _factor(backend: Backend, Q: Array, precision: float) -> tuple[Array, Array]:
    """Return the root of Q's diagonal, and L for Q scaled by it to a unit diagonal."""
    xp = backend.xp
    check_finite("Q", Q)
    roots = xp.sqrt(abs(Q.diagonal()))
    scale = reciprocal(backend, roots)
    unit = Q * scale * scale[:, None]
    asymmetry = abs(unit - unit.T)
    if float(asymmetry.max()) > _ASYMMETRY_NOISE * precision:
        i, j = divmod(int(asymmetry.argmax()), len(Q))
        raise ValueError(f"Q is not symmetric: Q[{i}, {j}] is {float(Q[i, j])} but Q[{j}, {i}] is {float(Q[j, i])}")
    unit = xp.ascontiguousarray((unit + unit.T) / 2)
    factor = backend.cholesky(unit.copy())
    if factor is not None and float(factor.diagonal().min()) ** 2 > _PIVOT_NOISE:
        return roots, xp.tril(factor)
    if (
        not xp.isfinite(unit).all()
        or ((roots == 0) & (Q != 0).any(axis=1)).any()
        or float(backend.eigenvalues(unit)[0]) < -_EIGENVALUE_NOISE * len(Q) * precision
    ):
        raise ValueError("Q is indefinite: it has a negative eigenvalue, but must be positive definite")
    raise ValueError("Q is singular to working precision, but must be positive definite. If Q = A'A, use nnls(A, ...)")


def _residual(backend: Backend, Q: Array, roots: Array, b: Array, x: Array, y: Array) -> Array:
    """Return the projected gradient, for a unit diagonal, relative to the terms that cancel in it."""
    terms = (abs(b) + backend.matmul(x, abs(Q))) / roots
    scale = reciprocal(backend, terms.max(axis=1))[:, None]
    return backend.kkt_residual(x, y / roots * scale) * reciprocal(backend, backend.squares(terms * scale, 1) ** 0.5)


def _project(
    backend: Backend, roots: Array, factor: Array, Q: Array, b: Array, options: Options, x0: Array | None
) -> Solution:
    """Solve as a projection, and again for the problems whose multipliers swamp their solution.

    A projection is accurate relative to inv(L) b, which may be far longer than L'x. Taking most of the multipliers
    out of b shortens it, and leaves the solution alone provided that their coefficients stay at zero.
    """
    xp, cone = backend.xp, arrays.generators((factor * roots[:, None]).T)

    def solve(b: Array, x0: Array | None) -> Solution:
        return call.solve(cone, backend.triangular_solve(factor, -b / roots) if b.size else b, options, x0, caller=_QP)

    found = solve(b, x0)
    if not b.size:
        return found
    assert found.point is not None
    rows = xp.flatnonzero(found.converged & (found.distance > _SWAMPED * abs(found.point).max(axis=1)))
    if len(rows):
        x = found.coefficients[rows]
        y = xp.where(x > 0, 0.0, backend.matmul(x, Q.T) + b[rows]) / roots
        taken = xp.maximum(y - _MULTIPLIER_LEFT * abs(y).max(axis=1, keepdims=True), 0) * roots
        again = solve(b[rows] - taken, x)
        valid = judge.qp_shift_is_valid(again.converged, again.coefficients, taken)
        found.coefficients[rows] = xp.where(valid[:, None], again.coefficients, x)
    return found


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
        Symmetric and positive definite.
    b : (n,) or (..., n) array
        One problem in each row.
    method, device, tol, max_iter, x0, progress
        As for `project`. `tol` bounds the error of x in the norm of Q, and also the residual.

    Returns
    -------
    QPResult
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
    backend = place(arrays.generators(Q), device, b)
    xp = backend.xp
    with backend.active():
        backend.require_memory(_BYTES_PER_ENTRY * n * n, "Factoring Q")
        precision = _SINGLE_EPS if is_single(Q) else EPS
        Q, b = (xp.ascontiguousarray(backend.asarray(array, "float64")) for array in (Q, b))
        check_finite("b", b.reshape(*batch, n))
        roots, factor = _factor(backend, Q, precision) if n else (xp.ones(0), Q)
        found = _project(backend, roots, factor, Q, b, options, x0)
        x = found.coefficients.astype("float32").astype("float64") if single else found.coefficients
        y = backend.matmul(x, Q.T) + b
        residual = _residual(backend, Q, roots, b, x, y) if b.size else found.residual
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
    """Find ``x >= 0`` with ``y = Qx + b >= 0`` and ``x'y = 0``, for a symmetric positive-definite Q.

    These are the optimality conditions of `solve_qp`, whose arguments and result it shares.
    """
    return solve_qp(Q, b, method=method, device=device, tol=tol, max_iter=max_iter, x0=x0, progress=progress)
