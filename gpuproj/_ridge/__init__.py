"""Chooses the strength of a penalty for each point."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Unpack, overload

import numpy as np
from numpy.typing import NDArray

from .. import _lsq
from .._cones import Cone
from .._errors import ConvergenceWarning, warn
from ..backends.finite import check_finite
from ..backends.types import Array
from ..inputs import arrays, blocked
from ..inputs.options import Options
from ..inputs.statement import NONNEGATIVE, Statement, state
from ..inputs.types import (
    CudaArray,
    CuPyArray,
    DaskArray,
    FitKeywords,
    LabelledArray,
    MatrixInput,
    Numbers,
    PointsInput,
)
from . import search
from .fits import Fits

if TYPE_CHECKING:
    import dask.array

_SOLVER_OPTIONS = ("method", "device", "tol", "max_iter", "progress")


@overload
def choose_ridge(
    A: MatrixInput | Cone,
    z: DaskArray,
    *,
    growth: Numbers | None = None,
    distance: Numbers | None = None,
    **options: Unpack[FitKeywords],
) -> dask.array.Array: ...
@overload
def choose_ridge(
    A: MatrixInput | Cone,
    z: CudaArray | LabelledArray,
    *,
    growth: Numbers | None = None,
    distance: Numbers | None = None,
    **options: Unpack[FitKeywords],
) -> CuPyArray: ...
@overload
def choose_ridge(
    A: MatrixInput | Cone,
    z: PointsInput,
    *,
    growth: Numbers | None = None,
    distance: Numbers | None = None,
    **options: Unpack[FitKeywords],
) -> NDArray[np.float64]: ...
def choose_ridge(
    A: MatrixInput | Cone,
    z: PointsInput | DaskArray | LabelledArray,
    *,
    growth: Numbers | None = None,
    distance: Numbers | None = None,
    **options: Unpack[FitKeywords],
) -> Any:
    """Return a `ridge` for each point, to pass to `solve_lsq` with the same options.

    Without `growth` or `distance`, it is chosen by generalised cross-validation. That seeks a minimum of
    ``distance / (m - freedom)``, where `freedom` is the effective number of parameters on the fit's face.

    Parameters
    ----------
    A, z
        As for `solve_lsq`.
    growth : float or (...) array, optional
        Choose the ridge at which the squared distance is so many times its least. 1.02 is usual in relaxometry.
    distance : float or (...) array, optional
        Choose the one at which the fit's distance is this, such as the expected length of the noise.
    **options
        Those of `solve_lsq`, such as `penalty` and `weights`, except for `ridge`.

    Returns
    -------
    (...) array
        It is zero for a point that is at least as far away without any ridge, and for one that has no fit.

    Warns
    -----
    ConvergenceWarning
        If no ridge takes some points as far away as was asked. They get one so large that more would change nothing.
        Also if some of the fits could not be certified.

    Examples
    --------
    >>> ridge = gpuproj.choose_ridge([[1], [1]], [1, 3], growth=2)
    >>> print(ridge.round(2), gpuproj.solve_lsq([[1], [1]], [1, 3], ridge=ridge).distance.round(2))
    2.0 2.0
    """
    if unknown := sorted(options.keys() - FitKeywords.__annotations__.keys()):
        raise TypeError(f"choose_ridge() got an unexpected keyword argument {unknown[0]!r}")
    if growth is not None and distance is not None:
        raise ValueError("growth and distance are two ways to choose a ridge: pass only one of them")
    given: dict[str, Any] = dict(options)
    solver = Options(**{name: given.pop(name) for name in _SOLVER_OPTIONS if name in given})
    x0, constraints = given.pop("x0", None), given.pop("constraints", None)
    # The goal has a number for each point, like the ridge. So it takes that place while it is lined up and cut up.
    rule, goal = ("distance", distance) if growth is None else ("growth", growth)
    statement = state(given.pop("bounds", NONNEGATIVE), **given)._replace(ridge=1.0 if goal is None else goal)
    plain, _ = _lsq.without_labels(_lsq.Arguments(A, z, statement, x0, solver), constraints)
    if not arrays.is_dask(plain.statement.ridge):
        _check_goal(rule, plain.statement.ridge)
    choose = functools.partial(_choose, options=plain.options, rule=None if goal is None else rule)
    if not arrays.is_dask(plain.z):
        return choose(*plain[:-1])
    from ..inputs import lazy

    matrix = plain.A.matrix if blocked.is_blocked(plain.A) else plain.A
    results = lazy.map_problems(choose, lazy.kept_matrix(matrix), plain.z, plain.statement, plain.x0, plain.options)
    return lazy.pick(results, plain.z, "real", "float64")


def _check_goal(rule: str, value: object) -> None:
    check_finite(rule, goal := arrays.real_array(value, rule))
    least = 1 if rule == "growth" else 0
    if (goal < least).any():
        raise ValueError(f"{rule} must be at least {least}, but has the entry {float(goal.min())}")


def _choose(A: object, z: object, statement: Statement, x0: object, options: Options, rule: str | None) -> Array:
    if rule is not None:
        _check_goal(rule, statement.ridge)
    fits = Fits(A, z, statement, x0, replace(options, progress=False), rule or "ridge")
    with fits.home.active():
        ridges = search.ridges(fits, rule, options.progress)
        if count := int((ridges >= fits.greatest_ridge).sum()) * (rule is not None):
            warn(
                f"{count} of {len(ridges)} points stay nearer than the {rule} asks, however large the ridge. They "
                f"get one so large that more would change nothing, {fits.greatest_ridge:.3g}.",
                ConvergenceWarning,
            )
        if count := int(fits.is_uncertain.sum()):
            warn(
                f"The ridges of {count} of {len(ridges)} points rest on fits that did not converge.", ConvergenceWarning
            )
        return ridges.reshape(fits.batch)[()]
