"""The one way in: a call's arguments are checked, become a problem, and are solved."""

from __future__ import annotations

import math
from typing import NamedTuple

from .. import backends
from .._results import Projection
from ..backends.types import is_single
from ..engine import route, small
from ..engine.solution import Solution
from ..problem.description import ITSELF, Problem, Side
from ..problem.generators import Generators
from . import arrays
from .advice import warn_of_failures
from .options import Options


class Caller(NamedTuple):
    """What a public function calls its points, and what it wants back."""

    name: str = "z"
    wants_parts: bool = True
    """Whether it wants `point` and `polar`."""
    allows_single: bool = True
    """Whether float32 inputs get float32 answers."""


PROJECT = Caller()


def solve(
    A: object, z: object, options: Options, x0: object = None, side: Side = ITSELF, caller: Caller = PROJECT
) -> Solution:
    """Solve, without a warning for points that are not certified. A may be the `Generators` that a cone keeps."""
    if x0 is None and side == ITSELF and options.suit_small_call():
        solution = small.solve(A, z, options.max_iter, caller.wants_parts, caller.allows_single)
        if solution is not None:
            return solution
    return route.solve(describe(A, z, options, x0, side, caller))


def describe(
    A: object, z: object, options: Options, x0: object = None, side: Side = ITSELF, caller: Caller = PROJECT
) -> Problem:
    generators = A if isinstance(A, Generators) else arrays.generators(A)
    z = arrays.real_array(z, caller.name)
    arrays.check_points(z.shape, generators.shape, caller.name)
    (m, n), batch = generators.shape, z.shape[:-1]
    single = caller.allows_single and generators.allows_single() and is_single(z)
    with backends.home_of(z).active():
        rows = z.reshape(math.prod(batch), m)
    return Problem(
        generators=generators,
        side=side,
        z=rows,
        name=caller.name,
        batch_shape=batch,
        x0=arrays.start(x0, (*batch, n)),
        wants_parts=caller.wants_parts,
        single=single,
        method=options.method,
        device=options.device,
        tol=options.tolerance(single),
        max_iter=options.max_iter,
        callback=options.callback,
        progress=options.progress,
    )


def projection(solution: Solution, options: Options) -> Projection:
    """Return the public result, and warn if some points are not certified."""
    if not solution.all_converged:
        warn_of_failures(solution, options)
    return solution.projection()
