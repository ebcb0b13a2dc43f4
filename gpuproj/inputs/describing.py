"""Checks a call's arguments, and turns them into a problem."""

from __future__ import annotations

import math
from typing import Any

from .. import backends
from ..backends.finite import check_finite
from ..backends.types import Array, is_single
from ..engine.solution import Solution
from ..problem.description import ITSELF, Caller, Problem, Side
from ..problem.generators import Generators
from ..problem.sparse_points import SparsePoints
from ..problem.spread import Spread
from ..problem.weighting import Weighting, weighted, with_penalty
from . import arrays, constraints, gaps, penalties
from . import statement as stated
from .options import Options

PROJECT = Caller[Solution]()


def describe(
    A: object,
    z: object,
    options: Options,
    x0: object = None,
    side: Side = ITSELF,
    caller: Caller[Any] = PROJECT,
    statement: stated.Statement = stated.PLAIN,
    was_single: bool = False,
) -> Problem:
    """`was_single` says that A and z have been made from float32 arrays."""
    matrix_name, has_policy = "Q" if caller.is_quadratic else "A", statement.nan_policy != "raise"
    matrix = A if isinstance(A, Generators) else arrays.matrix(A, matrix_name, allows_stack=True)
    z = arrays.points(gaps.unmasked(z) if has_policy else z, caller.name, allows_nan=has_policy)
    if caller.is_quadratic:
        check_finite(caller.name, arrays.stored_entries(z))
    arrays.check_points(z.shape, matrix.shape, caller.name, matrix_name)
    home, n = backends.home_of(z), matrix.shape[-1]
    given = stated.as_arrays(statement.given(), home) if statement is not stated.PLAIN else {}
    shapes = {name: value.shape for name, value in given.items()}
    batch = stated.batch_shape(matrix_name, matrix.shape, z.shape, shapes, statement.C)
    if given:
        stated.check_values(given, n, home)
        options.check_keeps_total("total" in given)
    generators = matrix if isinstance(matrix, Generators) else arrays.as_generators(matrix, batch, caller.is_quadratic)
    single = was_single or (caller.allows_single and generators.allows_single() and is_single(z))
    penalty = None if statement.penalty is None else penalties.checked(statement.penalty, n, "ridge" in given)
    with home.active():
        problem = Problem(
            generators=generators,
            side=side,
            z=_in_rows(z, batch),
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


def _in_rows(z: Array, batch: tuple[int, ...]) -> Array:
    if isinstance(z, SparsePoints):
        return z.broadcast(batch)
    whole = z if batch == z.shape[:-1] else backends.home_of(z).xp.broadcast_to(z, (*batch, z.shape[-1]))
    return whole.reshape(math.prod(batch), z.shape[-1])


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
