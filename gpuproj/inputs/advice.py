"""Says which option to change when some points are not certified."""

from __future__ import annotations

import numpy as np

from .. import backends
from .._errors import ConvergenceWarning, warn
from ..backends.types import Array
from ..engine.solution import QuadraticSolution, Solution
from .options import Options

# Tolerances that are within a few hundred roundings, or in float32 within ten.
_NEAR_ROUNDING, _NEAR_SINGLE_ROUNDING = 1e-13, 1e-6
_MOST_NAMED = 10  # rows in a message


def failure_advice(result: Solution | QuadraticSolution, options: Options) -> str:
    single = result.residual.dtype == "float32"
    if options.max_iter is not None and int(result.iterations.max()) >= options.max_iter:
        advice = "Try a larger max_iter"
    elif isinstance(result, Solution) and result.obstacle:
        advice = result.obstacle
    elif options.tolerance(single) < (_NEAR_SINGLE_ROUNDING if single else _NEAR_ROUNDING):
        advice = "Try a larger tol: this one is close to rounding error"
    elif result.multipliers is not None and not single:
        advice = "The constraints may nearly conflict, or be nearly dependent: try looser limits, or a small ridge"
    elif single:
        advice = "Try float64 inputs, or a larger tol: float32 may be unable to hold the coefficients"
    elif options.method != "auto":
        advice = "Try a larger tol, or a large max_iter"
    else:
        advice = "Try a larger tol, or more memory if A is large, or rescale A if the coefficients are out of range"
    return advice if options.method == "auto" else f'{advice}, or try method="auto"'


def _of_unconverged(result: Solution | QuadraticSolution, failed: Array, options: Options) -> str:
    worst = float(backends.home_of(failed).xp.where(failed, result.residual, 0).max())
    returned = "The best feasible points are returned"
    if result.multipliers is not None:
        returned = "The best points are returned, which keep their bounds but may break the constraints"
    return (
        f"{int(failed.sum())} of {failed.size} points did not converge ({result.method}; worst KKT residual "
        f"{worst:.1e}). {returned}. {failure_advice(result, options)}."
    )


def conflicting_rows(proof: Array, first: int = 0) -> str:
    """Name the rows that a proof of infeasibility uses, counting from `first`."""
    rows = [str(row + first) for row in np.flatnonzero(backends.CPU.asarray(proof))]
    more = f" and {len(rows) - _MOST_NAMED} more" * (len(rows) > _MOST_NAMED)
    return f"row{'s' * (len(rows) > 1)} {', '.join(rows[:_MOST_NAMED])}{more}"


def _of_infeasible(infeasible: Array, proofs: Array) -> str:
    index = tuple(map(int, np.unravel_index(int(infeasible.argmax()), infeasible.shape)))
    which = "The problem is infeasible, so x is NaN:"
    if index:
        which = f"{int(infeasible.sum())} of {infeasible.size} points are infeasible, and have NaN in x."
        which += f" For the first, at index {list(index)},"
    rows = conflicting_rows(proofs[index])
    return f"{which} no x that keeps to the bounds and to any total meets {rows} of the constraints."


def failure_message(result: Solution | QuadraticSolution, options: Options) -> str | None:
    """Say how many points are not certified and what to try, or return None if all are."""
    with backends.home_of(result.converged).active():
        failed, parts = ~result.converged, []
        if result.infeasible is not None and result.multipliers is not None and result.infeasible.any():
            failed = failed & ~result.infeasible
            parts.append(_of_infeasible(result.infeasible, result.multipliers))
        if failed.any():
            parts.append(_of_unconverged(result, failed, options))
    return " ".join(parts) or None


def warn_of_failures(result: Solution | QuadraticSolution, options: Options) -> None:
    if message := failure_message(result, options):
        warn(message, ConvergenceWarning)
