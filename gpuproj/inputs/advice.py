"""Says which option to change when some points are not certified."""

from __future__ import annotations

from .. import backends
from .._errors import ConvergenceWarning, warn
from ..engine.solution import QuadraticSolution, Solution
from .options import Options

# Tolerances that are within a few hundred roundings, or in float32 within ten.
_NEAR_ROUNDING, _NEAR_SINGLE_ROUNDING = 1e-13, 1e-6


def failure_advice(result: Solution | QuadraticSolution, options: Options) -> str:
    single = result.residual.dtype == "float32"
    if options.max_iter is not None and int(result.iterations.max()) >= options.max_iter:
        advice = "Try a larger max_iter"
    elif options.tolerance(single) < (_NEAR_SINGLE_ROUNDING if single else _NEAR_ROUNDING):
        advice = "Try a larger tol: this one is close to rounding error"
    elif single:
        advice = "Try float64 inputs, or a larger tol: float32 may be unable to hold the coefficients"
    elif options.method != "auto":
        advice = "Try a larger tol, or a large max_iter"
    else:
        advice = "Try a larger tol, or more memory if A is large, or rescale A if the coefficients are out of range"
    return advice if options.method == "auto" else f'{advice}, or try method="auto"'


def failure_message(result: Solution | QuadraticSolution, options: Options) -> str | None:
    """Say how many points are not certified and what to try, or return None if all are."""
    home = backends.home_of(result.converged)
    with home.active():
        if result.converged.all():
            return None
        failed = ~result.converged
        worst = float(home.xp.where(failed, result.residual, 0).max())
        return (
            f"{int(failed.sum())} of {failed.size} points did not converge ({result.method}; worst KKT residual "
            f"{worst:.1e}). The best feasible points are returned. {failure_advice(result, options)}."
        )


def warn_of_failures(result: Solution | QuadraticSolution, options: Options) -> None:
    if message := failure_message(result, options):
        warn(message, ConvergenceWarning)
