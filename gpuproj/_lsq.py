"""Least squares with bounds, a sum, weights, gaps and penalties."""

from __future__ import annotations

import functools
import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Unpack, overload

from . import backends
from ._results import LSQResult
from .backends.types import Array
from .engine.solution import Solution
from .inputs import arrays, call, labelled
from .inputs.advice import warn_of_failures
from .inputs.alignment import Alignment
from .inputs.options import Options
from .inputs.statement import NONNEGATIVE, Statement, as_arrays, state
from .inputs.types import (
    ArrayInput,
    Bounds,
    CudaArray,
    DaskArray,
    LabelledArray,
    LSQKeywords,
    LSQStart,
    MatrixInput,
    Numbers,
)
from .problem.description import ITSELF, Caller

if TYPE_CHECKING:
    import dask.array

_LSQ = Caller[Solution](wants_parts=False)
_DEFAULTS = Options()


@overload
def solve_lsq(A: MatrixInput, z: LabelledArray, **options: Unpack[LSQKeywords]) -> LSQResult[Any, Any, Any]: ...
@overload
def solve_lsq(
    A: MatrixInput, z: DaskArray, **options: Unpack[LSQKeywords]
) -> LSQResult[dask.array.Array, dask.array.Array, dask.array.Array]: ...
@overload
def solve_lsq(A: MatrixInput, z: CudaArray, **options: Unpack[LSQKeywords]) -> LSQResult[Any, Any, Any]: ...
@overload
def solve_lsq(A: MatrixInput, z: ArrayInput, **options: Unpack[LSQKeywords]) -> LSQResult: ...
def solve_lsq(
    A: MatrixInput,
    z: ArrayInput | DaskArray | LabelledArray,
    *,
    bounds: Bounds = NONNEGATIVE,
    total: Numbers | None = None,
    weights: Numbers | None = None,
    ridge: Numbers = 0,
    l1: Numbers = 0,
    nan_policy: str = "raise",
    method: str = "auto",
    device: str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    x0: LSQStart | None = None,
    progress: bool = False,
) -> LSQResult[Any, Any, Any]:
    """Fit ``A @ x`` to each point z by least squares, with bounds and optionally a sum, weights and penalties.

    It minimises ``sum(weights * (A @ x - z)**2) / 2 + ridge * sum(x**2) / 2 + l1 * sum(x)``, subject to
    ``lower <= x <= upper`` and ``sum(x) == total``. The leading axes, written ``...``, of all arguments broadcast.

    Parameters
    ----------
    A : (m, n) array, sparse matrix or LinearOperator, or (..., m, n) array
        One matrix, or a stack with one for each point.
    z : (m,) or (..., m) array
        The points, in rows. The result is the same kind of array: NumPy, CuPy or Dask. Arguments with pandas or xarray
        labels are matched by them, and `x` is then a DataFrame, Series or DataArray as z is.
    bounds : (lower, upper)
        Each is a number, or has shape (n,) or (..., n). They may be infinite. Equal bounds fix a coefficient.
    total : float or (...) array, optional
        The sum of the coefficients.
    weights : (m,) or (..., m) array, optional
        Nonnegative. They multiply the squared errors, so use ``1 / sigma**2``.
    ridge, l1 : float or (...) array
        Nonnegative. `l1` needs lower bounds that are not negative.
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
        If some points could not be certified. They are still feasible, and their `converged` is false.

    Examples
    --------
    >>> fit = gpuproj.solve_lsq([[1, 0], [0, 1]], [0.9, 0.5], total=1)
    >>> fit.x
    array([0.7, 0.3])
    """
    statement = state(bounds, total, weights, ridge, l1, nan_policy)
    has_options = method != "auto" or not (device is tol is max_iter is None) or progress
    options = Options(method, device, tol, max_iter, progress=progress) if has_options else _DEFAULTS
    if not labelled.any_has_labels(A, z, x0, *statement):
        return _fit_plain(A, z, statement, x0, options)
    given = Alignment(labelled.unwrapped(A, stays_lazy=labelled.is_lazy(z)), z, by_name=True)
    result = _fit_plain(given.matrix, given.points, given.statement(statement), given.start(x0), options)
    return replace(result, x=given.with_labels(result.x))


def _fit_plain(A: object, z: object, statement: Statement, x0: object, options: Options) -> LSQResult[Any, Any, Any]:
    if arrays.is_dask(z):
        return _fit_lazily(A, z, statement, options, x0)
    return _fit_block(A, z, statement, x0, options)


def fit(A: object, z: object, statement: Statement, x0: object, options: Options) -> tuple[LSQResult, Solution]:
    """Return the result, and the solution from before the points without data were blanked. It gives no warning."""
    found = call.solve(_LSQ, A, z, options, x0, ITSELF, statement)
    objective = _objective(found, statement) if found.objective is None else found.objective
    fields = found.coefficients, found.distance, objective, found.residual, found.converged, found.iterations
    if (is_void := found.is_void) is None:
        return LSQResult(*fields, found.method), found
    with backends.home_of(is_void).active():
        x = _blanked(found.coefficients, is_void[..., None], math.nan)
        blanks = zip(fields[1:], (math.nan, math.nan, math.nan, False, 0), strict=True)
        distance, objective, residual, converged, iterations = (
            _blanked(field, is_void, blank) for field, blank in blanks
        )
        found.converged = found.converged | is_void
    return LSQResult(x, distance, objective, residual, converged, iterations, found.method), found


def _objective(found: Solution, statement: Statement) -> Array:
    x, home = found.coefficients, backends.home_of(found.coefficients)
    penalties = as_arrays({name: value for name, value in statement.given().items() if name in ("ridge", "l1")}, home)
    with home.active():
        xp = home.xp
        objective = xp.square(found.distance, dtype="float64") / 2
        if "ridge" in penalties:
            damped = xp.sqrt(penalties["ridge"], dtype="float64")[..., None] * x
            objective = objective + xp.square(damped).sum(axis=-1) / 2
        if "l1" in penalties:
            objective = objective + penalties["l1"] * x.sum(axis=-1, dtype="float64")
        return objective.astype(x.dtype)


def _blanked(field: Array, is_void: Array, blank: float) -> Array:
    xp = backends.home_of(is_void).xp
    return xp.where(is_void, xp.asarray(blank, field.dtype), field)[()]


def _fit_block(A: object, z: object, statement: Statement, x0: object, options: Options) -> LSQResult:
    result, found = fit(A, z, statement, x0, options)
    if not found.all_converged:
        warn_of_failures(found, options)
    return result


def _fit_lazily(
    A: object, z: dask.array.Array, statement: Statement, options: Options, x0: object
) -> LSQResult[dask.array.Array, dask.array.Array, dask.array.Array]:
    from .inputs import lazy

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
    )
