"""Least squares with bounds, a sum, linear constraints, weights, gaps and penalties."""

from __future__ import annotations

import functools
import itertools
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack, cast, overload

import numpy as np

from . import backends
from ._cones import Cone
from ._results import LSQResult
from .backends.types import Array
from .engine.solution import Solution
from .inputs import arrays, blocked, call, labelled, penalties
from .inputs import constraints as linear
from .inputs.advice import warn_of_failures
from .inputs.alignment import Alignment
from .inputs.options import Options
from .inputs.statement import NONNEGATIVE, Statement, as_arrays, state
from .inputs.types import (
    Bounds,
    Constraints,
    CudaArray,
    DaskArray,
    LabelledArray,
    LSQKeywords,
    LSQStart,
    MatrixInput,
    Numbers,
    PointsInput,
    StoredInput,
)
from .problem.description import ITSELF, Caller

if TYPE_CHECKING:
    import dask.array

_LSQ = Caller[Solution](wants_parts=False)
_DEFAULTS = Options()


class _Unset(int):
    """A zero that the caller has not given. A penalty may have a ridge of zero, but must have one."""


NO_RIDGE = _Unset()


@overload
def solve_lsq(A: MatrixInput | Cone, z: LabelledArray, **options: Unpack[LSQKeywords]) -> LSQResult[Any, Any, Any]: ...
@overload
def solve_lsq(
    A: MatrixInput | Cone, z: DaskArray, **options: Unpack[LSQKeywords]
) -> LSQResult[dask.array.Array, dask.array.Array, dask.array.Array]: ...
@overload
def solve_lsq(A: MatrixInput | Cone, z: CudaArray, **options: Unpack[LSQKeywords]) -> LSQResult[Any, Any, Any]: ...
@overload
def solve_lsq(A: MatrixInput | Cone, z: PointsInput, **options: Unpack[LSQKeywords]) -> LSQResult: ...
def solve_lsq(
    A: MatrixInput | Cone,
    z: PointsInput | DaskArray | LabelledArray,
    *,
    bounds: Bounds = NONNEGATIVE,
    total: Numbers | None = None,
    constraints: Constraints | None = None,
    weights: Numbers | None = None,
    ridge: Numbers = NO_RIDGE,
    penalty: StoredInput | None = None,
    l1: Numbers = 0,
    nan_policy: str = "raise",
    method: str = "auto",
    device: str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    x0: LSQStart | None = None,
    progress: bool = False,
) -> LSQResult[Any, Any, Any]:
    """Fit ``A @ x`` to each point z by least squares, with bounds and optionally constraints, weights and penalties.

    It minimises ``sum(weights * (A @ x - z)**2) / 2 + ridge * sum((penalty @ x)**2) / 2 + l1 * sum(x)``, subject to
    ``lower <= x <= upper``, ``sum(x) == total`` and the constraints. The leading axes, written ``...``, of all
    arguments broadcast.

    Parameters
    ----------
    A : (m, n) array, sparse matrix or LinearOperator, or (..., m, n) array, or Cone
        One matrix, or a stack with one for each point. A cone stands for its generators, and keeps its work on them.
        A large Dask array stays in its blocks, as for `project`.
    z : (m,) or (..., m) array, or (k, m) sparse matrix
        The points, in rows. The result is the same kind of array: NumPy, CuPy or Dask. Arguments with pandas or xarray
        labels are matched by them, and `x` is then a DataFrame, Series or DataArray as z is.
    bounds : (lower, upper)
        Each is a number, or has shape (n,) or (..., n). They may be infinite. Equal bounds fix a coefficient.
    total : float or (...) array, optional
        The sum of the coefficients. Several totals make a batch: for a sum within a range, use `constraints`.
    constraints : (C, lower, upper) or LinearConstraint, or a list of them, optional
        ``lower <= C @ x <= upper``. C is (k, n), dense or sparse, or a stack (..., k, n). Each limit is a number, or
        has shape (k,) or (..., k). It may be infinite, and equal limits make an equality. The bounds still apply, so
        pass ``bounds=(-np.inf, np.inf)`` for coefficients of either sign.
    weights : (m,) or (..., m) array, optional
        Nonnegative. They multiply the squared errors, so use ``1 / sigma**2``.
    ridge, l1 : float or (...) array
        Nonnegative. `l1` needs lower bounds that are not negative. Several ridges make a batch: to weigh each
        coefficient differently, use `penalty`.
    penalty : (p, n) array or sparse matrix, or (n,) array for a diagonal, optional
        What the ridge acts on, such as the differences between neighbours. It is the identity by default, and needs
        a `ridge`, which `choose_ridge` can find.
    nan_policy : {"raise", "omit", "propagate"}
        "omit" gives a NaN or masked entry of z the weight zero, and "propagate" gives up its point. A point that is
        given up, or has nothing left, has NaN in `x` and a false `converged`, with no warning.
    method, device, tol, max_iter, x0, progress
        As for `project`. "picard" cannot keep a total.

    Returns
    -------
    LSQResult

    Warns
    -----
    ConvergenceWarning
        If some points could not be certified. They keep to their bounds, and their `converged` is false.
        Also if the constraints of some points conflict. Those are marked `infeasible`, and have NaN in `x`.

    Examples
    --------
    >>> fit = gpuproj.solve_lsq([[1, 0], [0, 1]], [0.9, 0.5], total=1)
    >>> fit.x
    array([0.7, 0.3])
    >>> gpuproj.solve_lsq([[1, 0], [0, 1]], [0.9, 0.5], constraints=([[1, -1]], -0.2, 0.2)).x.round(6)
    array([0.8, 0.6])
    """
    statement = state(bounds, total, weights, None if ridge is NO_RIDGE else ridge, l1, nan_policy, penalty)
    has_options = method != "auto" or not (device is tol is max_iter is None) or progress
    options = Options(method, device, tol, max_iter, progress=progress) if has_options else _DEFAULTS
    whole = statement if constraints is None else type(z) is np.ndarray and linear.unchecked(statement, constraints)
    if whole and not isinstance(A, Cone) and not labelled.any_has_labels(A, z, x0, *whole):
        return (_fit_block if type(z) is np.ndarray else _fit_plain)(A, z, whole, x0, options)
    plain, given = without_labels(Arguments(A, z, statement, x0, options), constraints)
    result = _fit_plain(*plain)
    return result if given is None else replace(result, x=given.with_labels(result.x))


