"""The one way in: a call's arguments are checked, become a problem, and are solved."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np

from .. import backends
from .._results import LSQResult, Projection, QPResult
from ..backends.types import Array
from ..engine import route, small, small_rows
from ..engine.solution import QuadraticSolution, Solution
from ..problem.description import ITSELF, Caller, Result, Side
from . import arrays, blocked
from . import statement as stated
from .advice import warn_of_failures
from .describing import PROJECT, describe
from .options import Options

__all__ = ["PROJECT", "blanked", "describe", "infeasible", "projection", "solve"]

Fit = TypeVar("Fit", LSQResult[Any, Any, Any], QPResult[Any, Any, Any])
_FALSE = cast(Array, np.False_)


def solve(
    caller: Caller[Result],
    A: object,
    z: object,
    options: Options,
    x0: object = None,
    side: Side = ITSELF,
    statement: stated.Statement = stated.PLAIN,
) -> Result:
    """Solve, without a warning for points that are not certified. A may be the `Generators` that a cone keeps."""
    if side == ITSELF and options.suit_small_call():
        matrix = A
        if not (type(A) is type(z) is np.ndarray):
            if statement.nan_policy == "raise":  # otherwise a list may hold masked rows
                A, z = arrays.unlisted(A, "A"), arrays.unlisted(z, caller.name)
            matrix = arrays.dense_if_small(A, "Q" if caller.is_quadratic else "A")
        start = None if x0 is None else arrays.coefficients_of(x0)
        if statement is stated.PLAIN:
            solution = small.solve(matrix, z, start, None, None, options.tol, options.max_iter, caller)
        else:
            solution = _solve_small_with_terms(caller, matrix, z, options, start, statement)
        if solution is not None:
            return solution  # type: ignore[return-value]  # a cast would be one more call
    if not caller.is_quadratic and blocked.is_blocked(A := blocked.matrix(A, z)):
        from .blocked_call import BlockedCall  # other calls need not wait for this import

        return cast(Result, BlockedCall(caller, A, z, options, side, statement).solve(x0))
    return cast(Result, route.solve(describe(A, z, options, x0, side, caller, statement)))


def _solve_small_with_terms(
    caller: Caller[Any], A: object, z: object, options: Options, start: object, statement: stated.Statement
) -> Solution | QuadraticSolution | None:
    terms, limited, penalty = statement[: stated.KERNEL_TERMS], None, statement.penalty
    if statement.C is not None:
        limited = arrays.dense_if_small(statement.C, "constraints[0]"), statement.C_lower, statement.C_upper
    if penalty is None:  # gaps show only in that it declines
        solution = small.solve(A, z, start, terms, limited, options.tol, options.max_iter, caller)
        if solution is not None or statement.nan_policy != "omit":
            return solution

    def small_solve(A: Array, z: Array, terms: small_rows.Terms, single: bool) -> Solution | QuadraticSolution | None:
        return small.solve(A, z, start, terms, limited, options.tol, options.max_iter, caller, single)

    penalty = arrays.dense_if_small(penalty, "penalty")
    return small_rows.solve(small_solve, A, z, terms, penalty, statement.nan_policy == "omit")


def projection(solution: Solution, options: Options) -> Projection:
    """Return the public result, and warn if some points are not certified."""
    if not solution.all_converged:
        warn_of_failures(solution, options)
    return solution.projection()


def infeasible(found: Solution | QuadraticSolution) -> Array:
    if found.infeasible is not None:
        return found.infeasible
    if type(found.converged) is np.bool_:  # one small problem has no time to spare
        return _FALSE
    with (home := backends.home_of(found.converged)).active():
        return home.xp.zeros(found.converged.shape, "bool")


def blanked(result: Fit, is_blank: Array, *names: str) -> Fit:
    """Put NaN in these fields, for the points that have no answer."""
    xp, changes = backends.home_of(is_blank).xp, {}
    for name in names if is_blank.any() else ():
        if (field := getattr(result, name)) is not None:
            mask = is_blank[..., None] if field.ndim > is_blank.ndim else is_blank
            changes[name] = xp.where(mask, xp.asarray(math.nan, field.dtype), field)[()]
    return replace(result, **changes)  # type: ignore[arg-type]
