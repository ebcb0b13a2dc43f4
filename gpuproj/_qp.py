"""The nonnegative QP (4) and the LCP (5), as projections: with Q = LL', they project -inv(L) b onto the cone of L'."""

from __future__ import annotations

import math
from typing import Any

from . import backends
from ._cones import Cone, failure_message
from ._errors import ConvergenceWarning, warn
from ._results import Projection, QPResult
from .backends.base import Array, Backend
from .inputs import arrays as _inputs
from .inputs.options import Options
from .operators.scaling import reciprocal, tame
from .problem import judge
from .problem.generators import Generators


def _square_matrix(Q: Any) -> Array:
    if _inputs.is_sparse(Q):
        backends.home_of(Q).require_memory(8 * math.prod(Q.shape), "A dense copy of Q")
        Q = Q.toarray()
    Q = _inputs.real_array(Q, "Q")
    if Q.ndim != 2 or Q.shape[0] != Q.shape[1]:
        raise ValueError(f"Q must be a square matrix, but has shape {Q.shape}")
    return Q


def _factor(backend: Backend, Q: Array, precision: float) -> tuple[Array, Array]:
    """Return the root of Q's diagonal, and L for Q scaled by it to a unit diagonal."""
    xp = backend.xp
    if not xp.isfinite(Q).all():
        raise _inputs.NotFinite("Q")
    roots = xp.sqrt(abs(Q.diagonal()))
    scale = reciprocal(backend, roots)
    unit = Q * scale * scale[:, None]
    asymmetry = abs(unit - unit.T)
    if float(asymmetry.max()) > 1000 * precision:
        i, j = divmod(int(asymmetry.argmax()), len(Q))
        raise ValueError(f"Q is not symmetric: Q[{i}, {j}] is {float(Q[i, j])} but Q[{j}, {i}] is {float(Q[j, i])}")
    unit = xp.ascontiguousarray((unit + unit.T) / 2)
    factor = backend.cholesky(unit.copy())
    if factor is not None and float(factor.diagonal().min()) ** 2 > 4 * 2.0**-52:
        return roots, xp.tril(factor)
    if (
        not xp.isfinite(unit).all()
        or ((roots == 0) & (Q != 0).any(axis=1)).any()
        or float(backend.eigenvalues(unit)[0]) < -10 * len(Q) * precision
    ):
        raise ValueError("Q is indefinite: it has a negative eigenvalue, but must be positive definite")
    raise ValueError("Q is singular to working precision, but must be positive definite. If Q = A'A, use nnls(A, ...)")


def _residual(backend: Backend, Q: Array, roots: Array, b: Array, x: Array, y: Array) -> Array:
    """Return the projected gradient, for a unit diagonal, relative to the terms that cancel in it."""
    terms = (abs(b) + backend.matmul(x, abs(Q))) / roots
    scale = reciprocal(backend, terms.max(axis=1))[:, None]
    return backend.kkt_residual(x, y / roots * scale) * reciprocal(backend, backend.squares(terms * scale, 1) ** 0.5)


def _project(
    backend: Backend, roots: Array, factor: Array, Q: Array, b: Array, options: Options, x0: Array
) -> Projection:
    """Solve as a projection, and again for the problems whose multipliers swamp their solution.

    A projection is accurate relative to inv(L) b, which may be far longer than L'x. Taking most of the multipliers
    out of b shortens it, and leaves the solution alone provided that their coefficients stay at zero.
    """
    xp, cone = backend.xp, Cone((factor * roots[:, None]).T, copy=False)

    def solve(b: Array, x0: Array) -> Projection:
        return cone._solve(backend.triangular_solve(factor, -b / roots) if b.size else b, options, x0, name="b")

    found = solve(b, x0)
    if not b.size:
        return found
    rows = xp.flatnonzero(found.converged & (found.distance > 100 * abs(found.point).max(axis=1)))
    if len(rows):
        x = found.coefficients[rows]
        y = xp.where(x > 0, 0.0, backend.matmul(x, Q.T) + b[rows]) / roots
        taken = xp.maximum(y - 1e-6 * abs(y).max(axis=1, keepdims=True), 0) * roots
        again = solve(b[rows] - taken, x)
        valid = judge.qp_shift_is_valid(again.converged, again.coefficients, taken)
        found.coefficients[rows] = xp.where(valid[:, None], again.coefficients, x)
    return found


def solve_qp(
    Q: Any,
    b: Any,
    *,
    method: str = "auto",
    device: str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    x0: Any = None,
    progress: bool = False,
) -> QPResult:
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
    Q, b = _square_matrix(Q), _inputs.real_array(b, "b")
    _inputs.check_points(b.shape, Q.shape, "b", "Q")
    n, batch, home = len(Q), b.shape[:-1], backends.home_of(b)
    single = _inputs.is_single(Q) and _inputs.is_single(b)
    tol = Options(tol=tol).tolerance(single)
    options = Options(method, tol, max_iter, None, progress)
    with home.active():
        b = b.reshape(math.prod(batch), n)
    x0 = _inputs.start(x0.x if isinstance(x0, QPResult) else x0, (*batch, n))
    backend = Generators(Q, Q.shape).place(device, b)
    xp = backend.xp
    with backend.active():
        backend.require_memory(40 * n * n, "Factoring Q")
        precision = 2.0**-23 if _inputs.is_single(Q) else 2.0**-52
        Q, b = (xp.ascontiguousarray(backend.asarray(array, "float64")) for array in (Q, b))
        tame(backend, b, 1, "b")
        roots, factor = _factor(backend, Q, precision) if n else (xp.ones(0), Q)
        found = _project(backend, roots, factor, Q, b, options, x0)
        x = found.coefficients.astype("float32").astype("float64") if single else found.coefficients
        y = backend.matmul(x, Q.T) + b
        residual = _residual(backend, Q, roots, b, x, y) if b.size else found.residual
        dtype = "float32" if single else "float64"
        arrays = [array.astype(dtype, copy=False) for array in (x, y, backend.dots(x, y + b) / 2, residual)]
        arrays += [judge.qp_is_certified(found.converged, residual, tol), found.iterations]
        checked = Projection(None, None, None, None, *arrays[3:], found.method)  # type: ignore[call-arg]
        if home is not backend:
            backend.synchronize()
    if message := failure_message(checked, options):
        warn(message, ConvergenceWarning)
    with home.active():
        shaped = [home.asarray(array).reshape(batch + array.shape[1:])[()] for array in arrays]
    return QPResult(*shaped, found.method)  # type: ignore[call-arg]


def solve_lcp(
    Q: Any,
    b: Any,
    *,
    method: str = "auto",
    device: str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    x0: Any = None,
    progress: bool = False,
) -> QPResult:
    """Find ``x >= 0`` with ``y = Qx + b >= 0`` and ``x'y = 0``, for a symmetric positive-definite Q.

    These are the optimality conditions of `solve_qp`, whose arguments and result it shares.
    """
    return solve_qp(Q, b, method=method, device=device, tol=tol, max_iter=max_iter, x0=x0, progress=progress)
