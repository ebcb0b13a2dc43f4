"""The one way in: a call's arguments are checked, become a problem, and are solved."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np

from .. import backends
from .._results import LSQResult, Projection, QPResult
from ..backends.finite import check_finite
from ..backends.types import Array, is_single
from ..engine import route, small, small_rows
from ..engine.solution import QuadraticSolution, Solution
from ..problem.description import ITSELF, Caller, Problem, Result, Side
from ..problem.generators import Generators
from ..problem.spread import Spread
from ..problem.weighting import Weighting, weighted, with_penalty
from . import arrays, constraints, gaps, penalties
from . import statement as stated
from .advice import warn_of_failures
from .options import Options

PROJECT = Caller[Solution]()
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


def describe(
    A: object,
    z: object,
    options: Options,
    x0: object = None,
    side: Side = ITSELF,
    caller: Caller[Any] = PROJECT,
    statement: stated.Statement = stated.PLAIN,
) -> Problem:
    matrix_name, has_policy = "Q" if caller.is_quadratic else "A", statement.nan_policy != "raise"
    matrix = A if isinstance(A, Generators) else arrays.matrix(A, matrix_name, allows_stack=True)
    z = arrays.real_array(gaps.unmasked(z) if has_policy else z, caller.name)
    if caller.is_quadratic:
        check_finite(caller.name, z)
    arrays.check_points(z.shape, matrix.shape, caller.name, matrix_name)
    home, (m, n) = backends.home_of(z), matrix.shape[-2:]
    given = stated.as_arrays(statement.given(), home) if statement is not stated.PLAIN else {}
    shapes = {name: value.shape for name, value in given.items()}
    batch = stated.batch_shape(matrix_name, matrix.shape, z.shape, shapes, statement.C)
    if given:
        stated.check_values(given, n, home)
        options.check_keeps_total("total" in given)
    generators = matrix if isinstance(matrix, Generators) else arrays.as_generators(matrix, batch, caller.is_quadratic)
    single = caller.allows_single and generators.allows_single() and is_single(z)
    penalty = None if statement.penalty is None else penalties.checked(statement.penalty, n, "ridge" in given)
    with home.active():
        rows = (z if batch == z.shape[:-1] else home.xp.broadcast_to(z, (*batch, m))).reshape(math.prod(batch), m)
        problem = Problem(
            generators=generators,
            side=side,
            z=rows,
            name=caller.name,
            batch_shape=batch,
            x0=arrays.start(x0, (*batch, n), allows_nan=has_policy),
            wants_parts=caller.wants_parts,
            single=single and not caller.is_quadratic,  # a QP rounds its own answers
            method=options.method,
            device=options.device,
            tol=options.tolerance(single),
            max_iter=options.max_iter,
            callback=options.callback,
            progress=options.progress,
            is_quadratic=caller.is_quadratic,
        )
        if given or has_policy or caller.is_quadratic:
            problem.terms = stated.terms(given, n, batch, single)
            _add_weighting(problem, given, penalty, statement.nan_policy)
            if "total" in given:
                problem.generators = problem.generators.counting_zeros()
            if statement.C is not None:
                problem.constraints = constraints.stated(statement.C, given, batch)
    return problem


def _add_weighting(problem: Problem, given: dict[str, Array], penalty: Generators | None, nan_policy: str) -> None:
    (m, n), batch, home = problem.generators.shape, problem.batch_shape, backends.home_of(problem.z)
    weights, ridge = stated.spread(given, "weights", batch), stated.spread(given, "ridge", batch)
    found = None if nan_policy == "raise" else gaps.find(problem.z, batch, weights, nan_policy)
    gaps_differ = False
    if found is not None:
        problem.is_void = found.is_void
        if found.common is None or (found.common.any() and weights is not None and not weights.is_shared):
            gaps_differ = True
        elif found.common.any():  # the points can still share one matrix
            weights = Spread(~found.common * (1.0 if weights is None else weights.take(slice(0, 1), home)[0]), batch, 1)
    if not (weights or ridge or found):
        return
    penalty_rows = None
    if ridge and penalty:
        problem.generators, penalty_rows = with_penalty(problem.generators, penalty, batch), penalty.shape[0]
    problem.weighting = weighting = Weighting(m, n, weights, ridge, found is not None, gaps_differ, penalty_rows)
    if not problem.varies:
        first = slice(0, 1)
        problem.generators = weighted(
            problem.generators, weighting.row_factors(first, home), weighting.damping(first, home)
        )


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
