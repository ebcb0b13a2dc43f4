"""The QP (4), with bounds, a sum and linear constraints, and the LCP (5)."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, Unpack, overload

import numpy as np

from . import backends
from ._errors import NotSemidefinite
from ._results import QPResult
from .backends.types import Array, Matrix
from .engine.solution import QuadraticSolution
from .inputs import arrays, call, complementarity, convexity, labelled
from .inputs import constraints as linear
from .inputs.advice import warn_of_failures
from .inputs.alignment import QuadraticAlignment
from .inputs.options import Options
from .inputs.statement import NONNEGATIVE, PLAIN, Statement, state
from .inputs.types import (
    Bounds,
    Constraints,
    CudaArray,
    LCPKeywords,
    MatrixInput,
    Numbers,
    PointsInput,
    QPKeywords,
    QPStart,
)
from .problem.description import Caller

_QP = Caller[QuadraticSolution]("b", wants_parts=False, is_quadratic=True)


def _refuse_unbounded(is_unbounded: Array, batch: tuple[int, ...]) -> None:
    if not is_unbounded.any():
        return
    which = "The problem"
    if batch:
        first = ", ".join(map(str, np.unravel_index(int(is_unbounded.argmax()), batch)))
        which = f"The problem for b[{first}], the first of {int(is_unbounded.sum())} out of {len(is_unbounded)},"
    raise ValueError(
        f"{which} is unbounded: Q is zero, to within rounding, along a feasible direction in which b'x falls. "
        "So the QP has no minimum and the LCP no solution. Adding a small multiple of the identity to Q gives it one."
    )


@overload
def solve_qp(Q: MatrixInput, b: CudaArray, **options: Unpack[QPKeywords]) -> QPResult[Any, Any, Any]: ...
@overload
def solve_qp(Q: MatrixInput, b: PointsInput, **options: Unpack[QPKeywords]) -> QPResult: ...
def solve_qp(
    Q: MatrixInput,
    b: PointsInput,
    *,
    bounds: Bounds = NONNEGATIVE,
    total: Numbers | None = None,
    constraints: Constraints | None = None,
    method: str = "auto",
    device: str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    x0: QPStart | None = None,
    progress: bool = False,
) -> QPResult[Any, Any, Any]:
    """Minimise ``x'Qx / 2 + b'x`` over ``x >= 0``, or within other bounds, and with a fixed sum or linear constraints.

    Parameters
    ----------
    Q : (n, n) array, sparse matrix or LinearOperator, or (..., n, n) array
        Symmetric and positive semidefinite, to within rounding. With a total it need be so only for moves that keep
        the total. A stack of matrices broadcasts against b.
    b : (n,) or (..., n) array
        One problem in each row.
    bounds, total, constraints
        As for `solve_lsq`. Several totals make a batch: for a sum within a range, use `constraints`.
    method, device, tol, max_iter, x0, progress
        As for `project`. `tol` bounds the error of x in the norm of Q, and also the residual.

    Returns
    -------
    QPResult

    Raises
    ------
    ValueError
        If Q is not symmetric or is indefinite, or if a problem is unbounded.

    Warns
    -----
    RuntimeWarning
        If Q had to be repaired, because it was saved with few digits or worked out in float32.
    ConvergenceWarning
        As for `solve_lsq`.

    Examples
    --------
    >>> gpuproj.solve_qp([[1, 0], [0, 3]], [0, 0], total=1).x  # the mix of two assets with the least variance
    array([0.75, 0.25])
    """
    options = Options(method, device, tol, max_iter, progress=progress)
    statement = state(bounds, total)
    if (whole := linear.unchecked(statement, constraints)) and not labelled.any_has_labels(Q, b, x0, *whole):
        statement, constraints = whole, None
    matrix, b, statement, x0 = _without_labels(Q, b, statement, x0, linear.listed(constraints))
    return _result(_minimised(matrix, b, statement, x0, options), options)


def _without_labels(
    Q: object, b: object, statement: Statement, x0: object, parts: list[linear.Constraint]
) -> tuple[Matrix, Any, Statement, Any]:
    if labelled.any_has_labels(Q, b, x0, *statement, *sum(parts, ())):
        given = QuadraticAlignment(Q, b)
        Q, b, statement, x0 = given.matrix, given.points, given.statement(statement), given.start(x0)
        parts = [given.constraint(part) for part in parts]
    matrix = arrays.matrix(Q, "Q", allows_stack=True)
    if matrix.shape[-2] != matrix.shape[-1]:
        raise ValueError(f"Q must be a square matrix, or a stack of them, but has shape {matrix.shape}")
    return matrix, b, linear.added(statement, parts, matrix.shape[-1], "Q") if parts else statement, x0


def _minimised(matrix: Matrix, b: object, statement: Statement, x0: object, options: Options) -> QuadraticSolution:
    try:
        return call.solve(_QP, matrix, b, options, x0, statement=statement)
    except NotSemidefinite as error:
        solve = partial(call.solve, _QP, options=options, x0=x0, statement=statement)
        return convexity.solve_mended(error, matrix, b, statement.total, solve)


def _result(found: QuadraticSolution, options: Options) -> QPResult[Any, Any, Any]:
    if found.is_unbounded is not np.False_:  # the usual answer for one small problem, which has no time to spare
        with backends.home_of(found.is_unbounded).active():
            _refuse_unbounded(found.is_unbounded.reshape(-1), found.is_unbounded.shape)
    if not found.all_converged:
        warn_of_failures(found, options)
    fields = found.coefficients, found.gradient, found.objective, found.residual, found.converged, found.iterations
    result = QPResult(*fields, found.method, found.multipliers, call.infeasible(found))
    if found.infeasible is None:
        return result
    with backends.home_of(found.infeasible).active():
        return call.blanked(result, found.infeasible, "x", "y", "objective", "residual", "multipliers")


@overload
def solve_lcp(Q: MatrixInput, b: CudaArray, **options: Unpack[LCPKeywords]) -> QPResult[Any, Any, Any]: ...
@overload
def solve_lcp(Q: MatrixInput, b: PointsInput, **options: Unpack[LCPKeywords]) -> QPResult: ...
def solve_lcp(
    Q: MatrixInput,
    b: PointsInput,
    *,
    method: str = "auto",
    device: str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    x0: QPStart | None = None,
    progress: bool = False,
) -> QPResult[Any, Any, Any]:
    """Find ``x >= 0`` with ``y = Qx + b >= 0`` and ``x'y = 0``, where ``Q + Q.T`` is positive semidefinite.

    For a symmetric Q these are the optimality conditions of `solve_qp`, whose result and other arguments it shares.
    For any other, it minimises ``x'y`` under the constraint ``y >= 0``. A problem that has no solution is then marked
    `infeasible`, with a warning.

    Examples
    --------
    >>> gpuproj.solve_lcp([[2, 1], [1, 2]], [-2, 1]).x
    array([1., 0.])
    >>> gpuproj.solve_lcp([[1, 2], [-2, 1]], [-3, 1]).x.round(6)
    array([1., 1.])
    """
    options = Options(method, device, tol, max_iter, progress=progress)
    matrix, b, statement, x0 = _without_labels(Q, b, PLAIN, x0, [])
    try:
        return _result(_minimised(matrix, b, statement, x0, options), options)
    except NotSemidefinite as error:
        if not error.is_asymmetric:
            raise
    found = complementarity.solve(matrix, b, options, partial(_minimised, x0=x0, options=options))
    return replace(_result(found, options), multipliers=None)