class Arguments(NamedTuple):
    A: Any
    z: Any
    statement: Statement
    x0: object
    options: Options


def without_labels(arguments: Arguments, constraints: object) -> tuple[Arguments, Alignment | None]:
    """Return plain arrays in one order, with the constraints in the statement, and what has matched any labels."""
    (A, z, statement, x0, options), parts, given = arguments, linear.listed(constraints), None
    is_lazy = labelled.is_lazy(z)
    if isinstance(A, Cone):
        matrix, options = A._as_matrix(), A._on_own_device(options)
        if is_lazy and not blocked.is_blocked(A._generators):
            matrix = matrix._replace(values=cast(Array, A._generators.matrix))
    else:
        matrix = labelled.unwrapped(A, stays_lazy=is_lazy)
    if labelled.any_has_labels(A, z, x0, *statement, *itertools.chain(*parts)):
        given = Alignment(matrix, z, by_name=True)
        A, z, statement, x0 = given.matrix, given.points, given.statement(statement), given.start(x0)
        parts = [given.constraint(part) for part in parts]
    else:
        A = matrix.values
    if parts:
        A = A if hasattr(A, "shape") and len(A.shape) > 1 else arrays.matrix(A)
        statement = linear.added(statement, parts, A.shape[-1], "A", is_lazy)
    return Arguments(A, z, statement, x0, options), given


def _fit_plain(A: object, z: object, statement: Statement, x0: object, options: Options) -> LSQResult[Any, Any, Any]:
    if arrays.is_dask(z):
        return _fit_lazily(A, z, statement, options, x0)
    return _fit_block(A, z, statement, x0, options)


def fit(A: object, z: object, statement: Statement, x0: object, options: Options) -> tuple[LSQResult, Solution]:
    """Return the result, and the solution from before any points were blanked. It gives no warning."""
    found = call.solve(_LSQ, A, z, options, x0, ITSELF, statement)
    objective = _objective(found, statement) if found.objective is None else found.objective
    fields = found.coefficients, found.distance, objective, found.residual, found.converged, found.iterations
    result = LSQResult(*fields, found.method, found.multipliers, call.infeasible(found))
    if found.is_void is None and found.infeasible is None:
        return result, found
    with backends.home_of(found.converged).active():
        is_blank = result.infeasible
        if (is_void := found.is_void) is not None:
            result.infeasible, result.converged = result.infeasible & ~is_void, result.converged & ~is_void
            result.iterations, is_blank = (result.iterations * ~is_void)[()], is_blank | is_void
            found.converged, found.infeasible = found.converged | is_void, result.infeasible
        return call.blanked(result, is_blank, "x", "distance", "objective", "residual", "multipliers"), found


def _objective(found: Solution, statement: Statement) -> Array:
    x, home = found.coefficients, backends.home_of(found.coefficients)
    strengths = as_arrays({name: value for name, value in statement.given().items() if name in ("ridge", "l1")}, home)
    with home.active():
        xp = home.xp
        objective = xp.square(found.distance, dtype="float64") / 2
        if "ridge" in strengths:
            damped = xp.sqrt(strengths["ridge"], dtype="float64")[..., None] * penalties.times(statement.penalty, x)
            objective = objective + xp.square(damped).sum(axis=-1) / 2
        if "l1" in strengths:
            objective = objective + strengths["l1"] * x.sum(axis=-1, dtype="float64")
        return objective.astype(x.dtype)


def _fit_block(A: object, z: object, statement: Statement, x0: object, options: Options) -> LSQResult:
    result, found = fit(A, z, statement, x0, options)
    if not found.all_converged:
        warn_of_failures(found, options)
    return result


def _fit_lazily(
    A: object, z: dask.array.Array, statement: Statement, options: Options, x0: object
) -> LSQResult[dask.array.Array, dask.array.Array, dask.array.Array]:
    from .inputs import lazy

    if blocked.is_blocked(A := blocked.matrix(A, z)):
        return lazy.wrapped(cast(LSQResult[Any, Any, Any], _fit_block(A, z, statement, x0, options)))
    A = lazy.kept_matrix(A)
    results = lazy.map_problems(functools.partial(_fit_block, options=options), A, z, statement, x0, options)
    field, real = functools.partial(lazy.pick, results, z), lazy.real_type(A, z)
    return LSQResult(
        field("x", real, A.shape[-1]),
        field("distance", real),
        field("objective", real),
        field("residual", real),
        field("converged", "bool"),
        field("iterations", "int64"),
        options.method,
        None if statement.C is None else field("multipliers", real, cast(Array, statement.C).shape[-2]),
        field("infeasible", "bool"),
    )
